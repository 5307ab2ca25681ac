"""Recorded posteriors, density ratios and self-tuning samplers, with no heavy library."""

import warnings

import emcee
import numpy as np
import pytest
import xarray as xr
from scipy import linalg, signal, special, stats

import madcv_nb as mc
from madcv_nb._chains.base import tuned

pytestmark = pytest.mark.filterwarnings("error::madcv_nb.ReliabilityWarning")


def agrees(result, truth):
    return np.all(np.abs(result.value - truth) <= 4.5 * result.standard_error)


def row_agrees(table, truth):
    return np.all(np.abs(table["mean"] - truth) <= 4.5 * table["mcse_mean"])


def regression(seed, rows=400):
    """Exact draws of (beta, log sigma) under flat priors, their scores, and the mean of sigma."""
    rng = np.random.default_rng(seed)
    v, y = rng.normal(size=(rows, 3)), rng.normal(size=rows)
    best = np.linalg.lstsq(v, y)[0]
    sigma = np.sqrt(rows / rng.chisquare(rows - 3, (4, 1000, 1)))  # as if the misfit were `rows`
    gaps = sigma * rng.multivariate_normal(np.zeros(3), np.linalg.inv(v.T @ v), (4, 1000))
    pull = gaps @ (v.T @ v)
    last = (rows + (gaps * pull).sum(axis=2, keepdims=True)) / sigma**2 - rows
    mean = np.sqrt(rows / 2) / special.poch((rows - 4) / 2, 0.5)
    draws, values = np.dstack([best + gaps, np.log(sigma)]), np.dstack([best + gaps, sigma])
    return values, draws, np.dstack([-pull / sigma**2, last]), np.append(best, mean)


def test_stein_reaches_a_high_degree_on_a_near_normal_posterior():
    *arrays, truth = regression(0)
    result = mc.stein(*arrays)
    assert agrees(result, truth) and (result.variance_reduction > 1e11).all()


@pytest.mark.parametrize("seed", range(2))
def test_mixed_or_swapped_coordinates_warn(seed):
    values, draws, scores, _ = regression(seed)
    for first in (values, draws):
        with pytest.warns(mc.ReliabilityWarning, match="not the gradient"):
            result = mc.stein(first, values, scores)
        assert np.array_equal(result.value, result.plain.value)


def test_single_precision_bounds_the_error_bar():
    *arrays, truth = regression(0)
    result = mc.stein(*(array.astype(np.float32) for array in arrays))
    assert agrees(result, truth) and (result.standard_error > 1e-8).all()


def test_the_default_covers_on_a_skewed_law():
    rng, hits = np.random.default_rng(0), 0
    for _ in range(60):
        x = np.log(rng.gamma(3.0, size=(4, 250)))
        with warnings.catch_warnings(action="ignore"):
            low, high = mc.stein(x, x, 3 - np.exp(x)).confidence_interval()
        hits += low < special.digamma(3) < high
    assert hits / 60 > 0.95 - 4 * np.sqrt(0.95 * 0.05 / 60)


def test_a_polynomial_that_heavy_tails_make_constant_is_refused():
    for x in stats.t(2).rvs((10, 4, 300), random_state=0):
        assert agrees(mc.stein(np.cos(x), x, -3 * x / (2 + x * x)), 2**0.5 * special.k1(2**0.5))


def test_a_funnel_in_six_dimensions():
    """Here the degree cannot rise far, and the poor fits in the blend must do little harm."""
    z = np.random.default_rng(0).normal(size=(4, 1000, 6))
    scale = np.exp(0.3 * z[..., :1])
    x = np.dstack([z[..., :1], scale * z[..., 1:]])
    first = -z[..., :1] + 0.3 * ((z[..., 1:] ** 2).sum(axis=2, keepdims=True) - 5)
    arrays = np.cos(z[..., 1]), x, np.dstack([first, -z[..., 1:] / scale])
    result, quadratic = mc.stein(*arrays), mc.stein(*arrays, degree=2)
    assert agrees(result, np.exp(-0.5))
    assert result.variance_reduction > 2 / 3 * quadratic.variance_reduction


