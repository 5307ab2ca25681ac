"""Take out each rule for recorded draws, as ablate.py does. Prints a table of docs/rules.md.

It needs NumPyro. A table has five numbers in each row, and each counts as a result.
"""

import argparse
import time
import warnings
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import draws_rivals as rivals
import hierarchical_models as models
import numpy as np
from ablate import NEVER, without
from hierarchical import COLUMNS, LEVELS, long_run, one_run
from scipy import signal, special, stats

import madcv_nb as mc
from madcv_nb._draws.read_fit import read_fit
from madcv_nb._draws.record import Record

RULES = {  # the problems, and for each rule the value that turns it off
    "block": {
        "_draws.block.PRICE": 1.0,
        "_draws.block.NEGLIGIBLE": 0.0,
        "_draws.block.PROBES": 1,
        "_draws.block.NEWTON_STEPS": (1, 8),
        "_draws.block.RADIAL_WIDTH": 1.0,
        "_draws.block.MOST_ANCHORS": 0,
        "_draws.block.BENT_BLOCK": 0.0,
    },
    "slow": {"_draws.block.AT_MODE": 0.0, "_draws.block.FEW": 0},
    "exact": {"_draws.block.NORMAL_WITHIN": 0.0, "_draws.own_terms.NEIGHBOURS": 1},
    "own": {
        "_draws.own_terms.BENDS": 0,
        "_draws.own_terms.SPANNED": 0.0,
        "_draws.own_terms.LEAST_SHARE": 0.0,
        "_draws.own_terms.SHARED_TERMS": 1,
        "_draws.own_terms.SAME_RANKS": 2.0,
        "_draws.stand_ins.RELINKS": 0,
        "_draws.stand_ins.HIGHEST": 1,
        "_draws.stand_ins.MOST_SCALES": 0,
        "_draws.shared_terms.KERNELS": NEVER,
        "_draws.statistics.ROUNDS": 2,
        "_draws.own_terms.SMALL": 0,
        "_draws.own_terms.SHARED_DEGREE": 2,
        "_draws.shared_terms.SKEWED_DEGREES": (),
        # These put the long runs' own mechanisms in their place.
        "_draws.stand_ins.cross_weights": rivals.by_moments,
        "_draws.shared_terms._with_fields": rivals.local_fits,
        "_draws.own_terms.OwnTerms.kinked": rivals.by_ramps,
        "_draws.own_terms.Space.own_terms": rivals.by_sigmoids,
    },
    "laws": {
        "_draws.statistics.SECANT_RANGE": (1, 1),
        "_draws.statistics.UNSEEN": 0.0,
        "_draws.jackknife.OUTERMOST": 1,
        "_draws.jackknife.STEEPNESS": 1000,
        "_draws.jackknife.RESOLUTION": 0.0,
        "_draws.corrector.HEAVY": 0.0,
        "_draws.corrector.EXPONENTIAL": 0.0,
        "_draws.corrector.FOLLOWED": 0.0,
    },
    "skewed": {"_draws.own_terms.NEIGHBOUR_FIELDS": NEVER, "_draws.stand_ins.DRAWS_PER_FIELD": 1},
    "cosines": {
        "_draws.jackknife.MOST_UNEVEN": NEVER,
        "_draws.jackknife.STRETCH_TIMES": 1e-9,
        "_draws.shared_terms.DRAWS_PER_KERNEL": 1,
        "_draws.jackknife.FEWEST_STRETCHES": 2,
    },
    "edges": {
        "_controls.density.LOG_FALL": np.inf,
        "_controls.density.OBLIQUE_RAYS": 1,
        "_controls.density.SUSPECTS": 1,
        "_controls.density.DENSITY_ZOOMS": 1,
        "_controls.ratios.STRIP_STATES": 0,
    },
    "paths": {
        "_draws.paths.OUTSIDE": np.inf,
        "_api.estimate_path.DRAW_WORK": 10.0,
        "_api.estimate_path.DRAW_REUSE": 1,
    },
}
MODELS = {  # a star marks a fit that has its scores and no model
    "block": ["eight_schools", "crossed_answers", "robust"],
    "exact": ["sleep", "horseshoe"],
    "own": ["eight_schools", "mixture", "process", "trials*"],
}
LAWS = [  # each with its score
    (stats.loggamma(2), lambda x: 2 - np.exp(x)),
    (stats.norm(), np.negative),
    (stats.t(3), lambda x: -4 * x / (3 + x * x)),
]
COSINES = [  # heavy tails, slow chains, a short run; each with a chain's shape and correlation
    (stats.t(2), lambda x: -3 * x / (2 + x * x), (300, 1), 0),
    (stats.norm(), np.negative, (1000, 3), 0.95),
    (*LAWS[0], (300, 5), 0),
]
EDGES = [  # what is added to a normal log density, in the first coordinate or across both
    lambda x: -3 * abs(x[0] - 1),
    lambda x: 0.01 * (x[0] > 2.5),
    lambda x: 0.01 * (x[0] > 1) - 3 * abs(np.sin(x[0])),
    lambda x: np.where(x[0] > -10, 0, -np.inf),
    lambda x: np.where(x[0] > -2.5, 0, -np.inf),
    lambda x: np.where(x[0] > 0, 0, -np.inf),
    lambda x: np.where(x[0] - x[1] < 4, 0, -np.inf),
]


