"""Take out each rule of `expectation`, as ablate.py does those of `estimate`.

A run's cost is its counted work if it has a tolerance, and otherwise its variance. It misleads if
it is four standard errors out, with no warning. Prints a table of docs/rules.md.
"""

import argparse
import time
import warnings
from contextlib import contextmanager
from functools import partial
from unittest.mock import patch

import horizon_rivals as rivals
import jumps
import numpy as np
from ablate import NEVER, without
from horizon_problems import DATES, KINDS
from horizons import RACES, averaged, call, covered
from scipy import special, stats

import madcv_nb as mc
from madcv_nb._fit.costs import ROWS_PER_TERM
from madcv_nb._horizon.dynkin import JumpSampler
from madcv_nb._horizon.replicates import Replicates
from madcv_nb._horizon.sampler import Sampler

RULES = {  # the problems, and for each threshold or function what turns it off
    "prices": {
        "_horizon.sobol.WIDENING": 1.0,
        "_horizon.sobol.rotated": lambda horizon, sobol, *rest: sobol,
        "_horizon.sobol.WIDE": 1e-3,
        "_horizon.sobol.NUDGED": NEVER,
        "_horizon.sobol.MOST_DIMENSIONS": 128,
        "_horizon.race.SCRAMBLINGS": 128,
        "_horizon.race.PATIENCE": 1,
        "_horizon.far_paths.COMMON": 0.999,
    },
    "paths": {
        "_horizon.regressors.RAMPS": 0,
        "_horizon.regressors.CLIPPED": 0.0,
        "_horizon.regressors.PATHS_PER_TERM": ROWS_PER_TERM,
        "_api.expectation.LEAST_TRAINING": 0,
    },
    "stops": {
        "_horizon.boundary._bend": lambda *given: None,
        "_horizon.boundary.is_flat": lambda *given: False,
        "_horizon.regressors._take_back": lambda *given: None,
        "_horizon.regressors._typical": lambda stretches: stretches[0].start[:, 0],
        "_horizon.sampler.LONG_LIFE": 1.0,
    },
    "tight": {"_horizon.time_steps.HALVINGS": 0, "_fit.long_run.LEAP": NEVER},
    "steps": {
        "_horizon.scheme._prices": lambda *given: None,
        "_horizon.scheme._is_reached": lambda *given: False,
        "_horizon.time_steps.COARSEST_STEPS": 1,
        "_horizon.time_steps.REACH_RATIO": NEVER,
        "_horizon.time_steps.UNFOLLOWED": NEVER,
    },
    "poles": {
        "_horizon.scheme._guarded": lambda *given: None,
        "_horizon.scheme.REFUSED": 1.0,
        "_horizon.scheme.WEAK_POLE": NEVER,
    },
    "rare": {
        "_horizon.far_paths.FURTHEST": 0,
        "_horizon.far_paths.MOST_WINDOWS": 1,
        "_horizon.replicates.LARGEST_SHARE": 1.0,
        "_horizon.race.SEARCH_WORK": 0,
    },
    "jumps": {
        "_horizon.dynkin._breeding": lambda *given: [],
        "_horizon.dynkin._free": lambda changes: list(range(changes.shape[1])),
        "_horizon.dynkin.IMAGINED_PATHS": 0.0,
        "_horizon.dynkin.MOST_DEGREE": 8,
        "_horizon.dynkin.STAGES": 0,
        "_horizon.far_paths._halts": lambda sampler: np.union1d(0, sampler.ends),
    },
    "thinning": {
        "_chains.jumps.SLACK": 1.0,
        "_chains.jumps.SCANNED": {"traced": 1},
        "_chains.jumps.SPANS": np.ones(1),
        "_chains.base.RETRIES": 1,
        "_horizon.events.LEAST_TRIALS": 0,
        "_horizon.events.LEAST_LOOKS": 0,
    },
    "growth": {"_chains.jump_step.EXPLOSIVE": 0.0, "_chains.jump_step.LEAPS": np.array([0.1, 1])},
    "long runs": {
        "_chains.jump_step.SLACK": 1.0,
        "_chains.outcomes.STEPS_OUT": 0,
        "_chains.outcomes.OUTCOME_STEPS": 1024,
    },
    # These put the features of long runs in the place of a horizon's own.
    "sigmoids": {"_horizon.sampler.BackwardRegression": rivals.SIGMOIDS_ON_STEPS},
    "sigmoids on jumps": {"_horizon.dynkin._powers": rivals.SIGMOIDS_ON_JUMPS},
    "bumps on jumps": {"_horizon.dynkin._powers": rivals.BUMPS_ON_JUMPS},
}
GIVE_UP = 1e9  # work; a run that would take more stops with a warning, so its cost is a lower bound
HARD = {name: case for kind in KINDS.values() for name, case in kind.items()}
AR = mc.Diffusion(np.negative, step=0.1)


