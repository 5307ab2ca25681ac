"""Jump processes, and draws with a few outcomes, against closed forms and the master equation."""

import math
import pickle
import warnings
from concurrent.futures import Executor, Future
from functools import partial

import numpy as np
import pytest
from scipy import linalg, stats

import madcv_nb as mc
from madcv_nb._chains.base import bind
from madcv_nb._chains.outcomes import with_outcomes
from madcv_nb._compile.face import Graph, assemble
from madcv_nb._controls.generator import JumpGenerator
from madcv_nb._controls.poisson import FiniteSum
from madcv_nb._features.family import Monomials
from madcv_nb._features.polynomials import Variables
from madcv_nb._run.walker import Walker
from madcv_nb.reference import jump_generator

pytestmark = pytest.mark.filterwarnings("error")

COUNT = mc.Jumps([1, -1], lambda x: [10.0, x])
SEASONS = mc.Jumps([1, -1], lambda x, t: [5 + 4 * np.sin(t), x])
PAIR = [[1, 0], [-1, 0], [0, 1], [0, -1]]


class Elsewhere(Executor):
    """Pickles each task and its result, as a pool of processes would."""

    def submit(self, task, *arguments):
        task, arguments = pickle.loads(pickle.dumps((task, arguments)))
        (future := Future()).set_result(pickle.loads(pickle.dumps(task(*arguments))))
        return future


def close(result, truth, gain=0):
    assert np.all(abs(result.value - truth) <= 4 * result.standard_error)
    assert np.all(abs(result.plain.value - truth) <= 4 * result.plain.standard_error)
    assert np.min(result.variance_reduction) > gain


