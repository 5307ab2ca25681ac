"""How often do the 95% intervals cover the truth? Prints the tables of docs/coverage.md."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context

import numpy as np
import xarray
from cases.hard import Case, Record, repeat, zoo

import madcv_nb as mc
from madcv_nb import models

PAPER = {  # the model, its function, and the truth; or None, to take it from a long run
    "5-d diffusion, sum": (models.ring, "sum", 0.0),
    "5-d diffusion, squares": (models.ring, "squares", None),
    "ULA on the mixture": (models.mixture_ula, "squares", None),
    "RWM on the normal": (models.gaussian_rwm, "squares", 2.0),
    "Lotka-Volterra": (models.lotka_volterra, "first", None),
    "4-d Lotka-Volterra": (models.lotka_volterra_4d, "first", None),
}
AR = mc.Diffusion(lambda x: -x, step=0.1)
ZOO = zoo()


@cache
def case(name: str) -> Case:
    if name in ZOO:
        return ZOO[name]
    make, function, truth = PAPER[name]
    chain, x0, functions = make()
    if truth is None:
        with warnings.catch_warnings(action="ignore", category=mc.ReliabilityWarning):
            reference = mc.estimate(chain, functions[function], x0, 10**6, rng=10**6)
        truth = reference.value
    return Case(chain, functions[function], x0, truth)


def paths(problem: Case, n: int, chains: int, seed: int) -> np.ndarray:
    """Recorded runs with shape (chain, draw, d), after a burn-in of 2,000 steps."""
    streams = np.random.default_rng(seed).spawn(chains)
    x0 = np.array(problem.x0, float)
    return np.array([mc.simulate(problem.chain, x0, n + 2000, rng=r).states[-n:] for r in streams])


def default(problem: Case, n: int, chains: int, seed: int) -> mc.Estimate:
    return mc.estimate(*problem[:3], n, chains=chains, rng=seed, workers=1)


def regression(problem: Case, n: int, chains: int, seed: int) -> mc.Estimate:
    n = n if isinstance(problem.chain, mc.Diffusion | mc.ULA) else n // 2  # quadrature is slow
    return mc.estimate(*problem[:3], n, chains=chains, rng=seed, workers=1, method="regression")


def estimate_path(problem: Case, n: int, chains: int, seed: int) -> mc.Estimate:
    chain, states = problem.chain, paths(problem, n, chains, seed)
    if np.ndim(problem.x0) == 0:  # recorded states are vectors, and these callbacks take floats
        states = xarray.DataArray(states[:, :, 0], dims=("chain", "draw"))
    return mc.estimate_path(chain, problem.f, states)


def stein(problem: Case, n: int, chains: int, seed: int) -> mc.Estimate:
    draws = paths(problem, n, chains, seed)
    x = draws[:, :, 0] if np.ndim(problem.x0) == 0 else np.moveaxis(draws, 2, 0)
    scores = np.broadcast_to(problem.chain.grad_log_density(x), x.shape)
    scores = np.moveaxis(scores.reshape(-1, chains, n), 0, 2)
    return mc.stein(problem.f(x), draws, scores)


def serves(estimator: str, problem: Case) -> bool:
    if estimator == "estimate_path":
        return isinstance(problem.chain, mc.Diffusion | mc.ULA)
    return estimator != "stein" or isinstance(problem.chain, mc.MALA)


def variances(steps: np.ndarray) -> np.ndarray:
    """Var X_1, Var X_2, ... for the AR chain with these steps, started at zero."""
    result = np.zeros(len(steps) + 1)
    for i, step in enumerate(steps):
        result[i + 1] = (1 - step) ** 2 * result[i] + step
    return result[1:]


MEANS = {  # f, and its mean under a centred normal law of variance v
    "cos x": (np.cos, lambda v: np.exp(-v / 2)),
    "kink": (abs, lambda v: np.sqrt(2 * v / np.pi)),
}


def special(estimator: str, name: str, n: int, chains: int):
    """The estimators whose target is not a stationary mean, on the AR chain."""
    f, mean = MEANS[name]
    if estimator == "extrapolate":
        truth = 2 * mean(1 / 1.95) - mean(1 / 1.9)
        return lambda seed: mc.extrapolate(AR, f, 0.0, n, chains=chains, rng=seed), truth
    if estimator == "expectation":
        truth, size = mean(variances(np.full(10, 0.1))[-1]), n * chains // 10
        return lambda seed: mc.expectation(AR, f, 0.0, 10, paths=size, rng=seed), truth
    chain = mc.Diffusion(AR.drift, step=lambda k: 0.5 * k**-0.2)
    steps = chain.step(np.arange(1.0, n + 101))
    truth = np.average(mean(variances(steps))[100:], weights=steps[100:])
    run = partial(mc.estimate, chain, f, 0.0, n, chains=chains, burn_in=100, workers=1)
    return lambda seed: run(rng=seed), truth


STATIONARY = {e.__name__: e for e in (default, regression, estimate_path, stein)}
SPECIAL = ("extrapolate", "expectation", "schedule")


def rounded(gain: float) -> str:
    return "exact" if gain > 1e20 else f"{float(f'{gain:.2g}'):,g}"


def row(estimator: str, n: int, repeats: int, counts: list[int], name: str) -> str:
    records: list[Record] = []
    for chains in counts:
        if estimator in SPECIAL:
            run, truth = special(estimator, name, n, chains)
        elif serves(estimator, problem := case(name)):
            run, truth = partial(STATIONARY[estimator], problem, n, chains), problem.truth
        else:
            return ""
        records.append(repeat(run, truth, range(chains * repeats, (chains + 1) * repeats)))
    cells = [
        f"{100 * r.covered:.1f} | {100 * r.warned:.0f} | {100 * r.misled:.1f} | "
        f"{100 * r.plain_covered:.1f} | {rounded(r.gain)}"
        for r in records
    ]
    return f"| {name} | {' | '.join(cells)} |\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("estimators", nargs="*", help=", ".join([*STATIONARY, *SPECIAL]))
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--n", type=int, default=10_000, help="steps per chain")
    parser.add_argument("--cases", nargs="+", help="names, as in the tables")
    parser.add_argument("--chains", type=int, nargs="+", default=[4])
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    columns, counts = ["Covered", "Warned", "Misled", "Plain", "Gain"], options.chains
    header = [f"{c} ({chains})" if counts[1:] else c for chains in counts for c in columns]
    with ProcessPoolExecutor(options.workers, get_context("spawn")) as pool:
        for estimator in options.estimators or [*STATIONARY, *SPECIAL]:
            print(
                f"\n### {estimator}\n\n| Case | {' | '.join(header)} |\n|---{'|--:' * len(header)}|"
            )
            names = options.cases or (MEANS if estimator in SPECIAL else [*ZOO, *PAPER])
            for line in pool.map(
                partial(row, estimator, options.n, options.repeats, counts), names
            ):
                print(line, end="", flush=True)


if __name__ == "__main__":
    main()
