"""Runs made by other programs: sdeint's paths, emcee's draws, and ArviZ's layout."""

import itertools
from functools import cache

import emcee
import numpy as np
import pytest
import sdeint
import xarray as xr
from arviz_stats.base import array_stats
from scipy import signal, special, stats

import madcv_nb as mc
from madcv_nb.reference import cross_fit

pytestmark = pytest.mark.filterwarnings("ignore::madcv_nb.ReliabilityWarning")

STEP = 0.05


def drift(x):
    return -x - 0.5 * np.sin(x[::-1])


def square(x):
    return x @ x


def agrees(result, truth, error=0.0):
    return np.all(
        np.abs(result.value - truth) <= 4.5 * np.hypot(result.standard_error, error) + 1e-12
    )


DIFFUSIONS = {
    "scalar": 1.0,
    "diagonal": np.array([1.0, 0.3]),
    "one silent": np.array([0.0, 1.0]),
    "one faint": np.array([1e-8, 1.0]),
    "tall": np.array([[0.0], [1.0]]),
    "wide": np.array([[1.0, 0.0, 1.0], [0.0, 0.5, 1.0]]),
    "singular": np.outer([1 / 3, 0.7], [0.9, 3 / 7]),
    "nearly singular": np.array([[1.0, 1.0], [1.0, 1.0 + 1e-7]]) / 2,
    "varying diagonal": lambda x: np.sqrt(np.maximum(x + 1, 0.0)),
    "varying tall": lambda x: np.array([[1.0], [np.cos(3 * x[0])]]),
}


@cache
def sdeint_path(name="scalar", n=30_000):
    def matrix(x, t):
        sigma = DIFFUSIONS[name](x) if callable(DIFFUSIONS[name]) else DIFFUSIONS[name]
        return sigma if np.ndim(sigma) == 2 else sigma * np.eye(2)

    times, rng = STEP * np.arange(n), np.random.default_rng(0)
    return sdeint.itoEuler(lambda x, t: drift(x), matrix, np.zeros(2), times, generator=rng)[200:]


@pytest.mark.parametrize("name", DIFFUSIONS)
def test_sdeint_paths_are_accepted_and_give_the_chains_mean(name):
    chain = mc.Diffusion(drift, DIFFUSIONS[name], step=STEP)
    plain = mc.estimate(chain, square, np.zeros(2), 500_000, method="plain", rng=0)
    for precision in (np.float64, np.float32):
        result = mc.estimate_path(chain, square, sdeint_path(name).astype(precision), degree=2)
        assert agrees(result, plain.value, plain.standard_error)
        assert result.variance_reduction > 20


@pytest.mark.parametrize("name", DIFFUSIONS)
def test_thinned_paths_are_refused(name):
    with pytest.raises(ValueError, match="not standard normal"):
        mc.estimate_path(
            mc.Diffusion(drift, DIFFUSIONS[name], step=STEP), square, sdeint_path(name)[::2]
        )


OTHERS = {
    "step": mc.Diffusion(drift, step=1.1 * STEP),
    "stronger drift": mc.Diffusion(lambda x: 1.4 * drift(x), step=STEP),
    "missing term": mc.Diffusion(lambda x: -x, step=STEP),
    "extra rotation": mc.Diffusion(lambda x: drift(x) + np.array([x[1], -x[0]]), step=STEP),
    "shifted drift": mc.Diffusion(lambda x: drift(x) + 0.3, step=STEP),
    "correlated noise": mc.Diffusion(drift, [[1.0, 0.0], [0.1, 0.995]], step=STEP),
    "too few noises": mc.Diffusion(drift, [[1.0], [0.0]], step=STEP),
    "ULA's convention": mc.ULA(drift, step=STEP),
}


@pytest.mark.parametrize("chain", OTHERS.values(), ids=OTHERS)
def test_another_chains_path_is_refused(chain):
    with pytest.raises(ValueError, match="not made by this chain"):
        mc.estimate_path(chain, square, sdeint_path())


