"""Measure `expectation` against numpy, and how often its intervals cover an SDE's own value."""

import argparse
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from horizon_problems import KINDS
from scipy import integrate, special, stats
from threadpoolctl import threadpool_limits
from timing import report

import madcv_nb as mc

STEPS, RATE, VOLATILITY, STRIKE, BARRIER = 64, 0.05, 0.2, 100.0, 130.0
DISCOUNT, EXIT_STEP = np.exp(-RATE), 1e-3
HESTON = 2.0, 0.04, 0.3, -0.7  # the variance's pull, level and volatility, and its correlation
ROUGH_HESTON = 0.5, 0.04, 1.0, -0.9  # its variance often reaches zero
SCRAMBLINGS = 16  # as many as the library takes
TILE = 1024  # paths at once, where numpy is quickest


def share(step=None):
    return mc.Diffusion(lambda x: RATE * x, lambda x: VOLATILITY * x, step=step)


def averaged(step=None):
    """The share, and its integral over time."""
    return mc.Diffusion(
        lambda x: np.array([RATE * x[0], x[0]]),
        lambda x: np.array([[VOLATILITY * x[0]], [0.0]]),
        step=step,
    )


def heston(step=None, parameters=HESTON):
    pull, level, volatility, rho = parameters
    own = (1 - rho**2) ** 0.5

    def diffusion(x):
        root = np.sqrt(max(x[1], 0.0))
        return root * np.array([[x[0], 0.0], [volatility * rho, volatility * own]])

    def drift(x):
        return np.array([RATE * x[0], pull * (level - max(x[1], 0.0))])

    return mc.Diffusion(drift, diffusion, step=step)


def call(x):
    return DISCOUNT * np.maximum(x - STRIKE, 0.0)


def digital(x):
    return DISCOUNT * (x > STRIKE)


def knocked_out(x):
    return call(x) * (x < BARRIER)


def above(x):
    return x >= BARRIER


def outside(x):
    return abs(x) >= 1


def elapsed(x, t):
    return t


# The rivals. Each takes increments of Brownian motion, as (noise, step, path), and works in place.


def growth(dw):
    dw *= VOLATILITY
    dw += 1 + RATE / STEPS
    return dw


def numpy_share(dw):
    return 100 * growth(dw[0]).prod(axis=0)


def numpy_average(dw):
    total = np.ones(dw.shape[2])
    for factor in growth(dw[0, :-1])[::-1]:
        total *= factor
        total += 1
    return 100 / STEPS * total


def numpy_heston(dw):
    pull, level, volatility, rho = HESTON
    s, v = np.full(dw.shape[2], 100.0), np.full(dw.shape[2], level)
    for first, mixed in zip(
        dw[0], volatility * (rho * dw[0] + (1 - rho**2) ** 0.5 * dw[1]), strict=True
    ):
        root = np.sqrt(positive := np.maximum(v, 0))
        s *= 1 + RATE / STEPS + root * first
        v += pull / STEPS * (level - positive) + root * mixed
    return s


@cache
def principal_components():
    """The matrix that takes standard normals to increments, the weightiest first."""
    times = np.arange(1, STEPS + 1) / STEPS
    values, vectors = np.linalg.eigh(np.minimum.outer(times, times))
    return np.diff((vectors * np.sqrt(values))[:, ::-1], axis=0, prepend=0)


