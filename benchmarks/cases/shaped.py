"""SDEs with no step, and shapes that powers miss.

For an SDE the truth is its own mean. Most have a known density. The ring's two values are from a
Hermite-Galerkin solution of its Fokker-Planck equation.
"""

from typing import Any

import numpy as np
from scipy import special, stats

from madcv_nb import ULA, Chain, Diffusion
from madcv_nb._base.checks import Array

from .hard import Case, stationary_law
from .misleading import mean_on_circle


def _ring(x: Array) -> Array:
    return -x - 0.5 * np.sin(np.roll(x, -1))


_WELLS = np.array(  # Müller and Brown's four terms: height, centre, and quadratic form
    [
        [-200, 1, 0, -1, 0, -10],
        [-100, 0, 0.5, -1, 0, -10],
        [-170, -0.5, 1.5, -6.5, 11, -6.5],
        [15, -1, 1, 0.7, 0.6, 0.7],
    ]
)


def _muller_brown(r: Array) -> Array:
    """The gradient of the log density, at a temperature of 25."""
    slope = np.zeros(2)
    for height, x, y, a, b, c in _WELLS:
        u, v = r[0] - x, r[1] - y
        size = height * np.exp(a * u * u + b * u * v + c * v * v) / 25
        slope[0] -= size * (2 * a * u + b * v)
        slope[1] -= size * (b * u + 2 * c * v)
    return slope


def sde_cases() -> dict[str, Case]:
    """Problems for `estimate` with no step."""
    x = np.linspace(-4, 4, 801)
    square = np.average(x * x, weights=np.exp(x * x - x**4 / 2))
    underdamped = Diffusion(lambda s: [s[1], s[0] - s[0] ** 3 - s[1]], [0, 1])
    cir = Diffusion(lambda x: 1 - x, lambda x: 0.8 * np.sqrt(max(x, 0.0)))
    return {
        "ring": Case(Diffusion(_ring), lambda x: (x * x).sum(), np.zeros(5), 2.7085840116),
        "ring tail": Case(Diffusion(_ring), lambda x: x[0] > 1, np.zeros(5), 0.0871747483),
        "double well": Case(Diffusion(lambda x: x - x**3), lambda x: x * x, 1.0, square),
        "underdamped": Case(underdamped, lambda s: s[0] ** 2, [1, 0], square),
        "CIR": Case(cir, lambda x: np.exp(-x), 1.0, 1.32**-3.125),
        "pendulum": Case(
            Diffusion(lambda x: -np.sin(x)), np.cos, 0.0, special.i1(2) / special.i0(2)
        ),
        "Müller-Brown": Case(ULA(_muller_brown), lambda r: r[1], [-0.55, 1.44], 1.0634926964),
    }


# These are for the features of Chapter 18, and the last two are beyond any of them. The truth is
# the chain's own mean, or `None` where we know it less well than the library estimates it.
def _oscillators(x: Array) -> Any:
    return np.array([-0.3, 0, 0.1, 0.4, -0.2]) + np.sin(x - x[:, None]).sum(axis=1) / 5


def _neuron(v: float, z: float) -> float:
    v += 0.01 * (0.8 - v) + 0.03 * z
    return v if v < 1 else 0.0


def _flip(x: Array, z: Array) -> Array:
    spins, i, j = x.reshape(4, 4), int(z[0]), int(z[1])
    field = spins[i - 1, j] + spins[i - 3, j] + spins[i, j - 1] + spins[i, j - 3]
    spins[i, j] *= -1 if z[2] < np.exp(-0.7 * spins[i, j] * field) else 1
    return x


def _energy(x: Array) -> Any:
    return -sum([x[k] * (x[k - 4] + x[k - k % 4 + (k + 1) % 4]) for k in range(16)]) / 16


def shape_cases() -> dict[str, Case]:
    """Problems on which polynomials gain little."""
    ar, law, normal = Diffusion(lambda x: -x, step=0.1), stats.norm(scale=1.9**-0.5), stats.norm()
    student = Diffusion(lambda x: -3 * x / (5 + x * x), step=0.05)
    pendulum, (x, mass) = Diffusion(lambda x: -np.sin(x), step=0.05), stationary_law(student, 500)
    fitzhugh = Diffusion(
        lambda x: [x[0] - x[0] ** 3 / 3 - x[1] + 0.25, 0.08 * (x[0] + 0.7 - 0.8 * x[1])],
        [0.15, 0],
        step=0.05,
    )
    lattice = ULA(lambda x: np.roll(x, 1) + np.roll(x, -1) - x - x**3, step=0.02)
    forced = Diffusion(
        lambda x: [x[0] - x[0] ** 3 + 0.3 * np.sin(0.1225 * x[1]), 1.0], [0.5, 0], step=0.05
    )
    jumps = Chain(lambda x, z: 0.99 * x + 0.02 * z[0] + (z[1] < 0.01), [normal, stats.uniform()])
    ising = Chain(_flip, [stats.randint(0, 4), stats.randint(0, 4), stats.uniform()])
    lorenz = Diffusion(
        lambda x: [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]],
        step=0.002,
    )
    levels, kuramoto = np.linspace(-1.6, 1.6, 20), Diffusion(_oscillators, 0.5, step=0.05)
    return {
        "indicator": Case(ar, lambda x: x > 0.8, 0.0, law.sf(0.8)),
        "rare event": Case(ar, lambda x: x > 2, 0.0, law.sf(2)),
        "kink": Case(ar, abs, 0.0, (2 / 1.9 / np.pi) ** 0.5),
        "cos 2x": Case(ar, lambda x: np.cos(2 * x), 0.0, np.exp(-2 / 1.9)),
        "pendulum": Case(pendulum, np.cos, 0.0, mean_on_circle(pendulum.drift, 1, 0.05, np.cos)),
        "heavy tails": Case(student, lambda x: 1 / (1 + x * x), 0.0, mass @ (1 / (1 + x * x))),
        "ring tail": Case(Diffusion(_ring, step=0.1), lambda x: x[0] > 1, np.zeros(5), None),
        "ring CDF": Case(Diffusion(_ring, step=0.1), lambda x: x[0] < levels, np.zeros(5), None),
        "FitzHugh-Nagumo": Case(fitzhugh, lambda x: x[0], [-1, -0.4], None),
        "lattice": Case(lattice, lambda x: (x * x).mean(), np.zeros(64), None),
        "jumps": Case(jumps, lambda x: x, 0.0, 1.0),
        "Müller-Brown": Case(ULA(_muller_brown, step=0.002), lambda r: r[1], [-0.55, 1.44], None),
        "Kuramoto": Case(
            kuramoto, lambda x: np.hypot(np.cos(x).mean(), np.sin(x).mean()), np.zeros(5), None
        ),
        "forcing": Case(forced, lambda x: x[0] * np.sin(0.1225 * x[1]), [-1, 0], None),
        "firing rate": Case(Chain(_neuron, normal), lambda v: 100.0 * (v == 0), 0.0, None),
        "Ising": Case(ising, _energy, np.ones(16), -1.108657),
        "Lorenz": Case(lorenz, lambda x: x[2], [1, 1, 25], None),
    }
