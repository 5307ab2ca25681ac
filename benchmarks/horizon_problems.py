"""Problems at a fixed horizon that mislead a simulation, each with its exact value."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import integrate, linalg, optimize, special, stats

import madcv_nb as mc

Phi = stats.norm.cdf


class Hard(NamedTuple):
    run: Callable[..., mc.Estimate]  # takes tol or paths, and rng
    truth: float
    tol: float


def hard(chain, f, x0, truth, tol, **horizon) -> Hard:
    run = partial(mc.expectation, chain, f, x0, workers=1, progress=False, **horizon)
    return Hard(run, float(truth), tol)


def exchange(first, second, variance):
    """E max(A - B, 0) for lognormals with these means, whose log ratio has this variance."""
    d = np.log(first / second) / variance**0.5
    return first * Phi(d + variance**0.5 / 2) - second * Phi(d - variance**0.5 / 2)


def call(x):
    return max(x - 100, 0)


def still(x):
    return 0 * x


def root(x):
    return np.sqrt(max(x, 0.0))


def average_strike(vol=0.25, last=0.9):
    """A call struck at the share's geometric mean, whose averaging ends before expiry."""
    sde = mc.Diffusion(
        lambda x, t: [0.0, (t < last) * np.log(x[0]) / last], lambda x: [vol * x[0], 0.0]
    )
    truth = exchange(100, 100 * np.exp(-(vol**2) * last / 12), vol**2 * (1 - 2 * last / 3))
    return hard(sde, lambda x: max(x[0] - np.exp(x[1]), 0), [100.0, 0.0], truth, 0.05, time=1)


def volatile(first, last, high, usual):
    """A call on a share whose volatility is high between two dates."""
    sde = mc.Diffusion(still, lambda x, t: x * (high if first <= t < last else usual))
    variance = usual**2 + (last - first) * (high**2 - usual**2)
    return hard(sde, call, 100.0, exchange(100, 100, variance), 0.05, time=1)


def short_dose(rate=5.0, first=3.0, last=3.2, decay=0.2):
    sde = mc.Diffusion(lambda x, t: rate * (first <= t < last) - decay * x, 0.1)
    truth = rate / decay * (np.exp(decay * (last - 10)) - np.exp(decay * (first - 10)))
    return hard(sde, np.positive, 0.0, truth, 0.005, time=10)


DATES = {
    "Averaging that ends early": average_strike(),
    "Volatility that falls on a date": volatile(0.0, 0.11, 0.4, 0.15),
    "One busy day in a year": volatile(100 / 365, 101 / 365, 2.0, 0.2),
    "A short dose": short_dose(),
}


def rare_crash(chance=1e-5, loss=100):
    noise = [stats.norm(0, 0.1), stats.bernoulli(chance)]
    chain = mc.Chain(lambda x, xi: x + xi[0] - loss * xi[1], noise)
    return hard(chain, np.positive, 0.0, -10 * chance * loss, 2e-3, steps=10)


def rare_payoff(level=-3.7, prize=1000):
    def payoff(x):
        return x[0] + prize * (x[1] < level)

    return hard(mc.Diffusion(still), payoff, np.zeros(2), prize * Phi(level), 0.01, time=1)


def steep_exponential(power=6):
    """Its tolerance is as large as its mean, since no affordable run has much of that mean."""
    truth = np.exp(power**2 / 2 * (1 - 0.81**20) / 1.9)
    chain = mc.Diffusion(np.negative, step=0.1)
    return hard(chain, lambda x: np.exp(power * x), 0.0, truth, truth, steps=20)


RARE = {
    "A rare crash": rare_crash(),
    "A rare payoff": rare_payoff(),
    "The square of a lognormal": hard(
        mc.Diffusion(still, lambda x: 1.5 * x), np.square, 1.0, np.exp(1.5**2), 0.5, time=1
    ),
    "exp(6x)": steep_exponential(),
}


def square_root(inflow, pull, x0, level):
    """The chance to end below a level, from the non-central chi-square law."""
    scale = -np.expm1(-pull) / (4 * pull)
    truth = stats.ncx2(4 * inflow, x0 * np.exp(-pull) / scale, scale=scale).cdf(level)
    sde = mc.Diffusion(lambda x: inflow - pull * x, root)
    return hard(sde, lambda x: x < level, x0, truth, 0.01, time=1)