def dimers(total):
    """A network that conserves its monomers, and its generator on the number of dimers."""
    y = np.arange(total // 2 + 1)
    moves = np.diag(((total - 2 * y) * (total - 2 * y - 1) / 50)[:-1], 1) + np.diag(y[1:], -1)
    network = mc.Jumps([[-2, 1], [2, -1]], lambda x, k: [k * x[0] * (x[0] - 1), x[1]], args=(0.02,))
    return network, moves - np.diag(moves.sum(axis=1))


def test_the_operator_is_the_books_generator():
    network, states = dimers(40)[0], np.array([[40.0, 0.0], [10.0, 15.0]])
    block = (transition := bind(network, states[0])).move(states, np.full((2, 1), 0.5), "A test")
    operator = JumpGenerator(Monomials(Variables.unit(2)), transition.offers)
    ours = assemble([operator.control(Graph(), {(0, 0, 1): -1.0})])(block)
    rates = partial(network.rates, k=0.02)
    books = [jump_generator(lambda x: x[0] ** 2 * x[1], network.changes, rates, x) for x in states]
    assert np.allclose(ours, books)


def test_a_conserved_total_matches_the_master_equation():
    network, generator = dimers(40)
    law = linalg.null_space(generator.T)[:, 0]
    result = mc.estimate(network, lambda x: x[1], [40, 0], 5000, degree=4, rng=0)
    close(result, law @ np.arange(21) / law.sum(), 1e4)


@pytest.mark.parametrize(
    "options", [{"degree": 2}, {"basis": lambda x: [x, x * x]}, {"tol": 1e-6, "starts": [0, 30]}]
)
def test_a_quadratic_is_exact(options):
    close(mc.estimate(COUNT, lambda x: x * x, 0, 20_000, rng=0, **options), 110, 1e15)


def test_the_plain_average_weights_the_simulated_path_by_its_mean_holds():
    result = mc.estimate(COUNT, np.sqrt, 3, 20_000, chains=1, method="plain", burn_in=0, rng=0)
    states, noise = path = mc.simulate(COUNT, 3, 20_000, rng=0)
    x = states[:, 0]
    assert np.isclose(result.value, np.average(x[1:] ** 0.5, weights=1 / (10 + x[1:])), 1e-12)
    assert np.array_equal(np.diff(x) > 0, noise[:, 0] * (10 + x[:-1]) < 10)
    waits = np.diff(pickle.loads(pickle.dumps(path)).times) * (10 + x[:-1])
    assert stats.kstest(waits, "expon").pvalue > 1e-4


def test_the_plain_error_bar_is_that_of_the_ratio():
    """The asymptotic variance in time is 20, less a little for the waits that are not drawn."""
    result = mc.estimate(COUNT, lambda x: x, 10, 25_000, chains=32, method="plain", rng=0)
    x = np.arange(60)
    undrawn = stats.poisson(10).pmf(x) @ ((x - 10) ** 2 / (10 + x))
    exact = ((20 - undrawn) / (32 * 25_000 / 20)) ** 0.5
    assert abs(result.standard_error / exact - 1) < 4 / (2 * 128) ** 0.5


def test_a_count_in_the_millions_keeps_its_digits():
    with pytest.warns(mc.ReliabilityWarning, match="too short"):
        result = mc.estimate(mc.Jumps([1, -1], lambda x: [3e6, x]), lambda x: x, 3e6, 5000, rng=0)
    assert abs(result.value - 3e6) < 4 * result.standard_error < 1e-3


def test_rates_far_apart():
    gene = mc.Jumps(PAIR, lambda x: [0.002 * (1 - x[0]), 0.006 * x[0], 20 * x[0], x[1]])
    close(mc.estimate(gene, lambda x: x[1], [1, 20], 500_000, degree=1, rng=0), 5, 1e10)


def test_a_switch_that_the_run_never_sees_is_warned_of():
    gene = mc.Jumps(PAIR, lambda x: [1e-9 * (1 - x[0]), 1e-9 * x[0], 1 + 9 * x[0], x[1]])
    with pytest.warns(mc.ReliabilityWarning, match="escape"):
        mc.estimate(gene, lambda x: x[1], [1, 10], 5000, degree=1, rng=0)


def test_rates_that_read_the_time():
    result = mc.estimate(SEASONS, lambda x, t: x * np.sin(t), 5, 10_000, rng=0)
    close(result, 1, 1e6)
    assert result.choices["features"] == "waves"


def test_thinning_times_the_events_exactly():
    path = mc.simulate(mc.Jumps([1], lambda x, t: 1 + np.cos(t)), 0, 10_000, rng=0)
    times = path.times[1:][np.diff(path.states[:, 0]) > 0]
    assert stats.kstest(np.diff(times + np.sin(times)), "expon").pvalue > 1e-4


@pytest.mark.parametrize("timed", [False, True])
def test_python_takes_the_same_path(timed):
    calls = []

    def rates(x, t=0.0):
        calls.append(1)
        return [5 + 4 * math.sin(t), x]

    fast = SEASONS if timed else mc.Jumps([1, -1], lambda x: [5.0, x])
    slow = mc.Jumps([1, -1], (lambda x, t: rates(x, t)) if timed else rates)
    with pytest.warns(mc.PerformanceWarning):
        path = mc.simulate(slow, 2, 3000, rng=0)
    if timed:  # its bound comes from a coarser scan
        held = np.diff(path.times)
        assert abs(path.states[:-1, 0] @ held / held.sum() - 5) < 4 * (10 / held.sum()) ** 0.5
    else:
        assert np.array_equal(path.states, mc.simulate(fast, 2, 3000, rng=0).states)


@pytest.mark.parametrize("network", [COUNT, SEASONS])
def test_the_same_bits_anywhere(network):
    fitted = pickle.loads(pickle.dumps(mc.fit(network, np.sqrt, 5, 5000, degree=2, rng=0)))
    places = {"workers": 1}, {"workers": 3}, {"executor": Elsewhere()}
    found = [fitted.estimate(5, 3000, chains=11, burn_in=99, rng=1, **where) for where in places]
    assert len({(each.value, each.standard_error) for each in found}) == 1


def test_a_path_that_dies_out_stays_put():
    path = mc.simulate(mc.Jumps([-1], lambda x: x), 3, 5, rng=0)
    assert path.states[:, 0].tolist() == [3, 2, 1, 0, 0, 0]
    assert np.isfinite(path.times).tolist() == [True] * 4 + [False] * 2


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        (lambda x: [x, 1.2 * x], "died out.* state 0,"),
        (lambda x: [x * x, x], "explodes"),
        (lambda x: [1.2, x > 0], "grows without end"),
        (lambda x: [10.5 - x, 1.0], "-0.5 for event 0.* state 11"),
        (lambda x: [1.0, 2 + np.sqrt(x)], "nan for event 1.* state -1"),
        (lambda x, t: [np.cos(t), x], r"event 0.*\(t = "),
        (lambda x, t: [t, x], "keep rising"),
    ],
)
def test_a_process_with_no_long_run_is_told_so(rates, message):
    with pytest.raises(mc.DivergenceError, match=message):
        mc.estimate(mc.Jumps([1, -1], rates), lambda x: x, 10, tol=1e-3, rng=0)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ([[1, 0], [1], [0, 1]], {}, "event 1 has shape"),
        ([[1, 0], [0, np.nan], [0, 1]], {}, "event 1 is"),
        ([[1, -1, 0], [0, 1, -1]], {}, r"event 0 .* state \[4., 2.\] .* transposed"),
        (PAIR, {}, r"shape \(3,\) at the state \[4., 2.\], but changes has 4 events"),
        (PAIR[:3], {"method": "regression"}, "generator is exact"),
        (PAIR[:3], {"order": 2}, "generator is exact"),
    ],
)
def test_bad_arguments_are_named(changes, options, message):
    with pytest.raises(ValueError, match=message):
        mc.estimate(mc.Jumps(changes, lambda x: [1.0, x[0], x[1]]), np.sum, [4, 2], **options)


