"""A case for each guard of the readers and of the checks on a fit, with no heavy library."""

from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from madcv_nb._controls.density import find_support_edges, has_jump, wrong_slope
from madcv_nb._draws.identities import is_gradient
from madcv_nb._draws.read_fit import allowed_terms, read_fit
from madcv_nb._draws.read_jax import with_density, with_prior_checked
from madcv_nb._draws.read_pymc import in_order
from madcv_nb._draws.record import Record, check_logps, sampler_doubts

X = np.random.default_rng(0).normal(size=(2, 200, 2))
LOGP, AXES = -(X**2).sum(axis=2) / 2, ("chain", "draw", "k")


def normal(x):
    return -(x * x).sum(axis=-1) / 2


def walkers(steps, logps=None, **more):
    """What we read of an emcee sampler, whose chain has the shape (step, walker, d)."""
    logps = normal(steps) if logps is None else logps
    return SimpleNamespace(
        iteration=len(steps), get_chain=lambda: steps, get_log_prob=lambda: logps, **more
    )


def steps(*shape):
    return np.random.default_rng(0).normal(size=shape)


def test_walkers_that_enter_the_prior_late_or_never():
    logps = normal(chain := steps(400, 8, 1))
    logps[:90, 0] = -np.inf
    assert np.isfinite(read_fit(walkers(chain, logps), normal).logps).all()
    with pytest.raises(ValueError, match="every walker is outside"):
        read_fit(walkers(chain, logps - np.inf), normal)


def test_walkers_that_are_still_on_their_way():
    chain = steps(400, 8, 1) + np.linspace(30, 0, 400)[:, None, None]
    assert "still be on their way" in read_fit(walkers(chain), normal).doubts[0]


@pytest.mark.parametrize("shape", [(500, 10, 4), (100, 400, 4)])
def test_thinning_leaves_enough_draws_in_all_and_in_each_walker(shape):
    chains, n, _ = read_fit(walkers(steps(*shape)), normal).coordinates.shape
    assert chains * n >= 4000 and n >= 32


def test_a_vectorised_density_of_named_parameters_that_prints(capsys):
    def density(points):
        print("emcee prints every exception")
        return [-(point["a"] ** 2) / 2 for point in points]

    named = {"params_are_named": True, "parameter_names": {"a": 0}, "vectorize": True}
    record = read_fit(walkers(steps(100, 4, 1), log_prob_fn=density, **named), None)
    assert not capsys.readouterr().out and record.evaluate(np.array([2.0]), 0)[0] == -2


def test_short_walkers_may_have_a_higher_r_hat():
    assert not sampler_doubts(Record({}, X, None, ensemble=True), {"x": 1.02})


def tree(posterior=None, **stats):
    """A fit in ArviZ's layout, with these statistics of the sampler."""
    labels = {"chain": range(2), "draw": range(200)}
    arrays = {name: ((*AXES[:2], f"{name}_k")[: a.ndim], a) for name, a in stats.items()}
    posterior = xr.Dataset({"x": (AXES, X)}, labels) if posterior is None else posterior
    groups = {"posterior": posterior, "sample_stats": xr.Dataset(arrays, labels)}
    return xr.DataTree.from_dict(groups)


def of_x(position):
    return normal(position["x"])


@pytest.mark.parametrize(
    "stats",
    [
        {"lp": LOGP + X[..., 0], "nstep_in": np.ones((2, 200))},
        {"lp": LOGP[..., None] + X},
        {"lp": LOGP + X[..., 0], "accepted": X > 0},
        {"lp": np.where(X[..., 0] > 0, LOGP, 0), "accepted": X[..., 0] > 0},
    ],
    ids=["samplers in turn", "two that store it", "two that accept", "of the proposal"],
)
def test_a_stored_density_that_is_not_the_draws_is_not_held_against_the_model(stats):
    check_logps(read_fit(tree(**stats), of_x), LOGP.ravel())


def test_a_posterior_that_was_cut_or_taken_from_its_tree_keeps_its_statistics():
    cut = tree().posterior.to_dataset().isel(draw=slice(100, None))
    record = read_fit(tree(cut, lp=LOGP, diverging=np.ones((2, 200), bool)).posterior, of_x)
    assert record.divergences == 200 and (record.logps == LOGP[:, 100:]).all()