def sobol_rival(payoff, noises, paths, rng):
    """The value and its standard error, from scrambled Sobol points in principal components."""
    means, each = np.zeros(SCRAMBLINGS), paths // SCRAMBLINGS
    for r in range(SCRAMBLINGS):
        engine = stats.qmc.Sobol(noises * STEPS, seed=rng)
        for _ in range(each // TILE):
            z = special.ndtri(engine.random(TILE) + 2.0**-31).reshape(TILE, STEPS, noises)
            dw = principal_components() @ np.ascontiguousarray(z.transpose(2, 0, 1)).mT
            means[r] += payoff(dw).sum() / each
    return means.mean(), stats.sem(means)


def barrier_rival(paths, rng):
    values = []
    for _ in range(paths // (8 * TILE)):
        s, top = np.full(8 * TILE, 100.0), np.zeros(8 * TILE)
        for _ in range(STEPS):
            s *= growth(rng.standard_normal(len(s)) * STEPS**-0.5)
            np.maximum(top, s, out=top)
        values.append(call(s) * (top < BARRIER))
    return np.mean(values), stats.sem(values, axis=None)


def exit_rival(paths, rng):
    """Paths are dropped as they leave."""
    x, left = np.zeros(paths), []
    while len(x):
        x += EXIT_STEP**0.5 * rng.standard_normal(len(x))
        inside = x[abs(x) < 1]
        left.append(len(x) - len(inside))
        x = inside
    times = np.repeat(EXIT_STEP * np.arange(1, len(left) + 1), left)
    return times.mean(), stats.sem(times)


@dataclass(frozen=True)
class Race:
    ours: Callable[..., mc.Estimate]
    tol: float  # for a run of about a second
    rival: Callable[..., tuple[float, float]]
    paths: int  # the same for the rival


def ours(chain, f, x0, steps=STEPS, **options):
    return partial(mc.expectation, chain, f, x0, steps, workers=1, progress=False, **options)


def with_sobol(f, last, noises=1):
    return partial(sobol_rival, lambda dw: f(last(dw)), noises)


SHARE = share(1 / STEPS)
RACES = {
    "Call": Race(ours(SHARE, call, 100.0), 4e-5, with_sobol(call, numpy_share), 2**20),
    "Digital": Race(ours(SHARE, digital, 100.0), 8e-5, with_sobol(digital, numpy_share), 2**20),
    "Asian": Race(
        ours(averaged(1 / STEPS), lambda x: call(x[1]), [100.0, 0.0]),
        5e-5,
        with_sobol(call, numpy_average),
        2**20,
    ),
    "Heston": Race(
        ours(heston(1 / STEPS), lambda x: call(x[0]), [100.0, 0.04]),
        2e-3,
        with_sobol(call, numpy_heston, 2),
        2**19,
    ),
    "Up-and-out barrier": Race(
        ours(SHARE, knocked_out, 100.0, until=above), 4e-3, barrier_rival, 2**20
    ),
    "Exit time": Race(
        ours(mc.Diffusion(lambda x: 0.0, step=EXIT_STEP), elapsed, 0.0, 10**6, until=outside),
        4e-4,
        exit_rival,
        2**16,
    ),
}


def timed(run, seeds):
    """The mean seconds of a run, the mean value, and the root mean square standard error."""
    began = time.process_time()
    found = [run(np.random.default_rng(seed)) for seed in range(seeds)]
    values, errors = np.transpose(found)
    return (time.process_time() - began) / seeds, values.mean(), np.sqrt(np.mean(errors**2))


def race_row(name: str, race: Race, seeds: int) -> list[str]:
    """Both ways round: we reach the rival's error, and the rival is extrapolated to ours."""
    chosen, sobol = Counter(), isinstance(race.rival, partial)

    def library(tol, rng):
        result = race.ours(tol=tol, rng=rng)
        chosen[result.choices["noise"] + ", martingale" * bool(result.choices["training"])] += 1
        return result.value, result.standard_error

    library(race.tol, 0)  # compiles
    seconds, value, error = timed(partial(race.rival, race.paths), seeds)
    matched = timed(
        partial(library, stats.t.ppf(0.975, SCRAMBLINGS - 1 if sobol else np.inf) * error), seeds
    )[0]
    chosen.clear()
    our_seconds, our_value, our_error = timed(partial(library, race.tol), seeds)
    if abs(value - our_value) > 5 * np.hypot(error, our_error) / seeds**0.5:
        sys.exit(f"{name}: numpy gives {value}, and the library {our_value}")
    rate = 0.5
    if sobol:  # measure how fast its error falls
        fewer = timed(partial(race.rival, race.paths // 32), 4 * seeds)[2]
        rate = np.log(fewer / error) / np.log(32)
    needed = seconds * (error / our_error) ** (1 / rate)
    first = f"{error:.1e}", f"{seconds:.2f}", f"{matched:.3f}", f"{seconds / matched:.1f}"
    second = (
        f"{our_error:.1e}",
        f"{needed:.1f}",
        f"{our_seconds:.2f}",
        f"{needed / our_seconds:.1f}",
    )
    return [name, *first, *second, chosen.most_common(1)[0][0]]


def horizons(options) -> None:
    rows = [race_row(name, race, options.runs) for name, race in RACES.items()]
    columns = ["numpy, s", "Ours, s", "Sooner"]
    header = ["Problem", "numpy's error", *columns, "Our error", *columns, "Our choice"]
    report("Time to equal error at a fixed horizon", header, rows)


# Exact values.


def black_scholes(strike=STRIKE, spot=100.0):
    """The prices of a call and of a digital."""
    d = (np.log(spot / strike) + RATE - VOLATILITY**2 / 2) / VOLATILITY
    bet = DISCOUNT * stats.norm.cdf(d)
    return spot * stats.norm.cdf(d + VOLATILITY) - strike * bet, bet


def barrier_price():
    """By the reflection principle."""

    def capped(spot):
        beyond, bet = black_scholes(BARRIER, spot)
        return black_scholes(STRIKE, spot)[0] - beyond - (BARRIER - STRIKE) * bet

    return capped(100.0) - (BARRIER / 100) ** (2 * RATE / VOLATILITY**2 - 1) * capped(
        BARRIER**2 / 100
    )


def heston_price(parameters):
    """Lewis's integral of the characteristic function of the log price."""
    pull, level, volatility, rho = parameters

    def integrand(u):
        z = u - 0.5j
        b = pull - 1j * rho * volatility * z
        d = np.sqrt(b * b + volatility**2 * (z * z + 1j * z))
        g, fall = (b - d) / (b + d), np.exp(-d)
        exponent = pull * (b - d - 2 * np.log((1 - g * fall) / (1 - g)))
        exponent += (b - d) * (1 - fall) / (1 - g * fall)
        return np.exp(1j * u * RATE + level * exponent / volatility**2).real / (u * u + 0.25)

    return 100 - 100 * DISCOUNT**0.5 / np.pi * integrate.quad(integrand, 0, 500, limit=500)[0]


def euler_law(points=2**20):
    """The share's values after 64 Euler steps, and their masses, by a Fourier transform."""
    logs = np.fft.fftfreq(points, 1 / 8) + 4 / points / STEPS  # the strike is between two points
    factor = stats.norm(1 + RATE / STEPS, VOLATILITY / STEPS**0.5)
    masses = factor.pdf(np.exp(logs)) * np.exp(logs) * 8 / points
    ends = np.exp(logs + 4 / points * (1 - 1 / STEPS))
    return 100 * ends, np.fft.irfft(np.fft.rfft(masses) ** STEPS)


def covered():
    """Each problem, its exact value, and its tolerances."""
    ends, masses = euler_law()
    in_time = partial(ours, steps=None, time=1.0)
    start, first = [100.0, HESTON[1]], lambda x: call(x[0])
    brownian = mc.Diffusion(lambda x: 0.0)
    rough, barrier = heston(None, ROUGH_HESTON), in_time(share(), knocked_out, 100.0, until=above)
    return {
        "Call, 64 steps": (RACES["Call"].ours, masses @ call(ends), 2e-3),
        "Digital, 64 steps": (RACES["Digital"].ours, masses @ digital(ends), 1e-3),
        "Black-Scholes call": (in_time(share(), call, 100.0), black_scholes()[0], 1e-2, 1e-3),
        "Black-Scholes digital": (in_time(share(), digital, 100.0), black_scholes()[1], 3e-3),
        "Heston call": (in_time(heston(), first, start), heston_price(HESTON), 5e-2),
        "Heston call, rough": (in_time(rough, first, start), heston_price(ROUGH_HESTON), 0.2),
        "Up-and-out barrier": (barrier, barrier_price(), 0.1),
        "Exit time": (in_time(brownian, elapsed, 0.0, time=50.0, until=outside), 1.0, 0.05),
    }


def horizon_coverage(options) -> None:
    rows = []
    for name, (run, truth, *tolerances) in covered().items():
        for tol in tolerances:
            began = time.process_time()
            results = [run(tol=tol, rng=seed) for seed in range(options.seeds)]
            seconds = (time.process_time() - began) / options.seeds
            low, high = np.transpose([result.confidence_interval() for result in results])
            hits = np.mean((low <= truth) & (truth <= high))
            steps = np.median([result.choices["steps"] for result in results])
            cells = f"{truth:.5f}", f"{tol:g}", f"{hits:.1%}", f"{steps:,.0f}", f"{seconds:.2f}"
            rows.append([name, *cells])
    header = ["Problem", "Exact", "tol", "Covered", "Steps", "Seconds"]
    report(f"Coverage at a fixed horizon, over {options.seeds} seeds", header, rows)


def verdicts(run, truth: float, seeds: int, seconds: float) -> list[str]:
    """How many runs there were, covered, warned or did neither; and the bar over the true error."""
    began, results = time.process_time(), []
    with warnings.catch_warnings(action="ignore", category=mc.ReliabilityWarning):
        while len(results) < seeds and time.process_time() - began < seconds:
            results.append(run(rng=len(results)))
    each = (time.process_time() - began) / len(results)
    low, high = np.transpose([result.confidence_interval() for result in results])
    values, errors = np.transpose([(result.value, result.standard_error) for result in results])
    covers, warned = (low <= truth) & (truth <= high), np.array([bool(r.warnings) for r in results])
    width = np.median(errors) / np.sqrt(np.mean((values - truth) ** 2))
    counts = len(results), covers.sum(), warned.sum(), np.sum(~covers & ~warned)
    return [*map(str, counts), f"{width:.1f}", f"{each:.2f}"]


def hard_horizons(options) -> None:
    header = ["Problem", "tol", "Runs", "Cover", "Warned", "Neither", "Bar / error", "Seconds"]
    for kind in options.kinds:
        rows, paths = [], 20_000 if kind == "rare" else 5000
        for name, (run, truth, tol) in KINDS[kind].items():
            both = partial(run, tol=tol), partial(run, paths=paths)
            cells = (verdicts(each, truth, options.seeds, options.seconds) for each in both)
            rows.append([name, f"{tol:g}", *map(", ".join, zip(*cells, strict=True))])
        report(f"Hard horizons: {kind}, with tol and then with {paths:,} paths", header, rows)


PARTS = {part.__name__: part for part in (horizons, horizon_coverage, hard_horizons)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--runs", type=int, default=5, help="for each time")
    parser.add_argument("--seeds", type=int, default=100, help="for each coverage")
    parser.add_argument("--seconds", type=float, default=np.inf, help="at most, for a hard problem")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS, help="of hard problem")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part named {', '.join(unknown)}")
    with threadpool_limits(1):
        for name in options.parts or PARTS:
            PARTS[name](options)


if __name__ == "__main__":
    main()
