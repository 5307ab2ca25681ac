"""Problems that nothing may be tuned on. If one leads to a change, move it to the zoo."""

import numpy as np
from cases.hard import Case, stationary_law
from scipy import special, stats

import madcv_nb as mc


def on_grid(chain: mc.Diffusion, f, x0: float) -> Case:
    x, mass = stationary_law(chain, reach=2.6, fineness=4)
    return Case(chain, f, x0, mass @ f(x))


def held_out_cases() -> dict[str, Case]:
    """Chains with a step, then SDEs with none."""
    sextic = mc.Diffusion(lambda x: -(x**5), step=0.01)
    tilted = mc.Diffusion(lambda x: x - x**3 + 0.2, 0.7, step=0.05)
    kesten = mc.Chain(lambda x, a: a * x + 1, stats.uniform(0, 1.6))
    shots = mc.Chain(lambda x, z: 0.95 * x + z[0] * z[1], [stats.bernoulli(0.02), stats.expon()])
    walk = mc.Chain(lambda x, u: max(x + 1.0 * (u < 0.4) - 1.0 * (u > 0.5), 0.0), stats.uniform())
    gamma = mc.MALA(lambda x: 3 * x - np.exp(x), lambda x: 3 - np.exp(x), step=0.2)
    pair = mc.RWM(lambda x: -(x[0] ** 2 - 1.2 * x[0] * x[1] + x[1] ** 2) / 1.28, scale=1.2)
    vortex = mc.Diffusion(lambda x: [-x[0] - 2 * x[1], 2 * x[0] - x[1]], step=0.05)
    radius = (np.pi / 2 * 0.05 / (1 - 0.95**2 - 0.1**2)) ** 0.5
    ar, z = mc.Diffusion(lambda x: -x, step=0.1), 2.5 * 1.9**0.5
    call = (stats.norm.pdf(z) - z * stats.norm.sf(z)) / 1.9**0.5
    logistic = mc.Diffusion(lambda x: x * (1 - x), lambda x: 0.5 * x)
    rotor, kappa = mc.Diffusion(lambda x: -2 * np.sin(x), 1.2), 4 / 1.2**2
    duffing = mc.Diffusion(lambda s: [s[1], -s[0] - s[0] ** 3 - 0.5 * s[1]], [0, 0.5**0.5])
    return {
        "sextic well": on_grid(sextic, lambda x: x * x, 0.0),
        "tilted wells": on_grid(tilted, lambda x: x, 1.0),
        "Kesten recursion": Case(kesten, lambda x: x, 1.0, 5.0),
        "shot noise": Case(shots, lambda x: x * x, 0.0, (1.9 * 0.4 + 2) * 0.02 / (1 - 0.95**2)),
        "reflected walk": Case(walk, lambda x: x > 9.5, 0.0, 0.8**10),
        "log-gamma, MALA": Case(gamma, np.exp, 1.0, 3.0),
        "correlated pair, RWM": Case(pair, lambda x: x[0] * x[1], [0, 0], 0.6),
        "vortex": Case(vortex, lambda x: np.hypot(x[0], x[1]), [0, 0], radius),
        "far call": Case(ar, lambda x: max(x - 2.5, 0.0), 0.0, call),
        "logistic growth, no step": Case(logistic, lambda x: x * x, 1.0, 7 * 8 / 64),
        "rotor, no step": Case(
            rotor, lambda x: np.cos(2 * x), 0.0, special.iv(2, kappa) / special.i0(kappa)
        ),
        "Duffing, no step": Case(duffing, lambda s: s[1] ** 4, [0, 0], 3 * 0.5**2),
    }


def on_line(potential, f, low: float, high: float) -> float:
    """The mean of f under the density exp(-potential), by the midpoint rule."""
    x = low + (high - low) * (np.arange(2_000_000) + 0.5) / 2_000_000
    return float(np.average(f(x), weights=np.exp(-potential(x))))


