"""Take out each rule of the layer that decides, and count the results that move.

A rule is taken out by giving its threshold a value at which it never acts, or by putting a function
that does nothing in its place. Runs are seeded, so a problem that the rule does not touch gives the
same bits. Prints the first table of docs/rules.md.
"""

import argparse
import sys
import time
import warnings
from contextlib import ExitStack
from pkgutil import resolve_name
from unittest.mock import patch

import numpy as np
from cases import special
from cases.hard import zoo
from cases.misleading import misleading_cases
from cases.shaped import sde_cases, shape_cases
from edges import edge_cases
from races import RACES

import madcv_nb as mc

NEVER = 10**12
RULES = {  # the problems, and for each rule what turns it off
    "hard": {
        "_fit.choosing.MARGIN": 1.0,
        "_fit.choosing.LAGGING": NEVER,
        "_fit.costs.SET_UP_WORK": 0,
        "_fit.costs.CHEAP_STEP": 0,
        "_fit.costs.SHORT_SHARE": 0,
        "_fit.search.RIDGES": (0.0,),
        "_fit.train.TRAINING_TIMES": 0,
        "_features.sigmoids.BREAK_REACH": 1.0,
        "_features.waves._phases_mix": lambda probe, known: True,
        "_tails.excursions.STAYED_OUT": -1.0,
        "_tails.excursions.TRAP_CHANCE": 0.0,
        "_tails.excursions.ROWS_PER_TIME": NEVER,
        "_tails.excursions.FAR_ROWS": 1,
        "_tails.excursions._forced": lambda problem, sample, tails, *_: (tails, []),
        "_tails.splitting.EDGE": 0.0,
        "_tails.splitting.CORNERED": 0.0,
        "_tails.excursions.USUAL_PATHS": (96, 96),
        "_tails.excursions.FEWEST_PATHS": 1,
        "_tails.excursions.TRAP_SCORE": NEVER,
        "_tails.tails.NO_MEAN": 0.0,
        "_fit.solve.SOLVER_ROUNDS": 1,
        "_fit.pilot.BURN_IN_TIMES": 0,
        "_features.breaks.STANDS_OUT": 0,
        "_features.breaks.COARSENINGS": 1,
        "_controls.martingale.Barker.serves": classmethod(lambda *_: False),
        "_controls.poisson.Mirror.serves": classmethod(lambda *_: False),
        "_controls.ratios.DensityRatios.serves": classmethod(lambda *_: False),
        "_run.walker.MOST_REPEATS": 0,
        "_tails.tails.POWER_LAW": 0.0,
        "_tails.tails.BEYOND": 0.0,
        "_tails.tails.Tails.far_states": lambda self, problem: np.empty((0, problem.transition.d)),
    },
    "short": {
        "_fit.costs.ROWS_PER_TERM": 1,
        "_fit.train.ALLOWED_STEPS": 0,
        "_tails.excursions.FREE_STEPS": 0,
        "_report.error_bars.GROUP_TIMES": 0,
    },
    "given": {
        "_report.diagnostics.MATERIAL_DRIFT": 0,
        "_report.diagnostics.FLOOR_MARGIN": 1,
        "_report.diagnostics.DISAGREEMENT": (0, 1e-4),
    },
    "special": {
        "_fit.solve.MANY_PRODUCTS": NEVER,
        "_fit.solve.suggest": lambda *_: [],
        "_features.landscape.MOST_DIRECTION_AXES": 0,
        "_features.sigmoids.Sigmoids._logarithms": lambda self: (),
        "_features.sigmoids.at_breaks": lambda *_: (),
        "_controls.martingale.FEWEST_JUMPS": NEVER,
    },
    "shapes": {
        "_features.shapes.STRETCH": 1e6,
        "_features.sigmoids.COMPANIONS": 1,
        "_features.waves._rotates": lambda probe, angles: False,
        "_run.mixing.RECURRENT": -1.0,
        "_run.mixing.Mixing.after": lambda self, earlier: self,
    },
    "samplers": {
        "_chains.warm_up.SHORT_WINDOWS": 0,
        "_chains.warm_up.EDGE_SHARE": 1.0,
        "_chains.warm_up.EDGE_WINDOW": 0,
        "_chains.warm_up.MOST_STRETCH": (100.0, 100.0),
        "_chains.warm_up.DENSE": 1,
        "_chains.warm_up.SAME_SHAPE": NEVER,
    },
    "stepless": {
        "_chains.step_size.HEATING_LIMIT": 0,
        "_chains.step_size.FLUNG": 1e300,
        "_chains.step_size.NOISY_TRIALS": NEVER,
        "_chains.stepless.LIMIT": NEVER,
        "_chains.step_size.SETTLED_TRIALS": NEVER,
        "_report.richardson.BIAS_FACTOR": 0.0,
        "_chains.poles.has_pole": lambda drift, x0: False,
        "_fit.measure.REFINEMENTS": 0,
        "_fit.measure.UNRESOLVED": {},
        "_tails.excursions.FINER": 1,
        "_tails.excursions._with_strip": lambda problem, sample, tails, rng: tails,
    },
    "to a tolerance": {
        "_fit.long_run.TRUSTED_ESS": 0,
        "_fit.long_run.DISAPPOINTED": 1,
        "_fit.long_run.LEAP": NEVER,
        "_fit.long_run.OPENING": 1.0,
        "_fit.long_run.RICHER": NEVER,
        "_fit.long_run.CHAIN_BURN_INS": 0,
        "_fit.train.LONG_SHARE": 0.0,
        "_fit.tolerance.SPARE": 1.001,
        "_chains.stepless.STIFF": NEVER,
        "_features.landscape.TIED_FROM": 8,
        "_features.landscape.MOST_QUARTIC": NEVER,
    },
}
TOLERANCES = {"ring": 1e-3, "double well": 1e-4, "underdamped": 1e-3, "Müller-Brown": 1e-2}
TOLERANCES |= {
    "Polymer of 5 beads": 0.01,
    "Lorenz-96, 12 sites": 0.004,
    "Allen-Cahn, 16 sites": 0.002,
}


def problems(kind):
    """Each case, with its options."""
    if kind == "to a tolerance":
        cases = sde_cases() | {n: (*RACES[n]().ours.args, None) for n in TOLERANCES if n in RACES}
        asked = [(cases[name], tol) for name, tol in TOLERANCES.items()]
        return [(case, {"tol": tol}) for case, tol in (*asked, *edge_cases().values())]
    if kind == "given":  # a user's own choices
        choices = {"n": 100, "chains": 64, "burn_in": 0}, {"n": 5000, "degree": 4, "burn_in": 30}
        return [(case, options) for case in list(zoo().values())[::2] for options in choices]
    if kind == "stepless":
        cases = sde_cases() | special.step_cases() | special.pole_cases()
        cases |= {name: case for name, (case, _) in edge_cases().items()}
    else:
        sets = {
            "shapes": shape_cases,
            "special": special.feature_cases,
            "samplers": special.sampler_cases,
        }
        cases = sets[kind]() if kind in sets else zoo() | misleading_cases()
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
    """Patches a name in its module and wherever it was imported, or a method in its class."""
    home, name = f"madcv_nb.{rule}".rsplit(".", 1)
    if home not in sys.modules:
        return patch.object(resolve_name(home), name, value)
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
