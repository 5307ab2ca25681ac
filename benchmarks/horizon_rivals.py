"""The mechanisms of long runs, in the place of those that `expectation` has of its own.

ablate_horizons.py puts in the features. Run alone, this compares the two sources of rare paths.
"""

import argparse
import time
from dataclasses import replace
from functools import partial
from math import prod
from types import SimpleNamespace

import numpy as np
from scipy import stats

import madcv_nb as mc
from madcv_nb._chains.transition import Block
from madcv_nb._compile.face import Graph, assemble
from madcv_nb._controls.martingale import Martingale
from madcv_nb._features.landscape import Landscape
from madcv_nb._features.polynomials import Variables
from madcv_nb._features.shapes import Bumps
from madcv_nb._features.sigmoids import Sigmoids
from madcv_nb._horizon import dynkin
from madcv_nb._horizon.far_paths import far_paths
from madcv_nb._horizon.paths import Group, Horizon, between, independent, walk
from madcv_nb._horizon.regressors import CLIPPED, PATHS_PER_TERM, Regressors, least_squares
from madcv_nb._horizon.sampler import first_look
from madcv_nb._run.problem import Problem
from madcv_nb._run.sample import training_run
from madcv_nb._run.walker import BurnIn
from madcv_nb._tails.excursions import split_excursions


def landscape_of(states, target=None):
    """Its one ridge is the best linear guess at the target. With none, each axis is a ridge."""
    variables = Variables.measure("", [{"start": states}])
    points, axes = (states[:, variables.columns] - variables.centre) / variables.scale, []
    if len(variables) and target is not None:
        index = least_squares(points.T, target - target.mean())[0]
        axes = [tuple(enumerate((index / ((points @ index).std() + 1e-300)).tolist()))]
    axes = axes or [((i, 1.0),) for i in range(len(variables))]
    directions, reads = dict.fromkeys(axes, ()), range(len(variables))
    return Landscape(variables, points, points, directions=directions, reads=reads, normal=True)


class FamilyRegression:
    """Algorithm 22.1 on a family of long runs, with as many terms and the same clipping."""

    def __init__(self, family, horizon, paths, rng):
        self.horizon, self.terms, record = horizon, Regressors(horizon, paths), []
        walk([group := Group(horizon, np.ones(paths), record.append)], independent(horizon, rng))
        target, self.programs, self.ranges = group.finish(), {}, {}
        for step in reversed(range(horizon.steps)):
            [stretch] = between(record, step, step + 1)
            self.ranges[step] = np.quantile(stretch.start[:, 0], [CLIPPED, 1 - CLIPPED], axis=1)
            block, left = self._block(stretch, 0), target[:, stretch.paths]
            features = family(landscape_of(block["start"], left))
            operators = [Martingale(features, horizon.transition.offers, k) for k in (2, None)]
            sizes = [(each, degree) for each in operators for degree in range(8, 0, -1)]
            fits = (size for size in sizes if size[0].count(size[1]) <= self.terms.size)
            operator, degree = next(fits, sizes[-1])
            terms, graph = operator.terms(degree), Graph()
            values = assemble([operator.instrument(graph, term) for term in terms])(block)
            weights = least_squares(np.vstack([values, np.ones(block.size)]), left)[0]
            kept = {t: float(w) for t, w in zip(terms, weights, strict=False) if t[1]}
            self.programs[step] = assemble([operator.control(Graph(), kept)])
            target[:, stretch.paths] -= self.programs[step](block)

    def _block(self, stretch, t):
        start = stretch.start[:, t].T.clip(*self.ranges[stretch.first + t])
        return Block({"start": start, "noise": stretch.noise[:, t].T}, self.horizon.recipes)

    def add(self, totals, stretch):
        for t in range(stretch.noise.shape[1]):
            gain = self.programs[stretch.first + t](self._block(stretch, t))
            totals[:, stretch.paths] += gain * (t < stretch.lengths)


class FamilyOnJumps:
    """The terms of sigmoids or bumps, for Dynkin's martingale."""

    def __init__(self, family, jumps, states, paths):
        self.changes, self.free = jumps.changes.tolist(), dynkin._free(jumps.changes)
        landscape = landscape_of(states[:, self.free])
        features = (family if len(landscape.variables) > 1 else Sigmoids)(landscape)
        fits = [k for k in range(1, 4) if features.count(k) <= paths / PATHS_PER_TERM]
        self.variables, self.degree = landscape.variables, max([1, *fits])
        self.terms = features.terms(self.degree)

    def __len__(self):
        return len(self.terms)

    def values(self, x):
        each = zip(self.variables.columns, self.variables.centre, self.variables.scale, strict=True)
        u = [(x[self.free[i]] - centre) * (1 / scale) for i, centre, scale in each]

        def atom(knot):
            z = (u[knot.direction[0][0]] - knot.centre) * (1 / knot.width)
            logistic = 1 / (1 + np.exp(-1.7 * z))  # close to the normal's, and quicker
            return np.exp(-z * z / 2) if knot.power else logistic

        return [prod([*map(atom, knots), *(u[i] for i in powers)]) for knots, powers in self.terms]

    def increments(self, x, surprises):
        here, totals = self.values(x), [0.0] * len(self)
        for change, surprise in zip(self.changes, surprises, strict=True):
            there = self.values([a + b if b else a for a, b in zip(x, change, strict=False)])
            totals = [s + (b - a) * surprise for s, a, b in zip(totals, here, there, strict=True)]
        return totals


