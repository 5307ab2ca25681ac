"""`expectation` to a tolerance, to a time and until paths stop, against exact values."""

import math
import multiprocessing
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from scipy import special, stats

import madcv_nb as mc
from madcv_nb._compile import evaluator
from madcv_nb._horizon import paths, race, replicates, sobol, time_steps
from madcv_nb._horizon.regressors import BackwardRegression
from madcv_nb.reference import backward_regression

pytestmark = pytest.mark.filterwarnings("error::madcv_nb.ReliabilityWarning")

AR = mc.Diffusion(np.negative, step=0.1)
OU = mc.Diffusion(np.negative)
BROWNIAN = mc.Diffusion(lambda x: 0.0)
SHARE = mc.Diffusion(lambda x: 0.05 * x, lambda x: 0.2 * x)
COINS = mc.Chain(lambda x, heads: x + 2 * heads - 1, stats.bernoulli(0.5))
BLACK_SCHOLES = 100 * stats.norm.cdf(0.35) - 100 * np.exp(-0.05) * stats.norm.cdf(0.15)


def ar_deviation(steps):
    return np.sqrt((1 - 0.81**steps) / 1.9)


def call(x):
    return np.exp(-0.05) * max(x - 100.0, 0.0)


def elapsed(x, t):
    return t


def outside(x):
    return abs(x) >= 1


def meets(result, truth, tol):
    """Whether the interval is within the tolerance, and the value within 4.5 errors of truth."""
    narrow = result.confidence_interval().high - result.value <= np.multiply(tol, 1 + 1e-9)
    return np.all(narrow & (abs(result.value - truth) <= 4.5 * result.standard_error + 1e-12))


def covered(results, truth):
    low, high = np.transpose([result.confidence_interval() for result in results])
    return np.mean((low <= truth) & (truth <= high))


def test_the_quantiles_are_accurate_far_into_both_tails():
    levels = np.geomspace(2.0**-52, 0.499, 500)
    whole = (levels * 2.0**52).astype(np.int64) << 12
    keys, out = np.append(whole, ~whole)[:, None], np.empty((1000, 1))
    sobol._normals(keys, 0, np.empty(1, np.int64), sobol._cubics(), np.arange(1000), 0, out)
    exact = special.ndtri(((whole >> 12) + 0.5) * 2.0**-52)
    np.testing.assert_allclose(out[:, 0], np.append(exact, -exact), rtol=0, atol=1e-11)


def test_a_scrambling_keeps_one_point_in_each_box():
    keys = sobol.scrambled(sobol.direction_numbers(6, 12), np.random.default_rng(0))
    out = np.empty((6, 256))
    for first in (0, 128):
        sobol._normals(
            keys, first, np.empty(128, np.int64), sobol._cubics(), np.arange(6), first, out
        )
    levels = special.ndtr(out)
    assert (np.sort((256 * levels).astype(int)) == np.arange(256)).all()
    assert (np.histogram2d(*levels[:2], 16, [(0, 1)] * 2)[0] == 1).all()


def test_the_fit_is_the_books_backward_regression():
    """On the same paths, with the same terms."""
    horizon, record = paths.Horizon(AR, abs, np.array(0.3), 5, None), []
    ours, rng = BackwardRegression(horizon, 500, np.random.default_rng(0)), np.random.default_rng(0)
    group = paths.Group(horizon, 1 - rng.random(500), record.append)
    paths.walk([group], paths.independent(horizon, rng))
    steps, none = [paths.between(record, i, i + 1)[0] for i in range(5)], np.empty((0, 0, 0))
    terms = [ours.terms.sums(horizon, s, np.array([s.first]), ours.frames, none) for s in steps]
    books = backward_regression(group.finish()[0], np.array(terms), ours.terms.still)
    gains = (np.einsum("lj,ljp->p", weights, terms) for weights in (ours.weights[:, 0], books))
    assert np.allclose(*gains, rtol=0, atol=1e-6)


