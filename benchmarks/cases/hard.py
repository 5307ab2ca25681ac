"""Awkward problems with known answers, on which we count how often an interval covers."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import spsolve

from madcv_nb import MALA, RWM, Chain, Diffusion, Estimate, ReliabilityWarning
from madcv_nb._base.checks import Array


# An error bar is for the chain's own stationary law, so that is the law whose mean we must know.
class Case(NamedTuple):
    """A problem, and the mean of f under the chain's own stationary law."""

    chain: Any
    f: Callable[[Any], Any]
    x0: Any
    truth: Any


# The AR chain's law is normal, which makes it a good host for awkward functions and awkward
# coordinates: jumps, kinks and fast oscillations in f; states that are huge, or on wildly different
# scales; a coordinate that never moves, one that wanders off for ever, and one that copies another.
def gaussian_cases() -> dict[str, Case]:
    """Variations on the AR chain with step 0.1, whose stationary law is normal."""
    ar, variance = Diffusion(lambda x: -x, step=0.1), 1 / 1.9
    law, cosine = stats.norm(scale=variance**0.5), np.exp(-variance / 2)
    distant = Diffusion(lambda x: 1e6 - x, step=0.1)
    uneven = Diffusion(lambda x: -x, [1e-3, 1e3], step=0.1)
    frozen = Diffusion(lambda x: np.array([-x[0], 0.0]), [1.0, 0.0], step=0.1)
    adrift = Diffusion(lambda x: np.array([-x[0], x[0]]), [1.0, 0.0], step=0.1)
    twins = Diffusion(lambda x: -x, [[1.0], [1.0]], step=0.1)
    return {
        "indicator": Case(ar, lambda x: x > 0.5, 0.0, law.sf(0.5)),
        "rare event": Case(ar, lambda x: x > 1.7, 0.0, law.sf(1.7)),
        "kink": Case(ar, abs, 0.0, (2 * variance / np.pi) ** 0.5),
        "cos 2x": Case(ar, lambda x: np.cos(2 * x), 0.0, cosine**4),
        "cos 20x": Case(ar, lambda x: np.cos(20 * x), 0.0, cosine**400),
        "exp x": Case(ar, np.exp, 0.0, 1 / cosine),
        "far start": Case(ar, np.cos, 1e4, cosine),
        "around a million": Case(distant, lambda x: np.cos(x - 1e6), 1e6, cosine),
        "uneven scales": Case(uneven, lambda x: np.cos(1e3 * x[0] + x[1] / 1e3), [0, 0], cosine**2),
        "frozen coordinate": Case(frozen, lambda x: x[1] * np.cos(x[0]), [0, 2], 2 * cosine),
        "wandering coordinate": Case(adrift, lambda x: np.cos(x[0]), [0, 0], cosine),
        "duplicated coordinate": Case(twins, lambda x: np.cos((x[0] + x[1]) / 2), [0, 0], cosine),
    }


# For a nonlinear drift there is no formula. In one dimension, though, we can solve pi P = pi on a
# grid. The kernel is a smooth bell, so the trapezoidal rule converges very fast. A kink in the
# drift spoils that: the error then falls only as the square of the spacing, and the grid must be
# much finer.
def stationary_law(chain: Diffusion, reach: float, fineness: int = 2) -> tuple[Array, Array]:
    """Points and masses of a scalar Euler chain's own law, from pi P = pi on a grid.

    The chain must have a constant diffusion. The error is that of the trapezoidal rule, with
    `fineness` points to each standard deviation of a step.
    """
    step, sigma = float(np.asarray(chain.step)), float(np.asarray(chain.diffusion))
    spacing = sigma * step**0.5 / fineness
    half = round(reach / spacing)
    x = spacing * np.arange(-half, half + 1)
    mean = x + step * chain.drift(x)
    to = np.rint(mean / spacing).astype(int)[:, None] + np.arange(-9 * fineness, 9 * fineness + 1)
    chance = stats.norm.pdf(to, mean[:, None] / spacing, fineness)
    places = np.clip(to + half, 0, 2 * half).ravel(), np.repeat(np.arange(len(x)), to.shape[1])
    balance = (
        sparse.coo_array((chance.ravel(), places), (len(x),) * 2) - sparse.eye_array(len(x))
    ).tolil()
    balance[half, half] += 1  # fixes the mass at zero, which removes the free factor
    mass = spsolve(balance.tocsc(), (x == 0) * 1.0)
    return x, mass / mass.sum()


