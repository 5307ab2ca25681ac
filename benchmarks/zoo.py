"""The Poisson fit on the wider zoo. Prints tables for docs/coverage.md and docs/performance.md."""

import argparse
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
from cases.hard import Case
from cases.misleading import misleading_cases
from cases.shaped import sde_cases, shape_cases
from cases.special import pole_cases
from edges import edge_cases, later_edge_cases
from held_out import held_out_cases, more_poles, walls_and_breaks

import madcv_nb as mc
from madcv_nb._report.results import rounded

TOLERANCES = {
    "ring": 1e-4,
    "ring tail": 1e-4,
    "double well": 1e-5,
    "underdamped": 1e-3,
    "CIR": 1e-5,
    "pendulum": 1e-5,
    "Müller-Brown": 5e-3,
}


def runs(case: Case, seeds: range, **options: object) -> tuple[list[mc.Estimate], np.ndarray]:
    """The results, and the processor seconds that each took."""
    results, seconds = [], []
    with warnings.catch_warnings(action="ignore"):
        for seed in seeds:
            began = time.process_time()
            results.append(mc.estimate(*case[:3], rng=seed, workers=1, **options))
            seconds.append(time.process_time() - began)
    return results, np.array(seconds)


def half_widths(averages: list) -> np.ndarray:
    return np.array([each.confidence_interval().high - each.value for each in averages])


def covered(averages: list, truth: float) -> np.ndarray:
    """For each result, and each of its components."""
    inside = abs(np.array([each.value for each in averages]) - truth) <= half_widths(averages)
    return inside.reshape(len(averages), -1)


def percent(flags: object) -> str:
    return f"{100 * np.mean(flags):.1f}"


def gain(results: list[mc.Estimate]) -> float:
    return float(np.median([np.min(result.variance_reduction) for result in results]))


def verdicts(results: list[mc.Estimate], truth: float) -> list[str]:
    """The percentages that cover, that warn, and that do neither."""
    ours, warned = covered(results, truth), np.array([[bool(r.warnings)] for r in results])
    return list(map(percent, (ours, warned, ~ours & ~warned)))


def misleading(seeds: range, name: str) -> list[list[str]]:
    """Case, Covered, Warned, Misled, Plain, VRF"""
    case = (
        misleading_cases() | held_out_cases() | walls_and_breaks() | more_poles() | pole_cases()
    )[name]
    results = runs(case, seeds)[0]
    plain = percent(covered([result.plain for result in results], case.truth))
    return [[name, *verdicts(results, case.truth), plain, rounded(gain(results))]]


def sde(seeds: range, name: str) -> list[list[str]]:
    """Case, tol, Seeds, Covered, Within tol, Warned, Median steps, Most steps, Seconds"""
    case, tol = sde_cases()[name], TOLERANCES[name]
    results, seconds = runs(case, seeds, tol=tol)
    flags = covered(results, case.truth), half_widths(results) <= tol
    shares = map(percent, (*flags, [bool(result.warnings) for result in results]))
    steps = np.quantile([result.choices["all_rounds"] for result in results], [0.5, 1])
    costs = *(f"{each:.1e}" for each in steps), f"{np.median(seconds):.1f}"
    return [[name, f"{tol:.0e}", str(len(seeds)), *shares, *costs]]


def edges(seeds: range, name: str) -> list[list[str]]:
    """Case, tol, Covered, Warned, Misled, Error bar over true error"""
    (case, tol), rows = (edge_cases() | later_edge_cases())[name], []
    for options, label in [({}, "none"), ({"tol": tol}, f"{tol:.0e}")]:
        results = runs(case, seeds, **options)[0]
        true = np.sqrt(np.mean([(result.value - case.truth) ** 2 for result in results]))
        width = np.median([result.standard_error for result in results]) / max(true, 1e-300)
        exact = true < 1e-12 * abs(case.truth)
        rows.append(
            [name, label, *verdicts(results, case.truth), "exact" if exact else f"{width:.1f}"]
        )
    return rows


def shapes(seeds: range, name: str) -> list[list[str]]:
    """Case, Features, VRF, Seconds, Plain seconds, Times sooner"""
    case = shape_cases()[name]
    results, seconds = runs(case, seeds)
    plain, ours = np.median(runs(case, seeds[:3], method="plain")[1]), np.median(seconds)
    features = [result.choices.get("features", "none") for result in results]
    gains = (gain(results), gain(results) * plain / ours)
    vrf, sooner = ("exact" if gains[0] > 1e18 else rounded(each) for each in gains)
    return [[name, max(features, key=features.count), vrf, f"{ours:.2f}", f"{plain:.2f}", sooner]]


PARTS = {  # the function for a row, the cases, and the usual number of seeds
    "misleading": (misleading, misleading_cases, 100),
    "held-out": (misleading, held_out_cases, 100),
    "walls": (misleading, walls_and_breaks, 100),
    "more-poles": (misleading, more_poles, 100),
    "poles": (misleading, pole_cases, 100),
    "sde": (sde, sde_cases, 100),
    "edges": (edges, edge_cases, 100),
    "later-edges": (edges, later_edge_cases, 100),
    "shapes": (shapes, shape_cases, 10),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--repeats", type=int)
    parser.add_argument("--cases", nargs="+", help="names, as in the tables")
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    part, cases, repeats = PARTS[options.part]
    header, seeds = part.__doc__.split(", "), range(1000, 1000 + (options.repeats or repeats))
    print(f"| {' | '.join(header)} |\n|---{'|--:' * (len(header) - 1)}|")
    with ProcessPoolExecutor(options.workers, get_context("spawn")) as pool:
        for rows in pool.map(partial(part, seeds), options.cases or cases()):
            print(*(f"| {' | '.join(row)} |" for row in rows), sep="\n", flush=True)


if __name__ == "__main__":
    main()