TO_A_TOLERANCE = {
    "one step": (AR, np.exp, 0.0, 1, np.exp(0.05), 1e-5),
    "a kink": (AR, abs, 0.0, 13, np.sqrt(2 / np.pi) * ar_deviation(13), 1e-5),
    "a jump": (AR, lambda x: x > 1, 0.0, 13, stats.norm.sf(1 / ar_deviation(13)), 1e-4),
    "more noise than Sobol has dimensions": (AR, np.cos, 3.0, 1200, np.exp(-1 / 3.8), 3e-3),
    "a matrix": (AR, lambda x: (x * x).sum(), np.zeros((2, 2)), 5, 4 * ar_deviation(5) ** 2, 1e-3),
    "the time": (AR, lambda x, t: x * t, 1.0, 10, 0.9**10, 1e-4),
    "a schedule": (
        mc.Diffusion(lambda x: 0.0, step=lambda k: 1 / k),
        np.square,
        0.0,
        4,
        25 / 12,
        1e-3,
    ),
    "a shifted normal": (
        mc.Chain(lambda x, z: x * np.exp(z), stats.norm(0.01, 0.1)),
        np.positive,
        1.0,
        6,
        np.exp(6 * 0.015),
        1e-5,
    ),
    "normal and other noise": (
        mc.Chain(lambda x, xi: x + xi[0] * xi[1], [stats.poisson(2), stats.norm(1, 2)]),
        np.positive,
        0.0,
        3,
        6.0,
        0.02,
    ),
    "no normal noise": (COINS, np.square, 0.0, 9, 9.0, 1e-3),
    "Metropolis": (mc.RWM(lambda x: -x * x / 2, scale=1.0), np.sin, 0.0, 4, 0.0, 3e-3),
}


@pytest.mark.parametrize(
    ("chain", "f", "x0", "steps", "truth", "tol"), TO_A_TOLERANCE.values(), ids=TO_A_TOLERANCE
)
def test_a_tolerance_is_met(chain, f, x0, steps, truth, tol):
    result = mc.expectation(chain, f, x0, steps, tol=tol, rng=0)
    assert meets(result, truth, tol) and meets(result.plain, truth, np.inf)
    assert np.isclose(result.chain_values.mean(), result.value)


def test_each_component_has_its_tolerance_and_functions_of_them_an_error():
    tol, variance = [1e-3, 1e-5, 1.0], ar_deviation(10) ** 2
    result = mc.expectation(AR, lambda x: [x, x * x, 7.0], 1.0, 10, tol=tol, rng=0)
    assert meets(result, [0.9**10, variance + 0.9**20, 7], tol) and result.standard_error[2] == 0
    spread = result.apply(lambda m: m[1] - m[0] ** 2)
    assert meets(spread, variance, 1e-3)
    independent = variance * np.sqrt(2 / result.choices["paths"])
    assert 0.7 < spread.plain.standard_error / independent < 1.4
    assert result.plot().get_xlabel() == "paths"


def test_the_race_picks_what_suits_the_problem():
    """Turned Sobol points for a smooth price, and the martingale for a passage time."""
    stepped = mc.Diffusion(SHARE.drift, SHARE.diffusion, step=1 / 32)
    price = mc.expectation(stepped, call, 100.0, 32, tol=3e-4, rng=0)
    assert (price.choices["noise"], price.choices["training"]) == ("Sobol, rotated", 0)
    assert price.variance_reduction > 5000
    walk = mc.Diffusion(BROWNIAN.drift, step=0.005)
    life = mc.expectation(walk, elapsed, 0.0, 10**9, until=outside, tol=2e-3, rng=0)
    assert life.choices["noise"] == "independent" and life.variance_reduction > 50


def test_scramblings_that_agree_by_accident_do_not_hide_the_error():
    """One step and a jump: every scrambling counts one of two numbers of points."""
    truth, walk = 1 / 4 + 0.02 / 128, mc.Diffusion(BROWNIAN.drift, step=1.0)
    edge = stats.norm.isf(truth)
    runs = [mc.expectation(walk, lambda x: x > edge, 0.0, 1, tol=0.1, rng=s) for s in range(60)]
    assert covered(runs, truth) > 0.85