def to_tol(name, times=1):
    run, truth, tol = HARD[name]
    return partial(run, tol=times * tol), truth


def on_paths(name, paths=5000):
    return partial(HARD[name].run, paths=paths), HARD[name].truth


def raced(name, **effort):
    return partial(RACES[name].ours, **effort), None


def priced(name, tol):
    run, truth, *_ = covered()[name]
    return partial(run, tol=tol), truth


def posed(chain, f, x0, truth=None, **options):
    return partial(mc.expectation, chain, f, x0, workers=1, progress=False, **options), truth


def curve(name):
    model, times = jumps.CURVES[name]
    tol = jumps.gillespie_paths(model, times, 20_000)[1] / 2
    return partial(jumps.our_curve, model, times, tol=tol), jumps.curve(model, times)


def prices():
    """Each problem's name, its run, and its exact value if that is known."""
    tols = {"Call": 2e-4, "Digital": 2e-4, "Asian": 1e-4, "Heston": 5e-3}
    daily = averaged(1 / 500), lambda x: call(x[1]), [100.0, 0.0]
    return {name: raced(name, tol=tol) for name, tol in tols.items()} | {
        "Black-Scholes": priced("Black-Scholes call", 2e-4),
        "daily Asian": posed(*daily, steps=500, tol=1e-3),
        "exp x": posed(AR, np.exp, 0.0, steps=20, tol=1e-5),
        "a bet": posed(AR, lambda x: x > 1, 0.0, steps=13, tol=1e-4),
    }


def paths():
    return {name: raced(name, paths=5000) for name in list(RACES)[:5]} | {
        "60 coordinates": posed(AR, lambda x: x @ x, np.ones(60), steps=5, paths=2000),
        "lognormal": on_paths("The square of a lognormal"),
    }


def options():
    return {name: case for name, case in paths().items() if name != "60 coordinates"}


def stops():
    names = "Leaving a disc", "One share overtakes another", "A double knock-out call"
    return {name: to_tol(name) for name in names} | {
        "exit": raced("Exit time", tol=2e-3),
        "barrier": raced("Up-and-out barrier", tol=1e-2),
        "the SDE's barrier": priced("Up-and-out barrier", 0.02),
    }


def tight():
    """A cap lets it go on past GIVE_UP."""
    run, truth = to_tol("A double knock-out call", 0.1)
    return {"A double knock-out call": (partial(run, paths=10**7), truth)}


def steps():
    names = "A variance that sticks at zero", "Wright-Fisher", "Gompertz's growth"
    stiff = mc.Diffusion(lambda x: -200 * x)
    forced = mc.Diffusion(lambda x, t: np.sin(2 * np.pi * t) ** 2)
    return {name: to_tol(name) for name in (*DATES, *names)} | {
        "stiff": posed(stiff, np.square, 1.0, 1 / 400, time=1, tol=1e-4),
        "forced": posed(forced, np.positive, 0.0, 16.0, time=32, tol=0.05),
        "rough Heston": priced("Heston call, rough", 0.1),
    }


