"""Step schedules, fixed horizons and extrapolation, against exact recursions."""

import numpy as np
import pytest
from scipy import stats

import madcv_nb as mc

pytestmark = pytest.mark.filterwarnings("ignore::madcv_nb.ReliabilityWarning")


def pull(x):
    return -x


def square(x):
    return x * x


def schedule(p):
    return 0.5 * p ** (-1 / 3)


def agrees(result, truth):
    return np.all(np.abs(result.value - truth) <= 4.5 * result.standard_error + 1e-12)


def covers(results, truth):
    """Whether the 95% intervals cover, and the error bars match the spread, within 4 deviations."""
    low, high = np.transpose([result.confidence_interval() for result in results])
    values, errors = np.transpose([(r.value, r.standard_error) for r in results])
    ratio, count = values.std(ddof=1) / np.sqrt(np.mean(errors**2)), len(results)
    hits = np.mean((low < truth) & (truth < high))
    return hits > 0.95 - 4 * np.sqrt(0.95 * 0.05 / count) and abs(ratio - 1) < 4 / np.sqrt(
        2 * count
    )


def variances(steps, start=0.0):
    """E X_p**2 after each of these Euler steps of dX = -X dt + dW."""
    out = [start**2]
    for step in steps:
        out.append((1 - step) ** 2 * out[-1] + step)
    return np.array(out[1:])


AR, SLOWING = mc.Diffusion(pull, step=0.1), mc.Diffusion(pull, step=schedule)


@pytest.mark.parametrize("burn_in", [0, 37])
@pytest.mark.parametrize("method", ["plain", "poisson"])
def test_the_weighted_average_is_the_papers(method, burn_in):
    n, x, top, bottom = 20_001, 1.0, 0.0, 0.0
    for p, z in enumerate(mc.simulate(SLOWING, x, burn_in + n, rng=3).noise[:, 0], 1):
        x += -schedule(p) * x + np.sqrt(schedule(p)) * z
        if p > burn_in:
            top, bottom = top + schedule(p) * np.cos(x), bottom + schedule(p)
    result = mc.estimate(SLOWING, np.cos, 1.0, n, burn_in=burn_in, method=method, rng=3)
    assert result.plain.chain_values[0] == pytest.approx(top / bottom, rel=1e-11)


@pytest.mark.parametrize("chains", [1, 4])
def test_the_weighted_averages_error_bars(chains, monkeypatch):
    """The weighted batch means by themselves, with no allowance for rare regions."""
    monkeypatch.setattr("madcv_nb._report.budget.widened", lambda error, missed: error)
    cv, n = mc.fit(SLOWING, np.cos, 0.0, degree=2, burn_in=100, rng=0), 20_000
    steps = schedule(np.arange(1, 101 + n))
    truth = np.average(np.exp(-variances(steps) / 2)[100:], weights=steps[100:])
    results = [cv.estimate(0.0, n, chains=chains, rng=seed) for seed in range(150)]
    assert covers(results, truth) and covers([result.plain for result in results], truth)
    assert np.median([result.variance_reduction for result in results]) > 30


def test_a_constant_schedule_is_a_constant_step():
    chain = mc.ULA(pull, step=lambda p: 0.2, preconditioner=[1.0, 2.0])
    result = mc.estimate(chain, square, np.zeros(2), 5000, degree=2, rng=0)
    np.testing.assert_allclose(result.value, [1 / 0.9, 1 / 0.8], rtol=1e-9)


@pytest.mark.parametrize("options", [{"method": "regression"}, {"basis": np.sin}])
def test_what_a_schedule_cannot_serve_is_named(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))}.* needs a constant step"):
        mc.estimate(SLOWING, square, 0.0, **options)


def test_a_schedule_that_turns_negative_is_named():
    with pytest.raises(ValueError, match=r"step\(10\)"):
        mc.expectation(mc.Diffusion(pull, step=lambda p: 1 - p / 10), square, 0.0, 20, paths=100)


