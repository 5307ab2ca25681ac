"""The posterior table and `Posterior`, against laws whose every quantile is known."""

import warnings

import numpy as np
import pytest
import xarray as xr
from arviz_stats.base import array_stats
from scipy import special

import madcv_nb as mc
from madcv_nb._draws.block import Model, find_block

pytestmark = pytest.mark.filterwarnings("error::madcv_nb.ReliabilityWarning")

LEVELS = np.array([0.05, 0.5, 0.95])
COLUMNS = ["mean", "sd", "5%", "50%", "95%"]
SHAPE, GROUP = 6.0, 20


def check(table, row, truth, gain):
    """Every column is within its error of the truth, and beats the plain mean's by this gain."""
    found = table.loc[row, COLUMNS].to_numpy(float)
    errors = table.loc[row, [f"mcse_{column}" for column in COLUMNS]].to_numpy(float)
    assert (abs(found - truth) < 4.5 * errors).all()
    assert (errors < 2 * table.loc[row, "plain_mcse"] / gain**0.5).all()


def log_gamma(shape):
    quantiles = np.log(special.gammaincinv(shape, LEVELS))
    return [special.digamma(shape), special.polygamma(1, shape) ** 0.5, *quantiles]


def precision_group(seed, n=500):
    """exp(h) is Gamma(6), and is the precision of 20 normals, which thus follow Student's law."""
    rng = np.random.default_rng(seed)
    h, z = np.log(rng.gamma(SHAPE, size=(4, n))), rng.normal(size=(4, n, GROUP))

    def model(p):
        squares = p["z"] @ p["z"] * np.exp(p["h"]) / 2
        logp = (SHAPE + GROUP / 2) * p["h"] - np.exp(p["h"]) - squares
        of_h = SHAPE + GROUP / 2 - squares - np.exp(p["h"])
        return logp, {"h": of_h, "z": -p["z"] * np.exp(p["h"])}

    return {"h": h, "z": z * np.exp(-h[..., None] / 2)}, model


STUDENT = [0, (SHAPE - 1) ** -0.5, *special.stdtrit(2 * SHAPE, LEVELS) / SHAPE**0.5]


@pytest.fixture(scope="module")
def grouped():
    draws, model = precision_group(0)
    return draws, mc.Posterior(draws, model)


def test_the_whole_table_of_a_centred_group(grouped):
    draws, posterior = grouped
    table = posterior.summary()
    assert list(table.columns) == [
        *["mean", "mcse_mean", "sd", "plain_mean", "plain_mcse", "variance_reduction", "warning"],
        *["mcse_sd", "5%", "mcse_5%", "50%", "mcse_50%", "95%", "mcse_95%", "ess_bulk", "r_hat"],
    ]
    check(table, "h", log_gamma(SHAPE), 100)
    check(table, "z[3]", STUDENT, 100)
    assert table.attrs["hyperparameters"] == 1
    assert table.loc["h", "ess_bulk"] == pytest.approx(array_stats.ess(draws["h"]), rel=0.02)
    assert table.loc["h", "r_hat"] == pytest.approx(array_stats.rhat(draws["h"]))


def test_contrasts_and_their_functions_are_known_only_by_their_draws(grouped):
    draws, posterior = grouped
    contrast = (draws["z"][..., :2] - draws["z"][..., 2:4]) / 2**0.5
    found = posterior.quantile(np.exp(contrast), LEVELS[::-1])
    truth = np.exp(STUDENT[:1:-1])[:, None]
    assert found.value.shape == (3, 2) and (found.variance_reduction > 30).all()
    assert (abs(found.value - truth) < 4.5 * found.standard_error).all()


@pytest.mark.parametrize("chance", [0.003, 0.3])
def test_a_probability_is_right_even_where_few_draws_lie(grouped, chance):
    with warnings.catch_warnings(action="ignore"):  # six draws beyond may be called too few
        found = grouped[1].cdf("z", special.stdtrit(2 * SHAPE, chance) / SHAPE**0.5)
    assert (abs(found.value - chance) < 4.5 * found.standard_error).all()
    assert np.median(found.variance_reduction) > 10


