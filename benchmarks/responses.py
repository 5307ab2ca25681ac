"""`green_kubo` and `sensitivity`: how often they cover, and how much sooner than a numba loop.

Every truth is from a formula, from quadrature, or from the master equation. Prints the tables of
docs/response.md.
"""

import argparse
import time
import warnings
from functools import cache, partial
from typing import Any, NamedTuple

import numba
import numpy as np
from scipy import sparse, special, stats
from scipy.sparse import linalg

import madcv_nb as mc


class Case(NamedTuple):
    """`rival(steps, rng)` gives one replicate of the usual estimator."""

    ours: Any
    truth: Any
    rival: Any = None
    tol: Any = None


def stationary(generator, f):
    """The mean of f under a generator matrix, and the integral of its autocovariance."""
    n = generator.shape[0]
    bordered = sparse.bmat([[generator, np.ones((n, 1))], [np.ones((1, n)), None]], "csc")
    factors = linalg.splu(bordered)
    law = factors.solve(np.r_[np.zeros(n), 1.0], "T")[:n]
    return law @ f, law @ ((f - law @ f) * factors.solve(np.r_[-f, 0.0])[:n])


def on_a_line(potential, heat, f, grid):
    """The same for dX = -V'(X) dt + sqrt(2 heat) dW, by a fine chain of births and deaths."""
    rise, rate = np.diff(potential(grid)) / heat, heat / (grid[1] - grid[0]) ** 2
    moves = sparse.diags([rate * np.exp(-rise / 2), rate * np.exp(rise / 2)], [1, -1])
    return stationary(moves - sparse.diags(np.ravel(moves.sum(axis=1))), f(grid))


def master(changes, rates, f, sides):
    """The same for a jump process on a box of counts."""
    states = np.indices(sides).reshape(len(sides), -1)
    n, moves = states.shape[1], 0
    for change, rate in zip(changes, rates(states.astype(float)), strict=True):
        there = states + np.reshape(change, (-1, 1))
        inside = ((there >= 0) & (there < np.reshape(sides, (-1, 1)))).all(axis=0)
        places = np.flatnonzero(inside), np.ravel_multi_index(there[:, inside], sides)
        moves = moves + sparse.csr_array((np.broadcast_to(rate, n)[inside], places), (n, n))
    return stationary(moves - sparse.diags(moves.sum(axis=1)), f(states.astype(float)))


def slopes(mean, at):
    """The gradient of a function that has no noise."""
    at = np.asarray(at, float)
    nudges = 1e-4 * np.diag(at.ravel()).reshape(-1, *at.shape)
    return np.reshape([(mean(at + h) - mean(at - h)) / (2 * h.sum()) for h in nudges], at.shape)


fast = numba.njit(fastmath=True)


def heun_loop(drift, f, x0, step):
    """Averages of f over batches, by Heun's scheme. The noise is `scale(p)` on each coordinate."""
    drift, f = fast(drift), fast(f)

    @fast
    def loop(p, scale, batches, length, rng):
        x, sums = x0.copy(), np.zeros(batches + 1)
        y, kick, b, c = x.copy(), x.copy(), x.copy(), x.copy()
        for batch in range(batches + 1):
            for _ in range(length if batch else 2000):
                drift(x, p, b)
                for i in range(len(x)):
                    kick[i] = scale[i] * step**0.5 * rng.standard_normal() if scale[i] else 0.0
                    y[i] = x[i] + step * b[i] + kick[i]
                drift(y, p, c)
                for i in range(len(x)):
                    x[i] += step * (b[i] + c[i]) / 2 + kick[i]
                sums[batch] += f(x)
        return sums[1:] / length

    return loop