def test_a_curve_matches_the_master_equation():
    (network, generator), times = dimers(40), [0, 0.2, 0.5, 2]
    result = mc.expectation(network, lambda x: x, [40, 0], time=times, tol=[0.02, 0.01], rng=0)
    means = np.array([linalg.expm(t * generator)[0] @ np.arange(21) for t in times])
    close(result, np.c_[40 - 2 * means, means])
    assert result.variance_reduction[1:].min() > 20 and not result.standard_error[0].any()
    assert result.plot().get_xlabel() == "time"


@pytest.mark.parametrize(
    ("rates", "truth"),
    [
        (lambda x, t: [20 * t, x], 20 * (1 + np.exp(-2))),
        (lambda x, t: [500 * (1 < t < 1.02), 0], 10),
    ],
)
def test_a_horizon_with_rates_that_read_the_time(rates, truth):
    close(mc.expectation(mc.Jumps([1, -1], rates), lambda x: x, 0, time=2, tol=0.2, rng=0), truth)


def test_a_run_that_breaks_the_bound_starts_again():
    """The pulse is too narrow for the scan, and has no date, since its time reads the state."""
    pulse = mc.Jumps([1], lambda x, t: 0.1 + 200 * (x == 0) * (abs(t - x - 0.3) < 5e-5))
    result = mc.expectation(pulse, lambda x: x, 0, time=1, tol=0.004, rng=0, executor=Elsewhere())
    close(result, 0.1 - np.exp(-0.03) * np.expm1(-0.02))


def test_a_stopped_path_keeps_its_time_on_any_executor():
    decay, how = mc.Jumps([-1], lambda x: x), {"until": lambda x: x <= 2, "paths": 2000, "rng": 0}
    here, there = (
        mc.expectation(decay, lambda x, t: t, 3, time=[0.5, 100], **how, **where)
        for where in ({}, {"executor": Elsewhere()})
    )
    close(here, [(1 - np.exp(-1.5)) / 3, 1 / 3])
    assert np.array_equal(here.value, there.value) and here.choices["never_stopped"] == 0


SLOW = mc.Jumps([1], lambda x: 0.5 * (x == 0))
WATCHED = {  # when each stops, and the mean time of that, which is at most 4
    "a date": (lambda x, t: t >= 0.3, 0.3),
    "between events": (lambda x, t: t > 3 - 2 * x, 1 + 2 * (np.exp(-0.5) - np.exp(-1.5))),
    "a moment": (lambda x, t: x == 0 and 1 < t < 1.000001, 4 - 3 * np.exp(-0.5)),
}


@pytest.mark.parametrize(("until", "truth"), WATCHED.values(), ids=WATCHED)
def test_until_may_read_the_time(until, truth):
    result = mc.expectation(SLOW, lambda x, t: t, 0, time=4, until=until, paths=3000, rng=0)
    assert abs(result.value - truth) <= 4 * result.standard_error + 1e-15


def test_a_basis_may_read_the_time():
    def basis(x, t):
        return [x * np.sin(t), x * np.cos(t), np.sin(2 * t), np.cos(2 * t), np.sin(t), np.cos(t)]

    close(mc.estimate(SEASONS, lambda x, t: x * np.sin(t), 5, 20_000, basis=basis, rng=0), 1, 3)


def test_a_ring_of_counts_gets_tied_monomials():
    """Each count is born at the rate 3, and each of its members moves on or dies at the rate 1."""
    eye = np.eye(8)
    changes = np.vstack([eye, -eye, np.roll(eye, 1, 1) - eye])
    ring = mc.Jumps(changes, lambda x: np.concatenate([np.full(8, 3.0), x, x]))
    result = mc.estimate(ring, lambda x: x @ x, np.full(8, 3), 10_000, rng=0)
    close(result, 8 * 12, 1e10)
    assert result.choices["features"] == "tied monomials"


def test_a_process_with_few_states_is_exact():
    rates, values = 1 + np.sin(np.arange(24.0) ** 2) ** 2, np.cos(np.arange(24.0) ** 3)
    cycle = mc.Jumps([1, -23], lambda x: rates[int(x)] * np.array([x < 23, x == 23]))
    result = mc.estimate(cycle, lambda x: values[int(x)], 0, 10_000, rng=0)
    close(result, np.average(values, weights=1 / rates), 1e15)