def test_a_far_probability_allows_for_draws_that_the_stand_in_might_have_misplaced():
    x = np.random.default_rng(0).normal(size=(1, 1000, 2))
    posterior = mc.Posterior(x, lambda x: (-x @ x / 2, -x))
    with warnings.catch_warnings(action="ignore"):  # six draws beyond may be called too few
        found = posterior.cdf(x[..., 0] + 0.05 * np.sin(9 * x[..., 1]), -2.5)
    truth = special.ndtr(-2.5 - 0.05 * np.sin(np.arange(100) * np.pi / 50)).mean()
    assert abs(found.value - truth) < 4.5 * found.standard_error


def test_ties_keep_their_plain_quantiles(grouped):
    draws, posterior = grouped
    floored = np.maximum(draws["z"][..., 0], 0)
    found = posterior.quantile(floored, [0.25, 0.95])
    assert found.value[0] == 0 and abs(found.value[1] - STUDENT[4]) < 4.5 * found.standard_error[1]
    atom = posterior.cdf(floored, 0)
    assert abs(atom.value - 0.5) < 4.5 * atom.standard_error


def test_a_block_that_is_not_normal_costs_no_truth():
    """Given h, each z is the logarithm of a gamma variable, stretched by exp(h)."""
    rng = np.random.default_rng(1)
    h, u = rng.normal(0, 0.3, (4, 500)), np.log(rng.gamma(8.0, 1 / 8, (4, 500, 16)))

    def model(p):
        u = p["z"] * np.exp(-p["h"])
        pull = 8 - 8 * np.exp(u)
        logp = 8 * (u - np.exp(u)).sum() - 16 * p["h"] - p["h"] ** 2 / 0.18
        return logp, {"h": -pull @ u - 16 - p["h"] / 0.09, "z": pull * np.exp(-p["h"])}

    posterior = mc.Posterior({"h": h, "z": u * np.exp(h[..., None])}, model)
    check(posterior.summary("h"), "h", [0, 0.3, *0.3 * special.ndtri(LEVELS)], 3)
    found = posterior.cdf("z", 0)  # Laplace's approximation would give a half
    assert (abs(found.value - special.gammainc(8, 8)) < 4.5 * found.standard_error).all()
    assert np.median(found.variance_reduction) > 30


def test_a_scale_for_every_coordinate():
    rng = np.random.default_rng(2)
    h = np.log(rng.gamma(SHAPE, size=(4, 500, 8)))

    def model(p):
        squares = p["z"] ** 2 * np.exp(p["h"]) / 2
        logp = ((SHAPE + 0.5) * p["h"] - np.exp(p["h"]) - squares).sum()
        return logp, {"h": SHAPE + 0.5 - np.exp(p["h"]) - squares, "z": -p["z"] * np.exp(p["h"])}

    table = mc.summary({"h": h, "z": rng.normal(size=h.shape) * np.exp(-h / 2)}, model)
    assert table.attrs["hyperparameters"] == 8
    check(table, "h[0]", log_gamma(SHAPE), 10)
    check(table, "z[0]", STUDENT, 10)


def test_the_scale_of_a_random_walk_is_found_among_its_tightly_correlated_steps():
    sums = np.tril(np.ones((25, 25)))
    gram, rng = 4 * sums.T @ sums, np.random.default_rng(0)

    def evaluate(x):
        h, z = x[:, :1], x[:, 1:]
        pull = np.exp(2 * h) * (z @ gram)
        misfit = (pull * z).sum(axis=1, keepdims=True)
        return -(misfit[:, 0] + (x * x).sum(axis=1)) / 2, np.hstack([-misfit - h, -pull - z])

    for h in rng.normal(0, 0.4, (3, 500)):
        roots = np.linalg.cholesky(np.linalg.inv(np.eye(25) + np.exp(2 * h)[:, None, None] * gram))
        x = np.column_stack([h, (roots @ rng.normal(size=(500, 25, 1)))[..., 0]])
        assert find_block(Model(evaluate), x, evaluate(x)[1]).hyper == [0]


