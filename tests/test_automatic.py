"""With no tuning: a large gain where there is one, and never a loss."""

import numpy as np
import pytest

import madcv_nb as mc
from madcv_nb import models

pytestmark = pytest.mark.slow

AR = mc.Diffusion(lambda x: -x, step=0.1)


@pytest.mark.parametrize(
    ("model", "function", "training", "target"),
    [
        (models.ring, "sum", None, 5000),
        (models.ring, "squares", None, 5000),
        (models.lotka_volterra, "first", None, 5000),
        (models.lotka_volterra_4d, "first", None, 100),
        (models.gaussian_rwm, "squares", 100_000, 12),
    ],
)
def test_the_papers_models(model, function, training, target):
    """A VRF across 100 chains is uncertain by 20%, so it must clear the target by four errors."""
    chain, x0, functions = model()
    fitted = mc.fit(chain, functions[function], x0, training, rng=0)
    result = fitted.estimate(x0, 5000, chains=100, rng=0)
    gain = result.plain.chain_values.var() / result.chain_values.var()
    assert gain >= target * np.exp(4 * 0.2)
    assert abs(result.value - result.plain.value) < 4 * result.plain.standard_error


def test_the_ring_in_a_hundred_dimensions():
    chain, x0, functions = models.ring(100)
    result = mc.estimate(chain, functions["squares"], x0, rng=0)
    assert result.variance_reduction >= 100 and result.choices["basis_size"] < 1500
    assert abs(result.value - result.plain.value) < 4 * result.plain.standard_error


def test_each_component_gets_what_helps_it():
    result = mc.estimate(AR, lambda x: np.array([x * x, np.cos(20 * x), np.cos(x)]), 0.0, rng=0)
    assert result.value[0] == pytest.approx(1 / 1.9, rel=1e-12)
    assert result.value[1] == result.plain.value[1] and "f[1]" in repr(result)
    assert abs(result.value[2] - np.exp(-0.5 / 1.9)) < 4 * result.standard_error[2] < 1e-3


def test_an_exact_fit_needs_no_long_run():
    result = mc.estimate(AR, lambda x: x**4, 0.0, 2000, rng=0)
    assert result.value == pytest.approx(3 / 1.9**2, rel=1e-11) and not result.warnings


def test_one_fit_serves_a_short_run_and_a_long_one():
    cv = mc.fit(AR, np.exp, 0.0, rng=0)
    for n in (1000, 100_000):
        result = cv.estimate(0.0, n, rng=0)
        assert abs(result.value - np.exp(0.5 / 1.9)) < 4 * result.standard_error
        assert result.variance_reduction > 1000 and not result.warnings


def test_a_new_start_gets_a_new_burn_in():
    result = mc.fit(AR, np.tanh, 0.0, rng=0).estimate(1e30, 5000, rng=0)
    assert result.choices["burn_in"] > np.log(1e30) / -np.log(0.9)
    assert abs(result.value) < 4 * result.standard_error


def test_a_sampler_that_sticks_at_its_start_is_waited_for():
    # From 0, a proposal is accepted about once in 200 steps; in the bulk, far more often.
    def log_density(x):
        return 6.0 if x == 0 else -x * x / 2

    cv = mc.fit(mc.RWM(log_density, scale=2.0), abs, 0.0, method="plain", rng=0)
    result = cv.estimate(0.0, 500, chains=400, rng=0)
    assert abs(result.value - np.sqrt(2 / np.pi)) < 4 * result.standard_error < 0.02


def test_too_many_weights_are_refused():
    with pytest.raises(ValueError, match="the limit is 100,000"):
        mc.fit(AR, lambda x: x, np.zeros(400), degree=1)


@pytest.mark.parametrize("degree", [None, 2])
@pytest.mark.parametrize(
    ("drift", "diffusion"),
    [(lambda x: [0, -x[1]], 1), (lambda x: [1, -x[1]], [0, 1]), (lambda x: [x[1], -x[1]], [0, 1])],
    ids=["Brownian", "clock", "position"],
)
def test_a_coordinate_with_no_stationary_law_is_left_out(drift, diffusion, degree):
    chain = mc.Diffusion(drift, diffusion, step=0.1)
    result = mc.estimate(chain, lambda x: x[1] ** 2, [0, 0], 10_000, degree=degree, rng=0)
    assert result.value == pytest.approx(1 / 1.9, rel=1e-11) and "did not settle" in repr(result)


def test_so_is_a_direction_with_none():
    pair = mc.Diffusion(lambda x: (x[::-1] - x) / 2, step=0.1)
    for seed in range(5):
        result = mc.estimate(pair, lambda x: (x[0] - x[1]) ** 2, [0, 0], 10_000, rng=seed)
        assert abs(result.value - 2 / 1.9) < 4 * result.standard_error


def test_a_wandering_coordinate_does_not_hide_how_slow_the_others_are():
    chain = mc.Diffusion(lambda x: [1, -x[1]], [0, 1], step=0.1)
    for seed in range(5):  # the AR chain's time is 19, so degree 6 would need 7 million steps
        assert mc.estimate(chain, lambda x: np.cos(x[1]), [0, 0], rng=seed).choices["degree"] < 6
