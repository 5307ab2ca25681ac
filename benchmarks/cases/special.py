"""Small problems that each need one rule of the library. Most have no known mean."""

import numpy as np
from scipy import special, stats

from madcv_nb import MALA, RWM, ULA, Chain, Diffusion

from .hard import Case


def feature_cases() -> dict[str, Case]:
    """For the rules that find and place features."""
    ar = Diffusion(np.negative, step=0.1)
    swing = Diffusion(lambda x: np.array([x[1], -np.sin(x[0]) - x[1]]), [0, 1], step=0.05)
    dense = Diffusion(lambda x: -x - np.sin(np.roll(x, -1)) / 2 - x.mean() / 100, step=0.1)
    coin = Chain(lambda x, u: x / 2 + (u[0] < 0.1) + u[1], [stats.uniform(), stats.norm()])
    ricker = Chain(lambda x, z: x * np.exp(1 - x + 0.3 * z), stats.norm())
    return {
        "a kink beside an angle": Case(swing, lambda x: abs(x[1]), [0, 0], None),
        "a rare event in one of four": Case(ar, lambda x: x[2] > 2.3, np.zeros(4), None),
        "many weak links": Case(dense, lambda x: x @ x, np.zeros(60), None),
        "a jump in the noise": Case(coin, lambda x: x, 0.0, 0.2),
        "growth": Case(ricker, lambda x: x, 1.0, 1.0),
        "lognormal": Case(ar, lambda x: np.exp(6 * x), 0.0, np.exp(18 / 1.9)),
    }


def step_cases() -> dict[str, Case]:
    """For the rules that choose a step."""

    def swinging(x, friction):
        return np.array([x[1], -x[0] - x[0] ** 3 - friction * x[1]])

    def shaking(x, friction):
        return np.array([0.0, np.sqrt(2 * friction) * (1 + 0.3 * np.cos(x[0]))])

    light = {
        f"friction {g}": Case(Diffusion(swinging, shaking, args=(g,)), np.square, [0, 0], None)
        for g in (0.05, 0.01)
    }
    wall = Case(ULA(lambda x: 3 - np.exp(x)), lambda x: x, 0.0, special.digamma(3))
    return light | {"a wall": wall}


def sampler_cases() -> dict[str, Case]:
    """For the rules that tune a sampler: uneven scales, a ridge, and edges."""
    scales = np.geomspace(0.01, 100, 6)
    precision = np.linalg.inv(0.99 + 0.01 * np.eye(5))

    def positive(x):
        return -(x / scales).sum() if x.min() > 0 else -np.inf

    ridge = MALA(lambda x: -x @ precision @ x / 2, lambda x: -precision @ x)
    quartic = RWM(lambda x: -((x / scales) ** 4).sum())
    return {
        "ridge": Case(ridge, lambda x: np.tanh(x[0]), np.ones(5), 0.0),
        "uneven": Case(quartic, lambda x: np.tanh(x[5] / 100), np.zeros(6), 0.0),
        "edges": Case(RWM(positive), lambda x: x[5] / 100, np.ones(6), 1.0),
    }


def pole_cases() -> dict[str, Case]:
    """SDEs whose drift has a pole that repels. Each mean follows from a density in closed form."""

    def charges(x):  # the eigenvalues of a Ginibre matrix, whose squared sizes are gamma variables
        gaps = x[:, None] - x
        return (gaps / (np.eye(6) + (gaps * gaps).sum(axis=2))[:, :, None]).sum(axis=1) - x

    circle = np.column_stack([np.cos(np.arange(6)), np.sin(np.arange(6))])
    fourth = sum(k * (k + 1) for k in range(1, 7))
    spring = Diffusion(lambda q: -q / 2 / (1 - q @ q / 20))
    return {
        "Bessel": Case(Diffusion(lambda x: 1.5 / x - x), lambda x: x, 1.0, special.gamma(2.5)),
        "a spring of finite length": Case(spring, lambda q: q @ q, np.ones(3), 3 * 20 / 25),
        "charges": Case(Diffusion(charges), lambda x: ((x * x).sum(1) ** 2).sum(), circle, fourth),
        "a radius in the plane": Case(
            ULA(lambda x: 1 / x - x), lambda x: x, 1.0, (np.pi / 2) ** 0.5
        ),
        "a radius beyond 2": Case(
            ULA(lambda x: 2 / x - x), lambda x: x > 2, 1.0, stats.chi.sf(2, 3)
        ),
        "a box": Case(ULA(lambda x: -3 * np.tan(x)), lambda x: np.cos(x) ** 2, 0.0, 4 / 5),
        "gamma": Case(ULA(lambda x: 3 / x - 1), lambda x: x, 2.0, 4.0),
        "beta": Case(ULA(lambda x: 4 / x - 3 / (1 - x)), lambda x: x, 0.5, 5 / 9),
    }
