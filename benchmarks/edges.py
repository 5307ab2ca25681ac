"""SDEs with no step whose noise vanishes at an edge, or whose coefficients have a kink."""

import numpy as np
from cases.hard import Case
from scipy import integrate, special, stats

import madcv_nb as mc


def root(x):
    return np.sqrt(max(x, 0.0))


def square_root(inflow: float, rate: float, variance: float = 1.0):
    """dX = (inflow - rate X) dt + sqrt(variance X) dW, and its gamma law."""
    sde = mc.Diffusion(lambda x: inflow - rate * x, lambda x: root(variance * x))
    return sde, stats.gamma(2 * inflow / variance, scale=variance / (2 * rate))


def mean_under(density, f, low: float, high: float) -> float:
    weighted = integrate.quad(lambda x: f(x) * density(x), low, high, points=[0.5])[0]
    return weighted / integrate.quad(density, low, high, points=[0.5])[0]


def edge_cases() -> dict[str, tuple[Case, float]]:
    """Those that shaped the method, each with a tolerance to ask for."""

    def cev_density(x):
        return x**-1.5 * np.exp(-0.8 / x**0.5 - 4 * x**0.5)

    cev = mc.Diffusion(lambda x: 0.2 - x, lambda x: max(x, 0.0) ** 0.75)
    friction = mc.Diffusion(lambda x: -np.sign(x))
    media = mc.Diffusion(lambda x: -x, lambda x: 1.0 + (x > 0))
    cir, cir_law = square_root(0.3, 1)
    heston, wild = square_root(0.08, 2)[0], square_root(0.04, 1, 4)[0]
    alleles = mc.Diffusion(lambda x: 0.2 - 0.4 * x, lambda x: root(x - x * x))
    reaction = mc.Diffusion(lambda x: 1 - x, lambda x: np.sqrt(1 + abs(x)))
    below = np.e**2 * special.exp1(2)  # the mass below zero, beside 19/8 above it
    return {
        "CIR, near its edge": (Case(cir, lambda x: x < 0.02, 0.3, cir_law.cdf(0.02)), 1e-3),
        "Heston's volatility": (Case(heston, root, 0.04, special.poch(0.16, 0.5) / 2), 1e-4),
        "Wright-Fisher": (Case(alleles, lambda x: max(x - x * x, 0.0), 0.5, 1 / 9), 1e-4),
        "chemical Langevin": (Case(reaction, lambda x: x < 0, 1.0, below / (below + 19 / 8)), 2e-4),
        "CEV": (Case(cev, root, 0.2, mean_under(cev_density, np.sqrt, 0, 60)), 1e-4),
        "dry friction": (Case(friction, lambda x: abs(x) < 0.2, 0.1, 1 - np.exp(-0.4)), 1e-3),
        "two media": (Case(media, lambda x: x > 0, 0.0, 1 / 3), 3e-3),
        "wild CIR": (Case(wild, lambda x: x * x, 0.04, 0.04**2 + 0.08), 1e-3),
    }


def later_edge_cases() -> dict[str, tuple[Case, float]]:
    """Those that were made up afterwards. Nothing may be tuned on them."""

    def correlated(s):
        return root(s[0]) * np.array([[1.0, 0.0], [-0.7, 0.51**0.5]])

    jacobi = mc.Diffusion(lambda x: 0.3 - x, lambda x: root(1 - x * x))
    pair = mc.Diffusion(lambda s: [0.2 - s[0], -s[1]], correlated)
    ceiling = mc.Diffusion(lambda x: 2.75 - x, lambda x: np.sqrt(abs(3 - x)))
    pair_mean = special.poch(0.4, 0.5) / 2**0.5
    control = mc.Diffusion(lambda x: -1.0 if x > 0 else 2.0)
    bands = mc.Diffusion(lambda x: -x, lambda x: 1.0 if abs(x) < 0.5 else 0.7)
    sliding = mc.Diffusion(lambda s: [s[1] - s[0], -s[1] - np.sign(s[1]) / 2], [0.0, 1.0])

    def bands_density(x):
        return np.exp(-x * x) if x < 0.5 else np.exp(-0.25 - (x * x - 0.25) / 0.49) / 0.49

    bands_square = mean_under(bands_density, np.square, 0, 8)
    speed = mean_under(lambda v: np.exp(-v * v - v), abs, 0, 8)
    return {
        "Jacobi": (Case(jacobi, lambda x: x > 0.9, 0.0, stats.beta(1.3, 0.7).sf(0.95)), 1e-3),
        "correlated pair": (
            Case(pair, lambda s: root(s[0]) + s[1] ** 2, [0.2, 0], pair_mean + 0.1),
            5e-4,
        ),
        "bang-bang control": (Case(control, lambda x: x > 0, 0.1, 2 / 3), 1e-3),
        "bands of noise": (Case(bands, np.square, 0.0, bands_square), 2e-3),
        "sliding block": (Case(sliding, lambda s: abs(s[1]), [0, 0.1], speed), 1e-3),
        "ceiling": (Case(ceiling, lambda x: np.exp(-5 * abs(3 - x)), 2.0, 3.5**-0.5), 1e-4),
    }