def walls_and_breaks() -> dict[str, Case]:
    """Steep walls, breaks under heavy tails, and functions with many components."""

    def cauchy_like(x):
        return -2 * np.log1p(x * x / 3)

    def gradient(x):
        return -4 * x / (3 + x * x)

    def swirl(x):
        return np.array([x[1], -x[0]]) - x * (x @ x)

    octic, levels = mc.ULA(lambda x: -(x**7)), np.linspace(-1, 2, 8)
    cosh, t3 = mc.ULA(lambda x: -np.sinh(2 * x)), stats.t(3)
    bank = mc.Diffusion(lambda x: -np.linspace(0.5, 2, 8) * x, np.sqrt(np.linspace(1, 4, 8)))
    pearson = mc.Diffusion(lambda x: -2.5 * x, lambda x: np.sqrt(1 + x * x))  # Student's, 6
    ricker = mc.Chain(lambda x, z: x * np.exp(1.5 * (1 - x) + 0.2 * z), stats.norm())
    gumbel = mc.RWM(lambda x: -x - np.exp(-x))
    births = mc.Jumps([1, -1], lambda n: [4.0, n * n])  # its law is 4**n / (n!)**2
    return {
        "octic wall": Case(
            octic, lambda x: x > 1.5, 0.0, on_line(lambda x: x**8 / 8, lambda x: x > 1.5, -4, 4)
        ),
        "exponential walls": Case(
            cosh, lambda x: x**4, 0.0, on_line(lambda x: np.cosh(2 * x) / 2, lambda x: x**4, -4, 4)
        ),
        "Student 3, MALA": Case(mc.MALA(cauchy_like, gradient), lambda x: x > 2, 0.0, t3.sf(2)),
        "Student 3, RWM": Case(
            mc.RWM(cauchy_like),
            lambda x: min(abs(x), 1.0),
            0.0,
            t3.expect(abs, lb=-1, ub=1) + 2 * t3.sf(1),
        ),
        "Pearson's tail": Case(pearson, lambda x: x > 1, 0.0, stats.t.sf(6**0.5, 6)),
        "eight thresholds": Case(bank, lambda x: x > levels, np.zeros(8), stats.norm.sf(levels)),
        "quartic swirl": Case(
            mc.Diffusion(swirl, 2**0.5), lambda x: x @ x > 4, [0, 0], special.erfc(2)
        ),
        "Ricker's map": Case(ricker, lambda x: x, 1.0, 1.0),
        "Gumbel, RWM": Case(gumbel, lambda x: x < -1.5, 0.0, np.exp(-np.exp(1.5))),
        "crowded births": Case(
            births,
            lambda n: n > 5,
            1.0,
            1 - sum(4**n / special.factorial(n) ** 2 for n in range(6)) / special.i0(4),
        ),
    }


def more_poles() -> dict[str, Case]:
    """Poles with a rough f, in one dimension and in several."""
    spring = mc.Diffusion(lambda q: -q / 2 / (1 - q @ q / 10))
    pair = mc.ULA(lambda x: 2 * np.array([1, -1]) / (x[0] - x[1]) - x)
    orthant = mc.ULA(lambda x: np.array([2, 3, 4]) / x - 1)

    def atom(r):
        return 4 * (r**-12 - r**-6) + 2 * (r - 1) ** 2

    bond = mc.ULA(lambda r: 48 * r**-13 - 24 * r**-7 - 4 * (r - 1))
    return {
        "a stretched spring": Case(
            spring, lambda q: q @ q > 5, np.ones(2), stats.beta.sf(0.5, 1, 6)
        ),
        "two close charges": Case(
            pair, lambda x: x[0] - x[1] < 1, [1, -1], stats.chi.cdf(0.5**0.5, 3)
        ),
        "the least of three gammas": Case(
            orthant, lambda x: x.min() > 1, np.ones(3), stats.gamma.sf(1, [3, 4, 5]).prod()
        ),
        "a short bond": Case(bond, lambda r: r < 1, 1.2, on_line(atom, lambda r: r < 1, 0.6, 6)),
        "a beta's kink": Case(
            mc.ULA(lambda x: 1.5 / x - 2 / (1 - x)),
            lambda x: abs(x - 0.3),
            0.5,
            on_line(lambda x: -np.log(x**1.5 * (1 - x) ** 2), lambda x: abs(x - 0.3), 0, 1),
        ),
    }
