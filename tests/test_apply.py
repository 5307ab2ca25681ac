"""Functions of means, and their error bars."""

import math
import pickle
import warnings

import numpy as np
import pytest

import madcv_nb as mc

pytestmark = pytest.mark.filterwarnings("error")

AR = mc.Diffusion(lambda x: 1 - x, step=0.1)
VARIANCE = 1 / 1.9  # of its stationary law, whose mean is 1


def moments(x):
    return [x, x * x]


def variance(m):
    return m[1] - m[0] ** 2


@pytest.fixture(scope="module")
def result():
    return mc.estimate(AR, lambda x: [np.cos(x), np.sin(x)], 1.0, 5000, degree=2, rng=0)


@pytest.mark.slow
def test_intervals_cover():
    """A variance, a ratio and a correlation, from 400 runs; 4 standard errors is 4.4%."""
    truth = [VARIANCE, 1 / (1 + VARIANCE), (2 / (2 + VARIANCE)) ** 0.5]

    def g(m):
        covariance, spread = m[2] - m[0] * m[1], m[3] - m[1] ** 2
        return [variance(m), m[0] / m[1], covariance / np.sqrt(variance(m) * spread)]

    cv = mc.fit(AR, lambda x: [x, x * x, x * x * x, (x * x) ** 2], 1.0, method="plain", rng=0)
    runs = [cv.estimate(1.0, 5000, rng=seed, workers=1).apply(g) for seed in range(400)]
    low, high = np.transpose([run.confidence_interval() for run in runs], (1, 0, 2))
    assert np.abs(((low < truth) & (truth < high)).mean(axis=0) - 0.95).max() < 0.044


def test_a_linear_function_keeps_everything(result):
    doubled = result.apply(lambda m: -2 * m)
    for ours, theirs in ((doubled, result), (doubled.plain, result.plain)):
        np.testing.assert_allclose(ours.chain_values, -2 * theirs.chain_values, 1e-6)
        np.testing.assert_allclose(
            ours.confidence_interval().low, -2 * theirs.confidence_interval().high, 1e-6
        )
        np.testing.assert_allclose(ours.standard_error, 2 * theirs.standard_error, 1e-6)
    np.testing.assert_allclose(doubled.step_bias, -2 * result.step_bias)


def test_it_pickles_and_applies_again(result):
    once = result.apply(lambda m: np.exp(m[0] / m[1]))
    twice = pickle.loads(pickle.dumps(result.apply(lambda m: m[0] / m[1]))).apply(math.exp)
    assert twice.value == once.value and repr(twice).splitlines()[1].startswith("g ")
    assert twice.standard_error == pytest.approx(once.standard_error, rel=0.01)


def test_an_exact_fit_keeps_its_rounding_and_step_bias():
    found = mc.estimate(AR, moments, 1.0, 5000, rng=0).apply(variance)
    assert abs(found.value - VARIANCE) < 4 * found.standard_error < 1e-10
    assert found.step_bias == pytest.approx(VARIANCE - 0.5)


def test_the_bias_of_a_chosen_step_stays():
    own = mc.estimate(mc.Diffusion(lambda x: -x), lambda x: x * x, 0.0, method="plain", rng=0)
    same = own.apply(lambda m: m)
    assert "noise, bias" in repr(same)
    np.testing.assert_allclose(same.confidence_interval(), own.confidence_interval(), 1e-7)


def test_other_estimators():
    draws = np.random.default_rng(0).normal(size=(4, 500, 1))
    states = mc.simulate(AR, 1.0, 5000, rng=0).states[:, 0]
    for found, truth in [
        (mc.stein(np.dstack([draws, draws**2]), draws, -draws), 1.0),
        (mc.estimate_path(AR, moments, states), VARIANCE),
        (mc.expectation(AR, moments, 1.0, 3, paths=1000, rng=0), VARIANCE * (1 - 0.9**6)),
        (mc.extrapolate(AR, moments, 1.0, 2000, rng=0), 2 / 1.95 - VARIANCE),
    ]:
        for average in (ours := found.apply(variance), ours.plain):
            assert abs(average.value - truth) < 4 * average.standard_error < 1


def test_a_flat_function_warns(result):
    with pytest.warns(mc.ReliabilityWarning, match="far from linear"):
        flat = result.apply(lambda m: (m[0] - result.value[0]) ** 2)
    assert flat.standard_error > result.standard_error[0] ** 2


def test_an_unseen_event_spoils_only_what_reads_it():
    with pytest.warns(mc.ReliabilityWarning, match="never changed"):
        unseen = mc.estimate(AR, lambda x: [x, x > 9], 1.0, 5000, method="plain", rng=0)
    found = unseen.apply(lambda m: [m[0], m[1] ** 2])
    assert np.isfinite(found.standard_error).tolist() == [True, False]
    assert found.warnings == unseen.warnings


@pytest.mark.parametrize("g", [lambda m: np.log(-m), lambda m: None, lambda m: [], 3])
def test_a_bad_function_is_named(result, g):
    with pytest.raises((ValueError, TypeError), match="g must be"):
        result.apply(g)


@pytest.mark.parametrize("method", ["plain", "poisson"])
def test_a_variance_does_not_depend_on_the_zero_of_energy(method):
    def capacity(zero):
        sde = mc.Diffusion(
            lambda x: -x * abs(x), 2**0.5
        )  # no fit is exact, so the bars are no rounding
        moments = mc.estimate(
            sde, lambda x: (abs(x) ** 3 / 3 - zero) ** np.array([1, 2]), 0.0, method=method, rng=0
        )
        return moments.apply(lambda m: m[1] - m[0] ** 2)

    near, far = capacity(0.0), capacity(100.0)
    assert abs(far.value - 1 / 3) < 4 * far.standard_error < 8 * near.standard_error


def test_a_profile_has_one_warning_for_each_cause_and_finite_gains():
    edges, wells = np.linspace(-2.4, 2.4, 33), mc.Diffusion(lambda x: 4 * (x - x**3), step=0.01)
    with warnings.catch_warnings(action="ignore", category=mc.ReliabilityWarning):
        bins = mc.estimate(wells, lambda x: (edges[:-1] <= x) & (x < edges[1:]), 1.0, 20_000, rng=0)
        seen = bins.value > 0
        profile = bins.apply(lambda p: -np.log(p[seen]))
    causes = [warning.split(": ")[1][:20] for warning in bins.warnings]
    assert 1 < len(causes) == len(set(causes)) and np.isfinite(profile.variance_reduction).all()