def test_the_lopsided_errors_of_scramblings_raise_no_doubt():
    """On a smooth f, two or three of the sixteen often hold most of the variance."""
    with warnings.catch_warnings(action="ignore"):
        runs = [mc.expectation(AR, abs, 0.0, 5, tol=1e-8, paths=4096, rng=s) for s in range(15)]
    assert all(len(run.warnings) == 1 and "not reached" in run.warnings[0] for run in runs)


def test_the_call_under_the_sde_itself():
    result = mc.expectation(SHARE, call, 100.0, time=1.0, tol=1e-3, rng=0)
    assert meets(result, BLACK_SCHOLES, 1e-3) and "noise, bias" in repr(result)


def test_the_interval_covers_the_sdes_value():
    """Euler's bias at 32 steps is 0.017, which is over three times this tolerance."""
    runs = [mc.expectation(OU, np.square, 0.0, time=2, tol=5e-3, rng=seed) for seed in range(50)]
    assert covered(runs, (1 - np.exp(-4)) / 2) > 0.85


IN_TIME = {
    "stiff": (mc.Diffusion(lambda x: -200 * x), np.square, 1.0, 1.0, 1 / 400, 1e-4),
    "explosive at long steps": (mc.Diffusion(lambda x: -(x**3)), np.sin, 0.0, 20.0, 0.0, 0.02),
    "forced": (
        mc.Diffusion(lambda x, t: np.cos(5 * t)),
        np.positive,
        0.0,
        1.0,
        np.sin(5) / 5,
        1e-3,
    ),
    "forced once a step": (
        mc.Diffusion(lambda x, t: np.sin(2 * np.pi * t) ** 2),
        np.positive,
        0.0,
        32.0,
        16.0,
        0.05,
    ),
    "a short pulse": (
        mc.Diffusion(lambda x, t: 100.0 * (0.41 < t < 0.42)),
        np.positive,
        0.0,
        1.0,
        1.0,
        0.1,
    ),
    "ULA": (mc.ULA(np.negative), np.square, 0.0, 0.5, 1 - np.exp(-1), 1e-3),
    "the horizon's own time": (BROWNIAN, lambda x, t: x + (t == 0.3), 0.0, 0.3, 1.0, 1e-3),
}


@pytest.mark.parametrize(("sde", "f", "x0", "time", "truth", "tol"), IN_TIME.values(), ids=IN_TIME)
def test_the_step_is_found(sde, f, x0, time, truth, tol):
    assert meets(mc.expectation(sde, f, x0, time=time, tol=tol, rng=0), truth, tol)


def test_a_rough_coefficient_is_not_trusted_to_extrapolate():
    """Heston's model, with a variance that often reaches zero. The price is from its formula."""

    def drift(x):
        return np.array([0.05 * x[0], 0.5 * (0.04 - max(x[1], 0.0))])

    def diffusion(x):
        return np.sqrt(max(x[1], 0.0)) * np.array([[x[0], 0.0], [-0.9, 0.19**0.5]])

    sde, start = mc.Diffusion(drift, diffusion), [100.0, 0.04]
    result = mc.expectation(sde, lambda x: call(x[0]), start, time=1, tol=0.1, rng=0)
    assert meets(result, 8.32485, 0.1)


def in_numba(x):
    """The square root, with a loop that cannot be traced."""
    left = min(abs(x), 3.0)
    while left > 1e-3:
        left /= 1.01
    return math.sqrt(x) + 0 * left


@pytest.mark.parametrize("root", [np.sqrt, in_numba])
def test_paths_stay_inside_an_edge(root):
    """No function here is defined below zero, where Euler's steps would often land."""
    scale = -np.expm1(-1) / 4
    truth = stats.ncx2(1.2, 0.3 / np.e / scale, scale=scale).expect(np.sqrt)
    sde = mc.Diffusion(lambda x: 0.3 - x, root)
    assert meets(mc.expectation(sde, np.sqrt, 0.3, time=1, tol=0.01, rng=0), truth, 0.01)