AR = mc.Diffusion(lambda x: -x, step=0.1)


def ar(rng, shape, rho=0.9):
    """Stationary AR(1) chains of unit variance along axis 1."""
    noise = rng.normal(size=shape) * np.sqrt(1 - rho**2)
    noise[:, 0] /= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], noise, axis=1)


def test_a_scheme_with_coin_flips_for_noise_is_refused():
    flips = np.random.default_rng(0).choice([-1.0, 1.0], 10_000)
    with pytest.raises(ValueError, match="shape"):
        mc.estimate_path(AR, abs, signal.lfilter([np.sqrt(0.1)], [1, -0.9], flips))


@pytest.mark.slow
@pytest.mark.parametrize("chains", [1, 3])
def test_estimate_path_raises_no_false_alarm_and_covers(chains):
    rng, truth, hits = np.random.default_rng(0), np.sqrt(2 / np.pi / 1.9), 0
    for _ in range(150):
        states = ar(rng, (chains, 5001, 1)) / np.sqrt(1.9)
        low, high = mc.estimate_path(AR, np.abs, states, degree=2).confidence_interval()
        hits += low[0] < truth < high[0]
    assert hits / 150 > 0.95 - 4 * np.sqrt(0.95 * 0.05 / 150)


@pytest.mark.slow
@pytest.mark.parametrize("f", [np.abs, lambda x: x[0] > 1.7], ids=["kink", "rare event"])
def test_folds_that_differ_within_the_error_bar_raise_no_alarm(f):
    """The tests of disagreement and drift are at levels of 1e-4 and 1e-5."""
    rng = np.random.default_rng(0)
    for _ in range(20):
        assert not mc.estimate_path(AR, f, ar(rng, (4, 10_000, 1)) / np.sqrt(1.9)).warnings


def test_a_preconditioned_ula_path():
    chain = mc.ULA(lambda x: -x, step=0.2, preconditioner=[[1.0, 0.5], [0.5, 1.0]])
    result = mc.estimate_path(chain, square, mc.simulate(chain, [0.0, 0.0], 5000, rng=0).states)
    assert result.value == pytest.approx(1 / (1 - 0.15) + 1 / (1 - 0.05))


@pytest.mark.parametrize(
    "chain",
    [
        mc.RWM(square, scale=1.0),
        mc.MALA(square, drift, step=0.1),
        mc.Chain(np.add, stats.norm()),
        mc.Diffusion(drift, step=lambda p: 1 / p),
    ],
    ids=repr,
)
def test_estimate_path_refuses_other_chains_by_name(chain):
    with pytest.raises(ValueError, match=f"constant step.*<{type(chain).__name__}"):
        mc.estimate_path(chain, square, np.zeros((100, 2)))


def test_emcee_draws():
    shapes, rng = np.array([3.0, 5.0]), np.random.default_rng(0)
    sampler = emcee.EnsembleSampler(
        12, 2, lambda x: (shapes * x - np.exp(x)).sum(axis=1), vectorize=True
    )
    start = np.log(rng.gamma(shapes, size=(12, 2)))
    sampler.run_mcmc(emcee.State(start, random_state=np.random.RandomState(0).get_state()), 5000)
    draws = sampler.get_chain()
    with pytest.raises(ValueError, match=r"\(chain, draw"):
        mc.stein(draws, draws, shapes - np.exp(draws))
    draws = draws.swapaxes(0, 1)
    result = mc.stein(draws, draws, shapes - np.exp(draws), degree=2)
    assert agrees(result, special.digamma(shapes)) and (result.variance_reduction > 100).all()


@pytest.mark.parametrize("rho", [0.0, 0.9])
def test_stein_covers_and_plain_errors_match_arviz(rho):
    rng, hits, ratios = np.random.default_rng(0), 0, []
    for _ in range(150):
        draws = ar(rng, (4, 2000), rho)
        result = mc.stein(np.abs(draws), draws, -draws, degree=2)
        low, high = result.confidence_interval()
        hits += low < np.sqrt(2 / np.pi) < high
        ratios.append(result.plain.standard_error / array_stats.mcse(np.abs(draws), method="mean"))
        assert result.choices["terms"] == "Stein"
    assert hits / 150 > 0.95 - 4 * np.sqrt(0.95 * 0.05 / 150)
    assert 0.9 < np.mean(ratios) < 1.1


