"""PyMC, nutpie and Bambi. This file runs under PyMC 5, and all but its slow tests under PyMC 6."""

import warnings
from contextlib import contextmanager

import arviz as az
import bambi
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import madcv_nb as mc

OPTIONS = dict(chains=4, cores=1, random_seed=0, progressbar=False)
COUNTS, SEEN = np.array([30, 12, 58]), np.array([[1.0, -2.0], [0.5, 3.0]])
SCALARS = {
    "rate": 32 / 4,
    "p": 15 / 52,
    "odds": 15 / 36,
    **{f"share[{c}]": (k + 1) / 103 for c, k in zip(["red", "green", "blue"], COUNTS, strict=True)},
}
TRUTHS = SCALARS | {f"matrix[{i}, {j}]": SEEN[i, j] / 2 for i in range(2) for j in range(2)}


@pytest.fixture(scope="module")
def model():
    """Conjugate pairs side by side, one for each kind of constraint."""
    with pm.Model(coords={"colour": ["red", "green", "blue"]}) as model:
        pm.Poisson("events", pm.Gamma("rate", 2, 1), observed=pm.Data("data", [9, 10, 11]))
        pm.Binomial("heads", 50, p := pm.Beta("p", 1, 1), observed=14)
        pm.Deterministic("odds", p / (1 - p))
        pm.Multinomial(
            "balls", 100, pm.Dirichlet("share", np.ones(3), dims="colour"), observed=COUNTS
        )
        pm.Normal("seen", pm.Normal("matrix", shape=(2, 2)), observed=SEEN)
    return model


@pytest.fixture(scope="module")
def fit(model):
    return pm.sample(model=model, nuts_sampler="pymc", **OPTIONS)


def test_a_default_fit(fit, model, check):
    assert type(fit).__name__ == ("InferenceData" if pm.__version__[0] == "5" else "DataTree")
    check(table := mc.summary(fit, model), TRUTHS, gain=1000)
    theirs = az.summary(fit, round_to="none")
    assert sorted(table.index) == sorted(theirs.index) and not table["warning"].any()
    theirs = theirs.loc[table.index].astype(float)
    np.testing.assert_allclose(table["plain_mean"], theirs["mean"], rtol=1e-6)
    shared = ["sd", "ess_bulk", "r_hat"]
    np.testing.assert_allclose(table[shared], theirs[shared], rtol=0.1)
    assert abs(table.loc["rate", "sd"] - 32**0.5 / 4) < 4.5 * table.loc["rate", "mcse_sd"] < 0.005
    np.testing.assert_allclose(table["plain_mcse"], theirs["mcse_mean"], rtol=0.4)


def test_names_a_context_and_a_part_of_the_draws(fit, model, check):
    with model:
        table = mc.summary(fit.isel(draw=slice(200, None)), var_names=["odds", "rate"])
    assert list(table.index) == ["odds", "rate"]
    check(table, {name: TRUTHS[name] for name in table.index}, gain=1000)


def test_a_reopened_fit_and_a_sorted_posterior(fit, model, check, tmp_path):
    fit.to_netcdf(tmp_path / "fit.nc")
    reopened = az.from_netcdf(tmp_path / "fit.nc")
    check(mc.summary(reopened, model, var_names=["~matrix"]), SCALARS, gain=1000)
    posterior = reopened.posterior
    posterior = posterior.to_dataset() if hasattr(posterior, "to_dataset") else posterior
    posterior = posterior.sortby("colour").sortby("matrix_dim_0", ascending=False)
    check(table := mc.summary(posterior, model), TRUTHS, gain=1000)
    assert next(name for name in table.index if "share" in name) == "share[blue]"


@contextmanager
def refused_with(model, name, changed):
    before = model[name].get_value()
    pm.set_data({name: changed}, model)
    try:
        with pytest.raises(ValueError, match="not the model that was sampled"):
            yield
    finally:
        pm.set_data({name: before}, model)


def test_changed_data_is_refused(fit, model):
    with refused_with(model, "data", [9, 10, 12]):
        mc.summary(fit, model)


@pytest.mark.parametrize("step", [pm.HamiltonianMC, pm.Metropolis])
def test_other_samplers_an_observed_bound_and_predictive_sampling(step, check):
    with pm.Model() as model:
        mu = pm.Normal("mu", pm.Data("centre", 0.0))
        y = pm.Normal("y", mu, observed=pm.Data("seen", 3.0))
        pm.Normal("z", pm.Uniform("x", y - 10, y + 10), observed=4.0)
        fit = pm.sample(draws=3000, step=step(), **OPTIONS | {"chains": 2})
        pm.sample_posterior_predictive(fit, extend_inferencedata=True, progressbar=False)
    check(mc.summary(fit, model), {"mu": 1.5, "x": 4}, gain=1000)
    for name, changed in ("centre", 0.02), ("seen", 3.02):
        with refused_with(model, name, changed):
            mc.summary(fit, model)


def test_slips_are_named(fit, model):
    with pm.Model() as other:
        pm.Normal("slope")
    with pytest.raises(ValueError, match="no draws of slope"):
        mc.summary(fit, other)
    with pytest.raises(TypeError, match=r"pymc\.Model"):
        mc.summary(fit)
    with pytest.raises(TypeError, match="whole InferenceData"):
        mc.summary(az.extract(fit), model)
    for whole in (fit, az.extract(fit)):
        with pytest.raises(ValueError, match=r"summary\(fit, model\)"):
            mc.stein(whole, whole, whole)