def test_a_price_steps_by_its_logarithm():
    sde = mc.Diffusion(lambda x: x, lambda x: 3 * x)
    result = mc.expectation(sde, np.log, 1.0, time=2, tol=1e-3, rng=0)
    assert meets(result, -7, 1e-3)


def test_an_edge_that_holds_only_at_the_start_is_not_kept():
    """The noise is sqrt(x**2 + t), so the variance solves v' = v + t."""
    sde = mc.Diffusion(lambda x: 0.0, lambda x, t: np.sqrt(x * x + t))
    result = mc.expectation(sde, lambda x: [x * x, x < 0], 1e-6, time=1, tol=0.02, rng=0)
    assert meets(result, [np.e - 2, 0.5], 0.02)


def test_a_stiff_drift_is_not_hidden_by_an_edge():
    sde = mc.Diffusion(lambda x: 200 * (0.01 - max(x, 0)), lambda x: np.sqrt(max(x, 0)))
    assert meets(mc.expectation(sde, np.positive, 1.0, time=1, tol=1e-3, rng=0), 0.01, 1e-3)


@pytest.mark.parametrize("drift", [lambda x: 0.5 / x, lambda x: 0.5 / x + 0 * in_numba(1 + x * x)])
def test_paths_keep_off_a_pole(drift):
    """The distance of a planar Brownian motion. Euler's steps jump to x < 0, however short."""
    result = mc.expectation(mc.Diffusion(drift), lambda x: x < 0.5, 0.5, time=1, tol=0.02, rng=0)
    assert meets(result, stats.ncx2(2, 0.25).cdf(0.25), 0.02)


def test_a_pole_that_the_paths_reach_is_warned_of():
    with pytest.warns(mc.ReliabilityWarning, match="pole that is too weak"):
        mc.expectation(mc.Diffusion(lambda x: 0.1 / x), np.tanh, 0.5, time=1, tol=0.1, rng=0)


def test_steps_that_are_all_refused_are_shortened():
    """The well is narrow and stiff. The square's mean settles at 3/2000, and the clock goes on."""
    sde = mc.Diffusion(lambda x: 1 / x - 1000 * x)
    result = mc.expectation(sde, lambda x, t: t * x * x, 0.02, time=0.05, tol=2e-5, rng=0)
    assert meets(result, 0.05 * 3 / 2000, 2e-5)


def test_time_with_independent_paths():
    result = mc.expectation(OU, abs, 0.0, time=1, paths=3000, rng=0)
    assert meets(result, np.sqrt((1 - np.exp(-2)) / np.pi), 5e-3)
    assert result.chain_values.shape == (3000,)


def test_an_sde_that_leaves_its_domain_is_explained(monkeypatch):
    monkeypatch.setattr(time_steps, "SETTLING_WORK", 1e6)
    with pytest.raises(mc.DivergenceError, match="Shorter steps did not help"):
        mc.expectation(mc.Diffusion(lambda x: -1.0, np.sqrt), abs, 0.1, time=1, tol=0.1, rng=0)


@pytest.mark.parametrize("effort", [{"paths": 4000}, {"tol": 0.02}], ids=["paths", "tol"])
def test_the_gamblers_ruin(effort):
    """From 1, between -3 and 3: the game lasts 4 x 2 steps, and is won with the chance 4/6."""
    result = mc.expectation(
        COINS, lambda x, t: [t, x > 0], 1.0, 10**12, until=lambda x: abs(x) >= 3, rng=0, **effort
    )
    assert meets(result, [8, 2 / 3], 0.02) and result.choices["never_stopped"] == 0


