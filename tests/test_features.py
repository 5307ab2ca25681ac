"""With no options, the default finds the features that a problem needs."""

import numpy as np
import pytest
from scipy import linalg, special, stats

import madcv_nb as mc
from benchmarks.cases.shaped import shape_cases
from madcv_nb._features.polynomials import Variables
from madcv_nb._fit.probes import Prober
from madcv_nb._run.problem import Problem
from madcv_nb._run.sample import training_run
from madcv_nb._run.walker import BurnIn
from madcv_nb._tails.tails import Tails

pytestmark = pytest.mark.slow

CASES, AR = shape_cases(), mc.Diffusion(lambda x: -x, step=0.1)
LAW = stats.norm(scale=1.9**-0.5)


def check(result, truth, features, gain):
    """With no truth, the plain average of the same run stands in for it."""
    assert features in result.choices["features"] and np.min(result.variance_reduction) > gain
    other = result.plain.value if truth is None else truth
    error = (result.plain if truth is None else result).standard_error
    assert np.all(abs(result.value - other) < 4 * error) and not result.warnings


@pytest.mark.parametrize(
    ("name", "features", "gain"),
    [
        ("indicator", "sigmoids", 1e4),
        ("rare event", "sigmoids", 1e4),
        ("kink", "sigmoids", 1e4),
        ("cos 2x", "sigmoids", 1e5),
        ("pendulum", "waves", 1e5),
        ("heavy tails", "sigmoids", 300),
        ("ring tail", "sigmoids", 100),
        ("ring CDF", "sigmoids", 30),
        ("FitzHugh-Nagumo", "bumps", 10),
        ("Müller-Brown", "bumps", 5),
        ("jumps", "monomials", 1e4),
        ("Kuramoto", "waves", 2),
        ("forcing", "waves", 100),
        ("firing rate", "sigmoids", 10),
    ],
)
def test_the_zoo(name, features, gain):
    *problem, truth = CASES[name]
    check(mc.estimate(*problem, rng=0), truth, features, gain)


def test_a_jump_along_a_slanted_direction_under_correlated_noise():
    root, w = np.array([[1, 0, 0], [0.6, 0.8, 0], [0, -0.6, 0.8]]), np.array([1.0, 2.0, -1.0])
    chain = mc.Diffusion(lambda x: -x, root, step=0.1)
    result = mc.estimate(chain, lambda x: x @ w > 1, np.zeros(3), 20_000, rng=0)
    check(result, LAW.sf(1 / np.linalg.norm(w @ root)), "sigmoids", 1000)


def test_a_diffusion_that_depends_on_the_state_and_vanishes():
    chain = mc.Diffusion(lambda x: 0.3 - x, lambda x: np.sqrt(max(x, 0.0)), step=0.05)
    check(mc.estimate(chain, lambda x: x > 0.5, 0.3, 30_000, rng=0), None, "sigmoids", 1000)


def test_steps_serve_stein_terms():
    chain = mc.MALA(lambda x: -x * x / 2, lambda x: -x, step=0.5)
    check(
        mc.estimate(chain, lambda x: x > 1, 0.0, 20_000, rng=0), stats.norm.sf(1), "sigmoids", 1000
    )


def test_a_jump_is_followed_where_powers_have_no_mean():
    chain = mc.MALA(lambda x: -4 * np.log1p(x * x / 7), lambda x: -8 * x / (7 + x * x), step=1.0)
    results = [mc.estimate(chain, lambda x: x > 1, 0.0, 20_000, rng=seed) for seed in range(3)]
    for result in results:
        check(result, stats.t.sf(1, 7), "sigmoids", 1000)


def test_each_of_many_components_gets_its_own_direction():
    result = mc.estimate(AR, lambda x: x > 1, np.zeros(5), 20_000, rng=0)
    check(result, LAW.sf(1), "sigmoids", 1000)


def test_waves_serve_a_kink_beside_an_angle():
    swing = mc.Diffusion(lambda x: np.array([x[1], -np.sin(x[0]) - x[1]]), [0, 1], step=0.05)
    check(mc.estimate(swing, lambda x: abs(x[1]), [0, 0], 30_000, rng=0), None, "waves", 1000)


def test_waves_serve_a_metropolis_chain_and_any_period():
    chain = mc.RWM(
        lambda x: 2 * np.cos(7 * x), scale=0.2, grad_log_density=lambda x: -14 * np.sin(7 * x)
    )
    result = mc.estimate(chain, lambda x: np.cos(7 * x), 0.0, 20_000, rng=0)
    assert abs(result.value - special.i1(2) / special.i0(2)) < 4 * result.standard_error < 1e-5


def test_a_logarithm_makes_logistic_growth_exact():
    chain = mc.Diffusion(lambda x: x * (1 - x), lambda x: 0.5 * x)
    result = mc.estimate(chain, lambda x: x, 1.0, 20_000, rng=0)
    assert abs(result.value - (1 - 0.125)) < min(4 * result.standard_error, 1e-6)


def test_a_square_lattice_ties_its_weights():
    grid = np.arange(16).reshape(4, 4)
    up, down, left, right = (np.roll(grid, s, axis).ravel() for axis in (0, 1) for s in (1, -1))
    chain = mc.ULA(lambda x: 0.2 * (x[up] + x[down] + x[left] + x[right]) - x - x**3, step=0.03)
    check(mc.estimate(chain, lambda x: x @ x, np.zeros(16), 30_000, rng=0), None, "tied", 10)


def test_a_small_ring_ties_its_weights_and_is_still_exact_on_distant_pairs():
    """Each coordinate is AR(1) with the next as its input, so Lyapunov's equation has the truth."""
    chain = mc.Diffusion(lambda x: 0.4 * np.roll(x, 1) - x, step=0.1)
    matrix = 0.9 * np.eye(6) + 0.04 * np.roll(np.eye(6), 1, axis=0)
    truth = linalg.solve_discrete_lyapunov(matrix, 0.1 * np.eye(6)).sum()
    result = mc.estimate(chain, lambda x: x.sum() ** 2, np.zeros(6), 10_000, rng=0)
    assert "tied" in result.choices["features"] and abs(result.value - truth) < 1e-9


def test_a_rare_event_in_one_coordinate_breaks_the_symmetry():
    chain = mc.Diffusion(lambda x: 0.4 * np.roll(x, 1) - x, step=0.1)
    problem = Problem(chain, lambda x: 1.0 * (x[0] > 2.2), np.zeros(8))
    sample = training_run(problem, np.random.default_rng(0), BurnIn(100, True), 20_000)
    probe = Prober(problem, sample, Variables.measure("", sample.head()), Tails())
    assert not probe.commutes(np.roll(range(8), 1))


def test_an_uneven_ring_ties_nothing():
    rates = np.linspace(1, 2, 40)
    chain = mc.Diffusion(lambda x: -rates * x - 0.5 * np.roll(x, -1), step=0.1)
    result = mc.estimate(chain, lambda x: x @ x, np.zeros(40), 10_000, rng=0)
    move = np.diag(1 - 0.1 * rates) - 0.05 * np.roll(np.eye(40), 1, axis=1)
    check(
        result, np.trace(linalg.solve_discrete_lyapunov(move, 0.1 * np.eye(40))), "monomials", 300
    )
    assert "tied" not in result.choices["features"]


def test_a_function_that_fails_off_the_path_costs_nothing_but_gain():
    def f(x):
        if abs(x) > 3.9:
            raise RuntimeError("out of the table")
        return abs(x)

    assert mc.estimate(AR, f, 0.0, 3000, rng=0).variance_reduction > 10