def test_a_thinned_ensemble_is_read_the_right_way_round():
    noise = np.random.default_rng(0).normal(size=(64, 140, 2)) * np.sqrt(0.75)
    x = signal.lfilter([1], [1, -0.5], noise, axis=1)[:, 100:]
    assert mc.stein(x**2, x, -x).value == pytest.approx([1, 1])
    x = x.swapaxes(0, 1)
    with pytest.raises(ValueError, match="Swap the axes"):
        mc.stein(x**2, x, -x)


def dataset(x):
    arrays = {"mu": (("chain", "draw"), x[..., 0]), "b": (("chain", "draw", "k"), x[..., 1:])}
    return xr.Dataset(arrays, {"k": ["age", "sex"]})


def test_a_dataset_names_its_rows_and_gets_advice_that_it_can_follow():
    noise = np.random.default_rng(0).normal(size=(4, 3000, 3)) * np.sqrt(1 - 0.99**2)
    x = signal.lfilter([1], [1, -0.99], noise, axis=1)[:, -300:]
    with pytest.warns(mc.ReliabilityWarning):
        result = mc.stein(np.cos(dataset(x)), dataset(x), dataset(-x))
    assert [line.split()[0] for line in repr(result).splitlines()[1:4]] == [
        "mu",
        "b[age]",
        "b[sex]",
    ]
    said = " ".join(result.warnings)
    assert "mu" in said and "Try more draws" in said and "n=" not in said
    assert "poisson" not in repr(result)


def test_a_whole_fit_is_sent_to_summary():
    draws = dataset(np.zeros((2, 50, 3)))
    for fit in xr.DataTree.from_dict({"posterior": draws}), draws.stack(sample=("chain", "draw")):
        with pytest.raises(ValueError, match=r"summary\(fit, model\)"):
            mc.stein(fit, fit, fit)


def run_emcee(log_density, start, steps=1500, **options):
    sampler = emcee.EnsembleSampler(*start.shape, log_density, **options)
    sampler.run_mcmc(emcee.State(start, random_state=np.random.RandomState(0).get_state()), steps)
    return sampler


def test_emcee_with_names_arguments_and_blobs():
    def log_density(p, shape):
        return shape * p["a"] - np.exp(p["a"]) - p["b"] ** 2 / 2, 7.0

    start = np.random.default_rng(0).normal(-3, 0.01, (10, 2))
    sampler = run_emcee(log_density, start, args=(5,), parameter_names=["a", "b"])
    table = mc.summary(sampler, log_density)
    assert list(table.index) == ["a", "b"] and row_agrees(table, [special.digamma(5), 0])
    assert (table["variance_reduction"] > 1e4).all()
    with pytest.raises(ValueError, match="not the model that was sampled"):
        mc.summary(sampler, lambda p: log_density(p, 5.01))
    with pytest.raises(TypeError, match="model must be the log density"):
        mc.summary(sampler.backend)


def test_a_walker_stuck_outside_the_prior_is_left_out():
    def log_density(x):
        return np.where(abs(x[:, 1]) < 50, -(x**2).sum(axis=1) / 2, -np.inf)

    start = np.random.default_rng(0).normal(size=(12, 2))
    start[5, 1] = 1e6
    with np.errstate(invalid="ignore"):
        sampler = run_emcee(log_density, start, vectorize=True)
    with pytest.warns(mc.ReliabilityWarning, match="left out: 5"):
        table = mc.summary(sampler)
    assert (abs(table["mean"]) < 1e-6).all()


def test_a_noisy_likelihood_is_named():
    rng = np.random.default_rng(0)
    start = rng.normal(size=(12, 1))
    sampler = run_emcee(
        lambda x: -(x[:, 0] ** 2) / 2 + rng.normal(0, 0.1, len(x)), start, vectorize=True
    )
    with pytest.warns(mc.ReliabilityWarning, match="noisy: two calls"):
        table = mc.summary(sampler)
    assert row_agrees(table, 0) and table["mean"].equals(table["plain_mean"])


def test_a_dataset_with_its_log_density_and_a_variable_left_out():
    draws = dataset(np.random.default_rng(0).normal(size=(2, 200, 3)) + np.array([0, 1, 2]))
    table = mc.summary(
        draws, lambda p: -(p["mu"] ** 2 + ((p["b"] - [1, 2]) ** 2).sum()) / 2, var_names=["~mu"]
    )
    assert table["mean"].to_dict() == pytest.approx({"b[age]": 1, "b[sex]": 2})


