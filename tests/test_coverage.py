"""A quick subset of benchmarks/coverage.py: intervals cover or warn, and nothing loses."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import madcv_nb as mc
from benchmarks.cases.hard import repeat, zoo

pytestmark = pytest.mark.slow

ZOO, AR = zoo(), mc.Diffusion(lambda x: -x, step=0.1)
RUNS = 40  # for each case; a fit takes a tenth of a second
# The misses that a true 95% interval shows in all but one test in 10,000.
MOST = stats.binom.ppf(1 - 1e-4, RUNS, 0.05) / RUNS


def test_the_default_covers():
    """Each case alone, and then all together, which is sharper. Half the runs have one chain."""
    names = ["indicator", "cos 2x", "exp x", "CIR near zero, exact", "queue"]

    def run(problem, seed):
        chains = 4 if seed % 2 else 1
        return mc.estimate(*problem, 20_000 // chains, chains=chains, workers=1, rng=seed)

    records = [repeat(partial(run, ZOO[name][:3]), ZOO[name].truth, range(RUNS)) for name in names]
    for record in records:
        assert 1 - record.covered <= MOST and record.warned <= MOST and record.gain > 1 / 1.2
    misses = sum(round(RUNS * (1 - record.covered)) for record in records)
    assert misses <= stats.binom.ppf(1 - 1e-4, RUNS * len(names), 0.05)
    assert np.mean([record.warned for record in records]) <= 0.05


@pytest.mark.parametrize("name", ["heavy tails", "heavy tails, bounded f", "cos 20x"])
def test_where_polynomials_are_dangerous(name):
    *problem, truth = ZOO[name]
    record = repeat(lambda seed: mc.estimate(*problem, 10_000, rng=seed), truth, range(RUNS))
    assert record.misled <= MOST and record.gain > 1 / 1.2
    least = stats.binom.ppf(1e-4, RUNS, 0.85) / RUNS  # splitting shows the power law this often
    assert record.warned >= least if name == "heavy tails" else record.warned <= 0.05


@pytest.mark.parametrize(
    ("chain", "f", "x0", "options", "words"),
    [
        (AR, np.cos, 0.0, {"degree": 8, "method": "regression"}, "lower degree"),
        (AR, np.tanh, 1e30, {"burn_in": 0, "method": "plain"}, "unreliable"),
        (mc.RWM(lambda x: -2 * np.log1p(x * x / 3), scale=2.0), abs, 0.0, {}, "power-law"),
        (AR, lambda x: 100.0 if 5 < x < 6 else 2.0, 0.0, {}, "never"),
    ],
)
def test_a_doubtful_error_bar_is_flagged(chain, f, x0, options, words):
    with pytest.warns(mc.ReliabilityWarning, match=words):
        assert mc.estimate(chain, f, x0, 5000, rng=0, **options).warnings


def test_a_degree_too_high_for_the_run_gets_a_wider_interval():
    run = partial(mc.estimate, AR, lambda x: np.cos(2 * x), 0.0, 5000, degree=8)
    assert repeat(lambda seed: run(rng=seed), np.exp(-2 / 1.9), range(RUNS)).covered >= 1 - MOST


def test_a_recorded_path_is_held_to_the_same_rules():
    heavy = ZOO["heavy tails"].chain
    states = mc.simulate(heavy, 0.0, 50_000, rng=0).states[:, 0]
    with pytest.warns(mc.ReliabilityWarning, match="power-law"):
        choices = mc.estimate_path(heavy, abs, states).choices
    assert choices["features"] == "sigmoids" or choices["degree"] <= 2  # no high powers


@pytest.mark.parametrize("offset", [0.0, 1e9])
def test_an_exact_fit_claims_no_less_than_rounding(offset):
    for seed in range(10):
        result = mc.estimate(AR, lambda x: offset + x * x, 0.0, 5000, rng=seed)
        low, high = result.confidence_interval()
        assert low <= offset + 1 / 1.9 <= high
        assert result.standard_error >= np.spacing(result.value)


def test_a_very_slow_coordinate_does_not_leak_into_the_estimate():
    chain = mc.Diffusion(lambda x: -x * np.array([1e-4, 1]), step=0.1)
    run = partial(mc.estimate, chain, lambda x: np.cos(x[1]), [0, 0], 5000)
    record = repeat(lambda seed: run(rng=seed), np.exp(-1 / 3.8), range(RUNS))
    assert record.misled <= MOST and record.gain > 10


def test_a_fit_that_is_exact_only_where_the_run_went():
    """The error bar depends on how far splitting got, so we take the median of several."""
    edge, deviation, errors = 5.0, 1.9**-0.5, []
    truth = deviation * (stats.norm.pdf(edge) - edge * stats.norm.sf(edge))
    for seed in range(7):
        result = mc.estimate(AR, lambda x: max(x, -edge * deviation), 0.0, 10_000, rng=seed)
        assert abs(result.value - truth) < 4 * result.standard_error
        errors.append(result.standard_error)
    assert np.median(errors) < truth

    laws = [stats.norm(), stats.bernoulli(1e-6)]
    jumpy = mc.Chain(lambda x, xi: 0.9 * x + xi[0] + 20 * xi[1], laws)
    result = mc.estimate(jumpy, lambda x: x, 0.0, 10_000, rng=0)
    assert abs(result.value - 200e-6) < 4 * result.standard_error


def test_identical_chains_count_as_one():
    logistic = mc.Chain(lambda x, _: 3.9 * x * (1 - x), stats.norm())
    run = partial(mc.estimate, logistic, lambda x: x, 0.3, 5000, method="plain", rng=0)
    many = run(chains=16)
    assert many.standard_error == pytest.approx(run(chains=1).standard_error)
    assert "identical" in repr(many)


def test_a_periodic_density_has_no_power_law():
    chain = mc.RWM(lambda x: 2 * np.cos(x), scale=1.0)
    assert not any(mc.estimate(chain, np.cos, 0.0, 10_000, rng=s).warnings for s in range(10))