@pytest.mark.parametrize("effort", [{"paths": 1000}, {"paths": 1024, "tol": 10}])
def test_a_kind_of_event_that_no_path_meets_is_in_the_error(effort):
    losses = mc.Jumps([1, -1e7], lambda x: [1.0, 1e-7])
    with warnings.catch_warnings(action="ignore"):
        result = mc.expectation(losses, lambda x: x, 0, time=[0.1, 1], rng=0, **effort)
    assert (abs(result.value) < 2 * result.standard_error).all() and result.standard_error[1] < 4


def test_a_rare_state_that_common_events_lead_to_is_in_the_error():
    """A thousand paths expect 0.02 counts above 25, yet those give a seventh of the mean."""
    count, truth = mc.Jumps([1, -1], lambda x: [10.0, x]), 0.1 + 1e3 * stats.poisson(10).sf(25)
    with warnings.catch_warnings(action="ignore"):
        runs = [
            mc.expectation(count, lambda x: x / 100 + 1e3 * (x > 25), 0, time=9, paths=1000, rng=s)
            for s in range(8)
        ]
    assert sum(abs(run.value - truth) < 2 * run.standard_error for run in runs) >= 5


def test_a_start_where_nothing_can_happen_is_certain():
    result = mc.expectation(mc.Jumps([-1], lambda x: x), np.cos, 0, time=1, tol=0.1, rng=0)
    assert (result.value, result.standard_error) == (1, 0)


def test_a_horizon_in_python():
    calls = []
    decay = mc.Jumps([-1], lambda x: calls.append(1) or x)
    with pytest.warns(mc.PerformanceWarning):
        close(mc.expectation(decay, lambda x: x, 5, time=1, tol=0.1, rng=0), 5 / np.e)


@pytest.mark.parametrize(
    ("how", "error", "message"),
    [
        ({"time": 9}, mc.DivergenceError, "explodes"),
        ({"steps": 9}, ValueError, "give time"),
        ({"time": [2, 1]}, ValueError, "rising list"),
        ({"time": [-1, 1]}, ValueError, "positive"),
        ({"time": 9, "until": lambda x: 2 * (x > 3)}, ValueError, "True or False"),
    ],
)
def test_a_bad_horizon_is_refused(how, error, message):
    with pytest.raises(error, match=message):
        mc.expectation(mc.Jumps([1], lambda x: x * x), lambda x: x, 1, paths=100, rng=0, **how)


def test_several_steps_share_their_paths():
    """A step of the walk has the variance 1, however far the walk has gone."""
    walk = mc.Chain(lambda x, u: x + np.sign(np.sin(2000 * np.pi * u)), stats.uniform())
    result = mc.expectation(walk, lambda x: x, 0.0, [0, 24, 25], paths=4000, rng=0)
    close(result, 0)
    assert np.allclose(abs(np.diff(result.plain.chain_values[:, 1:])), 1)
    last = result.apply(lambda m: m[2] - m[1]).plain
    assert abs(last.standard_error * 4000**0.5 - 1) < 0.01


def test_several_times_of_an_sde_that_stops():
    times, how = np.array([0.3, 1, 2]), {"until": lambda x: x >= 1, "tol": 0.01, "rng": 0}
    result = mc.expectation(mc.Diffusion(lambda x: 0.0), lambda x: x >= 1, 0.0, time=times, **how)
    close(result, 2 * stats.norm.sf(times**-0.5))


def test_a_transition_matrix_is_exact():
    matrix = np.random.default_rng(0).dirichlet(np.ones(12), 12)
    sums, values = matrix.cumsum(axis=1)[:, :-1].copy(), np.sin(np.arange(12.0) ** 2)
    chain = mc.Chain(lambda x, u: np.searchsorted(sums[int(x)], u), stats.uniform())
    result = mc.estimate(chain, lambda x: values[int(x)], 0, 10_000, rng=0, executor=Elsewhere())
    close(result, np.linalg.matrix_power(matrix, 200)[0] @ values, 1e15)


def test_an_outcome_that_was_not_found_leaves_no_bias():
    """The jump to 5 hides between two levels of the grid, which both lead to 0."""
    chain = mc.Chain(lambda x, u: x / 2 + (u > 0.5) + 5 * (0.304 < u < 0.31), stats.uniform())
    transition = bind(with_outcomes(bind(chain, np.array(0.0))), np.array(0.0))
    term = FiniteSum(Monomials(Variables.unit(1)), transition.offers).control(Graph(), {(0,): 1.0})
    block = Walker(transition, np.random.default_rng(0), "The chain").advance(60_000)
    means = assemble([term])(block).reshape(100, -1).mean(axis=1)
    assert transition.offers.outcomes == 2 and abs(means.mean()) < 4 * stats.sem(means) < 5 * 0.006