NORMAL = np.random.default_rng(0).normal(size=(4, 1000))


def test_summary_allows_for_an_edge_that_no_draw_came_near():
    draws = {"near": abs(NORMAL), "far": stats.truncnorm(-4.2, 99).rvs((4, 1000), random_state=0)}

    def log_density(p):
        inside = p["near"] > 0 and p["far"] > -4.2
        return -(p["near"] ** 2 + p["far"] ** 2) / 2 if inside else -np.inf

    table = mc.summary(draws, log_density)
    assert row_agrees(table, [np.sqrt(2 / np.pi), stats.truncnorm(-4.2, 99).mean()])
    assert table.loc["near", "variance_reduction"] > 30


def test_a_far_bound_costs_little_beside_a_near_one():
    def log_density(x):
        return np.where((x[:, 0] > 0) & (x[:, 0] < 13.8), -((x[:, 0] - 12) ** 2) / 8, -np.inf)

    start = np.random.default_rng(0).normal(11, 0.1, (16, 1))
    table = mc.summary(run_emcee(log_density, start, 2000, vectorize=True))
    assert row_agrees(table, 11.34778) and table["variance_reduction"].item() > 600


@pytest.mark.parametrize("edge", [4.2, 5.0])
def test_an_ignored_edge_is_in_the_error_bar(edge):
    law = stats.truncnorm(-99, edge)
    draws = {"x": law.rvs((4, 1000), random_state=0)}
    table = mc.summary(
        draws, lambda p: (-(p["x"] ** 2) / 2 if p["x"] < edge else -np.inf, {"x": -p["x"]})
    )
    row = table.loc["x"]
    assert row_agrees(table, law.mean()) and row["variance_reduction"] > 300
    assert abs(row["sd"] - law.std()) < 2 * row["mcse_sd"]


def test_cauchy_tails_are_named_with_their_row():
    scale = abs(np.random.default_rng(0).standard_cauchy((4, 1000)))
    posterior = mc.Posterior(
        {"x": np.log(scale)},
        lambda p: (p["x"] - np.logaddexp(0, 2 * p["x"]), {"x": -np.tanh(p["x"])}),
    )
    with pytest.warns(mc.ReliabilityWarning, match="tails are so heavy"):
        posterior.mean(scale)
    assert agrees(posterior.quantile(scale, 0.5), 1)
    with pytest.warns(mc.ReliabilityWarning, match="^tau: The tails are so heavy"):
        table = mc.summary(
            {"tau": scale}, lambda p: -np.log1p(p["tau"] ** 2) if p["tau"] > 0 else -np.inf
        )
    assert "drifting" not in table.loc["tau", "warning"]


def test_summary_covers_on_a_skewed_law_with_no_gradient():
    rng, misses = np.random.default_rng(0), []
    for _ in range(20):
        draws = {"x": np.log(rng.gamma(5.0, size=(4, 1000)))}
        result = mc.Posterior(draws, lambda p: 5 * p["x"] - np.exp(p["x"])).mean("x")
        misses.append(abs(result.value - special.digamma(5)) / result.standard_error)
    assert max(misses) < 4 and np.sum(np.array(misses) > 1.96) <= 4


def test_summary_warns_of_a_jump_and_of_chains_that_disagree():
    with pytest.warns(mc.ReliabilityWarning, match="jump"):
        table = mc.summary({"x": NORMAL}, lambda p: -(p["x"] ** 2) / 2 + 0.01 * (p["x"] > 1))
    assert table["mean"].equals(table["plain_mean"])
    with pytest.warns(mc.ReliabilityWarning):
        table = mc.summary(
            {"x": NORMAL + [[1], [0], [0], [0]] * np.ones(1)}, lambda p: -(p["x"] ** 2)
        )
    assert "R-hat is above 1.01 for x" in table.loc["x", "warning"]