def wright_fisher(mutation=0.2):
    """Heterozygosity. The moments 1, x and x² solve a linear system."""
    sde = mc.Diffusion(lambda x: mutation * (1 - 2 * x), lambda x: root(x * (1 - x)))
    rates = [[0, 0, 0], [mutation, -2 * mutation, 0], [0, 2 * mutation + 1, -4 * mutation - 1]]
    _, first, second = linalg.expm(2.0 * np.array(rates)) @ [1, 0.2, 0.04]
    return hard(sde, lambda x: max(x * (1 - x), 0.0), 0.2, first - second, 1e-3, time=2)


EDGES = {
    "A square-root process near zero": square_root(0.3, 1.0, 0.3, 0.02),
    "A variance that sticks at zero": square_root(0.08, 2.0, 0.04, 0.02),
    "Wright-Fisher": wright_fisher(),
}


def elapsed(x, t):
    return t


def corridor(low=90.0, high=110.0, vol=0.35, expiry=0.25):
    """A double knock-out call, by the method of images."""
    a, b, mu, sd = np.log(low / 100), np.log(high / 100), -(vol**2) / 2, vol * expiry**0.5
    shifts = 2 * (b - a) * np.arange(-20, 21)

    def paid(y):
        killed = (stats.norm.pdf(y, shifts, sd) - stats.norm.pdf(y, 2 * b + shifts, sd)).sum()
        return 100 * np.expm1(y) * killed * np.exp(mu * (y - mu * expiry / 2) / vol**2)

    sde, truth = mc.Diffusion(still, lambda x: vol * x), integrate.quad(paid, 0, b)[0]
    ends = {"time": expiry, "until": lambda x: x <= low or x >= high}
    return hard(sde, lambda x: call(x) * (low < x < high), 100.0, truth, 3e-3, **ends)


def ball(d):
    """Brownian motion leaves the unit ball after a mean time of 1/d."""
    ends = {"time": 50, "until": lambda x: x @ x >= 1}
    return hard(mc.Diffusion(still), elapsed, np.zeros(d), 1 / d, 0.01 / d, **ends)


BOUNDARIES = {"A double knock-out call": corridor(), "Leaving a disc": ball(2)}


def bessel(dimension, x0, level, tol):
    """The chance that Brownian motion's distance from the origin ends below a level."""
    sde, law = mc.Diffusion(lambda x: (dimension - 1) / 2 / x), stats.ncx2(dimension, x0**2)
    return hard(sde, lambda x: x < level, x0, law.cdf(level**2), tol, time=1)


def dyson():
    """The eigenvalues of a Hermitian Brownian motion. Their squares sum to those of its entries."""

    def repulsion(x):
        gaps = x[:, None] - x
        return (gaps / (np.eye(3) + gaps * gaps)).sum(axis=1)

    return hard(mc.Diffusion(repulsion), lambda x: x @ x, [-0.5, 0, 0.5], 9.5, 0.1, time=1)


def finite_spring():
    """By the time 8 it has settled, and its squared length over 10 has the law Beta(1.5, 6)."""
    sde = mc.Diffusion(lambda q: -q / 2 / (1 - q @ q / 10))
    return hard(sde, lambda q: q @ q, np.full(3, (2 / 3) ** 0.5), 2, 0.05, time=8)


POLES = {
    "Bessel's process in 3 dimensions": bessel(3, 0.5, 1.0, 0.005),
    "In 2, where it grazes the pole": bessel(2, 0.5, 0.5, 0.01),
    "In 1.5, where it reaches the pole": bessel(1.5, 0.5, 1.0, 0.01),
    "Dyson's eigenvalues": dyson(),
    "A spring of finite length": finite_spring(),
}


# These five were written after the method was fixed, and are never tuned on.


