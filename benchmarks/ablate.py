"""Take out each rule of the layer that decides, and count the results that move.

A rule is taken out by giving its threshold a value at which it never acts. Runs are seeded, so a
problem that the rule does not touch gives the same bits. Prints the table of docs/rules.md.
"""

import argparse
import sys
import time
import warnings
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
from cases.hard import zoo
from cases.misleading import misleading_cases
from cases.shaped import sde_cases, shape_cases
from scipy import stats

import madcv_nb as mc

NEVER = 10**12
RULES = {  # the problems, and for each threshold the value that turns it off
    "hard": {
        "_fit.choosing.MARGIN": 1.0,
        "_fit.choosing.LAGGING": NEVER,
        "_fit.costs.SET_UP_WORK": 0,
        "_fit.train.TRAINING_TIMES": 0,
        "_features.sigmoids.BEYOND": 1.0,
        "_tails.excursions.STAYED_OUT": -1.0,
        "_tails.excursions.TRAP_CHANCE": 0.0,
        "_tails.excursions.ROWS_PER_TIME": NEVER,
        "_tails.splitting.EDGE": 0.0,
        "_tails.splitting.CORNERED": 0.0,
        "_tails.tails.POWER_LAW": 0.0,
        "_tails.tails.BEYOND": 0.0,
    },
    "short": {
        "_fit.costs.ROWS_PER_TERM": 1,
        "_fit.train.STRETCHED_STEPS": 0,
        "_tails.excursions.FREE_STEPS": 0,
        "_report.error_bars.GROUP_TIMES": 0,
        "_run.mixing.WANDERING": (20, 1e-12),
    },
    "given": {
        "_report.diagnostics.MATERIAL_DRIFT": 0,
        "_report.diagnostics.FLOOR_MARGIN": 1,
        "_report.diagnostics.FEWEST_PER_CHAIN": 0,
        "_report.diagnostics.FEWEST_FREEDOM": 0,
        "_report.diagnostics.DISAGREEMENT": (0, 1e-4),
    },
    "special": {
        "_fit.solve.MANY_PRODUCTS": NEVER,
        "_controls.martingale.FEWEST_JUMPS": NEVER,
        "_tails.tails.WILD": 0.0,
        "_fit.costs.SHORT_SHARE": 0,
    },
    "shapes": {
        "_features.shapes.STRETCH": 1e6,
        "_features.sigmoids.COMPANIONS": 1,
        "_features.shapes.BASE_TERMS": NEVER,
        "_run.mixing.RECURRENT": -1.0,
    },
    "tol": {
        "_fit.long_run.FEWEST_TIMES": 0,
        "_fit.long_run.DISAPPOINTED": 1,
        "_fit.long_run.LEAP": NEVER,
        "_fit.long_run.OPENING": 1.0,
        "_fit.tolerance.SPARE": 1.001,
    },
}
TOLERANCES = {"ring": 1e-3, "double well": 1e-4, "underdamped": 1e-3, "Müller-Brown": 5e-3}


def problems(kind):
    if kind == "tol":
        return [(sde_cases()[name], {"tol": tol}) for name, tol in TOLERANCES.items()] + [
            (zoo()[name], {"tol": 1e-3}) for name in list(zoo())[::3]
        ]
    if kind == "given":  # a user's own choices
        choices = {"n": 100, "chains": 64, "burn_in": 0}, {"n": 5000, "degree": 4, "burn_in": 30}
        return [(case, options) for case in list(zoo().values())[::2] for options in choices]
    if kind == "special":  # what those rules were made for
        dense = mc.Diffusion(lambda x: -x - np.sin(np.roll(x, -1)) / 2 - x.mean() / 100, step=0.1)
        coin = mc.Chain(lambda x, u: x / 2 + (u[0] < 0.1) + u[1], [stats.uniform(), stats.norm()])
        lognormal = mc.Diffusion(np.negative, step=0.1), lambda x: np.exp(6 * x), 0.0
        cases = (dense, lambda x: x @ x, np.zeros(60), None), (coin, lambda x: x, 0.0, 0.2)
        return [(case, {"n": 20_000}) for case in (*cases, (*lognormal, np.exp(18 / 1.9)))]
    cases = shape_cases() if kind == "shapes" else zoo() | misleading_cases()
    return [(case, {"n": 1000 if kind == "short" else 20_000}) for case in cases.values()]


def results(cases, seeds):
    """For each run: its error bar, whether it warned, whether it misled, and its time."""
    rows = []
    for seed in seeds:
        for (chain, f, x0, truth, *_), options in cases:
            began = time.process_time()
            try:
                r = mc.estimate(chain, f, x0, rng=seed, workers=1, progress=False, **options)
            except (mc.DivergenceError, ValueError):
                rows.append([np.nan, True, False, time.process_time() - began])
                continue
            low, high = r.confidence_interval()
            covers = truth is None or np.all((low <= truth) & (truth <= high))
            warned, seconds = bool(r.warnings), time.process_time() - began
            rows.append([np.max(r.standard_error), warned, not (covers or warned), seconds])
    return np.array(rows, float).T


def without(rule, value):
    """Patches the threshold in its module, and wherever it was imported."""
    home, name = f"madcv_nb.{rule}".rsplit(".", 1)
    usual, stack = getattr(sys.modules[home], name), ExitStack()
    for key, module in list(sys.modules.items()):
        imported = name not in getattr(module, "__all__", ()) or key == home
        if key.startswith("madcv_nb.") and imported and getattr(module, name, None) is usual:
            stack.enter_context(patch.object(module, name, value))
    return stack


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="parts of the rules' names; by default all")
    parser.add_argument("--seeds", type=int, default=1)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| Without | Runs | Moved | Bars wider by a third | Narrower | Warned | Misled | Time |")
    for kind, rules in RULES.items():
        rules = {r: v for r, v in rules.items() if any(n in r for n in options.names or [""])}
        cases, seeds = problems(kind), range(options.seeds)
        usual = rules and [results(cases, seeds) for _ in range(2)][-1]  # the first compiles
        for rule, value in rules.items():
            with without(rule, value):
                found = results(cases, seeds)
            ratios, changes = found[0] / usual[0], found.sum(axis=1) - usual.sum(axis=1)
            moved = np.sum(~np.isclose(found[:2], usual[:2], 1e-6, 0, True).all(axis=0))
            print(
                f"| `{rule[1:]}` | {len(ratios)} {kind} | {moved} | {np.sum(ratios > 4 / 3)} "
                f"| {np.sum(ratios < 3 / 4)} | {changes[1]:+.0f} | {changes[2]:+.0f} "
                f"| {changes[3] / usual[3].sum():+.0%} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
