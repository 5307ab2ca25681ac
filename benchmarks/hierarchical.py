"""The whole table of `summary` on hierarchical models. Prints a table of docs/bayes.md."""

import argparse
import pickle
import time
import warnings
from dataclasses import replace
from pathlib import Path

import hierarchical_models as models
import jax
import numpy as np
import xarray as xr
from numpyro.infer import MCMC, NUTS
from scipy import interpolate, optimize, special

import madcv_nb as mc
from madcv_nb._draws.read_fit import read_fit

LEVELS = np.array([0.05, 0.5, 0.95])
COLUMNS = ["mean", "sd", "5%", "50%", "95%"]


def nuts(model, draws=1000):
    """NumPyro's defaults, with four chains."""
    options = {"num_chains": 4, "chain_method": "sequential", "progress_bar": False}
    mcmc = MCMC(NUTS(model), num_warmup=1000, num_samples=draws, **options)
    mcmc.run(jax.random.key(0))
    jax.block_until_ready(mcmc.get_samples())
    return mcmc


def sampled(model, draws):
    """Each variable's draws, as (chain, draw, ...), by the defaults of the model's own library."""
    if callable(model) and not hasattr(model, "free_RVs"):
        return jax.device_get(nuts(model, draws).get_samples(group_by_chain=True))
    import pymc as pm

    fit = pm.sample(draws, chains=4, cores=1, model=model, random_seed=0, progressbar=False)
    return {name: array.values for name, array in fit.posterior.items()}


def long_run(model, runs, cache):
    """The record of four long chains, which we cut into runs."""
    if cache and cache.exists():
        samples = pickle.loads(cache.read_bytes())
    else:
        samples = sampled(model, 1000 * runs)
        if cache:
            cache.write_bytes(pickle.dumps(samples))
    axes = {
        k: ["chain", "draw", *(f"{k}{i}" for i in range(2, a.ndim))] for k, a in samples.items()
    }
    return read_fit(xr.Dataset({k: (axes[k], a) for k, a in samples.items()}), model)


def one_run(fit, run):
    """4 × 1,000 draws of a long run."""
    part = np.s_[:, 1000 * run : 1000 * (run + 1)]
    variables = {name: array[part] for name, array in fit.variables.items()}
    return replace(fit, variables=variables, coordinates=fit.coordinates[part], logps=None)


def plain(values):
    """The columns, for draws along the last axis."""
    return np.stack([values.mean(-1), values.std(-1), *np.quantile(values, LEVELS, axis=-1)], -1)


FINE = 200_001


def along(weights, axis, values):
    """The columns of a quantity that has these values along one axis, on a finer grid."""
    marginal = np.moveaxis(weights, axis, 0).reshape(weights.shape[axis], -1).sum(axis=1)
    spline = interpolate.make_interp_spline(
        np.linspace(0, 1, len(marginal)), np.log(marginal + 1e-300), 5
    )
    mass = special.softmax(spline(np.linspace(0, 1, FINE)))
    quantiles = np.interp(LEVELS, mass.cumsum() - mass / 2, values)
    return [mass @ values, np.sqrt(mass @ (values - mass @ values) ** 2), *quantiles]


def conjugate(logp, axes, laws):
    """The true columns by name, for a model whose other parameters have known laws on a grid."""
    weights, truths = special.softmax(logp), {}
    for i, (name, (nodes, link)) in enumerate(axes.items()):
        truths[name] = along(weights, i, link(np.linspace(nodes[0], nodes[-1], FINE)))
    for name, law in laws.items():
        mean = np.sum(weights * law.mean())
        sd = np.sum(weights * (law.var() + (law.mean() - mean) ** 2)) ** 0.5

        def excess(at, level, law=law):
            return np.sum(weights * law.cdf(at)) - level

        truths[name] = [mean, sd, *(optimize.brentq(excess, 0, mean + 5 * sd, p) for p in LEVELS)]
    return truths


