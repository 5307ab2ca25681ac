"""A chain, a family of features and an operator, each written outside the package, all run."""

import numpy as np
import pytest

import madcv_nb as mc
from madcv_nb._chains.base import MarkovChain
from madcv_nb._chains.transition import NormalStep, Offers, Transition
from madcv_nb._controls.operator import Operator
from madcv_nb._features.family import Features
from madcv_nb._features.laws import NORMAL
from madcv_nb._fit import catalogue


class Noisy(MarkovChain):
    """mean(x) + Z."""

    def __init__(self, mean):
        self._define((), mean=mean)

    def _transition(self, x0):
        return NoisyTransition(self, x0)


class NoisyTransition(Transition):
    def __init__(self, chain, x0):
        super().__init__(chain, x0)
        self.mean, self.widths = self.compile("mean", self.like_state), {"mean": self.d}
        self.offers = Offers([NORMAL] * self.d, NormalStep(np.ones(()), varying=False, step=1.0))

    def run(self, compiled, callbacks, block, linked):
        for t in range(block.size):
            block["mean"][t] = self.mean.map(block["start"][t : t + 1])
            block["end"][t] = block["mean"][t] + block["noise"][t]
        return block.size


class Radius(Features):
    """The single feature |x|², whose term is a word."""

    has_normal_mean = True

    def terms(self, degree):
        return ["radius"] if degree else []

    def degree(self, term):
        return 1

    def value(self, graph, weights, where="start"):
        columns = [graph.column(where, i) for i in self.variables.columns]
        return sum((x * x for x in columns), 0.0) * weights.get("radius", 0.0)

    def normal_mean(self, graph, weights, covariance):
        spread = sum(covariance(i, i) * s**2 for i, s in enumerate(self.variables.scale))
        return self.value(graph, weights, "mean") + spread * weights["radius"]


class Expected(Operator):
    """G - PG for unit noise, by a route that the package does not know."""

    name = "expected"

    @classmethod
    def serves(cls, features, offers, order):
        return offers.normal_step is not None and features.has_normal_mean

    def control(self, graph, weights):
        scale = self.features.variables.scale
        ahead = self.features.normal_mean(graph, weights, lambda i, j: (i == j) / scale[i] ** 2)
        return self.features.value(graph, weights) - ahead


CHAIN, TRUTH = Noisy(lambda x: x / 2), 3 / (1 - 1 / 4)


def run(**options):
    return mc.estimate(CHAIN, lambda x: x @ x, np.zeros(3), 1000, training=2000, rng=0, **options)


def test_a_new_chain_gets_every_method():
    assert run().value == pytest.approx(TRUTH, rel=1e-10)
    paper = run(method="regression")
    assert abs(paper.value - TRUTH) < 4 * paper.standard_error and paper.variance_reduction > 10
    horizon = mc.expectation(CHAIN, lambda x: x @ x, np.zeros(3), 2, paths=1000, rng=0)
    assert abs(horizon.value - 3.75) < 4 * horizon.standard_error


def test_a_new_family_is_chosen_where_it_is_best(monkeypatch):
    monkeypatch.setattr(catalogue, "FAMILIES", [*catalogue.FAMILIES, Radius])
    result = run()
    assert result.choices["basis_size"] == 1 and result.value == pytest.approx(TRUTH, rel=1e-10)


def test_a_new_family_serves_the_martingale_too(monkeypatch):
    monkeypatch.setattr(catalogue, "FAMILIES", [Radius])
    monkeypatch.setattr(Radius, "has_normal_mean", False)
    result = run()
    assert result.choices["terms"] == "martingale" and result.variance_reduction > 1.2
    assert abs(result.value - TRUTH) < 4 * result.standard_error


def test_a_new_operator_is_used(monkeypatch):
    monkeypatch.setattr(catalogue, "OPERATORS", [Expected])
    result = run()
    assert result.choices["terms"] == "expected" and result.value == pytest.approx(TRUTH, rel=1e-10)