# The grid solves heavy tails and a double well. We add two versions of the Cox-Ingersoll-Ross (CIR)
# process that crowd against zero: an Euler scheme, whose linear drift fixes its mean, and an exact
# one, which is the square of an AR chain.
def nonlinear_cases() -> dict[str, Case]:
    """Euler chains whose laws have heavy tails or two modes, or crowd against zero."""
    heavy = Diffusion(lambda x: -3 * x / (5 + x * x), step=0.05)
    x, mass = stationary_law(heavy, reach=500)
    # E|X| after one more step is smooth in x, which keeps the trapezoidal rule accurate.
    size = mass @ stats.foldnorm.mean(
        np.abs(x + 0.05 * heavy.drift(x)) / 0.05**0.5, scale=0.05**0.5
    )
    well = Diffusion(lambda x: x - x**3, 0.8, step=0.05)
    y, weight = stationary_law(well, reach=4)
    cir = Diffusion(lambda x: 0.05 - x, lambda x: 0.5 * np.sqrt(max(x, 0.0)), step=0.05)
    exact_cir = Chain(lambda x, z: (0.9 * np.sqrt(x) + 0.19**0.5 * z) ** 2, stats.norm())
    return {
        "heavy tails": Case(heavy, abs, 0.0, size),
        "heavy tails, bounded f": Case(heavy, lambda x: np.exp(-x * x), 0.0, mass @ np.exp(-x * x)),
        "double well": Case(well, np.tanh, 1.0, 0.0),
        "double well, even f": Case(well, lambda x: x * x, 1.0, weight @ y**2),
        "CIR near zero, Euler": Case(cir, lambda x: x, 0.0, 0.05),
        "CIR near zero, exact": Case(exact_cir, lambda x: np.exp(-x), 0.0, 3**-0.5),
    }


# Metropolis samplers have the law that we give them, and the queue of Chapter 15 has mean 4.
def sampler_cases() -> dict[str, Case]:
    """Chains whose stationary laws are known by construction."""

    def banana(x: Array) -> Any:
        return -(x[0] ** 2 + (x[1] - x[0] ** 2 / 2) ** 2) / 2

    def slope(x: Array) -> Array:
        return np.array([x[0] * (x[1] - x[0] ** 2 / 2) - x[0], x[0] ** 2 / 2 - x[1]])

    student = MALA(lambda x: -3 * np.log1p(x * x / 5), lambda x: -6 * x / (5 + x * x), step=1.0)
    edge = MALA(lambda x: -x if x > 0 else -np.inf, lambda x: -1.0, step=0.5)
    times = [stats.expon(), stats.expon(scale=1.25)]
    queue = Chain(lambda wait, time: max(wait + time[0] - time[1], 0.0), times)
    return {
        "banana, RWM": Case(RWM(banana, scale=1.5), lambda x: x[1], [0, 0], 0.5),
        "banana, MALA": Case(
            MALA(banana, slope, step=0.3), lambda x: np.cos(x[0]), [0, 0], np.exp(-0.5)
        ),
        "Student t, MALA": Case(student, lambda x: abs(x) < 1, 0.0, 1 - 2 * stats.t.sf(1, 5)),
        "edge of support": Case(edge, lambda x: x, 1.0, 1.0),
        "queue": Case(queue, lambda x: x, 0.0, 4.0),
    }


def zoo() -> dict[str, Case]:
    """All the hard cases, by name."""
    return gaussian_cases() | nonlinear_cases() | sampler_cases()


# For each case we repeat the whole procedure, fit included, with fresh seeds. The gain is a
# ratio of mean squared errors, so that a bias would show.
class Record(NamedTuple):
    """How an estimator did over many seeds. All but `gain` are shares of the runs."""

    gain: float  # the plain average's mean squared error over the estimate's
    covered: float  # by the 95% interval
    warned: float
    misled: float  # neither covered nor warned
    plain_covered: float


def repeat(estimator: Callable[[int], Estimate], truth: float, seeds: Iterable[int]) -> Record:
    """Run ``estimator(seed)`` for each seed, and compare with the truth."""
    rows = []
    with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
        for result in map(estimator, seeds):
            intervals = result.confidence_interval(), result.plain.confidence_interval()
            ours, plain = (low <= truth <= high for low, high in intervals)
            squares = (result.plain.value - truth) ** 2, (result.value - truth) ** 2
            warned = bool(result.warnings)
            rows.append((*squares, ours, warned, not (ours or warned), plain))
    means = np.mean(rows, axis=0).tolist()
    return Record(means[0] / means[1] if means[1] else np.inf, *means[2:])
