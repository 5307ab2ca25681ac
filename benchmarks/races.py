"""Our processor time over that of a hand-written numba loop, to the loop's own error.

Both times include compiling, and ours includes fitting and the bias. The loop's error is its noise
alone. Prints the first table of docs/performance.md.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numba
import numpy as np
from scipy import stats

import madcv_nb as mc
from madcv_nb._report.results import plus_minus

fast, BATCHES = numba.njit(fastmath=True), 40


class Race(NamedTuple):
    """The loop advances its state by a batch, and returns that batch's mean."""

    batch: Callable[[Any, np.random.Generator], float]
    state: Any
    ours: Callable[..., mc.Estimate]


def atoms(count=7, heat=0.15):
    """Lennard-Jones atoms in a trap: the mean energy. The loop is BAOAB."""
    ring = (
        np.exp(2j * np.pi * np.arange(count - 2) / (count - 2)) * 0.56 / np.sin(np.pi / (count - 2))
    )
    start = np.vstack([np.c_[ring.real, ring.imag, 0 * ring.real], [[0, 0, 0.57], [0, 0, -0.57]]])
    first, second = np.triu_indices(count, 1)
    signs = np.eye(count)[first] - np.eye(count)[second]

    def energy(s):
        w = ((s[0][first] - s[0][second]) ** 2).sum(axis=1) ** -3
        return 4 * (w * w - w).sum() + (s[0] ** 2).sum() / 20

    def drift(s):
        gaps, force = s[0][first] - s[0][second], -s[0] / 10 - s[1]
        w = 1 / (gaps**2).sum(axis=1)
        for pull, pair in zip(gaps * (48 * w**7 - 24 * w**4)[:, None], signs, strict=True):
            force[pair.argmax()] += pull
            force[pair.argmin()] -= pull
        return np.stack([s[1], force])

    @fast
    def batch(state, rng, h=0.02, n=400_000):
        x, v, force, total, fade = state[0], state[1], state[2], 0.0, np.exp(-h)
        kick = np.sqrt(heat * (1 - fade * fade))
        for _ in range(n):
            for i in range(count):
                for k in range(3):
                    before = v[i, k] + h * force[i, k]
                    v[i, k] = fade * before + kick * rng.standard_normal()
                    x[i, k] += h * (before + v[i, k]) / 2
                    force[i, k] = -x[i, k] / 10
                    total += x[i, k] ** 2 / 20
            for i in range(count):
                for j in range(i):
                    a, b, c = x[i, 0] - x[j, 0], x[i, 1] - x[j, 1], x[i, 2] - x[j, 2]
                    w = 1 / (a * a + b * b + c * c)
                    total += 4 * w**3 * (w**3 - 1)
                    size = 24 * w**4 * (2 * w**3 - 1)
                    for k, gap in enumerate((a, b, c)):
                        force[i, k] += size * gap
                        force[j, k] -= size * gap
        return total / n

    still = np.zeros_like(start)
    sde = mc.Diffusion(drift, np.stack([still, still + np.sqrt(2 * heat)]))
    ours = partial(mc.estimate, sde, energy, np.stack([start, still]))
    return Race(batch, np.stack([start, still, still]), ours)


def polymer(beads=10, stiffness=0.3):
    """A free chain of springs: its squared length. The loop is Leimkuhler and Matthews'."""

    def drift(x):
        bonds, ends = np.diff(x, axis=0), np.zeros((1, 3))
        pulls = bonds * (1 + stiffness * (bonds * bonds).sum(axis=1, keepdims=True))
        return np.diff(np.concatenate([ends, pulls, ends]), axis=0)

    @fast
    def batch(state, rng, h=0.02, n=500_000):
        x, noise, pulls, total = state[0], state[1], np.zeros((beads + 1, 3)), 0.0
        for _ in range(n):
            for i in range(1, beads):
                a, b, c = x[i, 0] - x[i - 1, 0], x[i, 1] - x[i - 1, 1], x[i, 2] - x[i - 1, 2]
                size = 1 + stiffness * (a * a + b * b + c * c)
                pulls[i, 0], pulls[i, 1], pulls[i, 2] = size * a, size * b, size * c
            for i in range(beads):
                for k in range(3):
                    earlier, noise[i, k] = noise[i, k], rng.standard_normal()
                    x[i, k] += h * (pulls[i + 1, k] - pulls[i, k])
                    x[i, k] += np.sqrt(h / 2) * (earlier + noise[i, k])
            for k in range(3):
                total += (x[-1, k] - x[0, k]) ** 2
        return total / n

    def length(x):
        return ((x[-1] - x[0]) ** 2).sum()

    ours = partial(mc.estimate, mc.Diffusion(drift, np.sqrt(2)), length, np.zeros((beads, 3)))
    return Race(batch, np.zeros((2, beads, 3)), ours)