def bond(levels=(0.01, 0.06, 0.03, 0.09, 0.02), term=0.7, pull=2.0, vol=0.05):
    """A bond, under a short rate that reverts to a level that is reset every term."""
    table, end = np.array(levels), 3.3
    sde = mc.Diffusion(lambda x, t: [pull * (table[int(t / term)] - x[0]), x[0]], [vol, 0.0])

    def lasts(t):  # what a unit of rate at t adds to its integral
        return -np.expm1(-pull * (end - t)) / pull

    dates = term * np.arange(1, 5)
    mean = integrate.quad(lambda t: pull * table[int(t / term)] * lasts(t), 0, end, points=dates)[0]
    variance = integrate.quad(lambda t: (vol * lasts(t)) ** 2, 0, end)[0]
    truth = np.exp(variance / 2 - mean - 0.04 * lasts(0))
    return hard(sde, lambda x: np.exp(-x[1]), [0.04, 0.0], truth, 1e-4, time=end)


def window(first=0.35, last=0.8, level=1.0):
    """The chance that Brownian motion is above a level at some time between two dates."""

    def reaches(x):
        return stats.norm.pdf(x, 0, first**0.5) * 2 * Phi((x - level) / (last - first) ** 0.5)

    truth = Phi(-level / first**0.5) + integrate.quad(reaches, -8, level)[0]
    ends = {"time": 1, "until": lambda x, t: first <= t < last and x >= level}
    return hard(mc.Diffusion(still), lambda x, t: t < 0.9, 0.0, truth, 5e-3, **ends)


def compounding(size=0.45, steps=6):
    """A product of Pareto factors, whose variance barely exists."""
    chain = mc.Chain(lambda x, xi: x * np.exp(size * xi), stats.expon())
    return hard(chain, np.positive, 1.0, (1 - size) ** -steps, 1.0, steps=steps)


def far_put(strike=45.0, vol=0.2, count=2000):
    """A share, less many puts that are far out of the money."""
    sde, truth = mc.Diffusion(still, lambda x: vol * x), 100 - count * exchange(strike, 100, vol**2)
    return hard(sde, lambda x: x - count * max(strike - x, 0), 100.0, truth, 0.05, time=1)


def far_barrier(level=3.8, fine=2000):
    """Brownian motion, with a large fine for touching a far barrier."""
    truth, ends = -2 * fine * Phi(-level), {"time": 1, "until": lambda x: x >= level}
    return hard(mc.Diffusion(still), lambda x: x - fine * (x >= level), 0.0, truth, 0.1, **ends)


UNTUNED = {
    "A bond, with a rate that is reset": bond(),
    "A barrier between two dates": window(),
    "A product of Pareto factors": compounding(),
    "Puts far out of the money": far_put(),
    "A fine at a far barrier": far_barrier(),
}


# These were written after the steps at an edge. Only the passage has changed the method since.


def rate_bond(inflow=0.02, pull=0.5, variance=0.16, rate=0.03, term=5.0):
    """Cox, Ingersoll and Ross's bond, with a rate that often reaches zero."""
    sde = mc.Diffusion(
        lambda x: [inflow - pull * x[0], x[0]], lambda x: [np.sqrt(variance * x[0]), 0.0]
    )
    h = (pull**2 + 2 * variance) ** 0.5
    below = 2 * h + (pull + h) * np.expm1(h * term)
    scale = (2 * h * np.exp((pull + h) * term / 2) / below) ** (2 * inflow / variance)
    truth = scale * np.exp(-2 * rate * np.expm1(h * term) / below)
    return hard(sde, lambda x: np.exp(-x[1]), [rate, 0.0], truth, 1e-3, time=term)


def fixation(share=0.3):
    """The mean time until an allele is lost or fixed."""
    sde = mc.Diffusion(still, lambda x: root(x * (1 - x)))
    truth = 2 * (special.entr(share) + special.entr(1 - share))
    return hard(sde, elapsed, share, truth, 0.02, time=40, until=lambda x: x <= 0 or x >= 1)


def rise(level=1.0, x0=0.2):
    """The mean time for dX = (0.3 - X) dt + sqrt(X) dW to rise to a level."""

    def slope(x):
        return (
            2 * x**-0.6 * np.exp(2 * x) * special.gamma(0.6) * special.gammainc(0.6, 2 * x) / 2**0.6
        )

    sde, truth = mc.Diffusion(lambda x: 0.3 - x, np.sqrt), integrate.quad(slope, x0, level)[0]
    return hard(sde, elapsed, x0, truth, 0.1, time=300, until=lambda x: x >= level)