def log_normal(x):
    return -x * x / 2


def metropolis_mean(drift, spread, steps):
    """E X_steps from 3 for a standard normal target, by the transition matrix on a grid."""
    x = np.linspace(-8, 8, 1601)
    proposal = stats.norm.pdf(x, (1 - drift) * x[:, None], spread) * 0.01
    moves = np.minimum(proposal, proposal.T * np.exp(log_normal(x) - log_normal(x)[:, None]))
    moves += np.diag(1 - moves.sum(axis=1))
    values = x
    for _ in range(steps):
        values = moves @ values
    return values[1100]


HORIZONS = {  # the chain, f, x0, the mean after 6 steps, and the least gain
    "Diffusion": (AR, square, 1.0, lambda: variances([0.1] * 6, 1.0)[-1], 100),
    "schedule": (SLOWING, square, 1.0, lambda: variances(schedule(np.arange(1, 7)), 1.0)[-1], 100),
    "ULA": (mc.ULA(pull, step=0.1), square, 0.0, lambda: 2 * variances([0.1] * 6)[-1], 100),
    "RWM": (mc.RWM(log_normal, scale=1.0), np.positive, 3.0, lambda: metropolis_mean(0, 1, 6), 2),
    "MALA": (
        mc.MALA(log_normal, pull, step=0.5),
        np.positive,
        3.0,
        lambda: metropolis_mean(0.5, 1, 6),
        2,
    ),
    "coins": (
        mc.Chain(lambda x, heads: x + heads, stats.bernoulli(0.3)),
        lambda x: max(x - 2, 0.0),
        0.0,
        lambda: stats.binom(6, 0.3).expect(lambda k: np.maximum(k - 2, 0)),
        100,
    ),
    "two laws": (
        mc.Chain(lambda x, xi: x * xi[0] + xi[1], [stats.beta(2, 2), stats.poisson(1)]),
        np.positive,
        0.0,
        lambda: 2 - 0.5**5,
        100,
    ),
}


@pytest.mark.parametrize(("chain", "f", "x0", "truth", "gain"), HORIZONS.values(), ids=HORIZONS)
def test_expectation_on_every_kind_of_chain(chain, f, x0, truth, gain):
    result = mc.expectation(chain, f, x0, 6, paths=20_000, rng=0)
    assert agrees(result, truth()) and agrees(result.plain, truth())
    assert result.variance_reduction > gain and result.chain_values.shape == (20_000,)


def test_expectation_of_a_vector():
    result = mc.expectation(
        AR, lambda x: (x[0], x[0] * x[1], 7.0), [1.0, 2.0], 10, paths=5000, rng=0
    )
    assert agrees(result, [0.9**10, 2 * 0.9**20, 7]) and result.standard_error[2] == 0
    assert (result.variance_reduction[:2] > 100).all()


@pytest.mark.parametrize("d", [5, 20, 200])
def test_expectation_gains_in_high_dimension(d):
    f = np.sum if d > 100 else lambda x: x @ x
    result = mc.expectation(AR, f, np.ones(d), 5, paths=2000, rng=0)
    assert agrees(result, d * (0.9**5 if d > 100 else variances([0.1] * 5, 1.0)[-1]))
    assert result.variance_reduction > 100


def test_expectation_at_a_long_horizon():
    result = mc.expectation(AR, np.cos, 3.0, 1500, paths=2000, rng=0)
    assert agrees(result, np.exp(-1 / 3.8)) and result.variance_reduction > 20


def test_expectation_covers():
    results = [mc.expectation(AR, np.abs, 0.0, 4, paths=2000, rng=seed) for seed in range(150)]
    assert covers(results, np.sqrt(2 / np.pi * variances([0.1] * 4)[-1]))


def test_a_seed_fixes_an_expectation():
    first, second = (mc.expectation(AR, np.abs, 0.0, 3, paths=10_000, rng=1) for _ in range(2))
    assert np.array_equal(first.chain_values, second.chain_values)