def test_stein_at_a_given_degree_is_least_squares():
    x = np.random.default_rng(0).normal(size=4000)
    design = np.column_stack([np.ones(4000), x, x * x - 1])
    intercept = np.linalg.lstsq(design, np.abs(x))[0][0]
    assert mc.stein(np.abs(x), x, -x, degree=2).value == pytest.approx(intercept, rel=1e-9)


def test_estimate_path_is_a_naive_cross_fit(monkeypatch):
    monkeypatch.setattr("madcv_nb._fit.search.RIDGES", (0.0,))
    states = ar(np.random.default_rng(0), (4, 1000, 1)) / np.sqrt(1.9)
    result, expected = mc.estimate_path(AR, lambda x: abs(x[0]), states, degree=2), []
    for own in range(4):
        x, rest = states[own], np.delete(states, own, axis=0).reshape(-1, 1)
        controls, fresh = (np.hstack([0.1 * v, 0.19 * v * v - 0.1]) for v in (rest, x))
        instruments = np.hstack([rest, rest**2])
        instruments -= instruments.mean(axis=0)
        weights = np.linalg.solve(instruments.T @ controls, instruments.T @ np.abs(rest))
        expected.append((np.abs(x) - fresh @ weights).mean())
    np.testing.assert_allclose(result.chain_values, expected, rtol=1e-9)


def test_stein_agrees_with_the_books_cross_fit():
    """The library may choose other instruments, and other batches."""
    x = np.random.default_rng(0).normal(size=8000)
    value, error = cross_fit(np.cos(x), np.column_stack([x, x * x - 1]), batches=80)
    result = mc.stein(np.cos(x), x, -x, degree=2)
    assert abs(result.value - value) < 0.2 * error
    assert result.standard_error == pytest.approx(error, rel=0.3)


@pytest.mark.parametrize("fault", ["sign", "scale", "edge"])
def test_stein_falls_back_when_its_identity_fails(fault):
    x = np.random.default_rng(0).normal(size=(4, 2000, 2))
    draws, scores = {"sign": (x, x), "scale": (x, -x / 2), "edge": (abs(x), -abs(x))}[fault]
    with pytest.warns(mc.ReliabilityWarning, match="identity"):
        result = mc.stein(draws[..., 0], draws, scores)
    assert result.value == pytest.approx(draws[..., 0].mean())


DRAWS = np.random.default_rng(0).normal(size=(3, 400, 2)) * [1, 2]
SCORES, VALUES = -DRAWS / [1, 4], np.cos(DRAWS)


@cache
def reference():
    return mc.stein(VALUES, DRAWS, SCORES, degree=3).chain_values


def labelled(array):
    labels = {"chain": [0, 1, 2], "draw": np.arange(400), "k": ["a", "b"]}
    return xr.DataArray(array, labels)


@pytest.mark.parametrize("order", list(itertools.permutations(["chain", "draw", "k"])))
def test_data_arrays_in_any_order(order):
    values, draws = labelled(VALUES).transpose(*order), labelled(DRAWS).transpose(*order)
    scores = labelled(SCORES).transpose(*order[::-1]).sel(k=["b", "a"], chain=[2, 0, 1])
    np.testing.assert_allclose(mc.stein(values, draws, scores, degree=3).chain_values, reference())


def test_datasets_are_matched_by_name_and_label():
    values, draws, scores = (labelled(a).to_dataset("k") for a in (VALUES, DRAWS, SCORES))
    result = mc.stein(values.sel(chain=[2, 1, 0]), draws, scores[["b", "a"]].transpose(), degree=3)
    np.testing.assert_allclose(result.chain_values, reference())