@pytest.mark.parametrize(
    ("fit", "model", "options", "error", "words"),
    [
        ("fit.nc", abs, {}, TypeError, "fit must be"),
        ({"x": NORMAL}, None, {}, TypeError, "log density"),
        ({"x": NORMAL}, lambda p: np.ones(2), {}, ValueError, "one number"),
        ({"x": NORMAL}, lambda p: -np.inf, {}, ValueError, "not finite"),
        ({"x": NORMAL}, lambda p: 0.0, {"var_names": "y"}, ValueError, "variables are x"),
        ({"x": NORMAL}, lambda p: 0.0, {"var_names": []}, ValueError, "nothing to summarise"),
        ({"x": NORMAL[0], "y": NORMAL[0, :99]}, abs, {}, ValueError, "different shapes"),
        (np.zeros((1000, 4, 2)), np.sum, {}, ValueError, "Swap the axes"),
        (emcee.EnsembleSampler(4, 1, abs), None, {}, ValueError, "has 0 steps"),
    ],
)
def test_summary_names_bad_input(fit, model, options, error, words):
    with pytest.raises(error, match=words):
        mc.summary(fit, model, **options)


def log_truncated(x, edge):
    return -x * x / 2 if x > edge else -np.inf


@pytest.mark.parametrize(
    ("chain", "f", "x0", "truth", "gain"),
    [
        (mc.RWM(lambda x: -(x @ x) / 2, scale=1.0), lambda x: x @ x, [0, 0], 2, 1e4),
        (mc.RWM(lambda x: -x if x > 0 else -np.inf, scale=2.0), abs, 1.0, 1, 100),
        (mc.RWM(lambda x: -abs(x), scale=2.0), np.square, 1.0, 2, 100),
    ],
    ids=["normal", "exponential", "Laplace"],
)
def test_density_ratios_gain_with_no_gradient(chain, f, x0, truth, gain):
    result = mc.estimate(chain, f, x0, 25_000, rng=0)
    assert agrees(result, truth) and result.variance_reduction > gain
    assert result.choices["terms"] == "density ratios"


@pytest.mark.parametrize("edge", [-2.0, -3.5, -5.0])
def test_an_edge_that_is_seldom_met_causes_no_bias(edge):
    chain = mc.RWM(log_truncated, scale=2.0, args=(edge,))
    result = mc.estimate(chain, np.positive, 0.0, 10_000, degree=3, rng=0)
    assert agrees(result, stats.truncnorm(edge, np.inf).mean())


def log_normal(x, whiten):
    return -((whiten @ x) ** 2).sum() / 2


def grad_normal(x, whiten):
    return -whiten.T @ (whiten @ x)


@pytest.mark.parametrize("rotated", [False, True])
@pytest.mark.parametrize("kind", ["RWM", "MALA"])
def test_samplers_tune_themselves(kind, rotated):
    """For a normal law the best proposals are known, and within 1.5 of them lose under half."""
    rng, d = np.random.default_rng(0), 5
    axes = np.linalg.qr(rng.normal(size=(d, d)))[0] if rotated else np.eye(d)
    whiten = np.ascontiguousarray(linalg.inv(axes * np.geomspace(1e-3, 1e3, d)))
    callbacks = (log_normal, grad_normal) if kind == "MALA" else (log_normal,)
    chain = tuned(getattr(mc, kind)(*callbacks, args=(whiten,)), np.ones(d), rng)[0]
    size, best = (chain.scale, 2.38 / d**0.5) if kind == "RWM" else ((2 * chain.step) ** 0.5, 1.26)
    stretches = size * np.linalg.eigvalsh(whiten @ chain.preconditioner @ whiten.T) ** 0.5 / best
    assert (stretches > 1 / 1.5).all() and (stretches < 1.5).all()


def test_a_given_preconditioner_is_kept_and_a_far_start_is_left():
    chain = mc.MALA(lambda x: 3 * x - np.exp(x), lambda x: 3 - np.exp(x), preconditioner=100.0)
    assert tuned(chain, np.array(1.0), np.random.default_rng(0))[0].preconditioner == 100
    results = [mc.estimate(chain, np.positive, 12.0, 10_000, degree=2, rng=0) for _ in range(2)]
    assert agrees(results[0], special.digamma(3)) and results[0].value == results[1].value
    assert chain.step is None


def test_tuning_names_what_it_cannot_do():
    with pytest.raises(ValueError, match="proper density"):
        mc.simulate(mc.RWM(lambda x: 0.0 * x), 0.0, 10, rng=0)
    with pytest.raises(ValueError, match="needs a scale"):
        mc.expectation(mc.RWM(lambda x: -x * x), abs, 0.0, 5, paths=100, rng=0)