@pytest.mark.parametrize(
    ("steps", "paths", "word"), [(0, 100, "steps"), (10**7, 100, "limit"), (5, 1, "paths")]
)
def test_expectation_refuses_bad_sizes(steps, paths, word):
    with pytest.raises(ValueError, match=word):
        mc.expectation(AR, square, 0.0, steps, paths=paths)


def richardson(mean, levels):
    """The value at zero of the polynomial through the exact means at halved steps."""
    steps = 0.1 / 2 ** np.arange(levels)
    return np.polyfit(steps, mean(steps), levels - 1)[-1]


@pytest.mark.parametrize(("levels", "bias"), [(2, 1e-3), (3, 1e-5)])
def test_extrapolation_of_the_ar_chain(levels, bias):
    result = mc.extrapolate(AR, lambda x: (x * x, x), 0.0, 5001, levels=levels, degree=2, rng=0)
    exact = richardson(lambda step: 1 / (2 - step), levels)
    np.testing.assert_allclose(result.value, [exact, 0], atol=1e-10)
    assert abs(result.value[0] - 0.5) < bias


def test_extrapolation_of_ula():
    result = mc.extrapolate(mc.ULA(pull, step=0.1), square, 0.0, 5000, rng=0)
    assert result.value == pytest.approx(richardson(lambda step: 2 / (2 - step), 2))


@pytest.mark.slow
def test_extrapolation_covers():
    options = dict(levels=3, degree=2)
    results = [mc.extrapolate(AR, np.abs, 0.0, 3001, rng=seed, **options) for seed in range(60)]
    truth = richardson(lambda step: np.sqrt(2 / np.pi / (2 - step)), 3)
    assert covers(results, truth) and covers([result.plain for result in results], truth)


@pytest.mark.parametrize("kind", ["schedule", "RWM", "MALA", "coins"])
def test_extrapolate_refuses_other_chains_by_name(kind):
    chain = HORIZONS[kind][0]
    with pytest.raises(ValueError, match=f"constant step; got <{type(chain).__name__}"):
        mc.extrapolate(chain, square, 0.0, 1000)


@pytest.mark.parametrize("levels", [1, 7, 2.5])
def test_extrapolate_refuses_bad_levels(levels):
    with pytest.raises(ValueError, match="levels"):
        mc.extrapolate(AR, square, 0.0, 1000, levels=levels)


# The table of docs/methods.md: what each way of asking refuses. Every other pair must work.
ASKS = {
    "default": ({}, []),
    "order": ({"order": 2}, ["Diffusion", "ULA", "schedule"]),
    "basis": ({"basis": [np.tanh, square]}, ["schedule"]),
    "regression": ({"method": "regression", "lags": 5, "training": 3000}, ["schedule"]),
    "plain": ({"method": "plain"}, []),
}
MEAN_SQUARES = {
    "Diffusion": (AR, 1 / 1.9),
    "ULA": (mc.ULA(pull, step=0.1), 2 / 1.9),
    "schedule": (mc.Diffusion(pull, step=lambda p: 0.1 + 0 * p), 1 / 1.9),
    "RWM": (HORIZONS["RWM"][0], 1),
    "MALA": (HORIZONS["MALA"][0], 1),
    "Chain": (mc.Chain(lambda x, u: x / 2 + u, stats.uniform(-1, 2)), 4 / 9),
}


@pytest.mark.parametrize("kind", MEAN_SQUARES)
@pytest.mark.parametrize("ask", ASKS)
def test_the_table_of_methods(ask, kind):
    (chain, truth), (options, refused) = MEAN_SQUARES[kind], ASKS[ask]
    if kind in refused:
        with pytest.raises(ValueError, match=f"{ask}.*{type(chain).__name__}"):
            mc.estimate(chain, square, 0.0, 5000, rng=0, **options)
    else:
        assert agrees(mc.estimate(chain, square, 0.0, 5000, rng=0, **options), truth)
