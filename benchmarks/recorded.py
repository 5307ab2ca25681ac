"""`stein` at its default against least squares, on NUTS draws. Prints a table of docs/bayes.md."""

import argparse
import time
import warnings
from itertools import combinations_with_replacement
from math import comb
from pathlib import Path

import numpy as np
from posteriors import DESIGNED_ON, FRESH, nuts, quadrature
from scipy import linalg, special

import madcv_nb as mc

ORDERS = (2, 3, 4)


def least_squares(values, draws, scores):
    """ZVCV's method at each order: the intercept of a regression on monomials' Stein terms."""
    f, x, s = (array.reshape(-1, array.shape[-1]).T.copy() for array in (values, draws, scores))
    x -= x.mean(axis=1, keepdims=True)
    powers, terms = {(): np.ones(x.shape[1])}, {(): 0.0}
    for order in range(1, ORDERS[-1] + 1):
        for term in combinations_with_replacement(range(len(x)), order):
            rest, i = term[:-1], term[-1]  # by the product rule
            powers[term] = powers[rest] * x[i]
            cross = 2 * rest.count(i) * powers[rest[:-1]]
            terms[term] = terms[rest] * x[i] + powers[rest] * s[i] + cross
    design = np.array([powers[()], *(row / row.std() for row in list(terms.values())[1:])])
    r, p = linalg.qr(np.vstack([design, f]).T, mode="r")[0], len(design)
    sizes = [comb(len(x) + order, order) for order in ORDERS]
    return [linalg.solve_triangular(r[:k, :k], r[:k, p:])[0] for k in sizes]


def prepared(name, make, runs, cache):
    """The values, draws and scores of each run, and the true means."""
    path, keys = cache and cache / f"{name}.npz", ("values", "draws", "scores", "truth")
    if path and path.exists() and len((kept := np.load(path))["draws"]) == runs:
        return [kept[key] for key in keys]
    arrays = nuts(posterior := make(), runs)
    arrays.append(quadrature(posterior, arrays[1]))
    if path:
        cache.mkdir(parents=True, exist_ok=True)
        np.savez(path, **dict(zip(keys, arrays, strict=True)))
    return arrays


def typical(ratios):
    return np.exp(np.log(ratios).mean(axis=-1))


def row(name, values, draws, scores, truth):
    runs, began = list(zip(values, draws, scores, strict=True)), time.process_time()
    with warnings.catch_warnings(action="ignore", category=mc.ReliabilityWarning):
        results = [mc.stein(*run) for run in runs]
    seconds = (time.process_time() - began) / len(runs)

    def squared_error(estimates):
        return ((np.array(estimates) - truth) ** 2).mean(axis=0)

    ours, plain = squared_error([r.value for r in results]), squared_error(values.mean(axis=(1, 2)))
    theirs = squared_error([least_squares(*run) for run in runs])
    best = typical(theirs).argmin()
    lows, highs = np.array([r.confidence_interval() for r in results]).swapaxes(0, 1)
    cells = [
        name,
        draws.shape[-1],
        f"{typical(plain / ours):.2g}",
        ORDERS[best],
        f"{typical(ours / theirs[best]):.2g}",
        f"{(ours / theirs[best]).max():.2g}",
        f"{((lows <= truth) & (truth <= highs)).mean():.0%}",
        sum(bool(r.warnings) for r in results),
        f"{seconds:.1f}",
    ]
    return "| " + " | ".join(map(str, cells)) + " |"


def skewed(shape, runs):
    """How often `summary` covers the mean of the logarithm of a gamma variable."""
    misses = []
    for x in np.log(np.random.default_rng(0).gamma(shape, size=(runs, 4, 1000))):
        with warnings.catch_warnings(action="ignore", category=mc.ReliabilityWarning):
            found = mc.Posterior({"x": x}, lambda p: shape * p["x"] - np.exp(p["x"])).mean("x")
        misses.append(abs(found.value - special.digamma(shape)) / found.standard_error)
    return f"| log Gamma({shape}) | {np.mean(np.array(misses) < 1.96):.0%} | {max(misses):.1f} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=40, help="of 4 × 1,000 draws each")
    parser.add_argument("--cache", type=Path, help="a folder in which to keep the draws")
    parser.add_argument("--only", default="", help="a part of the posteriors' names")
    parser.add_argument("--skewed", action="store_true", help="try skewed laws instead")
    options = parser.parse_args()
    if options.skewed:
        print(*(skewed(shape, options.runs) for shape in (1, 2, 5)), sep="\n")
        return
    print(
        "| Posterior | d | Gain | Their best order | Ours / theirs | At worst | Covered |", end=""
    )
    print(" Warned | Seconds |\n" + "|---" * 9 + "|")
    for name, make in (DESIGNED_ON | FRESH).items():
        if options.only in name:
            print(row(name, *prepared(name, make, options.runs, options.cache)), flush=True)


if __name__ == "__main__":
    main()
