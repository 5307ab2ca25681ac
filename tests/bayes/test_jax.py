"""NumPyro and BlackJAX, in JAX's default single precision, and emcee with a JAX density."""

import arviz as az
import blackjax
import emcee
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, DiscreteHMCGibbs
from numpyro.infer.util import initialize_model
from scipy import special

import madcv_nb as mc
from madcv_nb._draws.read_fit import read_fit

COUNTS = np.array([30, 12, 58])


def run(kernel, *args, draws=1000, chains=4, **kwargs):
    options = dict(num_chains=chains, chain_method="vectorized", progress_bar=False)
    mcmc = MCMC(kernel, num_warmup=500, num_samples=draws, **options)
    mcmc.run(jax.random.key(0), *args, **kwargs)
    return mcmc


def conjugate(events, *, heads):
    numpyro.sample("events", dist.Poisson(numpyro.sample("rate", dist.Gamma(2, 1))), obs=events)
    p = numpyro.sample("p", dist.Beta(1, 1))
    numpyro.sample("heads", dist.Binomial(50, p), obs=heads)
    numpyro.deterministic("odds", p / (1 - p))
    share = numpyro.sample("share", dist.Dirichlet(jnp.ones(3)))
    numpyro.sample("balls", dist.Multinomial(100, share), obs=COUNTS)
    numpyro.sample("root", dist.LKJCholesky(2, 10.0))
    numpyro.sample("above", dist.Uniform(p, p + 2))


def test_numpyro(check):
    mcmc = run(NUTS(conjugate), np.array([9, 10, 11]), heads=14)
    assert mcmc.get_samples()["p"].dtype == np.float32
    truths = {"rate": 8, "p": 15 / 52, "odds": 15 / 36, "root[1, 0]": 0}
    truths |= {f"share[{j}]": (count + 1) / 103 for j, count in enumerate(COUNTS)}
    truths["root[1, 1]"] = special.beta(10.5, 0.5) / special.beta(10, 0.5)
    check(table := mc.summary(mcmc), truths, gain=1000)
    check(table, {"above": 1 + 15 / 52}, gain=10)
    assert table.loc[["root[0, 0]", "root[0, 1]"], "mean"].tolist() == [1, 0]
    assert not table["warning"].any() and jnp.ones(1).dtype == np.float32

    with pytest.raises(ValueError, match="not the model that was sampled"):
        mc.summary(mcmc, lambda events, heads: conjugate(events + 1, heads=heads))
    with pytest.raises(ValueError, match=r"summary\(fit, model\)"):
        mc.stein(mcmc, mcmc, mcmc)
    with pytest.raises(ValueError, match="run method"):
        mc.summary(MCMC(NUTS(conjugate), num_warmup=1, num_samples=1))


GROUP, SEEN = np.array([0, 1, 1]), np.array([1.0, 2.0, 4.0])
GROUPED = {"a[0]": 1 / 2, "a[1]": 2, "rate": 8}


def grouped(seen=None):
    a = numpyro.sample("a", dist.Normal().expand([2]))
    numpyro.sample("rate", dist.Gamma(32, 4))
    numpyro.sample("y", dist.Normal(a[GROUP]), obs=seen)


def test_a_numpy_index_and_a_fit_from_netcdf(check, tmp_path):
    mcmc = run(NUTS(grouped), SEEN, chains=2, extra_fields=["potential_energy"])
    check(table := mc.summary(mcmc), GROUPED, gain=1000)
    assert table.loc["a[1]", "mcse_mean"] < 1e-8  # single precision would stop at 1e-6
    assert jax.jit(lambda a: a[GROUP])(jnp.ones(2)).dtype == np.float32

    az.from_numpyro(mcmc, log_likelihood=False).to_netcdf(tmp_path / "fit.nc")
    fit = az.from_netcdf(tmp_path / "fit.nc")
    for given in fit, fit.posterior.sortby("a_dim_0", ascending=False):
        check(mc.summary(given, lambda: grouped(SEEN)), GROUPED, gain=1000)
    with pytest.raises(ValueError, match="not the model that was sampled"):
        mc.summary(fit, lambda: grouped(SEEN + 0.1))
    with pytest.raises(ValueError, match="no draws of y"):
        mc.summary(fit, grouped)
    with pytest.raises(TypeError, match="no arguments"):
        mc.summary(fit, lambda seen: grouped(seen))