def test_the_share_that_never_stopped():
    """By reflection, a walk of 10 coins stays below 2 as often as it ends at -2 or 0."""
    count, truth = 20_000, stats.binom(10, 0.5).pmf([4, 5]).sum()
    result = mc.expectation(
        COINS, lambda x: x < 2, 0.0, 10, until=lambda x: x >= 2, paths=count, rng=0
    )
    assert meets(result, truth, 0.01) and "never stopped" in repr(result)
    assert np.isclose(result.choices["never_stopped"], result.plain.value)


def killed_moment(power):
    """E[X**power; not yet at 1] for Brownian motion at time 1, by reflection."""
    return stats.norm.expect(lambda x: x**power * -np.expm1(2 * x - 2), ub=1)


def leaves_a_square():
    """The mean time to leave [-1, 1]**2, from the series for one coordinate's survival."""
    odd = np.arange(1, 400, 2)
    weights, rates = 4 / np.pi * (-1) ** (odd // 2) / odd, (np.pi * odd) ** 2 / 8
    return weights @ (1 / np.add.outer(rates, rates)) @ weights


REACHES = 2 * stats.norm.sf(1)
CROSSINGS = {  # f, x0, time, until, the truth and a tolerance
    "an interval": (elapsed, 0.0, 1e9, outside, 1.0, 3e-3),
    "f on the boundary": (np.square, 0.0, 1, lambda x: x >= 1, REACHES + killed_moment(2), 3e-3),
    "until holds there": (lambda x: x > 1, 0.0, 1, lambda x: x > 1, REACHES, 3e-3),
    "or": (lambda x: x > 0, 0.0, 99, lambda x: x <= -1 or x >= 3, 1 / 4, 3e-3),
    "not": (elapsed, 0.0, 99, lambda x: not -1 < x < 2, 2.0, 0.01),
    "a thin band": (lambda x, t: t < 1, 0.0, 1, lambda x: abs(x - 1) < 1e-6, REACHES, 5e-3),
    "a moving line": (
        lambda x, t: t < 1,
        0.0,
        1,
        lambda x, t: x >= 1 + t,
        stats.norm.sf(2) + np.exp(-2) / 2,
        3e-3,
    ),
    "a square": (elapsed, [0, 0], 99, lambda x: (abs(x) > 1).any(), leaves_a_square(), 5e-3),
    "a ball": (elapsed, [0, 0, 0], 99, lambda x: x @ x > 1, 1 / 3, 2e-3),
}


@pytest.mark.parametrize(
    ("f", "x0", "time", "until", "truth", "tol"), CROSSINGS.values(), ids=CROSSINGS
)
def test_crossings_between_steps_are_seen(f, x0, time, until, truth, tol):
    sde = mc.Diffusion(np.zeros_like)
    result = mc.expectation(sde, f, x0, time=time, until=until, tol=tol, rng=0)
    assert meets(result, truth, tol) and "√step" not in repr(result)


def test_a_boundary_that_cannot_be_read_is_extrapolated():
    def until(x):
        return np.floor(abs(x)) != 0

    life = mc.expectation(BROWNIAN, elapsed, 0.0, time=1e4, until=until, tol=0.03, rng=0)
    assert meets(life, 1.0, 0.03) and "√step" in repr(life)


def test_a_trace_that_proves_wrong_gives_no_boundary(monkeypatch):
    monkeypatch.setattr(evaluator, "_is_wrong", lambda callback, *_: callback.name == "until")
    with pytest.warns(mc.PerformanceWarning, match="differed"):
        life = mc.expectation(
            BROWNIAN, elapsed, 0.0, time=0.5, until=outside, tol=1, paths=128, rng=0
        )
    assert "√step" in repr(life) and 0.4 < life.value < 0.5


def test_the_martingale_stops_at_the_crossing():
    """The share is a martingale, so its stopped mean is its start; the terms make that exact."""
    sde, ends = mc.Diffusion(BROWNIAN.drift, SHARE.diffusion), lambda x: x < 90 or x > 120
    result = mc.expectation(sde, np.positive, 100.0, time=1, until=ends, paths=2000, rng=0)
    assert meets(result, 100.0, 0.05) and result.variance_reduction > 1000


def test_a_coordinate_with_no_noise_crosses_on_a_line():
    sde, until = mc.Diffusion(lambda x: [0.0, 2.0], [1.0, 0.0]), lambda x: x[1] > 0.74
    result = mc.expectation(
        sde, lambda x: x[0] + x[1], [0, 0], time=1, until=until, tol=0.01, rng=0
    )
    assert meets(result, 0.74, 0.01)


@pytest.mark.parametrize("effort", [{"paths": 1000}, {"tol": 0.01}], ids=["paths", "tol"])
def test_until_may_be_a_date(effort):
    result = mc.expectation(
        BROWNIAN, lambda x, t: [t, x * x], 0.0, time=1, until=lambda x, t: t >= 0.3, rng=0, **effort
    )
    assert meets(result, 0.3, 0.01) and (result.value[0], result.standard_error[0]) == (0.3, 0)


RATES = np.array([3.0, -1.0, 4.0, 1.0])
DATED = {  # a drift that jumps, and its integral from 0 to 1
    "before": (lambda x, t: 1.0 * (t < 0.9), 0.9),
    "up to": (lambda x, t: 2.0 if t <= 0.11 else 0.0, 0.22),
    "a moment": (lambda x, t: 1e6 * (0.3 < t < 0.300001), 1.0),
    "a table": (lambda x, t: RATES[int(t / 0.3)], 1.9),
    "each week": (lambda x, t: 1.0 * (52 * t % 1 < 1 / 7), 1 / 7),
}


@pytest.mark.parametrize("noise", [0.01, lambda x: 0.01 + 1e-6 * x], ids=["Heun", "Euler"])
@pytest.mark.parametrize(("drift", "truth"), DATED.values(), ids=DATED)
def test_a_date_is_met_exactly(drift, truth, noise):
    result = mc.expectation(mc.Diffusion(drift, noise), np.positive, 0.0, time=1, tol=2e-4, rng=0)
    assert meets(result, truth, 2e-4) and result.choices["steps"] < 1000


def test_a_date_is_found_in_python_too():
    calls = []

    def drift(x, t):
        calls.append(t)
        return 1.0 * (t < 0.37)

    with pytest.warns(mc.PerformanceWarning):
        result = mc.expectation(mc.Diffusion(drift, 0.01), abs, 1.0, time=1, tol=2e-4, rng=0)
    assert meets(result, 1.37, 2e-4) and result.choices["steps"] < 100


CRASHES = mc.Chain(
    lambda x, xi: x + xi[0] - 100 * xi[1], [stats.norm(0, 0.1), stats.bernoulli(1e-5)]
)
MISSED = {  # the chain, f, x0, the steps and the truth
    "a crash": (CRASHES, np.positive, 0.0, 10, -0.01),
    "a payoff": (
        AR,
        lambda x: x[0] + 1000.0 * (x[1] < -3.7 * ar_deviation(5)),
        [0.0, 0.0],
        5,
        1000 * stats.norm.sf(3.7),
    ),
    "a skew": (AR, lambda x: np.exp(6 * x), 0.0, 20, np.exp(18 * ar_deviation(20) ** 2)),
}


@pytest.mark.parametrize("effort", [{}, {"tol": 1e9}], ids=["paths", "tol"])
@pytest.mark.parametrize(("chain", "f", "x0", "steps", "truth"), MISSED.values(), ids=MISSED)
def test_what_a_short_run_misses_is_in_its_error(chain, f, x0, steps, truth, effort):
    with warnings.catch_warnings(action="ignore"):
        runs = [mc.expectation(chain, f, x0, steps, paths=1024, rng=s, **effort) for s in range(12)]
    assert covered(runs, truth) > 0.7  # 95%, less four deviations


def test_a_mean_that_does_not_exist_is_named():
    chain = mc.Chain(lambda x, xi: x + np.exp(1.2 * xi), stats.expon())
    with pytest.warns(mc.ReliabilityWarning, match="mean may not exist"):
        mc.expectation(chain, np.positive, 0.0, 3, paths=2000, rng=0)


def test_a_value_lies_in_the_range_of_f():
    """With few events, twice one level less the next can be negative."""
    with warnings.catch_warnings(action="ignore"):
        sde = mc.Diffusion(lambda x: -3 * x, lambda x: 1.0)
        runs = [
            mc.expectation(sde, lambda x: x > 1.6, 0.0, time=1, tol=1, paths=512, rng=s)
            for s in range(20)
        ]
    assert min(min(run.value, run.plain.value) for run in runs) == 0


def test_an_explosion_is_explained():
    with pytest.raises(mc.DivergenceError, match="may explode"):
        mc.expectation(mc.Diffusion(np.square), np.positive, 1.0, time=2, tol=0.1, rng=0)


def test_a_boundary_may_move():
    result = mc.expectation(
        COINS, elapsed, 0.0, 50, until=lambda x, t: t >= 1 + (x > 0), paths=1000, rng=0
    )
    assert meets(result, 1.5, 0.05)


def test_nothing_goes_wrong_after_a_path_has_stopped():
    """The next step would take the root of a negative number. The process is a martingale."""
    chain = mc.Diffusion(BROWNIAN.drift, np.sqrt, step=0.05)
    result = mc.expectation(chain, np.positive, 0.3, 40, until=lambda x: x <= 0, paths=2000, rng=0)
    assert meets(result, 0.3, 0.01) and 0.1 < result.choices["never_stopped"] < 0.5


def test_a_stopped_path_costs_no_more_calls():
    seen = []

    def update(x, heads):
        seen.append(x)
        return x + heads

    chain = mc.Chain(update, stats.bernoulli(0.5))
    with pytest.warns(mc.PerformanceWarning):
        result = mc.expectation(chain, elapsed, 0.0, 1000, until=lambda x: x >= 1, tol=0.1, rng=0)
    assert meets(result, 2.0, 0.1) and 1.0 not in seen


@pytest.mark.parametrize("horizon", [{"steps": 5, "paths": 100}, {"time": 1.0, "tol": 0.1}])
def test_a_path_may_stop_at_its_start(horizon):
    chain = AR if "steps" in horizon else OU
    result = mc.expectation(chain, np.square, 2.0, until=outside, **horizon)
    assert (result.value, result.standard_error) == (4.0, 0.0) and "at x0" in repr(result)


def test_an_unreachable_tolerance_is_reported(monkeypatch):
    with pytest.warns(mc.ReliabilityWarning, match="not reached.*paths="):
        capped = mc.expectation(AR, abs, 0.0, 5, tol=1e-8, paths=5000, rng=0)
    assert capped.choices["paths"] <= 5000
    with pytest.warns(mc.ReliabilityWarning, match="rounding"):
        mc.expectation(AR, abs, 0.0, 5, tol=1e-30, rng=0)
    with pytest.warns(mc.ReliabilityWarning, match="not reached"):
        mc.expectation(COINS, abs, 0.0, 50, tol=1e-9, rng=0)


def test_a_bias_that_blocks_the_tolerance_is_named(monkeypatch):
    monkeypatch.setattr(race, "PATIENT_WORK", 1e7)
    sde = mc.Diffusion(lambda x: -(x**3), 0.0)
    with pytest.warns(mc.ReliabilityWarning, match="more paths would not help: the bias"):
        mc.expectation(sde, lambda x: x, 1.0, time=1, tol=1e-12, rng=0)


def test_rare_events_are_looked_for_and_doubted(monkeypatch):
    truth = stats.norm.sf(2.7 / ar_deviation(5))
    runs = [mc.expectation(AR, lambda x: x > 2.7, 0.0, 5, tol=0.1, rng=s) for s in range(5)]
    assert all(meets(run, truth, 0.1) for run in runs)
    assert np.median([run.standard_error for run in runs]) < truth / 2
    monkeypatch.setattr(race, "SEARCH_WORK", 1e7)
    with pytest.warns(mc.ReliabilityWarning, match="never changed"):
        assert mc.expectation(AR, lambda x: x > 9, 0.0, 5, tol=0.1, rng=0).standard_error == np.inf
    with warnings.catch_warnings(action="ignore"):
        runs = [mc.expectation(AR, lambda x: 1 / x, 0.0, 5, tol=1e9, rng=s) for s in range(10)]
    assert sum("few paths" in repr(run) for run in runs) >= 4  # 85%, less four deviations


def test_memory_does_not_grow_with_the_paths(monkeypatch):
    monkeypatch.setattr(paths, "keep_pages", int)
    monkeypatch.setattr(race, "TRAINING_PATHS", ())
    mc.expectation(AR, abs, 0.0, 1, tol=0.1)  # compiles
    tracemalloc.start()
    with pytest.warns(mc.ReliabilityWarning, match="not reached"):
        result = mc.expectation(AR, abs, 0.0, 1, tol=1e-12, paths=2**21, workers=1, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * result.choices["paths"] / 4


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"chain": AR, "steps": 20, "tol": 1e-4},
        {"chain": AR, "steps": 20, "paths": 20_000, "until": lambda x: x > 1},
        {"chain": OU, "time": 1.0, "tol": 0.01, "until": lambda x: x > 1},
    ],
    ids=["Sobol", "martingale", "levels"],
)
def test_a_seed_gives_the_same_bits_anywhere(options, monkeypatch):
    monkeypatch.setattr(replicates, "TASK_WORK", 1e6)

    def run(**where):
        return mc.expectation(f=np.abs, x0=0.0, rng=3, **options, **where).chain_values

    alone = run(workers=1)
    assert np.array_equal(alone, run(workers=3))
    with ThreadPoolExecutor(2) as threads:
        assert np.array_equal(alone, run(executor=threads))
    if "fork" in multiprocessing.get_all_start_methods():
        with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as processes:
            assert np.array_equal(alone, run(executor=processes))