def test_values_keep_their_own_labels():
    for keys, columns in (["b", "a"], [1, 0]), (["b"], [1]):
        result = mc.stein(labelled(VALUES).sel(k=keys), labelled(DRAWS), labelled(SCORES), degree=3)
        np.testing.assert_allclose(result.chain_values, reference()[:, columns])


def test_a_dataset_with_a_matrix_parameter():
    x = np.random.default_rng(0).normal(size=(2, 500, 2, 2)) * [[1, 2], [3, 4]]
    draws = xr.Dataset({"w": (("chain", "draw", "i", "j"), x)})
    scores = xr.Dataset({"w": (("j", "i", "draw", "chain"), (-x / [[1, 4], [9, 16]]).T)})
    np.testing.assert_allclose(mc.stein(draws**2, draws, scores, degree=2).value, [1, 4, 9, 16])


def test_mismatched_labels_are_named():
    draws, scores = labelled(DRAWS).to_dataset("k"), labelled(SCORES).to_dataset("k")
    for bad, words in [
        (scores.rename(a="c"), "variables"),
        (scores.assign_coords(chain=[1, 2, 3]), "labels along 'chain'"),
        (scores.assign(a=1.0), r"scores\['a'\] must have a dimension named 'draw'"),
    ]:
        with pytest.raises(ValueError, match=words):
            mc.stein(VALUES, draws, bad)


def test_a_labelled_path_in_any_order():
    states = ar(np.random.default_rng(0), (3, 400, 2)) / np.sqrt(1.9)
    for given in states, labelled(states).transpose(), labelled(states).to_dataset("k"):
        assert mc.estimate_path(AR, square, given, degree=2).value == pytest.approx(2 / 1.9)


@pytest.mark.parametrize("at", [np.s_[:, :, 0], np.s_[0], np.s_[0, :, 0]], ids=str)
def test_the_chain_axis_or_the_parameter_axis_may_be_left_out(at):
    result = mc.stein(DRAWS[at] ** 2, DRAWS[at], SCORES[at], degree=2)
    np.testing.assert_allclose(result.value, [1, 4] if at == 0 else 1)


@pytest.mark.parametrize("shape", [(1000, 4, 2), (2, 1000), (4, 2, 1000), (10, 2)], ids=str)
def test_a_swapped_or_short_layout_is_named(shape):
    with pytest.raises(ValueError, match="layout"):
        mc.estimate_path(AR, square, np.zeros(shape))


def test_stein_names_what_is_wrong_with_its_arrays():
    with pytest.raises(ValueError, match="must match"):
        mc.stein(VALUES, DRAWS, SCORES[..., :1])
    with pytest.raises(ValueError, match="scores must be finite"):
        mc.stein(VALUES, DRAWS, np.where(DRAWS > 3, np.nan, SCORES))
    with pytest.raises(ValueError, match="degree=8 needs"):
        mc.stein(np.zeros(100), np.eye(100, 50), -np.eye(100, 50), degree=8)


@pytest.mark.parametrize(("chains", "n"), [(1, 20_000), (40, 500)])
def test_a_recorded_position_that_wanders_is_left_out(chains, n):
    chain = mc.Diffusion(lambda x: np.array([0.0, -x[1]]), step=0.1)
    states = np.array([mc.simulate(chain, [0, 0], n, rng=seed).states for seed in range(chains)])
    result = mc.estimate_path(chain, lambda x: x[1] ** 2, states)
    assert result.value == pytest.approx(1 / 1.9, rel=1e-10)


@pytest.mark.parametrize("x0", [6.0, 1000.0])
def test_a_path_that_begins_far_out_loses_its_way_in(x0):
    chain = mc.Diffusion(lambda x: -x, step=0.1)
    result = mc.estimate_path(chain, np.cos, mc.simulate(chain, x0, 10_000, rng=0).states[:, 0])
    assert abs(result.value - np.exp(-1 / 3.8)) < 4 * result.standard_error
    assert result.variance_reduction > 1e5 and "began far out" in repr(result)