def test_numpy_data_in_a_closure_and_a_normal_block(check):
    """The effects' prior is Student's, since their precision is a gamma variable."""
    centres = np.linspace(0, 1, 16)

    def model():
        scale = numpyro.sample("precision", dist.Gamma(8, 8)) ** -0.5
        numpyro.deterministic("u", (1 + scale * numpyro.sample("z", dist.Normal())) * centres)
        numpyro.sample("effect", dist.Normal(centres, scale))

    table = mc.summary(run(NUTS(model), chains=2), var_names=["precision", "u", "effect"])
    check(table, {"precision": 1, "u[15]": 1, "effect[15]": 1}, gain=100)
    row = table.loc["u[15]"]
    assert abs(row["95%"] - 1 - special.stdtrit(16, 0.95)) < 4.5 * row["mcse_95%"] < 0.02


def test_a_potential_with_a_postprocess_fn(check):
    info = initialize_model(jax.random.key(0), grouped, model_args=(SEEN,))
    options = dict(postprocess_fn=info.postprocess_fn, progress_bar=False)
    mcmc = MCMC(NUTS(potential_fn=info.potential_fn), num_warmup=500, num_samples=4000, **options)
    mcmc.run(jax.random.key(0), init_params=info.param_info.z)
    check(mc.summary(mcmc, lambda: grouped(SEEN)), GROUPED, gain=1000)
    with pytest.raises(TypeError, match="no arguments"):
        mc.summary(mcmc)


@pytest.mark.parametrize("fields", [["hmc_state.diverging"], []], ids=["kept", "not kept"])
def test_divergences_inside_a_gibbs_kernel(fields):
    def funnel():
        scale = numpyro.sample("scale", dist.LogNormal(numpyro.sample("k", dist.Bernoulli(0.3)), 3))
        numpyro.sample("x", dist.Normal(0, scale))

    kernel = DiscreteHMCGibbs(NUTS(funnel, target_accept_prob=0.5))
    mcmc = run(kernel, chains=1, extra_fields=fields)
    last = mcmc.get_samples()["x"][-1]
    with pytest.warns(mc.ReliabilityWarning):
        assert mc.summary(mcmc)["warning"].str.contains("divergences").all()
    assert mcmc.get_samples()["x"][-1] == last and mcmc.post_warmup_state is None


def test_numpyro_with_a_discrete_site(check):
    def mixture():
        numpyro.sample("x", dist.Normal(numpyro.sample("coin", dist.Bernoulli(0.3)), 1))

    table = mc.summary(run(DiscreteHMCGibbs(NUTS(mixture)), draws=8000, chains=1))
    check(table, {"coin": 0.3, "x": 0.3}, gain=1)
    assert "Discrete" in table.loc["coin", "warning"] and table.loc["x", "variance_reduction"] > 2


def log_gammas(p):
    return 3 * p["a"] - jnp.exp(p["a"]) + (5 * p["b"] - jnp.exp(p["b"])).sum()


DIGAMMAS = {"a": special.digamma(3), "b[0]": special.digamma(5), "b[1]": special.digamma(5)}


def test_numpyro_with_a_potential(check):
    start = {"a": jnp.ones(4), "b": jnp.ones((4, 2))}
    kernel = NUTS(potential_fn=lambda p: -log_gammas(p))
    check(mc.summary(run(kernel, init_params=start)), DIGAMMAS, gain=1000)


@pytest.fixture(scope="module")
def scanned():
    """The states and information of four chains, with the draws as the first axis."""
    nuts = blackjax.nuts(log_gammas, 0.3, jnp.ones(3))

    def step(states, key):
        states, info = jax.vmap(nuts.step)(jax.random.split(key, 4), states)
        return states, (states, info)

    start = jax.vmap(nuts.init)({"a": jnp.ones(4), "b": jnp.ones((4, 2))})
    both = jax.lax.scan(step, start, jax.random.split(jax.random.key(0), 1100))[1]
    return jax.tree.map(lambda array: array[100:], both)


