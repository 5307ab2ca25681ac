"""The long runs' mechanisms, made to stand in for those of recorded draws in ablate_draws.py."""

import numpy as np

from madcv_nb._chains.transition import Block, Offers, Score
from madcv_nb._controls.generator import Stein
from madcv_nb._draws.jackknife import jackknifed_fit
from madcv_nb._draws.own_terms import OwnTerms, Space
from madcv_nb._draws.shared_terms import design_of
from madcv_nb._features.landscape import Break, Landscape
from madcv_nb._features.polynomials import Variables
from madcv_nb._features.shapes import Bumps
from madcv_nb._features.sigmoids import Sigmoids
from madcv_nb._fit.solve import Basis, Moments
from madcv_nb._run.sample import FOLDS, Sample, pieces


class Columns:
    """An operator whose terms are the columns of a block."""

    def control(self, graph, weights):
        return graph.column("start", *weights)

    def instrument(self, graph, term):
        return graph.column("start", term)


def by_moments(design, targets):
    """`cross_weights`, with the sums from a long run's pass over its sample."""
    x, f = np.ascontiguousarray(design.T), np.ascontiguousarray(targets.T)
    blocks = [Block({"start": x[a:b], "f_start": f[a:b]}, {}, a) for a, b in pieces(len(x))]
    sample = Sample(len(x), len(targets), blocks.__iter__)
    moments = Moments(Basis(Columns(), range(len(design))), sample, 1)
    return np.array([moments.solution(0.0, fold).T for fold in range(FOLDS)])


def _stein(family, u, directions):
    d = u.shape[1]
    known = {"directions": directions, "reads": range(d), "differentiated": True}
    features = family(Landscape(Variables.unit(d), u, 0 * u, **known))
    return Stein(features, Offers(score=Score(np.ones(d))))


def local_fits(draws, scores, run, stretches):
    """Sigmoids along each axis, and bumps, in place of the fields and the kernels."""
    u, d = run["start"], draws.shape[1]
    operators = [_stein(Sigmoids, u, {((i, 1.0),): [] for i in range(d)})]
    operators += [_stein(Bumps, u, {})] if d in (2, 3) else []
    for operator in operators:
        yield from filter(
            None,
            (
                jackknifed_fit(design_of(operator, operator.terms(k)), run, stretches, degree=k)
                for k in (1, 2, 3)
            ),
        )


def by_ramps(own, f, jump):
    """The sigmoids' own pieces at a jump, which are powers of a ramp, in place of the kink."""
    centre, scale, u = own.stand[:3]
    t = np.maximum(u - (jump - centre) / scale, 0)
    psi, rates = [1, u, u * u, t, t * t, t**3], [0, 1, 2 * u, t > 0, 2 * t, 3 * t * t]
    return own.corrected(f, own._terms(psi, rates))


class _Ridge(OwnTerms):
    """The whole family of sigmoids, along the linear combination that is nearest to a quantity."""

    @property
    def guess(self):
        return self.fields.run["start"] @ np.linalg.lstsq(self.fields.run["start"], self.y)[0]

    def kinked(self, f, jump):
        u = self.fields.run["start"]
        direction = tuple(enumerate(np.linalg.lstsq(u, self.y)[0].tolist()))
        operator = _stein(Sigmoids, u, {direction: [Break(float(jump), 0)]})
        return self.corrected(f, design_of(operator, operator.terms(2))(self.fields.run)[1:])


def by_sigmoids(space, y, usual=Space.own_terms):
    """That family, in place of the stand-in and the field of each quantity outside the block."""
    for own in usual(space, y):
        yield own if own.normal else _Ridge(**vars(own))