def test_nutpie(model, check):
    compiled, options = nutpie.compile_pymc_model(model), dict(chains=4, seed=0, progress_bar=False)
    check(mc.summary(nutpie.sample(compiled, **options), model), TRUTHS, gain=1000)
    trace = nutpie.sample(compiled, store_unconstrained=True, store_gradient=True, **options)
    check(mc.summary(trace), TRUTHS, gain=1000)


def test_divergences_are_counted(fit, model):
    troubled = fit.copy()
    troubled.sample_stats["diverging"] = fit.sample_stats["diverging"] | (fit.posterior.draw == 7)
    with pytest.warns(mc.ReliabilityWarning, match="had 4 divergences"):
        mc.summary(troubled, model, var_names="rate")


def test_bambi(check):
    """All is normal given the groups' scale, so the truth is an integral over that alone."""
    rng, group = np.random.default_rng(0), np.arange(48) % 6
    x, late = rng.normal(3, 1, 48), np.arange(48) >= 18
    y = 1 + x / 2 - late + rng.normal(size=6)[group] + rng.normal(size=48)
    data = pd.DataFrame({"y": y, "x": x, "half": np.where(late, "b", "a"), "g": group})
    normal, scale = bambi.Prior("Normal", mu=0, sigma=5), bambi.Prior("Gamma", alpha=8, beta=8)
    priors = {"Intercept": normal, "common": normal, "sigma": 1}
    priors["1|g"] = bambi.Prior("Normal", mu=0, sigma=scale)
    model = bambi.Model("y ~ x + half + (1|g)", data, priors=priors)
    fit = model.fit(**OPTIONS)

    design = np.column_stack([np.ones(48), x - x.mean(), late - late.mean(), np.eye(6)[group]])
    taus, means, levels = np.linspace(0.01, 5, 500), [], []
    for tau in taus:
        prior = np.array([25] * 3 + [tau**2] * 6)
        covariance = design * prior @ design.T + np.eye(48)
        means.append([*prior * (design.T @ np.linalg.solve(covariance, y)), tau])
        levels.append(stats.multivariate_normal(cov=covariance).logpdf(y))
    truth = special.softmax(levels + stats.gamma(8, scale=1 / 8).logpdf(taus)) @ means
    truth[0] -= truth[1] * x.mean() + truth[2] * late.mean()
    rows = ["Intercept", "x", "half[b]", *(f"1|g[{j}]" for j in range(6)), "1|g_sigma"]
    with warnings.catch_warnings(action="ignore"):  # one divergence is no rarity
        check(table := mc.summary(fit, model), dict(zip(rows, truth, strict=True)), gain=20)
    assert sorted(table.index) == sorted(az.summary(fit).index)


def test_a_discrete_parameter_an_angle_and_a_moving_bound(check):
    with pm.Model() as model:
        x = pm.Normal("x", pm.Bernoulli("coin", 0.3), 1)
        pm.Uniform("above", x, x + 2)
        step = pm.NUTS([pm.VonMises("angle", 2.0, 1.0)], max_treedepth=2)  # it never turns back
        fit = pm.sample(draws=2000, step=step, **OPTIONS)
    table = mc.summary(fit, model)
    angle = stats.vonmises(1.0).expect(lambda a: (a + 2 + np.pi) % (2 * np.pi) - np.pi)
    check(table, {"coin": 0.3, "x": 0.3, "above": 1.3, "angle": angle}, gain=1)
    assert table.loc["x", "variance_reduction"] > 2
    assert set(table.index[table["warning"].str.contains("Discrete")]) == {"coin", "angle"}


@pytest.mark.slow
def test_an_edge_and_a_jump_are_found(check):
    with pm.Model() as model:
        x = pm.Normal("x", initval=1.0)
        pm.Potential("step", pm.math.switch(x > 0, 0.0, pm.Data("drop", -np.inf)))
        check(mc.summary(pm.sample(step=pm.Slice(), **OPTIONS)), {"x": np.sqrt(2 / np.pi)}, gain=30)
        pm.set_data({"drop": -0.05})
        with pytest.warns(mc.ReliabilityWarning, match="jump"):
            table = mc.summary(pm.sample(step=pm.Slice(), **OPTIONS), model)
    check(table, {"x": np.tanh(0.025) * np.sqrt(2 / np.pi)}, gain=1)


@pytest.mark.slow
def test_a_thousand_parameters(check):
    """The group means are sufficient, so the truth is an integral over tau alone."""
    y = np.random.default_rng(0).normal(1, np.hypot(1, 0.5), 998)
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=len(y))
        pm.Normal("y", theta, 0.5, observed=y)
        fit = pm.sample(nuts_sampler="pymc", **OPTIONS)
    tau = np.linspace(0.7, 1.4, 701)
    precision = len(y) / (v := tau**2 + 0.25) + 1 / 25
    mu = y.sum() / v / precision
    levels = mu**2 * precision - y @ y / v - len(y) * np.log(v) - np.log(precision)
    weights = special.softmax(levels / 2 - np.log1p(tau**2 / 25))
    theta = weights @ (tau**2 / v) * y + weights @ (0.25 * mu / v)
    with warnings.catch_warnings(action="ignore"):  # of a thousand R-hats, one may pass 1.01
        table = mc.summary(fit, model, quantiles=[])
    check(table, {"mu": weights @ mu, "tau": weights @ tau}, gain=20)
    rows = table.loc[[f"theta[{j}]" for j in range(len(y))]]
    assert np.std((rows["mean"] - theta) / rows["mcse_mean"]) < 1.15  # the bars are at rounding
    assert rows["variance_reduction"].median() > 1e6


@pytest.mark.slow
def test_the_manuals_example(example, check):
    check(example("PyMC")["table"], {"mu": 4.39682071, "tau": 3.59770548}, gain=2)
