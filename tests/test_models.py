"""Models as people type them: other noise, several starts, matrices, and time."""

import pickle
from concurrent.futures import Executor, Future

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import madcv_nb as mc
from benchmarks.cases.shaped import sde_cases
from madcv_nb._api.estimate import prepare
from madcv_nb._fit.options import Options
from madcv_nb._run.sample import training_run
from madcv_nb._run.walker import BurnIn

pytestmark = pytest.mark.filterwarnings("error")
newer_scipy = pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="scipy is too old")

AR = mc.Diffusion(lambda x: -x, step=0.1)
VARIANCE = 1 / 1.9  # of AR's stationary law
COVARIANCE = np.array([[2.0, -0.6], [-0.6, 0.5]])


def assert_near(result, truth):
    assert np.all(np.abs(result.value - truth) < 4 * result.standard_error)


class Here(Executor):
    """Gets its tasks as a cluster would, and runs them at once."""

    def submit(self, task, *args):
        (future := Future()).set_result(task(*args))
        return future


@newer_scipy
@pytest.mark.parametrize(
    ("make", "mean", "variance"),
    [
        (lambda: stats.Normal(), 0, 1),
        (lambda: stats.Uniform(a=1, b=3), 2, 1 / 3),
        (lambda: 2 * stats.make_distribution(stats.gamma)(a=3) + 1, 7, 12),
        (lambda: stats.Binomial(n=5, p=0.2), 1, 0.8),
        (lambda: stats.make_distribution(stats.poisson)(mu=2), 2, 2),
    ],
)
def test_newer_laws(make, mean, variance):
    chain = pickle.loads(pickle.dumps(mc.Chain(lambda x, z: x / 2 + z, make())))
    result = mc.estimate(chain, lambda x: x * x, 0.0, 5000, rng=0)
    for average in (result, result.plain):
        assert_near(average, 4 * mean**2 + variance / 0.75)
    assert result.variance_reduction > 10


@pytest.mark.parametrize("covariance", [COVARIANCE, np.array([[4.0, 2], [2, 1]])])
def test_multivariate_normal(covariance):
    law = stats.multivariate_normal([1, -1], covariance, allow_singular=True)
    chain = mc.Chain(lambda x, z, a: a * x + z, law, args=(0.5,))
    states, noise = mc.simulate(chain, [0, 0], 10, rng=0)
    np.testing.assert_allclose(states[1:], states[:-1] / 2 + noise)
    result = mc.estimate(chain, lambda x: np.outer(x, x), [0, 0], 5000, rng=0)
    assert_near(result, covariance / 0.75 + [[4, -4], [-4, 4]])


def test_each_chain_has_its_own_start():
    options = {"starts": [-50, 0, 50], "burn_in": 0, "rng": 0}
    cv = mc.fit(AR, lambda x: x, 0.0, method="plain", rng=0)
    with pytest.warns(mc.ReliabilityWarning):
        here, there = (cv.estimate(0.0, 1, executor=e, **options) for e in (None, Here()))
    assert np.abs(here.chain_values - [-45, 0, 45]).max() < 4 * 0.1**0.5
    assert (here.chain_values == there.chain_values).all()


def test_starts_that_agree_keep_the_gain():
    result = mc.estimate(AR, np.cos, 0.0, starts=[-30, 0, 30], tol=1e-4, rng=0)
    assert_near(result, np.exp(-VARIANCE / 2))
    assert result.choices["chains"] == 3 and result.variance_reduction > 1000


def test_training_sees_every_start():
    still = mc.Chain(lambda x, z: x, stats.norm())
    problem = prepare(still, abs, 0.0, Options(), starts=[1, 2, 3])
    sample = training_run(problem, np.random.default_rng(0), BurnIn(5, True), 9001)
    states = np.concatenate([block["start"][:, 0] for block in sample.blocks()])
    assert np.bincount(states.astype(int)).tolist() == [0, 3000, 3000, 3001]