def quadrature(fit, name, rows):
    """The true columns of those rows that a grid over the hyperparameters gives, by name.

    The rest of the model is exactly normal at each node, so its quantities are normal mixtures.
    """
    x = fit.coordinates.reshape(-1, fit.coordinates.shape[2])
    values = {k: a.reshape(len(x), -1).astype(float) for k, a in fit.variables.items()}
    scales = np.hstack([values[k] for k in models.SCALES[name]])
    scales = scales[:, (scales.std(axis=0) > 1e-6) & (abs(scales.mean(axis=0)) > 0)]
    order = x.argsort(axis=0)
    rises = [[np.diff(s[o]).min() > -1e-5 for o in order.T] for s in scales.T]
    hyper, which = np.flatnonzero(np.any(rises, axis=0)), np.argmax(rises, axis=0)
    block, count = (
        np.setdiff1d(np.arange(x.shape[1]), hyper),
        {1: 200, 2: 60, 3: 24, 4: 14}[len(hyper)],
    )

    # Each axis is even in t, and widens in the tails as sinh does.
    centre, unit = (
        np.median(x[:, hyper], axis=0),
        np.diff(np.quantile(x[:, hyper], [0.25, 0.75], 0), 1, 0)[0],
    )
    low, high = (
        np.arcsinh(1.5 * (end - centre) / unit / 2)
        for end in (x[:, hyper].min(0), x[:, hyper].max(0))
    )
    t = np.linspace(low, high, count).T
    grid = np.stack(np.meshgrid(*t, indexing="ij"), -1).reshape(-1, len(hyper))
    steps, logs, means, variances = (
        np.vstack([np.zeros(len(block)), np.eye(len(block))]),
        [],
        [],
        [],
    )
    for nodes in np.array_split(grid, len(grid) // 100):
        points = np.tile(x.mean(axis=0), (len(nodes), len(steps), 1))
        points[..., hyper] = (centre + 2 * unit * np.sinh(nodes))[:, None]
        points[..., block] += steps
        flat = points.reshape(-1, x.shape[1])
        logps, scores = (a.reshape(*points.shape[:2], -1) for a in fit.evaluate_rows(flat))
        scores, derived = scores[..., block], fit.derive(flat)
        linear = np.hstack([flat[:, block], *(derived[k].reshape(len(flat), -1) for k in derived)])
        linear = linear.reshape(*points.shape[:2], -1)
        covariance, slopes = (
            np.linalg.inv(scores[:, :1] - scores[:, 1:]),
            linear[:, 1:] - linear[:, :1],
        )
        move = np.einsum("nij,nj->ni", covariance, scores[:, 0])
        volume = np.linalg.slogdet(covariance)[1] + (move * scores[:, 0]).sum(axis=1)
        logs.append(logps[:, 0, 0] + volume / 2 + np.log(np.cosh(nodes)).sum(axis=1))
        means.append(linear[:, 0] + np.einsum("ni,nik->nk", move, slopes))
        variances.append((covariance @ slopes * slopes).sum(axis=1))
    logs, means, variances = map(np.concatenate, (logs, means, variances))
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()

    kept = weights > 1e-12
    w, means, variances = weights[kept], means[kept], variances[kept]
    mean, sds = w @ means, np.sqrt(variances)
    found = [mean, np.sqrt(w @ (variances + (means - mean) ** 2))]
    derived = fit.derive(x)
    draws = np.hstack([x[:, block], *(derived[k].reshape(len(x), -1) for k in derived)])
    for level, at in zip(LEVELS, np.quantile(draws, LEVELS, axis=0), strict=True):
        for _ in range(4):  # Newton's method
            u = (at - means) / sds
            at -= (
                (w @ special.ndtr(u) - level)
                / (w @ (np.exp(-u * u / 2) / sds))
                * (2 * np.pi) ** 0.5
            )
        found.append(at)
    truths, draws = list(np.transpose(found)), list(draws.T)
    for i, j in enumerate(hyper):
        link = np.exp if scales[:, which[j]].min() > 0 else np.tanh
        at = centre[i] + 2 * unit[i] * np.sinh(np.linspace(low[i], high[i], FINE))
        truths.append(along(weights.reshape([count] * len(hyper)), i, link(at)))
        draws.append(link(x[:, j]))
    gaps = abs(rows[:, None, :50] - np.array(draws)[:, :50]).max(axis=2) / rows.std(axis=1)[:, None]
    return np.where(gaps.min(axis=1)[:, None] < 1e-3, np.array(truths)[gaps.argmin(axis=1)], np.nan)


def study(name, runs, cache):
    """Each row's variable and gains; and in each run, whether it was covered and warned of."""
    fit = long_run(getattr(models, name)(), max(runs, models.RUNS[name]), cache)
    kept = {k: a for k, a in fit.variables.items() if k not in models.LEFT_OUT.get(name, ())}
    fit = replace(fit, variables=kept)
    tables = [mc.summary(one_run(fit, run)) for run in range(runs)]
    ours = np.array([table[COLUMNS] for table in tables])
    errors = np.array([table[[f"mcse_{column}" for column in COLUMNS]] for table in tables])
    rows = np.concatenate([a.reshape(*a.shape[:2], -1) for a in fit.variables.values()], axis=2)
    rows = rows.transpose(2, 0, 1).astype(float)

    # The plain variance is from quarter runs, of which there are more.
    plain_variance = plain(rows.reshape(len(rows), -1, 1000)).var(axis=1, ddof=1) / 4
    squares, gaps = ours.var(axis=0, ddof=1), ours - (ours.sum(axis=0) - ours) / (runs - 1)
    theirs = np.sqrt((errors**2).sum(axis=0) - errors**2) / (
        runs - 1
    )  # the other runs' mean errs too
    covered = abs(gaps) <= 1.96 * np.hypot(errors, theirs)
    misses = ours * np.nan
    if name in models.SCALES:
        misses = ours - quadrature(fit, name, rows.reshape(len(rows), -1))
    elif name in models.CONJUGATE:
        misses = ours - [*map(conjugate(*models.CONJUGATE[name]()).get, tables[0].index)]
    squares = np.where(np.isnan(misses[0]), squares, (misses**2).mean(axis=0))
    covered = 1.0 * np.where(np.isnan(misses), covered, abs(misses) <= 1.96 * errors)
    for owner, columns in models.NO_MOMENTS.get(name, {}).items():
        absent = np.ix_(tables[0].index.str.startswith(owner), columns)
        squares[absent] = covered[:, *absent] = np.nan
    live = plain_variance[:, 0] > 1e-12
    owners = tables[0].index[live].str.split("[").str[0]
    warned = np.array([table["warning"] != "" for table in tables])
    return owners, plain_variance[live] / squares[live], covered[:, live], warned[:, live]


def report(name, owners, gains, covered, warned):
    for owner in owners.unique():
        own = owners == owner
        cells = [f"{float(f'{gain:.2g}'):,g}" for gain in np.median(gains[own], axis=0)]
        shares = [f"{share:.0%}" for share in (np.nanmean(covered[:, own]), warned[:, own].mean())]
        print("|", " | ".join([name, f"`{owner}`", *cells, *shares]), "|")
    print(
        f"| {name} | covered |",
        " | ".join(f"{c:.0%}" for c in np.nanmean(covered, (0, 1))),
        "| | |",
    )


def race(name):
    """Processor seconds for a default fit and for its table, each with its compiling."""
    model, began = getattr(models, name)(), time.process_time()
    mcmc, ended = nuts(model), time.process_time()
    mc.summary(mcmc)
    print(f"| {name} | {ended - began:.0f} | {time.process_time() - ended:.0f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(models.RUNS))
    parser.add_argument("--runs", type=int, help="of 4 × 1,000 draws each")
    parser.add_argument("--cache", type=Path, help="a folder in which to keep the draws")
    parser.add_argument("--time", action="store_true", help="time one fit and its table instead")
    options = parser.parse_args()
    warnings.simplefilter("ignore", mc.ReliabilityWarning)
    for name in options.models:
        if options.time:
            race(name)
        else:
            cache = options.cache and options.cache / f"{name}.pkl"
            report(name, *study(name, options.runs or models.RUNS[name], cache))


if __name__ == "__main__":
    main()