def test_only_numbers_of_the_model_are_read():
    others = {"x_log__": (AXES, X), "words": (AXES, X.astype(str)), "fixed": ("k", [1, 2])}
    assert list(read_fit(xr.Dataset({"x": (AXES, X), **others}), of_x).variables) == ["x"]
    with pytest.raises(ValueError, match="has no variables"):
        read_fit(xr.Dataset(others), of_x)


def test_gradients_that_were_not_stored_ask_for_a_model():
    with pytest.raises(TypeError, match="store_gradient=True"):
        read_fit(tree(unconstrained_draw=X, gradient=X * np.nan), None)


def test_axes_are_put_in_order_only_where_their_labels_are_the_models():
    array = xr.DataArray(steps(1, 1, 2, 2), {"a": [0, 1], "b": [7, 7]}, (*AXES[:2], "a", "b"))
    found = in_order(array.transpose(..., "b", "a"), ["a", "b"], {"a": "xy", "b": [7, 7]})
    assert (found == array.values).all()


@pytest.mark.parametrize(
    ("fit", "model", "words"),
    [
        ({"x": np.float64(1)}, of_x, "arrays of draws"),
        ({"x": X}, lambda p: (0.0, {"y": p["x"]}), "names and the shapes"),
    ],
)
def test_bad_positions_are_named(fit, model, words):
    with pytest.raises(ValueError, match=words):
        allowed_terms(read_fit(fit, model))


def test_a_density_in_single_precision_and_a_gradient_of_python_floats():
    assert read_fit(X, lambda x: np.float32(normal(x))).single
    record = read_fit({"x": X[..., 0]}, lambda p: (np.float32(0), {"x": -float(p["x"])}))
    assert record.single and record.evaluate(np.ones(1), 0)[1] == -1


def test_a_prior_in_many_dimensions_and_one_that_is_not_normal():
    def checked(x, prior):
        stored = Record({}, x, None, logps=x[..., 0])
        return with_prior_checked(with_density(stored, lambda x, t: x[0] + prior(x)))

    assert checked(steps(1, 100, 120), normal).logps is None
    with pytest.raises(ValueError, match="not the model that was sampled"):
        checked(X, lambda x: -(x**4).sum())


def test_a_few_draws_may_have_lost_the_digits_of_their_density():
    check_logps(Record({}, X, None, logps=LOGP), (LOGP + (X[..., 0] > 2)).ravel())


@pytest.mark.parametrize(
    ("x", "edge", "held", "words"),
    [
        (np.where(X > 2, np.inf, X), np.inf, [], "very bound"),
        (0 * X, np.inf, [], "No continuous parameter varies"),
        (-abs(X), 0, ["k"], "has an edge, and discrete parameters"),
        (stats.truncnorm(-9, 2.5).rvs((2, 200, 1), random_state=0), 2.5, [], "seldom come near"),
    ],
)
def test_a_fit_that_allows_no_terms_says_why(x, edge, held, words):
    def evaluate(x, t):
        return normal(x) if x[0] < edge else -np.inf, -x

    assert words in allowed_terms(Record({}, x, evaluate, held=held)).fault


def test_a_gradient_is_judged_beside_a_kink_and_under_rounding():
    at, scale = np.array([[1e-5], [0.7]]), np.ones(1)
    assert not wrong_slope(lambda x: -abs(x[:, 0]), at, -np.sign(at), scale)
    for slip in 0, 0.5:
        found = wrong_slope(lambda x: (normal(x) - 1e3).astype(np.float32), at, slip - at, scale)
        assert bool(found) == bool(slip)


def test_a_huge_finite_fall_is_an_edge_and_a_faint_ripple_is_no_jump():
    states = -abs(X[0])
    assert len(find_support_edges(lambda x: np.where(x[:, 0] < 0, normal(x), -1e30), states))
    assert not has_jump(lambda x: normal(x).round(5), states)


def test_scores_with_the_curl_of_rounding_pass():
    x = steps(1000, 2)
    assert is_gradient(x, x @ [[-1, 1e-7], [0, -1]])  # a matrix inverted in single precision