def test_starts_find_the_other_wells_of_muller_brown():
    hot = sde_cases()["Müller-Brown"].chain.grad_log_density  # at a temperature of 25
    chain = mc.ULA(lambda r: 2.5 * hot(r), step=0.0005)
    wells = [[-0.55, 1.44], [0.62, 0.03]]
    with pytest.warns(mc.ReliabilityWarning) as caught:
        mc.estimate(chain, lambda r: r[1], wells[0], 20_000, starts=wells * 4, rng=0)
    assert any("disagree" in str(warning.message) for warning in caught)


def test_a_control_variate_cannot_hide_that_chains_disagree():
    deep = mc.Diffusion(lambda x: x - x**3, 0.15, step=0.05)
    cv = mc.fit(deep, lambda x: x - x**3 + (x > 0), 1.0, degree=3, rng=0)
    with pytest.warns(mc.ReliabilityWarning) as caught:
        cv.estimate(1.0, 5000, starts=[1, -1], rng=0)
    assert any("different starts disagree" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    "options",
    [{"starts": s} for s in (1.0, [], [[1.0], [2.0]], [1, np.nan], [1, -1])]
    + [{"starts": [1, 2], "chains": 3}],
)
def test_bad_starts_are_named(options):
    chain = mc.RWM(lambda x: -x if x > 0 else -np.inf, scale=1.0)
    with pytest.raises(ValueError, match="starts"):
        mc.estimate(chain, abs, 1.0, **options)


@pytest.mark.parametrize("shape", [(2, 3), (20, 30)])  # traced, and compiled by numba
def test_a_lattice_has_the_path_of_its_flattened_twin(shape):
    x0 = np.arange(np.prod(shape), dtype=float).reshape(shape)
    lattice = mc.Diffusion(lambda x: x[::-1] / 2 - x, 1 + x0, step=0.1)
    states, noise = mc.simulate(lattice, x0, 5, rng=0)
    drift, push = states[:-1, ::-1] / 2 - states[:-1], (1 + x0) * noise.reshape(5, *shape)
    np.testing.assert_allclose(states[1:], states[:-1] + 0.1 * drift + 0.1**0.5 * push)


@pytest.mark.parametrize(
    ("chain", "variance"),
    [
        (mc.Diffusion(lambda x: -x), 0.5),
        (mc.ULA(lambda x: -x, step=0.1, preconditioner=np.eye(6)), 2 * VARIANCE),
        (mc.MALA(lambda x: -(x * x).sum() / 2, lambda x: -x), 1.0),
    ],
)
def test_a_matrix_function_of_a_matrix(chain, variance):
    x0, tol = np.zeros((2, 3)), np.full((2, 2), 0.1)
    result = mc.estimate(chain, lambda x: x @ x.T, x0, 5000, tol=tol, rng=0)
    assert_near(result, 3 * variance * np.eye(2))
    assert result.chain_values.shape == (4, 2, 2) and "f[1, 0]" in repr(result)
    assert_near(result.apply(np.trace), 6 * variance)


def test_a_long_result_is_a_curve():
    levels = np.linspace(-1, 1, 30)
    result = mc.estimate(AR, lambda x: x < levels, 0.0, 5000, method="plain", rng=0)
    ax = result.plot(Figure().subplots())
    assert (ax.lines[-1].get_ydata() == result.value).all() and len(ax.collections) == 2
    assert result.plot(Figure().subplots(), component=0).get_xlabel() == "steps per chain"
    assert len(repr(result).splitlines()) < 20


@pytest.mark.parametrize(
    ("drift", "x0"),
    [
        (lambda x, t, a: t - a * x, 1.0),
        (lambda t, y, a: t - a * y, [[1.0, 2.0], [3.0, 4.0]]),
        (lambda x, a, *, t: t - a * x, [1.0]),
    ],
)
def test_the_drift_and_diffusion_get_the_time(drift, x0):
    chain = mc.Diffusion(drift, lambda x, t, a: a + t, step=0.1, args=(2.0,))
    states, noise = mc.simulate(chain, x0, 9, rng=0)
    assert states.shape == (10, *(np.shape(x0) or (1,)))
    x, t = states.reshape(10, -1), 0.1 * np.arange(9)[:, None]
    np.testing.assert_allclose(x[1:], x[:-1] + 0.1 * (t - 2 * x[:-1]) + 0.1**0.5 * (2 + t) * noise)


