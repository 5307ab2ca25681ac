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