def harvest(date=0.37):
    """A stock that is fed until a date. Its chance to be gone is a ratio of Laplace transforms."""
    sde = mc.Diffusion(lambda x, t: 0.4 * (t < date), np.sqrt)
    truth = np.exp(-2 * 0.1) * (1 - date) ** 0.8
    return hard(sde, lambda x: x <= 0, 0.1, truth, 0.01, time=1)


def tumour(vol=0.8):
    """Gompertz's growth, whose logarithm is an Ornstein-Uhlenbeck process."""
    sde = mc.Diffusion(lambda x: -x * np.log(x), lambda x: vol * x)
    mean = np.log(0.05) * np.exp(-2) + vol**2 / 2 * np.expm1(-2)
    return hard(sde, np.positive, 0.05, np.exp(mean - vol**2 * np.expm1(-4) / 4), 1e-3, time=2)


def overtaking():
    """The chance that one share falls to another. The logarithm of their ratio has no drift."""
    sde = mc.Diffusion(still, lambda x: 0.3 * x[:, None] * np.array([[1, 0], [0.6, 0.8]]))
    truth, ends = 2 * Phi(-np.log(1.2) / (0.3 * 0.8**0.5)), {"until": lambda x: x[0] <= x[1]}
    return hard(sde, lambda x: x[0] <= x[1], [120.0, 100.0], truth, 3e-3, time=1, **ends)


LATER = {
    "A population that dies out": hard(
        mc.Diffusion(still, np.sqrt), lambda x: x <= 0, 0.5, np.exp(-1), 0.01, time=1
    ),
    "A price that can reach zero": hard(
        mc.Diffusion(still, lambda x: x**0.75),
        lambda x: x <= 0,
        0.25,
        special.gammaincc(2, 2),
        0.01,
        time=2,
    ),
    "A bond, with a rate that reaches zero": rate_bond(),
    "The time to fixation": fixation(),
    "A passage away from an edge": rise(),
    "A stock that is fed until a date": harvest(),
    "Gompertz's growth": tumour(),
    "One share overtakes another": overtaking(),
}


# Of these six, only Lévy's area has served in a trial of the rules.


def waiting_time(drift=-0.3, customers=50):
    """Lindley's recursion for a queue, whose mean is Spitzer's sum."""
    k = np.arange(1, customers + 1)
    truth = np.sum(drift * Phi(drift * k**0.5) + stats.norm.pdf(drift * k**0.5) / k**0.5)
    chain = mc.Chain(lambda x, z: max(x + drift + z, 0.0), stats.norm())
    return hard(chain, np.positive, 0.0, truth, 0.01, steps=customers)


def merton(rate=0.5, mean=-0.2, size=0.3, vol=0.15, months=12):
    """A call on a share that jumps. Given the number of jumps, it is lognormal."""

    def month(x, xi):
        jumps = mean * xi[1] + size * np.sqrt(xi[1]) * xi[2]
        return x * np.exp(vol * xi[0] / months**0.5 + jumps)

    k = np.arange(30)
    variance = vol**2 + k * size**2
    truth = stats.poisson(rate).pmf(k) @ exchange(
        100 * np.exp(k * mean + variance / 2), 100, variance
    )
    chain = mc.Chain(month, [stats.norm(), stats.poisson(rate / months), stats.norm()])
    return hard(chain, call, 100.0, truth, 0.1, steps=months)


def levy_area(frequency=3.0):
    """The characteristic function of the area that a planar Brownian path sweeps."""
    sde = mc.Diffusion(still, lambda x: np.array([[1.0, 0.0], [0.0, 1.0], [-x[1] / 2, x[0] / 2]]))
    truth = 1 / np.cosh(frequency / 2)
    return hard(sde, lambda x: np.cos(frequency * x[2]), np.zeros(3), truth, 0.005, time=1)


def capture(distance=1.5):
    """The chance that Brownian motion in space hits the unit ball by the time 1."""
    truth, ends = 2 * Phi(1 - distance) / distance, {"time": 1, "until": lambda x: x @ x <= 1}
    return hard(mc.Diffusion(still), lambda x: x @ x <= 1, [distance, 0, 0], truth, 0.005, **ends)


def extinction(birth=1.5, end=3.0):
    """Kendall's chance that a family, whose members die at the rate 1, has died out."""
    grown, family = np.expm1((birth - 1) * end), mc.Jumps([1, -1], lambda x: [birth * x, x])
    return hard(family, lambda x: x == 0, 1, grown / (birth * grown + birth - 1), 0.003, time=end)