def test_stored_scores_gain_by_neighbours_and_sums_over_groups():
    draws, model = precision_group(3, n=1000)
    x = np.dstack([draws["h"], draws["z"]])
    slopes = [model({"h": row[0], "z": row[1:]})[1] for row in x.reshape(4000, -1)]
    scores = np.array([[each["h"], *each["z"]] for each in slopes]).reshape(x.shape)
    axes = ("chain", "draw", "k")
    groups = {
        "posterior": xr.Dataset({"h": (axes[:2], draws["h"]), "z": (axes, draws["z"][..., :2])}),
        "sample_stats": xr.Dataset({"unconstrained_draw": (axes, x), "gradient": (axes, scores)}),
    }
    table = mc.summary(xr.DataTree.from_dict(groups))
    check(table, "h", log_gamma(SHAPE), 5)
    assert abs(table.loc["z[1]", "50%"]) < 4.5 * table.loc["z[1]", "mcse_50%"] < 0.02


@pytest.mark.parametrize("seed", range(3))
def test_an_even_function_finds_its_coordinate_among_many(seed):
    """The diagonal of a correlation's Cholesky factor, under an LKJ law of 10."""
    rng, axes = np.random.default_rng(seed), ("chain", "draw", "k")
    r, others = 2 * rng.beta(10, 10, size=(4, 1000)) - 1, rng.normal(size=(4, 1000, 16))
    x, scores = np.dstack([np.arctanh(r), others]), np.dstack([-20 * r, -others])
    groups = {
        "posterior": xr.Dataset({"q": (axes[:2], np.sqrt(1 - r * r))}),
        "sample_stats": xr.Dataset({"unconstrained_draw": (axes, x), "gradient": (axes, scores)}),
    }
    row = mc.summary(xr.DataTree.from_dict(groups)).loc["q"]
    assert abs(row["mean"] - special.beta(10.5, 0.5) / special.beta(10, 0.5)) < 4 * row["mcse_mean"]
    assert row["variance_reduction"] > 100


@pytest.mark.parametrize("draw", [0, 1])
def test_one_infinite_draw_makes_no_constant(draw):
    x, axes = np.random.default_rng(0).normal(size=(4, 200, 1)), ("chain", "draw", "k")
    y = x[..., 0].copy()
    y[0, draw] = -np.inf
    groups = {
        "posterior": xr.Dataset({"y": (axes[:2], y)}),
        "sample_stats": xr.Dataset({"unconstrained_draw": (axes, x), "gradient": (axes, -x)}),
    }
    with pytest.warns(mc.ReliabilityWarning, match="NaN or infinite"):
        table = mc.summary(xr.DataTree.from_dict(groups))
    assert table.loc["y", COLUMNS].isna().all()


def test_quantiles_are_in_order_and_inside_the_support():
    x = np.log(np.random.default_rng(0).gamma(0.5, size=(4, 250)))
    posterior = mc.Posterior(
        {"x": x}, lambda p: (p["x"] / 2 - np.exp(p["x"]), {"x": 0.5 - np.exp(p["x"])})
    )
    with pytest.warns(mc.ReliabilityWarning) as caught:
        found = posterior.quantile(np.exp(x), [0.001, *np.linspace(0.01, 0.03, 9)]).value
    assert (np.diff(found) >= 0).all() and found[0] > 0
    assert "beyond the 0.1% quantile" in str(caught[0].message)


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda p: p.mean("y"), "variables are h, z"),
        (lambda p: p.mean(np.zeros(2000)), r"which are \(4, 500\)"),
        (lambda p: p.mean(np.full((4, 500), np.nan)), "values must be finite"),
        (lambda p: p.quantile("h", 95), "between 0 and 1"),
        (lambda p: p.quantile("h", []), "at least one"),
        (lambda p: p.cdf("h", np.eye(2)), "a number or a list"),
        (lambda p: p.summary(quantiles=[0, 1]), "between 0 and 1"),
    ],
)
def test_bad_questions_are_named(grouped, ask, words):
    with pytest.raises(ValueError, match=words):
        ask(grouped[1])
