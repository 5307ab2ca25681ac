"""An SDE with no step gets its own mean; a tolerance is met; a given step's bias is reported."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sdeint
from scipy import stats

import madcv_nb as mc
from benchmarks.cases.shaped import sde_cases
from madcv_nb._base.seeds import streams
from madcv_nb._fit.long_run import LongRun
from madcv_nb._fit.method import Method
from madcv_nb._fit.options import Options
from madcv_nb._run.parallel import Run
from madcv_nb._run.problem import Problem

CASES, OU = sde_cases(), mc.Diffusion(lambda x: -x)
WELL = CASES["double well"]


def half_width(result):
    return result.confidence_interval().high - result.value


def agrees(result, truth, rounding=0.0):
    return np.all(abs(result.value - truth) < 4 * result.standard_error + rounding)


@pytest.mark.parametrize(
    ("name", "tol"),
    [
        ("ring", 2e-4),
        ("ring tail", 3e-4),
        ("double well", 1e-4),
        ("underdamped", 2e-3),
        ("CIR", 1e-5),
        ("pendulum", 1e-5),
        ("Müller-Brown", 3e-2),
    ],
)
def test_the_sdes_own_mean(name, tol):
    *problem, truth = CASES[name]
    result = mc.estimate(*problem, tol=tol, rng=0)
    assert half_width(result) <= tol and agrees(result, truth) and not result.warnings
    assert result.step_bias is None and "noise, bias" in repr(result)


@pytest.mark.parametrize("options", [{"degree": 2}, {"method": "plain"}])
def test_the_interval_holds_the_bias_of_a_poor_fit(options):
    results = [mc.estimate(*WELL[:3], 50_000, rng=seed, **options) for seed in range(20)]
    misses = sum(abs(r.value - WELL.truth) > half_width(r) for r in results)
    assert misses <= stats.binom.ppf(1 - 1e-4, 20, 0.05)


@pytest.mark.parametrize(("rate", "size"), [(1e-7, 1e5), (1e6, 1e-4)])
def test_any_scale_of_time_and_space(rate, size):
    chain = mc.Diffusion(lambda x: -rate * x, size * rate**0.5)
    assert agrees(mc.estimate(chain, lambda x: np.cos(x / size), 0.0, 10_000, rng=0), np.exp(-0.25))


def test_noise_that_is_not_square_and_depends_on_the_state():
    def sigma(x):
        return np.array([[1.0, 0.5, 0.0], [0.0, 0.5 * x[0], 1.0]])

    result = mc.estimate(mc.Diffusion(lambda x: -x, sigma), lambda x: x * x, [0, 0], 5000, rng=0)
    np.testing.assert_allclose(result.value, [1.25 / 2, (1 + 1.25 / 8) / 2], rtol=1e-9)


def test_a_lightly_damped_oscillator_stays_stable():
    chain = mc.Diffusion(lambda s: [s[1], -s[0] - 0.05 * s[1]], [0, 0.1**0.5])
    result = mc.estimate(chain, lambda s: s[0] ** 2, [0, 0], rng=0)
    assert result.value == pytest.approx(1, rel=1e-8) and agrees(result.plain, 1)


def test_a_far_start_does_not_shrink_the_step():
    near, far = (mc.estimate(*WELL[:2], x0, 10_000, rng=0) for x0 in (1.0, 300.0))
    assert agrees(far, WELL.truth) and far.choices["steps"][0] > near.choices["steps"][0] / 2


def test_a_chain_that_diverges_later_gets_a_shorter_step():
    def walled(x):  # trial runs seldom reach the wall, and at their step it throws the chain out
        return -x - 400 * max(x - 2.6, 0.0) - 400 * min(x + 2.6, 0.0)

    x = np.linspace(-4, 4, 8001)
    weights = np.exp(-x * x - 400 * np.maximum(abs(x) - 2.6, 0) ** 2)
    truth, sigmas = np.average(x * x, weights=weights), (lambda x: 1 + 0 * x, 1.0)
    euler, heun = (mc.estimate(mc.Diffusion(walled, s), np.square, 0.0, rng=0) for s in sigmas)
    assert agrees(euler, truth) and euler.choices["steps"][0] < 0.01
    assert agrees(heun, truth)  # whose states could keep out of the wall, and so fit exactly


def test_ula_with_no_step_gives_the_target():
    chain = mc.ULA(lambda x: 3 - np.exp(x), preconditioner=0.3)
    result = mc.estimate(chain, lambda x: x, 1.0, tol=1e-5, rng=0)
    assert agrees(result, stats.loggamma.mean(3)) and half_width(result) <= 1e-5


def test_a_tolerance_below_rounding_is_given_up_at_once():
    with pytest.warns(mc.ReliabilityWarning, match="no longer run would reach it"):
        result = mc.fit(*WELL[:3], rng=0).estimate(1.0, tol=1e-16, rng=1)
    assert result.choices["all_rounds"] <= 10**6 and agrees(result, WELL.truth)


def test_fit_and_simulate_take_no_step():
    cv = pickle.loads(pickle.dumps(mc.fit(*WELL[:3], rng=0)))
    tol = half_width(cv.estimate(1.0, 3000, rng=2)) / 2  # well above the floor that its tails set
    result = cv.estimate(1.0, tol=tol, rng=1)
    assert agrees(result, WELL.truth) and half_width(result) <= tol < 1e-4
    states = mc.simulate(OU, 3.0, 100_000, rng=0).states
    assert states[0] == 3 and states[1000:].var() == pytest.approx(0.5, rel=0.12)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: mc.estimate(OU, abs, 0.0, method="regression"), ValueError, "need a step"),
        (lambda: mc.estimate(OU, abs, 0.0, basis=np.sin), ValueError, "need a step"),
        (lambda: mc.expectation(OU, abs, 0.0, 5, paths=10), ValueError, "needs a step"),
        (lambda: mc.extrapolate(OU, abs, 0.0, 1000), ValueError, "constant step"),
        (lambda: mc.estimate(mc.Diffusion(lambda x: 0.0), abs, 0.0), ValueError, "no time scale"),
        (
            lambda: mc.estimate(mc.Diffusion(lambda x: x**3), abs, 1.0),
            mc.DivergenceError,
            "diverged",
        ),
        (lambda: mc.estimate(OU, abs, 0.0, tol=0), ValueError, "tol must be positive"),
        (lambda: mc.estimate(OU, abs, 0.0, tol=np.nan), ValueError, "tol must be positive"),
        (lambda: mc.estimate(OU, abs, 0.0, tol=[1, 1]), ValueError, "tol has shape"),
    ],
)
def test_refusals(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.parametrize(
    ("chain", "truth"),
    [
        (mc.Diffusion(lambda x: -x, step=0.1), (2 / 1.9 / np.pi) ** 0.5),
        (mc.RWM(lambda x: -x * x / 2, scale=2.0), (2 / np.pi) ** 0.5),
        (mc.Chain(lambda x, z: 0.6 * x + 0.8 * z, stats.norm()), (2 / np.pi) ** 0.5),
    ],
)
@pytest.mark.parametrize("method", ["poisson", "plain"])
def test_a_tolerance_on_any_chain(chain, truth, method):
    result = mc.estimate(chain, abs, 0.0, tol=3e-3, method=method, rng=0)
    assert half_width(result) <= 3e-3 and agrees(result, truth)


def test_a_tolerance_for_each_component_and_the_same_bits_on_an_executor():
    def run(**where):
        options = {"tol": [1, 4e-3], "method": "plain", "rng": 0}
        return mc.estimate(OU, lambda x: [x, np.cos(x)], 0.0, **options, **where)

    with ThreadPoolExecutor(2) as pool:
        first, second = run(workers=1), run(executor=pool)
    assert (first.value == second.value).all() and half_width(first)[1] <= 4e-3 < half_width(first)[
        0
    ]


def test_stopping_keeps_coverage():
    chain, runs = mc.Diffusion(lambda x: -x, step=0.1), 150
    cv = mc.fit(chain, abs, 0.0, method="plain", rng=0)
    results = [cv.estimate(0.0, tol=7e-3, rng=seed) for seed in range(runs)]
    assert len({r.choices["n"] for r in results}) > 5 and max(map(half_width, results)) <= 7e-3
    misses = sum(abs(r.value - (2 / 1.9 / np.pi) ** 0.5) > half_width(r) for r in results)
    assert misses <= stats.binom.ppf(1 - 1e-4, runs, 0.05)


@pytest.mark.parametrize("n", [None, 30_000])
def test_a_tolerance_out_of_reach_gets_a_forecast(n):
    with pytest.warns(mc.ReliabilityWarning, match="not reached. It would take at least"):
        result = mc.estimate(OU, abs, 0.0, n, tol=1e-9, method="plain", rng=0)
    assert result.choices["n"] <= (n or 10**6) and agrees(result, np.pi**-0.5)


def test_step_bias():
    chain, f, x0, truth = CASES["ring"]
    result = mc.estimate(mc.Diffusion(chain.drift, step=0.1), f, x0, rng=0)
    assert result.step_bias == pytest.approx(result.value - truth, rel=0.1)
    assert "step bias" in repr(result) and "leave out the step" in repr(result)
    small = mc.estimate(mc.ULA(lambda x: -x, step=0.01), abs, 0.0, method="plain", rng=0)
    assert 0 < small.step_bias < small.standard_error and "step bias" not in repr(small)
    assert mc.estimate(mc.RWM(lambda x: -x * x, scale=1.0), abs, 0.0, 1000, rng=0).step_bias is None


@pytest.fixture(scope="module")
def runge_kutta():
    times, rng = 0.05 * np.arange(20_000), np.random.default_rng(0)
    drift, sigma = (lambda x, t: x - x**3), (lambda x, t: np.eye(1))
    return sdeint.itoSRI2(drift, sigma, np.ones(1), times, generator=rng)[:, 0]


@pytest.mark.parametrize("every", [1, 7])
def test_a_higher_order_solvers_path(runge_kutta, every):
    result = mc.estimate_path(*WELL[:2], runge_kutta[::every])
    assert agrees(result, WELL.truth) and result.variance_reduction > 1e4
    assert "solver's own bias" in repr(result)


@pytest.mark.parametrize(
    "wrong", [mc.Diffusion(WELL.chain.drift, 2.0), mc.Diffusion(lambda x: 1 - x)]
)
def test_a_path_of_another_sde_is_refused(runge_kutta, wrong):
    with pytest.raises(ValueError, match="do not follow the stationary law"):
        mc.estimate_path(wrong, abs, runge_kutta)


def test_a_round_that_falls_short_is_continued():
    problem = Problem(mc.ULA(np.negative, step=0.1), abs, np.array(0.0))
    job = LongRun(problem, Method(Options("plain")), Run(1, 1), streams(0))
    job.grow(10**6)
    first = job.run().plain[0].batches
    job.grow(2 * job.next.steps)
    whole = job.run()
    means = whole.plain[0].batches.means
    assert len(means) == 2 * len(first.means) == len(np.unique(means[:, 0]))
    assert (means[: len(first.means)] == first.means).all()
    assert whole.choices["all_rounds"] == job.next.steps