def overflow(load=0.5, room=12, fine=1000, end=20.0):
    """A queue's length, with a large fine if it has ever been full."""
    moves = np.diag([load] * room, 1) + np.diag([1.0] * (room - 1) + [0.0], -1)
    law = linalg.expm(end * (moves - np.diag(moves.sum(axis=1))))[0]
    queue, ends = mc.Jumps([1, -1], lambda x: [load, min(x, 1.0)]), {"until": lambda x: x >= room}
    truth = law @ np.arange(room + 1) + fine * law[-1]
    return hard(queue, lambda x: x + fine * (x >= room), 0, truth, 0.1, time=end, **ends)


LAST = {
    "The wait of the 50th customer": waiting_time(),
    "A call on a share that jumps": merton(),
    "Lévy's area": levy_area(),
    "Capture by a ball": capture(),
    "A family that dies out": extinction(),
    "A fine for a full queue": overflow(),
}


# These six were written after the last change to the method.


def taboo(x0=0.4, end=0.6):
    """Brownian motion that is conditioned to stay in (0, pi). Its cosine is an eigenfunction."""
    sde = mc.Diffusion(lambda x: np.cos(x) / np.sin(x))
    return hard(sde, np.cos, x0, np.cos(x0) * np.exp(-1.5 * end), 0.003, time=end)


def back_to_the_mean(x0=1.2, end=1.5):
    """An Ornstein-Uhlenbeck process is a Brownian motion on another clock."""
    truth, ends = 2 * Phi(-x0 / (np.expm1(2 * end) / 2) ** 0.5), {"until": lambda x: x <= 0}
    return hard(mc.Diffusion(np.negative), lambda x: x <= 0, x0, truth, 0.002, time=end, **ends)


def ruin(capital=8.0, premium=1.4):
    """An insurer's claims are exponential, so Lundberg's bound gives its chance of ruin."""
    r = optimize.brentq(lambda r: np.exp(-r * premium) - 1 + r, 0.01, 0.99)
    chain, ends = mc.Chain(lambda x, c: x + premium - c, stats.expon()), {"until": lambda x: x < 0}
    truth = (1 - r) * np.exp(-r * capital)
    return hard(chain, lambda x: x < 0, capital, truth, 0.001, steps=200, **ends)


def rush_hour(level=12, end=3.0):
    """Calls come in a wave, and each lasts for a mean time of 1. Those under way are Poisson."""

    def calls(t):
        return 2 + 14 * np.exp(-4 * (t - 2.4) ** 2)

    mean = integrate.quad(lambda t: calls(t) * np.exp(t - end), 0, end)[0]
    lines, truth = mc.Jumps([1, -1], lambda x, t: [calls(t), x]), stats.poisson(mean).sf(level)
    return hard(lines, lambda x: x > level, 0, truth, 0.002, time=end)


def moran(size=40, fitness=1.1, mutants=2):
    """The chance that a fitter allele takes over."""
    genes = mc.Jumps([1, -1], lambda x: x * (size - x) / size * np.array([fitness, 1.0]))
    truth = (1 - fitness**-mutants) / (1 - fitness**-size)
    return hard(genes, lambda x: x == size, mutants, truth, 0.003, time=1000)


def coalescent(genes=30):
    """The height of Kingman's tree, in which each pair of lines meets at the rate 1."""
    tree, ends = mc.Jumps([-1], lambda x: x * (x - 1) / 2), {"until": lambda x: x <= 1}
    return hard(tree, elapsed, genes, 2 - 2 / genes, 0.005, time=100, **ends)


FRESH = {
    "Between two poles": taboo(),
    "A return to the mean": back_to_the_mean(),
    "An insurer's ruin": ruin(),
    "Calls in a rush hour": rush_hour(),
    "An allele takes over": moran(),
    "The age of a common ancestor": coalescent(),
}
KINDS = {"dates": DATES, "rare": RARE, "edges": EDGES, "boundaries": BOUNDARIES}
KINDS |= {"poles": POLES, "untuned": UNTUNED, "later": LATER, "last": LAST, "fresh": FRESH}
