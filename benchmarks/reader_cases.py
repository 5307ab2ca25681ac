"""Real cases for those of the readers' guards that take too long to compile for the tests.

Run them with pytest, in the environment of `./run bayes`.
Stan's need CmdStan, and one needs funsor.
"""

import os
from pathlib import Path

import bambi
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpyro.infer import HMC, HMCECS, MCMC, NUTS
from numpyro.infer.gibbs import Gibbs
from pytensor.graph import Op

from madcv_nb._draws.read_fit import allowed_terms, read_fit

X = np.random.default_rng(0).normal(size=(1, 100))


def run(kernel, init_params=None, **options):
    mcmc = MCMC(kernel, num_warmup=20, num_samples=40, progress_bar=False, **options)
    mcmc.run(jax.random.key(0), init_params=init_params)
    return mcmc


def test_a_site_that_the_sampler_summed_out():
    pytest.importorskip("funsor")

    def model():
        k = numpyro.sample("k", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
        numpyro.sample("x", dist.Normal(k))

    assert allowed_terms(read_fit(run(NUTS(model)), None)).scores is not None


def test_a_carry_in_single_precision_and_the_last_energy_of_one_chain():
    def looped():
        x = numpyro.sample("x", dist.Normal())
        total = jax.lax.scan(lambda sum, _: (sum + x, None), jnp.float32(0), length=2)[0]
        numpyro.sample("y", dist.Uniform(total, total + 1))

    record = read_fit(mcmc := run(HMC(looped)), None)
    assert record.single and allowed_terms(record).scores is not None

    def other():
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal())))

    with pytest.raises(ValueError, match="not the model that was sampled"):
        allowed_terms(read_fit(mcmc, other))


def test_a_postprocess_fn_that_changes_nothing():
    mcmc = run(HMC(potential_fn=lambda x: x * x / 2), jnp.ones(()), postprocess_fn=lambda x: x)
    assert read_fit(mcmc, None).evaluate(np.ones(1), 0)[0] == -0.5


def test_subsampled_draws_are_refused():
    def model():
        x = numpyro.sample("x", dist.Normal())
        with numpyro.plate("rows", 100, subsample_size=10) as rows:
            numpyro.sample("y", dist.Normal(x), obs=jnp.asarray(X[0])[rows])

    with pytest.raises(ValueError, match="HMCECS subsamples"):
        read_fit(run(HMCECS(HMC(model))), None)


class BlackBox(Op):
    itypes = otypes = (pt.dscalar,)

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(-(inputs[0] ** 2) / 2)


class Undefined(BlackBox):
    def grad(self, inputs, slopes):
        return [pytensor.gradient.grad_undefined(self, 0, inputs[0])]


@pytest.mark.parametrize("box", [BlackBox(), Undefined()])
def test_a_pymc_model_with_no_gradient_or_another_shape(box):
    with pm.Model() as model:
        pm.Potential("box", box(pm.Flat("x")))
    record = read_fit(xr.Dataset({"x": (("chain", "draw"), X)}), model)
    assert record.evaluate(np.ones(1), 0) == (-0.5, None)
    with pytest.raises(ValueError, match=r"x has shape \(1,\) in the fit"):
        read_fit(xr.Dataset({"x": (("chain", "draw", "k"), X[..., None])}), model)


def test_data_that_the_density_does_not_read_may_change():
    with pm.Model() as model:
        pm.Deterministic("forecast", pm.Normal("x") * pm.Data("horizon", 2.0))
    groups = {"x": (("chain", "draw"), X)}, {"horizon": 1.0}
    fit = dict(zip(("posterior", "constant_data"), map(xr.Dataset, groups), strict=True))
    assert read_fit(xr.DataTree.from_dict(fit), model).coordinates.shape == (1, 100, 1)


INDEX = np.array([0, 1, 1])


def indexed():
    numpyro.sample("y", dist.Normal(numpyro.sample("a", dist.Normal().expand([2]))[INDEX]), obs=1.0)


def closed_over(centres):
    return lambda: numpyro.sample("a", dist.Normal(centres, numpyro.sample("s", dist.LogNormal())))


@pytest.mark.parametrize(
    "model", [indexed, closed_over(np.linspace(0, 1, 16))], ids=["global", "closure"]
)
def test_numpy_arrays_that_the_sampler_kept_in_single_precision(model):
    record = read_fit(mcmc := run(HMC(model)), None)
    logps = record.evaluate_rows(record.coordinates[0])[0]
    assert not record.single and np.isclose(logps[-1], -mcmc.last_state.potential_energy, 1e-4)


def test_divergences_among_several_blocks():
    def model():
        numpyro.sample("x", dist.Normal(0, numpyro.sample("s", dist.LogNormal())))

    wild = {"step_size": 1e3, "adapt_step_size": False}
    kernel = Gibbs([(HMC(model, **wild), ["x"]), (HMC(model), ["s"])])
    assert "no record of divergences" in read_fit(run(kernel), None).doubts[0]


def test_a_pymc_model_in_single_precision():
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        pm.Normal("x")
        assert read_fit(xr.Dataset({"x": (("chain", "draw"), X)}), model).single


def test_a_bambi_model_that_was_never_built():
    priors = {"Intercept": bambi.Prior("Normal", mu=0, sigma=1), "sigma": 1}
    model = bambi.Model("y ~ 1", pd.DataFrame({"y": X[0]}), priors=priors)
    assert read_fit(xr.Dataset({"Intercept": (("chain", "draw"), X)}), model).evaluate


PROGRAM = """
data { real centre; }
parameters { sum_to_zero_vector[3] z; cholesky_factor_corr[3] root; }
model { z ~ normal([centre, 0, 0]', 1); root ~ lkj_corr_cholesky(10); }
generated quantities { complex c = 1; tuple(real, real) t = (1, 2); real bad = not_a_number(); }
"""


@pytest.fixture(scope="module")
def stan(tmp_path_factory):
    if not os.environ.get("CMDSTAN"):
        pytest.skip("CmdStan is absent")
    folder = tmp_path_factory.mktemp("stan")
    (folder / "model.stan").write_text(PROGRAM)
    (folder / "data.json").write_text('{"centre": 1}')
    return pytest.importorskip("cmdstanpy").CmdStanModel(stan_file=folder / "model.stan"), folder


@pytest.mark.parametrize(
    "options", [{"sig_figs": 4}, {"save_diagnostics": True}, {"fixed_param": True}]
)
def test_stan_with_a_file_of_data_tight_constraints_and_odd_quantities(stan, options):
    model, folder = stan
    fit = model.sample(
        folder / "data.json", chains=1, iter_sampling=50, seed=0, show_progress=False, **options
    )
    for path in filter(None, getattr(fit, "runset", fit).diagnostic_files or ()):
        Path(path).unlink(missing_ok=True)
    record = read_fit(fit, model)
    assert record.coordinates.shape == (1, 50, 5) and {*record.variables} == {"z", "root", "bad"}