def rare():
    names = "A rare crash", "A rare payoff", "exp(6x)", "Puts far out of the money"
    fixed = {name: on_paths(name, 2000) for name in (*names, "A product of Pareto factors")}
    late = 1e4 * stats.norm.sf(3 * 1.9**0.5)
    fixed["a late prize"] = posed(AR, lambda x: x + 1e4 * (x > 3), 0.0, late, steps=300, paths=1000)
    pole = posed(AR, lambda x: 1 / x, 0.0, steps=5, tol=1e9)
    return fixed | {f"{name}, to tol": to_tol(name, 4) for name in names} | {"1/x": pole}


def curves():
    count, truth = mc.Jumps([1, -1], lambda x: [10.0, x]), 0.1 + 1e3 * stats.poisson(10).sf(25)
    tail = posed(count, lambda x: x / 100 + 1e3 * (x > 25), 0, truth, time=20, paths=2000)
    early = posed(count, np.positive, 0, -10 * np.expm1(-2), time=2, tol=3e-3)
    return {name: curve(name) for name in jumps.CURVES} | {"a high count": tail, "a mean": early}


def counts():
    run = partial(jumps.our_curve, paths=5000)
    return {name: (partial(run, *case), jumps.curve(*case)) for name, case in jumps.CURVES.items()}


def thinning():
    """Counts that die at the rate 1, and whose births depend on the time."""

    def mean(births, truth):
        count = mc.Jumps([1, -1], lambda x, t: [births(x, t), x])
        options = {"method": "plain", "workers": 1, "progress": False}
        return partial(mc.estimate, count, np.positive, 5, 20_000, **options), truth

    hidden = mc.Jumps([1], lambda x, t: 0.1 + 1e3 * (x == 0) * (abs(t - x - 0.3) < 2e-5))
    pulsed = 0.1 - np.exp(-0.03) * np.expm1(-0.04)
    crowd = mc.Jumps([1], lambda x, t: 5 * np.exp(-4 * (t - x / 4) ** 2))
    rings = {"until": lambda x, t: x == 0 and abs(t - x - 1) < 0.1, "time": 4, "paths": 2000}
    slow, rung = mc.Jumps([1], lambda x: 0.5 * (x == 0)), 4 - 3.1 * np.exp(-0.45)
    return {
        "seasons": mean(lambda x, t: 5 + 4 * np.sin(t), 5),
        "a rare feast": mean(lambda x, t: 5 + 5 * (t % 1000 > 990), None),
        "pulses": mean(lambda x, t: 5 + 10 * (t % 1 > 0.9997), 5.003),
        "a peak for each count": mean(lambda x, t: 5 + 4 * np.sin(t + x / 3), None),
        "a hidden pulse": posed(hidden, np.positive, 0, pulsed, time=1, paths=20_000),
        "a moving peak": posed(crowd, np.positive, 0, time=4, paths=2000),
        "a passing condition": posed(slow, lambda x, t: t, 0, rung, **rings),
    }


def growth():
    """The first two must be refused, and the others must not."""
    run = partial(mc.estimate, n=20_000, method="plain", workers=1, progress=False)
    square, family = mc.Jumps([1], np.square), mc.Jumps([1], np.positive)
    queue, many = mc.Jumps([1, -1], lambda x: [1.2, x > 0]), mc.Jumps([1, -1], lambda x: [3e6, x])
    return {
        "an explosion": posed(square, np.positive, 1, time=9, paths=100),
        "an overloaded queue": (partial(run, queue, np.positive, 0), None),
        "a large family": posed(family, np.positive, 1, np.exp(8.5), time=8.5, paths=100),
        "a long climb": (partial(run, many, np.positive, 0), 3e6),
    }