def on_jumps(family):
    return lambda jumps, states: partial(FamilyOnJumps, family, jumps, states)


SIGMOIDS_ON_STEPS = partial(FamilyRegression, Sigmoids)
SIGMOIDS_ON_JUMPS, BUMPS_ON_JUMPS = on_jumps(Sigmoids), on_jumps(Bumps)


def stepped(update, laws, x0, steps, event, chance):
    """A rare event after some steps, and a chain that counts them and then starts again."""

    def renewed(state, noise):
        going = np.append(update(state[:-1], noise), state[-1] + 1)
        return np.where(state[-1] >= steps, np.append(x0, 0.0), going)

    def sampler(rng):
        return first_look([Horizon(mc.Chain(update, laws), event, x0, steps, None)], rng)[0]

    return SimpleNamespace(**locals(), end=steps)


def counted(births, time, event, chance, x0=np.zeros(1)):  # noqa: B008
    """The same for a count that dies at the rate 1, with its time as a coordinate."""

    def renewed(state, u):
        x, t = state
        later = t - np.log(u[0]) / (births + x)
        y = x + (later < time) * np.where(u[1] * (births + x) < births, 1.0, -1.0)
        return np.where(t >= time, np.zeros(2), np.array([y, np.minimum(later, time)]))

    def sampler(rng):
        count = mc.Jumps([1, -1], lambda x: [births, x[0]])
        return dynkin.jump_sampler(Horizon(count, event, x0, 1, None, time), rng)

    return SimpleNamespace(**locals(), laws=[stats.uniform()] * 2, end=time)


def events():
    one, normal, far = np.zeros(1), [stats.norm()], stats.norm.sf(4.5)
    crash, settled = [stats.norm(), stats.bernoulli(1e-6)], 4.5 / 0.19**0.5
    return {
        "A walk ends 4.5 deviations out": stepped(
            np.add, normal, one, 16, lambda x: x[0] > 18, far
        ),
        "So does a sum of ten walks": stepped(
            np.add, normal * 10, np.zeros(10), 16, lambda x: x.sum() > 18 * 10**0.5, far
        ),
        "So does the AR chain, after 200 steps": stepped(
            lambda x, z: 0.9 * x + z, normal, one, 200, lambda x: x[0] > settled, far
        ),
        "One of 16 steps crashes": stepped(
            lambda x, z: x + z[0] - 100 * z[1], crash, one, 16, lambda x: x[0] < -50, 16e-6
        ),
        "A count with mean 10 ends above 25": counted(
            10.0, 20.0, lambda x: x[0] > 25, stats.poisson(10).sf(25)
        ),
    }


def by_far_paths(case, rng):
    far = far_paths(case.sampler(rng), rng)
    return far.values[0, 0] @ far.chances[0]


def by_excursions(case, rng):
    """With the effort that a run of a hundred million steps would get."""

    def f(state):
        return (state[-1] >= case.end) * np.array([case.event(state[:-1]), 1.0])

    problem = Problem(mc.Chain(case.renewed, case.laws), f, np.append(case.x0, 0.0))
    sample = training_run(problem, rng, BurnIn(100, True), 50_000)
    cycle = 1 / sample.mean()[1]  # after which all is forgotten, though the clock never mixes
    sample = replace(sample, mixing=replace(sample.mixing, slowest=cycle))
    unseen = split_excursions(problem, sample, 1e8, rng).plain[0]
    return unseen.sums @ unseen.rates * cycle


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds = parser.parse_args().seeds
    print("| Event | Far paths: within tenfold | Seconds | Excursions: within tenfold | Seconds |")
    for name, case in events().items():
        print(f"| {name} |", end="")
        for source in (by_far_paths, by_excursions):
            source(case, np.random.default_rng(seeds))  # compiles
            began = time.process_time()
            found = np.array([source(case, np.random.default_rng(s)) for s in range(seeds)])
            near = (case.chance / 10 < found) & (found < 10 * case.chance)
            print(f" {near.sum()} | {(time.process_time() - began) / seeds:.2f} |", end="")
        print(flush=True)


if __name__ == "__main__":
    main()