def test_blackjax(scanned, check):
    positions = jax.tree.map(lambda array: array.swapaxes(0, 1), scanned[0].position)
    one = jax.tree.map(lambda array: array[0], positions)
    for fit in (scanned, scanned[0], positions, one):
        check(table := mc.summary(fit, log_gammas), DIGAMMAS, gain=1000)
        assert table.attrs["terms"] == "Stein"
    table = mc.summary(positions["b"], lambda b: (5 * b - jnp.exp(b)).sum())
    check(table, {"x[1]": special.digamma(5)}, gain=1000)
    nested = mc.summary({"deep": positions}, lambda p: log_gammas(p["deep"]))
    assert list(nested.index) == ["deep.a", "deep.b[0]", "deep.b[1]"]


def test_blackjax_states_expose_a_forgotten_jacobian(scanned):
    with pytest.raises(ValueError, match="Jacobian"):
        mc.summary(scanned[0], lambda p: log_gammas(p) - p["a"])


@pytest.mark.parametrize(("name", "mean"), [("elliptical_slice", 0.0), ("mgrad_gaussian", 3.0)])
def test_states_that_hold_the_likelihood(name, mean, check):
    def likelihood(x):
        return -50 * ((x - 1) ** 2).sum()

    def step(state, key):
        return (sampler.step(key, state)[0],) * 2

    prior = {"mean": jnp.full(1, mean)}
    prior |= (
        {"cov": jnp.eye(1)} if "slice" in name else {"covariance": jnp.eye(1), "step_size": 0.02}
    )
    sampler = getattr(blackjax, name)(likelihood, **prior)
    keys = jax.random.split(jax.random.key(0), 4000)
    states = jax.lax.scan(step, sampler.init(jnp.ones(1)), keys)[1]
    table = mc.summary(states, lambda x: likelihood(x) - ((x - mean) ** 2).sum() / 2)
    check(table, {"x[0]": (100 + mean) / 101}, gain=1000)
    with pytest.raises(ValueError, match="Add the log density of the normal prior"):
        mc.summary(states, likelihood)


def test_a_numpy_density_that_swallows_jaxs_error(check):
    def log_density(p):
        try:
            return 5 * p["x"] - np.exp(p["x"])
        except Exception:
            return -np.inf

    draws = {"x": np.log(np.random.default_rng(0).gamma(5.0, size=(4, 1000)))}
    check(table := mc.summary(draws, log_density), {"x": special.digamma(5)}, gain=1000)
    assert table.attrs["terms"] == "density ratios"


def test_a_wrong_automatic_gradient_is_not_used(scanned, check):
    def hidden(p):
        return log_gammas(p) + 0.01 * (p["a"] - jax.lax.stop_gradient(p["a"]))

    check(table := mc.summary(scanned, hidden), DIGAMMAS, gain=1000)
    assert table.attrs["terms"] == "density ratios"


@pytest.mark.parametrize(("library", "terms"), [(jnp, "Stein"), (np, "density ratios")])
def test_emcee(library, terms, check):
    def log_density(x):
        return (5 * x - library.exp(x)).sum(axis=1)

    function = jax.jit(log_density) if library is jnp else log_density
    sampler = emcee.EnsembleSampler(16, 2, function, vectorize=True)
    start = np.random.default_rng(0).normal(0, 0.01, (16, 2))
    sampler.run_mcmc(emcee.State(start, random_state=np.random.RandomState(0).get_state()), 3000)
    check(table := mc.summary(sampler), {"x[0]": special.digamma(5)}, gain=1000)
    assert table.attrs["terms"] == terms


X = np.random.default_rng(0).normal(size=(1, 100))


def test_a_numpy_density_leaves_jaxs_caches_alone(monkeypatch):
    monkeypatch.setattr(jax, "clear_caches", pytest.fail)
    assert read_fit(X, lambda x: -np.square(x) / 2).evaluate(np.ones(1), 0) == (-0.5, None)


def test_a_loop_that_jax_cannot_differentiate_is_still_compiled_in_double_precision():
    def density(x):
        return jax.lax.while_loop(lambda y: y > -50, lambda y: y - 100, -x * x / 2)

    record = read_fit(X, density)
    assert not record.single and record.evaluate(np.array([1e-3]), 0)[0] == -100 - 5e-7


def test_a_jax_density_of_many_numbers_is_refused():
    with pytest.raises(ValueError, match="one number"):
        read_fit(X, lambda x: x * jnp.ones(2))