def poles():
    ends = {"time": 1, "until": lambda x: x <= 0, "tol": 0.03}
    weak, hits = mc.Diffusion(lambda x: 0.25 / x), special.gammaincc(0.25, 0.125)
    names = [name for name in KINDS["poles"] if "reaches" not in name]
    return {name: to_tol(name, 2) for name in names} | {
        "hitting the pole": posed(weak, lambda x: x <= 0, 0.5, hits, **ends)
    }


def long_runs():
    run = partial(mc.estimate, n=20_000, workers=1, progress=False)
    count = mc.Jumps([1, -1], lambda x: [10.0, x])
    urn = mc.Chain(lambda x, u: x + 1 - 2 * (u < x / 40), stats.uniform())
    return {
        "a count": (partial(run, count, lambda x: x == 10, 10), stats.poisson(10).pmf(10)),
        "Ehrenfest's urn": (partial(run, urn, lambda x: np.cos(x / 3), 20.0), None),
    }


PROBLEMS = {"prices": prices, "paths": paths, "stops": stops, "steps": steps, "rare": rare}
PROBLEMS |= {"tight": tight, "poles": poles, "jumps": curves, "long runs": long_runs}
PROBLEMS |= {"thinning": thinning, "growth": growth, "sigmoids": options}
PROBLEMS |= {"sigmoids on jumps": counts, "bumps on jumps": counts}


@contextmanager
def counted():
    """A list that gets the work of each round and each fit, as the library counts it."""
    work = []

    def counting(owner, name, price):
        method = getattr(owner, name)

        def counts(self, size, *rest):
            work.append(price(self, size))
            return method(self, size, *rest)

        return patch.object(owner, name, counts)

    with (
        counting(Replicates, "grow", lambda run, n: (n - run.n) * run.count * run.sampler.work),
        counting(Sampler, "fitted", Sampler.fit_work),
        counting(JumpSampler, "fitted", JumpSampler.fit_work),
    ):
        yield work


def result(run, truth, seed):
    """The error bar, whether it warned or was refused, whether it misled, its cost and its time."""
    began = time.process_time()
    with counted() as work, without("_fit.tolerance.PATIENT_WORK", GIVE_UP):
        try:
            r = run(rng=seed)
        except mc.DivergenceError:
            return np.nan, True, False, np.nan, time.process_time() - began
    error = np.max(r.standard_error)
    out = truth is not None and np.any(abs(r.value - truth) > 4 * r.standard_error)
    cost = sum(work) if "tol" in run.keywords else error**2
    return error, bool(r.warnings), out and not r.warnings, cost, time.process_time() - began


def results(cases, seeds):
    """Those five, for each problem and seed."""
    found = [[result(*case, seed) for seed in range(seeds)] for case in cases.values()]
    return np.array(found, float).transpose(2, 0, 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="kinds, or parts of rules' names")
    parser.add_argument("--seeds", type=int, default=2)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| Without | Runs | Moved | Least cost | Most | Warned | Misled | Time |")
    for kind, rules in RULES.items():
        names = options.names or [""]
        rules = {r: v for r, v in rules.items() if any(n in r or n == kind for n in names)}
        if rules:
            result(*next(iter((cases := PROBLEMS[kind]()).values())), seed=0)  # compiles
            usual = results(cases, options.seeds)
        for rule, value in rules.items():
            with without(rule, value):
                found = results(cases, options.seeds)
            moved = ~np.isclose(found[:2], usual[:2], 1e-6, 0, True).all(axis=0)
            costs = stats.gmean(found[3] / usual[3], axis=1)
            warned, misled = (found - usual)[1:3].sum(axis=(1, 2))
            print(
                f"| `{rule.split('.', 1)[1]}` | {moved.size} {kind} | {moved.sum()} "
                f"| {np.nanmin(costs):.2g} | {np.nanmax(costs):.2g} | {warned:+.0f} "
                f"| {misled:+.0f} | {found[4].sum() / usual[4].sum():.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