def batch_means(loop, scale, step, length):
    """Batches of this length are some 50 correlation times, which leaves a bias of 1%."""

    def rival(steps, rng):
        means = loop(np.zeros(1), np.array(scale), steps // length, length, rng)
        return means.var(ddof=1) * length * step / 2

    return rival


def differences(mean, at, share=0.03):
    """Central differences on common noise. So short a difference leaves a bias near 0.1%."""
    at = np.atleast_1d(np.asarray(at, float))

    def rival(steps, rng):
        seed = rng.integers(2**62)
        ends = [
            [mean(at + s * h, steps // (2 * len(at)), np.random.default_rng(seed)) for s in (1, -1)]
            for h in share * np.diag(at)
        ]
        return np.subtract(*np.transpose(ends)) / (2 * share * at)

    return rival


def overdamped():
    """Lifson and Jackson's D is 1 / I0(1)², and it is 1 less the integral for the force."""

    def drift(x, p, out):
        out[0] = -np.sin(x[0])

    loop = heun_loop(drift, lambda x: -np.sin(x[0]), np.zeros(1), 0.05)
    sde = mc.Diffusion(lambda x: -np.sin(x), 2**0.5)
    ours = partial(mc.green_kubo, sde, lambda x: -np.sin(x), 0.0)
    return Case(ours, 1 - special.i0(1) ** -2, batch_means(loop, [2**0.5], 0.05, 1000), 1e-5)


def underdamped():
    """The truth is from waves in q times Hermite polynomials in p."""
    k, n = np.arange(-16, 17), np.arange(40)
    slope, sine = sparse.diags(1j * k), sparse.diags([0.5j, -0.5j], [1, -1], (33, 33))
    lower = sparse.diags(np.sqrt(n[1:]), 1)
    generator = sparse.kron(slope, lower + lower.T) - sparse.kron(sine, lower)
    generator = generator - sparse.kron(sparse.eye(33), sparse.diags(n * 1.0))
    p, law = np.kron(k == 0, n == 1) * 1.0, special.iv(k, 1) / special.i0(1)
    solution = linalg.spsolve((1e-13 * sparse.eye(len(p)) - generator).tocsc(), p)

    def drift(s, p, out):
        out[0], out[1] = s[1], -np.sin(s[0]) - s[1]

    loop = heun_loop(drift, lambda s: s[1], np.zeros(2), 0.1)
    sde = mc.Diffusion(lambda s: [s[1], -np.sin(s[0]) - s[1]], [0.0, 2**0.5])
    ours = partial(mc.green_kubo, sde, lambda s: s[1], [0.0, 0.0])
    truth = (np.kron(law, n == 1) @ solution).real
    return Case(ours, truth, batch_means(loop, [0.0, 2**0.5], 0.1, 1000), 1e-4)


LINE = (np.arange(-16_000, 16_000) + 0.5) / 4000  # no point lies on the jump at 1


def well_drift(x, p, out):
    out[0] = (1.0 if p[0] == 0 else p[0]) * x[0] - x[0] ** 3


def well_time():
    sde = mc.Diffusion(lambda x: x - x**3)
    truth = on_a_line(lambda x: x**4 / 4 - x**2 / 2, 0.5, lambda x: x, LINE)[1]
    rival = batch_means(heun_loop(well_drift, lambda x: x[0], np.ones(1), 0.05), [1.0], 0.05, 3000)
    return Case(partial(mc.green_kubo, sde, lambda x: x, 1.0), truth, rival, 1e-4)


def well_slope(f, wrt, tol):
    """dX = (a X - X³) dt + sqrt(2 T) dW, at a = 1 and T = 1/2."""
    sde = mc.Diffusion(
        lambda x, a, T: a * x - x**3, lambda x, a, T: np.sqrt(2 * T), args=(1.0, 0.5)
    )
    inner = fast(f)
    loop = heun_loop(well_drift, lambda x: inner(x[0]), np.ones(1), 0.05)

    def both(value):
        return (float(np.sum(value)), 0.5) if wrt == 0 else (1.0, float(np.sum(value)))

    def exact(value):
        a, heat = both(value)
        return np.average(f(LINE), weights=np.exp((a * LINE**2 / 2 - LINE**4 / 4) / heat))

    def mean(value, steps, rng):
        a, heat = both(value)
        return loop(np.array([a]), np.sqrt([2 * heat]), 1, steps, rng)[0]

    ours, at = partial(mc.sensitivity, sde, f, 1.0, wrt=wrt), sde.args[wrt]
    return Case(ours, slopes(exact, at), differences(mean, at), tol)


CHANGES, RATES = np.array([[1, 0], [-1, 0], [0, 1], [0, -1]]), np.array([20, 1, 2, 0.4, 30])


def gene_rates(x, k):
    return k[0] / (1 + (x[1] / k[4]) ** 2), k[1] * x[0], k[2] * x[0], k[3] * x[1]


@cache
def gene_loop():
    """The protein's averages over batches of time. Each kind of event has its own clock."""
    rates = fast(gene_rates)

    @fast
    def loop(k, batches, length, rngs):
        x, sums, t = np.array([8.0, 40.0]), np.zeros(batches + 2), 0.0
        due = np.array([rng.standard_exponential() for rng in rngs])
        while t < (batches + 1) * length:
            a, wait, event = rates(x, k), 1e300, 0
            for j in range(4):
                if due[j] < wait * a[j]:
                    wait, event = due[j] / a[j], j
            sums[int(t / length)] += wait * x[1]
            for j in range(4):
                due[j] -= wait * a[j]
            due[event], t = rngs[event].standard_exponential(), t + wait
            x[0], x[1] = x[0] + CHANGES[event, 0], x[1] + CHANGES[event, 1]
        return sums[1:-1] / length

    return lambda k, steps, rng: loop(k, max(steps // 5000, 2), 100.0, tuple(rng.spawn(4)))


def gene(slope):
    chain, f = mc.Jumps(CHANGES, gene_rates, args=(RATES,)), lambda x: x[1]

    def exact(k):
        return master(CHANGES, lambda x: gene_rates(x, k), f, (45, 130))

    if slope:
        truth = slopes(lambda k: exact(k)[0], RATES)
        rival = differences(lambda *how: gene_loop()(*how).mean(), RATES)
        return Case(partial(mc.sensitivity, chain, f, [8, 40]), truth, rival, 1e-4 * abs(truth))

    def rival(steps, rng):
        return gene_loop()(RATES, steps, rng).var(ddof=1) * 50

    return Case(partial(mc.green_kubo, chain, f, [8, 40]), exact(RATES)[1], rival, 1e-3)


def ring_mean(coupling, order=11):
    """The ring's mean of |x|², from its law in the Hermite polynomials of the uncoupled ring."""
    nodes, weights = special.roots_hermitenorm(60)
    k = np.arange(order)
    basis = special.eval_hermitenorm(k[:, None], nodes) / np.sqrt(special.factorial(k))[:, None]
    sine = basis * np.sin(nodes / 2**0.5) * weights @ basis.T / weights.sum()
    slope, decay = np.diag(np.sqrt(2 * k[1:]), -1), np.indices([order] * 5).sum(axis=0).clip(1)
    law = np.zeros([order] * 5)
    for _ in range(40):
        law[0, 0, 0, 0, 0] = 1
        pushed = np.einsum("ai,bj,ij...->ab...", slope, sine, law, optimize=True)
        law = -coupling * sum(pushed.transpose(np.roll(range(5), i)) for i in range(5)) / decay
    return 2.5 + 5 * law[2, 0, 0, 0, 0] / 2**0.5


def ring():
    def drift(x, p, out):
        for i in range(5):
            out[i] = -x[i] - p[0] * np.sin(x[(i + 1) % 5])

    loop = heun_loop(drift, lambda x: (x * x).sum(), np.zeros(5), 0.05)
    rival = differences(lambda c, steps, rng: loop(c, np.ones(5), 1, steps, rng)[0], 0.5)
    sde = mc.Diffusion(lambda x, c: -x - c * np.sin(np.roll(x, -1)), args=(0.5,))
    ours = partial(mc.sensitivity, sde, lambda x: x @ x, np.zeros(5))
    return Case(ours, slopes(ring_mean, 0.5), rival, 3e-5)


CASES = {
    "cosine, overdamped": overdamped,
    "cosine, underdamped": underdamped,
    "double well's time": well_time,
    "protein's time": partial(gene, False),
    "x² by depth": partial(well_slope, lambda x: x * x, 0, 1e-5),
    "x² by temperature": partial(well_slope, lambda x: x * x, 1, 1e-5),
    "x > 1 by depth": partial(well_slope, lambda x: 1.0 * (x > 1), 0, 3e-5),
    "x > 1 by temperature": partial(well_slope, lambda x: 1.0 * (x > 1), 1, 1e-4),
    "gene's rates": partial(gene, True),
    "ring's coupling": ring,
}


def others():
    """Problems that were made up after the method was fixed. Each has a closed form."""
    gk, by, square = mc.green_kubo, mc.sensitivity, lambda x: x * x
    queue = mc.Jumps([1, -1], lambda x, a: [a, 1.0 * (x > 0)], args=(0.7,))
    cir = mc.Diffusion(
        lambda x, p: p[0] - x, lambda x, p: p[1] * np.sqrt(max(x, 0)), args=([1, 1.3],)
    )
    floor = mc.Diffusion(lambda x, a: 2 - x, lambda x, a: np.sqrt(max(x - a, 0)), args=(1.0,))
    pendulum = mc.Diffusion(lambda s, m: [s[1] / m, -(s[0] ** 3) - s[1] / m], [0, 1.0], args=(2.0,))
    friction = mc.Diffusion(lambda x, c: -np.sign(x - c), args=(0.3,))
    wide = mc.Diffusion(lambda x, a: -a * x, step=0.2, args=(1.0,))
    turning = mc.Diffusion(lambda v: [2 * v[1] - 0.2 * v[0], -2 * v[0] - 0.2 * v[1]])
    ula = mc.ULA(lambda x, m: m - np.exp(x), args=(3.0,))
    switch = mc.Jumps([1, -1], lambda x, k: [k[0] * (1 - x), k[1] * x], args=([0.01, 10.0],))
    flips = mc.Chain(lambda x, u: 1 - x if u < 0.05 else x, stats.uniform())
    # A wave in the squared length of 40 coordinates, which no family of features follows.
    turns, v = 6.0, 1 / 1.8
    rough = lambda x: np.cos(x @ x / turns)  # noqa: E731

    def rough_mean(a):
        return ((1 - 2j / (a * (2 - 0.2 * a)) / turns) ** -20).real

    def rough_covariance(rho):
        u = v / turns
        same, other = (1 - 2j * u) ** 2 + 4 * (u * rho) ** 2, 1 + 4 * u * u * (1 - rho * rho)
        return (same**-20.0 + other**-20.0).real / 2 - rough_mean(1.0) ** 2

    lags = rough_covariance(0.8 ** np.arange(200))
    return {
        "a queue's time": Case(partial(gk, queue, lambda x: x, 0), 0.7 * 1.7 / 0.3**4),
        "a queue by its load": Case(partial(by, queue, lambda x: x, 0), 1 / 0.3**2),
        "CIR's time": Case(partial(gk, cir, lambda x: x, 1.0), 1.3**2 / 2),
        "CIR by level and noise": Case(
            partial(by, cir, lambda x: np.exp(-x), 1.0),
            slopes(lambda p: (1 + p[1] ** 2 / 2) ** (-2 * p[0] / p[1] ** 2), [1, 1.3]),
        ),
        "CIR by its floor": Case(partial(by, floor, square, 2.0), -0.5),
        "a quartic well by mass": Case(
            partial(by, pendulum, lambda s: abs(s[1]), [0, 0]), 0.5 / np.sqrt(2 * np.pi)
        ),
        "dry friction by its place": Case(partial(by, friction, square, 0.0), 0.6),
        "a charge in a field": Case(
            partial(gk, turning, lambda v: np.sign(v[0]), [0, 0]),
            np.trapezoid(
                2
                / np.pi
                * np.arcsin(np.exp(-0.2 * (t := np.linspace(0, 80, 10**6))) * np.cos(2 * t)),
                t,
            ),
        ),
        "ULA by a gamma's shape": Case(partial(by, ula, lambda x: x, 1.0), special.polygamma(1, 3)),
        "a rare state by its rates": Case(
            partial(by, switch, lambda x: x, 0), np.array([10, -0.01]) / 10.01**2
        ),
        "a coin's time (plain)": Case(partial(gk, flips, lambda x: x, 0.0), 0.25 * 9.5),
        "40-d, rough f: time": Case(
            partial(gk, wide, rough, np.zeros(40)), 0.2 * (lags.sum() - lags[0] / 2)
        ),
        "40-d, rough f: slope": Case(
            partial(by, wide, rough, np.zeros(40)), slopes(rough_mean, 1.0)
        ),
    }


def coverage(name, case, seeds, **options):
    began, hits, warned, errors, bars, gains = time.process_time(), [], 0, [], [], []
    for seed in seeds:
        result = case.ours(rng=seed, workers=1, progress=False, **options)
        low, high = result.confidence_interval()
        hits.append((low <= case.truth) & (case.truth <= high))
        errors.append(result.value - case.truth)
        bars.append(result.standard_error)
        gains.append(result.variance_reduction)
        warned += bool(result.warnings)
    ratio = stats.norm.ppf(0.75) / np.median(np.abs(errors) / bars)  # 1 for a true error bar
    seconds = (time.process_time() - began) / len(seeds)
    print(
        f"| {name} | {np.min(np.mean(hits, axis=0)):.0%} | {warned / len(seeds):.0%} | {ratio:.1f} "
        f"| {np.median(gains):.0e} | {seconds:.1f} |",
        flush=True,
    )


def race(name, case, steps=2_000_000, replicates=16):
    """The loop's time to our error is scaled from short runs, and leaves out its bias."""
    rng, began = np.random.default_rng(0), time.process_time()
    result = case.ours(tol=case.tol, rng=0, workers=1, progress=False)
    ours = time.process_time() - began
    case.rival(steps // 20, rng)
    began = time.process_time()
    values = [case.rival(steps, rng) for _ in range(replicates)]
    seconds, spread = (time.process_time() - began) / replicates, np.std(values, axis=0, ddof=1)
    asked = seconds * np.max(spread / (case.tol / 2)) ** 2
    off = np.max(abs(result.value - case.truth) / result.standard_error)
    their = np.max(abs(np.mean(values, axis=0) / case.truth - 1))
    print(
        f"| {name} | {np.min(case.tol):.0e} | {ours:.1f} | {asked:.2g} | {asked / ours:.2g} "
        f"| {off:.1f} | {their:.1%} |",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["races", "coverage", "others"])
    parser.add_argument("names", nargs="*", help="parts of the problems' names; by default all")
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--n", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", mc.ReliabilityWarning)
    if options.part == "races":
        print("| Problem | tol | Our seconds | The loop's | Times sooner | Our miss | Its miss |")
    else:
        print("| Problem | Cover | Warned | Bar over true error | Gain | Seconds |")
    line = mc.Diffusion(lambda x, a: -a * x, args=(1.0,))
    mc.sensitivity(line, abs, 0.0, 1000, rng=0)  # as after any earlier use, the kernels are cached
    cases = others() if options.part == "others" else CASES
    for name, case in cases.items():
        if not options.names or any(part in name for part in options.names):
            if options.part == "races":
                race(name, case())
            else:
                case = case() if callable(case) else case
                coverage(name, case, range(options.seeds), n=options.n)


if __name__ == "__main__":
    main()
