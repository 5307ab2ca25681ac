"""On problems that flatter a fit, the interval holds the truth or comes with a warning."""

import warnings

import numpy as np
import pytest
from scipy import stats

import madcv_nb as mc
from benchmarks.cases.hard import stationary_law
from benchmarks.cases.misleading import misleading_cases
from madcv_nb._run.problem import Problem
from madcv_nb._run.sample import training_run
from madcv_nb._run.walker import BurnIn
from madcv_nb._tails.excursions import split_excursions
from madcv_nb._tails.tails import Tails

pytestmark = pytest.mark.slow

CASES = misleading_cases()
FINITE = [name for name in CASES if np.isfinite(CASES[name].truth)]


def quietly(estimator, *args, **options):
    with warnings.catch_warnings(action="ignore", category=mc.ReliabilityWarning):
        return estimator(*args, **options)


def agrees(result, truth):
    low, high = result.confidence_interval(1 - 1e-4)
    return low <= truth <= high


def test_the_truth_is_right_where_the_drift_has_a_kink():
    """Gauss-Legendre panels that end at the kink, to a hundredth of a run's narrowest interval."""
    chain, _, _, truth = CASES["ledge"]
    nodes, weights = np.polynomial.legendre.leggauss(8)
    x = (2.6 + 0.4 * np.arange(-22, 22)[:, None] + 0.2 * (nodes + 1)).ravel()
    kernel = stats.norm.pdf(x, (x + 0.1 * chain.drift(x))[:, None], 0.1**0.5)
    mass = np.linalg.matrix_power(kernel * np.resize(0.2 * weights, len(x)), 1024)[len(x) // 2]
    assert abs(mass @ x / mass.sum() - truth) < 5e-9


@pytest.mark.parametrize("name", FINITE)
def test_the_interval_holds_the_truth(name):
    *problem, truth = CASES[name]
    assert agrees(quietly(mc.estimate, *problem, 50_000, rng=0), truth)


@pytest.mark.parametrize("options", [{}, {"degree": 2}], ids=["default", "degree 2"])
@pytest.mark.parametrize("name", sorted(CASES.keys() - FINITE))
def test_a_mean_that_does_not_exist_is_called_so(name, options):
    """The tail index misses GARCH once in twenty, and so thrice in six with a chance of 0.2%."""
    results = [quietly(mc.estimate, *CASES[name][:3], rng=seed, **options) for seed in range(6)]
    assert all(result.value > 0 and result.warnings for result in results)
    assert sum("may not exist" in " ".join(result.warnings) for result in results) >= 4


@pytest.mark.parametrize("name", ["washboard", "junction"])
@pytest.mark.parametrize("how", ["degree", "basis", "fit", "extrapolate", "path", "no step"])
def test_no_route_gives_a_slipping_phase_the_velocity_zero(name, how):
    chain, f, x0, truth = CASES[name]
    free = mc.Diffusion(chain.drift, chain.diffusion)
    routes = {
        "degree": lambda: mc.estimate(chain, f, x0, degree=2, rng=0),
        "basis": lambda: mc.estimate(chain, f, x0, basis=lambda x: x, rng=0),
        "fit": lambda: mc.fit(chain, f, x0, degree=1, rng=0).estimate(x0, rng=1),
        "extrapolate": lambda: mc.extrapolate(chain, f, x0, 100_000, degree=1, rng=0),
        "path": lambda: mc.estimate_path(
            chain, f, mc.simulate(chain, x0, 200_000, rng=0).states.squeeze(), degree=1
        ),
        "no step": lambda: mc.estimate(free, f, x0, degree=1, rng=0),
    }
    result = quietly(routes[how])
    assert agrees(result, truth) and result.standard_error > 1e-5


def test_the_main_run_audits_a_fit_whose_chain_has_since_begun_to_slip():
    noise = np.array([0.15])

    def tilted(x):
        return 0.5 - np.sin(x)

    cv = mc.fit(mc.Diffusion(tilted, lambda x: noise[0], step=0.05), tilted, 0.5, degree=1, rng=0)
    noise[0] = 0.55
    with pytest.warns(mc.ReliabilityWarning, match="left its training far behind"):
        cv.estimate(0.5, rng=0)


def test_a_fit_that_is_given_up_at_one_step_size_is_given_up_at_all(monkeypatch):
    verdicts = iter([True, False, False])
    monkeypatch.setattr(Tails, "left_behind", lambda self, ends: next(verdicts))
    result = mc.estimate(mc.Diffusion(np.negative), np.square, 0.0, 20_000, rng=0)
    assert result.value == result.plain.value
    assert "left its training far behind" in str(result) and "did not help" not in str(result)


def test_splitting_climbs_a_steep_wall():
    """Its frontier should be where a run seldom gets, although most clones there only fall."""
    well, rng = mc.Diffusion(lambda x: x - x**3, step=0.04), np.random.default_rng(0)
    problem, (x, mass) = Problem(well, lambda x: x, np.array(1.0)), stationary_law(well, reach=4)
    sample, visits = training_run(problem, rng, BurnIn(1000, True), 50_000), []
    for _ in range(9):
        tails = split_excursions(problem, sample, 10**6, rng)
        beyond = tails.importance.level(np.column_stack([x, x])) > tails.frontier
        visits.append(10**6 * mass[beyond].sum())
    assert 0.1 < np.median(visits) < 50  # a few excursions, of a few steps each


def test_a_well_that_only_splitting_finds_is_reported():
    chain = mc.Diffusion(lambda x: x - x**3, 0.22, step=0.05)
    with pytest.warns(mc.ReliabilityWarning, match="can escape"):
        mc.estimate(chain, lambda x: x, 1.0, rng=0)