@pytest.mark.parametrize("effort", [{"paths": 1000}, {"tol": 0.1}], ids=["paths", "tol"])
def test_progress_shows_when_asked(effort, capsys):
    mc.expectation(AR, abs, 0.0, 5, progress=False, **effort)
    assert not capsys.readouterr().err
    mc.expectation(AR, abs, 0.0, 5, progress=True, **effort)
    assert "100%" in capsys.readouterr().err


REFUSED = {
    "needs tol": (AR, {"steps": 5}),
    "needs a horizon, steps": (AR, {"tol": 0.1}),
    "needs a horizon, time, even with until": (OU, {"tol": 0.1, "until": outside}),
    "not both": (OU, {"steps": 5, "time": 1.0, "tol": 0.1}),
    "Leave out the step": (AR, {"time": 1.0, "tol": 0.1}),
    "give their number as steps": (COINS, {"time": 1.0, "tol": 0.1}),
    "or give time": (OU, {"steps": 5, "tol": 0.1}),
    "time must be": (OU, {"time": np.inf, "tol": 0.1}),
    "tol must be": (AR, {"steps": 5, "tol": 0.0}),
    "tol has shape": (AR, {"steps": 5, "tol": [0.1, 0.1]}),
    "at least 128": (AR, {"steps": 5, "tol": 0.1, "paths": 10}),
    "True or False; got -1": (AR, {"steps": 5, "tol": 0.1, "until": lambda x: x - 1}),
    "True or False": (AR, {"steps": 5, "tol": 0.1, "until": lambda x: max(x - 0.2, 0)}),
    "any or all": (OU, {"time": 1, "tol": 0.1, "until": lambda x, t: [x > 1, t > 1]}),
    "until returned shape": (AR, {"steps": 5, "tol": 0.1, "until": lambda x: [x > 1, x < -1]}),
    "workers": (AR, {"steps": 5, "tol": 0.1, "workers": 0}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_arguments_are_named(message):
    chain, options = REFUSED[message]
    with pytest.raises(ValueError, match=message):
        mc.expectation(chain, abs, 0.0, rng=0, **options)