def lorenz(sites=40, forcing=8.0):
    """Lorenz-96 with noise: the mean state. The loop is Heun's."""

    def drift(x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + forcing

    @fast
    def batch(x, rng, h=0.005, n=300_000):
        slopes, guess, total = np.empty(sites), np.empty(sites), 0.0
        for _ in range(n):
            for i in range(sites):
                slopes[i] = (x[i + 1 - sites] - x[i - 2]) * x[i - 1] - x[i] + forcing
                guess[i] = x[i] + h * slopes[i] + np.sqrt(h) / 2 * rng.standard_normal()
            for i in range(sites):
                later = (guess[i + 1 - sites] - guess[i - 2]) * guess[i - 1] - guess[i] + forcing
                x[i] = guess[i] + h * (later - slopes[i]) / 2
                total += x[i]
        return total / (n * sites)

    start = forcing + np.cos(np.arange(sites) ** 2)
    return Race(batch, start.copy(), partial(mc.estimate, mc.Diffusion(drift, 0.5), np.mean, start))


def field(sites=64, gap=0.25, heat=0.5):
    """The Allen-Cahn equation on a ring: the mean square. The loop is Leimkuhler and Matthews'."""

    def drift(u):
        return (np.roll(u, -1) + np.roll(u, 1) - 2 * u) / gap**2 + u * (1 - u * u)

    @fast
    def batch(state, rng, h=0.08 * gap**2, n=200_000):
        u, noise, slopes, total = state[0], state[1], np.empty(sites), 0.0
        for _ in range(n):
            for i in range(sites):
                slopes[i] = (u[i + 1 - sites] + u[i - 1] - 2 * u[i]) / gap**2 + u[i] - u[i] ** 3
            for i in range(sites):
                earlier, noise[i] = noise[i], rng.standard_normal()
                u[i] += h * slopes[i] + np.sqrt(h * heat / (2 * gap)) * (earlier + noise[i])
                total += u[i] * u[i]
        return total / (n * sites)

    sde = mc.Diffusion(drift, np.sqrt(2 * heat / gap))
    ours = partial(mc.estimate, sde, lambda u: np.mean(u * u), np.ones(sites))
    return Race(batch, np.array([np.ones(sites), np.zeros(sites)]), ours)


def sheet(side=8, gap=0.4):
    """A field on a square that wraps round, in one quartic well: the mean of u⁴. The same loop."""

    def drift(u):
        around = sum(np.roll(u, shift, axis) for shift in (1, -1) for axis in (0, 1))
        return (around - 4 * u) / gap**2 - u - u**3

    @fast
    def batch(state, rng, h=0.06 * gap**2, n=150_000):
        u, noise, slopes, total = state[0], state[1], np.empty((side, side)), 0.0
        for _ in range(n):
            for i in range(side):
                for j in range(side):
                    around = u[i - 1, j] + u[i + 1 - side, j] + u[i, j - 1] + u[i, j + 1 - side]
                    slopes[i, j] = (around - 4 * u[i, j]) / gap**2 - u[i, j] - u[i, j] ** 3
            for i in range(side):
                for j in range(side):
                    earlier, noise[i, j] = noise[i, j], rng.standard_normal()
                    u[i, j] += h * slopes[i, j] + np.sqrt(h) / (2 * gap) * (earlier + noise[i, j])
                    total += u[i, j] ** 4
        return total / (n * side * side)

    sde, start = mc.Diffusion(drift, 1 / gap), np.zeros((side, side))
    ours = partial(mc.estimate, sde, lambda u: np.mean(u**4), start)
    return Race(batch, np.zeros((2, side, side)), ours)


def colloids(count=8, push=4.0):
    """Soft discs in a trap: their mean overlap. The loop is Leimkuhler and Matthews'."""

    def overlaps(x):
        return 1 / (1 + ((x[:, None] - x) ** 2).sum(axis=2)) ** 2

    def drift(x):
        return push * (overlaps(x)[:, :, None] * (x[:, None] - x)).sum(axis=1) - x

    @fast
    def batch(state, rng, h=0.03, n=400_000):
        x, noise, slopes, total = state[0], state[1], np.empty((count, 2)), 0.0
        for _ in range(n):
            for i in range(count):
                slopes[i, 0], slopes[i, 1] = -x[i, 0], -x[i, 1]
                for j in range(i):
                    w = 1 / (1 + (x[i, 0] - x[j, 0]) ** 2 + (x[i, 1] - x[j, 1]) ** 2) ** 2
                    total += 2 * w
                    for c in range(2):
                        slopes[i, c] += push * w * (x[i, c] - x[j, c])
                        slopes[j, c] -= push * w * (x[i, c] - x[j, c])
            for i in range(count):
                for c in range(2):
                    earlier, noise[i, c] = noise[i, c], rng.standard_normal()
                    x[i, c] += h * slopes[i, c] + np.sqrt(h) / 2 * (earlier + noise[i, c])
        return total / n + count

    ours = partial(
        mc.estimate, mc.Diffusion(drift), lambda x: overlaps(x).sum(), np.zeros((count, 2))
    )
    return Race(batch, np.zeros((2, count, 2)), ours)


def brownian(count=5, heat=0.4):
    """Lennard-Jones discs with no inertia, in a trap: the mean energy. The same loop."""
    angles, (first, second) = 2 * np.pi * np.arange(count) / count, np.triu_indices(count, 1)
    start = 0.56 / np.sin(np.pi / count) * np.c_[np.cos(angles), np.sin(angles)]

    def energy(x):
        w = ((x[first] - x[second]) ** 2).sum(axis=1) ** -3
        return 4 * (w * w - w).sum()

    def drift(x):
        gaps = x[:, None] - x
        w = 1 / (np.eye(count) + (gaps**2).sum(axis=2))
        return ((48 * w**7 - 24 * w**4)[:, :, None] * gaps).sum(axis=1) - x / 2

    @fast
    def batch(state, rng, h=0.0005, n=1_000_000):
        x, noise, slopes, total = state[0], state[1], np.empty((count, 2)), 0.0
        for _ in range(n):
            for i in range(count):
                slopes[i, 0], slopes[i, 1] = -x[i, 0] / 2, -x[i, 1] / 2
                for j in range(i):
                    w = 1 / ((x[i, 0] - x[j, 0]) ** 2 + (x[i, 1] - x[j, 1]) ** 2)
                    total += 4 * (w**6 - w**3)
                    for c in range(2):
                        pull = (48 * w**7 - 24 * w**4) * (x[i, c] - x[j, c])
                        slopes[i, c] += pull
                        slopes[j, c] -= pull
            for i in range(count):
                for c in range(2):
                    earlier, noise[i, c] = noise[i, c], rng.standard_normal()
                    x[i, c] += h * slopes[i, c] + np.sqrt(heat * h / 2) * (earlier + noise[i, c])
        return total / n

    ours = partial(mc.estimate, mc.Diffusion(drift, np.sqrt(2 * heat)), energy, start)
    return Race(batch, np.stack([start, 0 * start]), ours)


def ring(sites=5):
    """The README's diffusion: the mean of |x|². The loop is Heun's."""

    @fast
    def batch(x, rng, h=0.05, n=600_000):
        slopes, guess, total = np.empty(sites), np.empty(sites), 0.0
        for _ in range(n):
            for i in range(sites):
                slopes[i] = -x[i] - np.sin(x[i + 1 - sites]) / 2
                guess[i] = x[i] + h * slopes[i] + np.sqrt(h) * rng.standard_normal()
            for i in range(sites):
                x[i] = guess[i] - h * (guess[i] + np.sin(guess[i + 1 - sites]) / 2 + slopes[i]) / 2
                total += x[i] * x[i]
        return total / n

    sde = mc.Diffusion(lambda x: -x - np.sin(np.roll(x, -1)) / 2)
    return Race(batch, np.zeros(sites), partial(mc.estimate, sde, lambda x: x @ x, np.zeros(sites)))


def households(points=200, kinds=5):
    """A tabulated savings rule, with a random income: the mean wealth."""
    grid, incomes = 60 * np.linspace(0, 1, points) ** 2, np.geomspace(0.45, 2.2, kinds)
    cash = 1.03 * grid + incomes[:, None]
    policy = np.maximum(cash - (0.35 + 0.3 * incomes[:, None]) - 0.22 * cash**0.6, 0)
    moves = 0.9 * np.eye(kinds) + 0.1 / kinds
    thresholds = np.ascontiguousarray(moves.cumsum(axis=1)[:, :-1])

    def update(s, u):
        return [np.interp(s[0], grid, policy[int(s[1])]), np.searchsorted(thresholds[int(s[1])], u)]

    @fast
    def batch(state, rng, n=2_000_000):
        wealth, kind, total = state[0], int(state[1]), 0.0
        for _ in range(n):
            j = min(np.searchsorted(grid, wealth, side="right"), points - 1)
            share = (wealth - grid[j - 1]) / (grid[j] - grid[j - 1])
            wealth = share * policy[kind, j] + (1 - share) * policy[kind, j - 1]
            kind = np.searchsorted(thresholds[kind], rng.random())
            total += wealth
        state[0], state[1] = wealth, kind
        return total / n

    ours = partial(mc.estimate, mc.Chain(update, stats.uniform()), lambda s: s[0], [1.0, 2.0])
    return Race(batch, np.array([1.0, 2.0]), ours)


def passage(heat=0.25):
    """The mean time from one well's floor to the other's. The loop is Euler's, with short steps."""

    @fast
    def batch(start, rng, h=0.002, paths=400):
        steps = 0
        for _ in range(paths):
            x = start
            while x < 1:
                x, steps = (
                    x + 4 * h * x * (1 - x * x) + np.sqrt(2 * heat * h) * rng.standard_normal(),
                    steps + 1,
                )
        return steps * h / paths

    sde = mc.Diffusion(lambda x: 4 * x * (1 - x * x), np.sqrt(2 * heat))
    return Race(
        batch,
        -1.0,
        partial(mc.expectation, sde, lambda x, t: t, -1.0, time=3000, until=lambda x: x >= 1),
    )


def barriers(low=90.0, high=110.0, vol=0.35, expiry=0.25):
    """A call that either barrier knocks out. The loop takes 32 exact steps, with the bridge."""

    @fast
    def batch(start, rng, paths=500_000):
        floor, ceiling, variance, total = np.log(low), np.log(high), vol * vol * expiry / 32, 0.0
        for _ in range(paths):
            x, alive = np.log(start), 1.0
            for _ in range(32):
                y = x - variance / 2 + np.sqrt(variance) * rng.standard_normal()
                if y <= floor or y >= ceiling:
                    alive = 0.0
                    break
                for wall in (floor, ceiling):
                    alive *= 1 - np.exp(-2 * (x - wall) * (y - wall) / variance)
                x = y
            total += alive * max(np.exp(x) - start, 0.0)
        return total / paths

    def out(x):
        return x <= low or x >= high

    def payoff(x):
        return 0.0 if out(x) else max(x - 100, 0.0)

    share = mc.Diffusion(lambda x: 0.0, lambda x: vol * x)
    return Race(batch, 100.0, partial(mc.expectation, share, payoff, 100.0, time=expiry, until=out))


RACES = {
    "Passage between wells": passage,
    "Double barrier": barriers,
    "5-d diffusion": ring,
    "Households": households,
    "Polymer of 10 beads": polymer,
    "Polymer of 20 beads": partial(polymer, 20),
    "Polymer of 5 beads": partial(polymer, 5, 1.0),
    "Lorenz-96, 40 sites": lorenz,
    "Lorenz-96, 12 sites": partial(lorenz, 12, 10.0),
    "Allen-Cahn, 64 sites": field,
    "Allen-Cahn, 16 sites": partial(field, 16, 0.5),
    "A field on 8 × 8 sites": sheet,
    "8 soft discs": colloids,
    "5 Brownian atoms": brownian,
    "7 cold atoms": partial(atoms, 7, 0.07),
    "7 atoms": atoms,
}


def row(name: str, seed: int) -> list[str]:
    """Job, The loop, Its seconds, Ours, Our time over the loop's"""
    race, rng, began = RACES[name](), np.random.default_rng(seed), time.process_time()
    means = [race.batch(race.state, rng) for _ in range(BATCHES + 1)][1:]
    theirs, error = time.process_time() - began, stats.sem(means)
    result = race.ours(tol=2 * error, rng=seed, workers=1, progress=False)
    ratio = (time.process_time() - began) / theirs - 1
    pairs = (np.mean(means), error), (result.value, result.standard_error)
    loop, ours = (plus_minus(*pair) for pair in pairs)
    return [name, loop, f"{theirs:.1f}", ours, f"{ratio:.2g}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=RACES, help="names, as in the table")
    parser.add_argument("--seed", type=int, default=0)
    options, header = parser.parse_args(), row.__doc__.split(", ")
    sde = mc.Diffusion(np.negative)  # these two fill the kernels' disk cache
    mc.estimate(sde, np.cos, 0.0, 1000)
    mc.expectation(sde, np.cos, 0.0, time=3.0, until=lambda x: x >= 1, tol=0.002)
    print(f"| {' | '.join(header)} |\n|---{'|--:' * (len(header) - 1)}|")
    for name in options.cases:
        print(f"| {' | '.join(row(name, options.seed))} |", flush=True)


if __name__ == "__main__":
    main()