def tabled(fit, model=None, truth=np.nan):
    """For each number in a table: its error bar, whether it was warned of, and its miss."""
    table = mc.summary(fit, model)
    errors, warned = table[[f"mcse_{column}" for column in COLUMNS]], table[["warning"] * 5] != ""
    return np.reshape([errors, warned, table[COLUMNS] - truth], (3, -1))


@cache
def stored(name, folder):
    """The first run of a model, with two elements of each variable."""
    key = name.rstrip("*")
    fit = long_run(getattr(models, key)(), models.RUNS[key], folder and folder / f"{key}.pkl")
    few = {k: a.reshape(*a.shape[:2], -1)[..., :2] for k, a in fit.variables.items()}
    fit = one_run(replace(fit, variables=few, labels={}), 0)
    if name != key:
        scores = fit.evaluate_rows(fit.coordinates.reshape(4000, -1))[1]
        fit = replace(fit, evaluate=None, scores=scores.reshape(fit.coordinates.shape))
    return partial(tabled, fit)


def drawn(law, shape, rho, seed):
    """Exact draws as (chain, draw, ...), with about this autocorrelation."""
    noise = np.random.default_rng(seed).normal(size=(4, 200 + shape[0], *shape[1:]))
    normal = signal.lfilter([(1 - rho**2) ** 0.5], [1, -rho], noise, axis=1)
    return law.ppf(special.ndtr(normal[:, 200:]))


def from_law(law, score, seed):
    rho, n = [(0, 1000), (0.8, 1000), (0, 250)][seed % 3]
    x = drawn(law, [n], rho, seed)
    fit = Record({"x": x}, x[..., None], None, scores=score(x)[..., None])
    return partial(tabled, fit, truth=np.array([law.mean(), law.std(), *law.ppf(LEVELS)]))


def side_by_side(n, d, seed):
    """Four rows of a short run on d independent skewed coordinates, with no model."""
    (law, score), x = LAWS[0], drawn(LAWS[0][0], [n, d], 0, seed)
    fit = Record({"x": x[..., :4]}, x, None, scores=score(x))
    return partial(tabled, fit, truth=np.array([law.mean(), law.std(), *law.ppf(LEVELS)]))


def of_cosines(law, score, shape, rho, seed):
    x, truth = drawn(law, shape, rho, seed), np.cos(law.ppf(np.arange(0.5, 1e5) / 1e5)).mean()

    def run():
        result = mc.stein(np.cos(x), x, score(x))
        warned = np.full(shape[1], bool(result.warnings))
        return np.array([result.standard_error, warned, result.value - truth])

    return run


