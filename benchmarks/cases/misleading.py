"""Problems on which a fit can look better than it is.

The truth is the mean under the chain's own law, and is infinite where there is none.
"""

from collections.abc import Callable
from math import ceil
from typing import Any

import numpy as np
from scipy import stats

from madcv_nb import RWM, Chain, Diffusion
from madcv_nb._base.checks import Array

from .hard import Case, nonlinear_cases, stationary_law


def mean_on_circle(
    drift: Callable[..., Any], sigma: float, step: float, f: Callable[..., Any], turns: int = 1
) -> float:
    """The mean of f for an Euler chain whose drift repeats after so many turns."""
    period = 2 * np.pi * turns
    x = np.linspace(0, period, ceil(2 * period / (sigma * step**0.5)), endpoint=False)
    gaps = (x - (x + step * drift(x))[:, None] + period / 2) % period - period / 2
    kernel = np.exp(-(gaps**2) / (2 * sigma**2 * step))
    kernel /= kernel.sum(axis=1, keepdims=True)
    return float(np.linalg.solve((np.eye(len(x)) - kernel + 1).T, np.ones(len(x))) @ f(x))


# Each f is a velocity, or else the angle is cold enough to pass for a coordinate on the line. The
# junction has no formula, and its truth is from a long plain run, good to 6%.
def slipping_cases() -> dict[str, Case]:
    """Angles that now and then slip by a turn."""

    def velocity(drift: Callable[..., Any], sigma: float, turns: int = 1) -> Case:
        truth = mean_on_circle(drift, sigma, 0.05, drift, turns)
        return Case(Diffusion(drift, sigma, step=0.05), drift, 0.0, truth)

    def slope(x: Any) -> Any:
        return 0.4 - np.sin(x)

    junction = Diffusion(lambda s: [s[1], 0.3 - 0.5 * s[1] - np.sin(s[0])], [0, 0.4], step=0.02)
    cold = Diffusion(lambda x: -np.sin(x), 0.55, step=0.05)
    ratchet = Chain(lambda x, z: x + 0.1 * slope(x) + 0.15 * z, stats.norm())
    return {
        "washboard": velocity(lambda x: 0.5 - np.sin(x), 0.55),
        "junction": Case(junction, lambda s: s[1], [0, 0], 0.00068),
        "cold pendulum": Case(cold, np.cos, 0.0, mean_on_circle(cold.drift, 0.55, 0.05, np.cos)),
        "two harmonics": velocity(lambda x: 0.6 - np.sin(x) - 0.3 * np.sin(2 * x), 0.38),
        "uneven washboard": velocity(
            lambda x: 0.5 - np.sin(x) - 0.2 * np.sin(17 * x / 12), 0.5, 12
        ),
        "ratchet": Case(ratchet, slope, 0.0, mean_on_circle(slope, 0.15 / 0.1**0.5, 0.1, slope)),
    }


def heavy_cases() -> dict[str, Case]:
    """Power laws that come from the noise, or that lie off the axes."""

    def slanted(x: Array) -> Any:
        u, v = (x[0] + x[1]) / 2**0.5, (x[0] - x[1]) / 2**0.5
        return np.array([-3 * u / (5 + u * u) - v, -3 * u / (5 + u * u) + v]) / 2**0.5

    normal, size = stats.norm(), nonlinear_cases()["heavy tails"].truth
    garch = Chain(lambda v, z: 0.05 + (0.12 * z * z + 0.885) * v, normal)
    arch = Chain(lambda x, z: z * np.sqrt(0.2 + 1.1 * x * x), normal)
    wild = Diffusion(lambda x: 1 - x, lambda x: 1.5 * x, step=0.01)
    fat = Diffusion(lambda x: -x, lambda x: np.sqrt(1 + 0.8 * x * x), step=0.05)
    off_axes = Diffusion(slanted, step=0.05)
    return {
        "explosive garch": Case(garch, lambda v: v, 1.0, np.inf),
        "no second moment": Case(wild, lambda x: x * x, 1.0, np.inf),
        "explosive arch": Case(arch, lambda x: x * x, 0.0, np.inf),
        "noise that grows": Case(fat, lambda x: x * x, 0.0, 1 / (2 - 0.05 - 0.8)),
        "off the axes": Case(off_axes, lambda x: abs(x[0] + x[1]) / 2**0.5, [0, 0], size),
    }


def rare_cases() -> dict[str, Case]:
    """Means that depend on what a run sees a few times at most."""

    def excess(level: float, deviation: float) -> float:  # the mean of (X - level)₊
        z = level / deviation
        return float(deviation * (stats.norm.pdf(z) - z * stats.norm.sf(z)))

    def queue(gap: float) -> Chain:
        return Chain(
            lambda w, z: max(w + z[0] - z[1], 0.0), [stats.expon(), stats.expon(scale=gap)]
        )

    ar, s, laws = Diffusion(lambda x: -x, step=0.1), 1.9**-0.5, [stats.norm(), stats.uniform()]
    ledge = Diffusion(lambda x: 0.9 * np.maximum(x - 2.6, 0) - x, step=0.1)
    x, mass = stationary_law(ledge, reach=8, fineness=32)
    jumpy = Chain(lambda x, z: 0.9 * x + 0.3 * z[0] + (30.0 if z[1] < 1e-5 else 0.0), laws)
    crash = Chain(lambda x, z: 0.8 * x + z[0] - (200.0 if z[1] > 1 - 2e-6 else 0.0), laws)
    decay = RWM(lambda x: -abs(x), scale=2.0)
    return {
        "queue tail": Case(queue(1 / 0.9), lambda w: w > 40, 0.0, 0.9 * np.exp(-4)),
        "far kink": Case(ar, lambda x: abs(x + 3), 0.0, 3 + 2 * excess(3, s)),
        "rare jumps": Case(jumpy, lambda x: x, 0.0, 30e-5 / 0.1),
        "rare crashes": Case(crash, lambda x: x, 0.0, -400e-6 / 0.2),
        "basket": Case(
            ar, lambda x: x[0] + max(x.sum() - 5, 0), np.zeros(3), excess(5, 3**0.5 * s)
        ),
        "long waits": Case(queue(1.25), lambda w: w + max(w - 45, 0), 0.0, 4 + 4 * np.exp(-9)),
        "ledge": Case(ledge, lambda x: x, 0.0, mass @ x),
        "exp 3x": Case(ar, lambda x: np.exp(3 * x), 0.0, np.exp(4.5 * s * s)),
        "Laplace tail": Case(decay, lambda x: x + 50 * max(x - 10, 0), 0.0, 25 * np.exp(-10)),
    }


def misleading_cases() -> dict[str, Case]:
    """All three kinds, by name."""
    return slipping_cases() | heavy_cases() | rare_cases()