@pytest.mark.parametrize("given", [2.0, [2.0, 0.5], COVARIANCE, [[2.0]]])
def test_a_clock_changes_nothing_else(given):
    """Against the scheme written out, for each form of preconditioner and of diffusion."""
    d = len(given) if np.ndim(given) else 2
    matrix = np.array(given) if np.ndim(given) == 2 else np.eye(d) * given
    root, t = np.linalg.cholesky(2 * matrix), 0.1 * np.arange(9)[:, None]
    for chain, metric, sigma in [
        (mc.ULA(lambda x, t: t - x, step=0.1, preconditioner=given), matrix, root),
        (mc.Diffusion(lambda x, t: t - x, given, step=0.1), np.eye(d), matrix),
        (mc.Diffusion(lambda x, t: t - x, lambda x: root, step=0.1), np.eye(d), root),
    ]:
        x, noise = mc.simulate(chain, np.ones(d), 9, rng=0)
        move = 0.1 * (t - x[:-1]) @ metric + 0.1**0.5 * noise @ sigma.T
        np.testing.assert_allclose(np.diff(x, axis=0), move)


def test_a_large_timed_update_compiles_and_counts_steps():
    chain = mc.Chain(lambda t, x, z: x / 2 + t + z[0], stats.multivariate_normal([1.0], 4.0))
    x, noise = mc.simulate(chain, np.zeros((30, 30)), 5, rng=0)
    np.testing.assert_allclose(x[1:, 3, 4], x[:-1, 3, 4] / 2 + np.arange(5) + noise[:, 0])


@pytest.mark.parametrize("step", [0.1, None])
def test_a_forced_system_gets_its_long_run_average(step):
    response = 1 / (1 + (1j if step is None else (np.exp(1j * step) - 1) / step))
    chain = mc.Diffusion(lambda x, t: np.sin(t) - x, step=step)
    cv = pickle.loads(pickle.dumps(mc.fit(chain, lambda t, x: x * np.sin(t), 0.0, rng=0)))
    result = cv.estimate(0.0, starts=[-1, 0, 1], rng=0)
    assert_near(result, response.real / 2)
    assert result.variance_reduction > 100 and "coordinates" not in repr(result)


def test_f_gets_the_horizon():
    result = mc.expectation(AR, lambda x, t: x + t, 1.0, 10, paths=500, rng=0)
    assert_near(result.plain, 0.9**10 + 1)


def test_an_average_that_grows_with_time_warns():
    with pytest.warns(mc.ReliabilityWarning):
        mc.estimate(mc.Diffusion(lambda x, t: t - x, step=0.1), lambda x: x, 0.0, 5000, rng=0)


def test_messages_show_no_clock():
    with pytest.raises(
        ValueError, match=r"drift returned shape \(3,\) for a state of shape \(2,\)"
    ):
        mc.simulate(mc.Diffusion(lambda x, t: np.ones(3), step=0.1), [0, 0], 9)
    with pytest.raises(mc.DivergenceError, match=r"state was 0\. \(t = 2\), where drift is nan"):
        mc.simulate(mc.Diffusion(lambda x, t: 0 * np.sqrt(1.5 - t), 0, step=1), 0, 9)


def test_time_is_refused_where_there_is_none():
    for call in [
        lambda: mc.estimate(mc.RWM(lambda x, t: -x * x), abs, 0.0),
        lambda: mc.estimate(mc.RWM(lambda x: -x * x), lambda x, t: x, 0.0),
        lambda: mc.estimate_path(AR, lambda x, t: x, np.arange(100.0)),
    ]:
        with pytest.raises(ValueError, match="needs the time t"):
            call()


def test_an_exact_fit_allows_for_the_rounding_of_the_clock():
    chain = mc.Diffusion(lambda y, t: [np.sin(t) - y[0], -y[1]], step=0.1)
    result = mc.estimate(chain, lambda y: y[0] ** 2, [0, 0], 20_000, rng=0)
    assert_near(result, VARIANCE + abs(0.1 / (np.exp(0.1j) - 0.9)) ** 2 / 2)