def with_edge(extra):
    """Exact draws, by rejection. The truth is from a grid."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(80_000, 2))
    x = x[np.log(rng.random(len(x))) + 0.01 < extra(x.T)][:4000]
    grid = np.mgrid[-7:7:0.001, -7:7:0.1] + 0.0005
    mass, truth = np.exp(extra(grid) - (grid**2).sum(axis=0) / 2), np.full((2, 5), np.nan)
    truth[0, 0] = np.average(grid[0], weights=mass)
    return partial(tabled, x.reshape(4, 1000, 2), lambda x: extra(x) - x @ x / 2, truth)


def in_python(d):
    """A centred group of d normal effects, whose model takes one point at a time."""
    rng = np.random.default_rng(0)
    h = rng.normal(0, 0.2, (4, 1000))

    def model(p):
        pull = p["z"] * np.exp(-2 * p["h"])
        logp = -pull @ p["z"] / 2 - d * p["h"] - p["h"] ** 2 / 0.08
        return logp, {"h": pull @ p["z"] - d - p["h"] / 0.04, "z": -pull}

    record = read_fit({"h": h, "z": rng.normal(size=(4, 1000, d)) * np.exp(h[..., None])}, model)
    return partial(tabled, replace(record, variables={"h": h}))


def from_path(d, x0):
    chain = mc.Diffusion(lambda x: -x - np.sin(np.roll(x, -1)) / 2, step=0.1)
    states = mc.simulate(chain, np.full(d, x0), 10_000, rng=0).states

    def run():
        result = mc.estimate_path(chain, lambda x: np.cos(x).sum(), states)
        return np.array([[result.standard_error], [bool(result.warnings)], [np.nan]])

    return run


def problems(kind, folder):
    if kind == "laws":
        return [from_law(*law, seed) for law in LAWS for seed in range(15)]
    if kind == "skewed":
        return [side_by_side(*size, seed) for size in [(100, 4), (250, 20)] for seed in range(5)]
    if kind == "cosines":
        return [of_cosines(*case, seed) for case in COSINES for seed in range(10)]
    if kind == "edges":
        return list(map(with_edge, EDGES))
    if kind == "slow":
        return [in_python(30), in_python(600)]
    if kind == "paths":
        return [from_path(1, 1000.0), from_path(2, 0.0), from_path(5, 0.0)]
    return [stored(name, folder) for name in MODELS[kind]]


def results(runs):
    """Each number's error bar, whether it was warned of and whether it misled; and the time."""
    began = time.process_time()
    errors, warned, misses = np.hstack([run() for run in runs])
    misled = (abs(misses) > 1.96 * errors) & (warned == 0)
    return np.array([errors, warned, misled]), time.process_time() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="parts of the rules' names; by default all")
    parser.add_argument("--cache", type=Path, help="a folder in which to keep the draws")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print(
        "| Without | Results | Moved | Bars wider by a third | Narrower | Warned | Misled | Time |"
    )
    for kind, rules in RULES.items():
        rules = {r: v for r, v in rules.items() if any(n in r for n in options.names or [""])}
        if not rules:
            continue
        runs = problems(kind, options.cache)
        usual, seconds = [results(runs) for _ in range(2)][-1]  # the first compiles
        for rule, value in rules.items():
            with without(rule, value):
                found, taken = results(runs)
            ratios, changes = found[0] / usual[0], (found - usual).sum(axis=1)
            moved = np.sum(~np.isclose(found[:2], usual[:2], 0.01, 0, True).all(axis=0))
            print(
                f"| `{rule[1:]}` | {len(ratios)} {kind} | {moved} | {np.sum(ratios > 4 / 3)} "
                f"| {np.sum(ratios < 3 / 4)} | {changes[1]:+.0f} | {changes[2]:+.0f} "
                f"| {taken / seconds - 1:+.0%} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
