"""On a linear chain the Poisson fit has no error but rounding, for any polynomial f."""

import warnings

import numpy as np
import pytest
from scipy import linalg

import madcv_nb as mc
from madcv_nb._controls.poisson import Poisson
from madcv_nb._features.family import Monomials
from madcv_nb._features.polynomials import Variables
from madcv_nb._fit.solve import Basis, solve, suggest
from madcv_nb._run.problem import Problem
from madcv_nb._run.sample import training_run
from madcv_nb._run.walker import BurnIn

A = np.array([[-1.0, 0.5], [-0.3, -0.8]])
SHIFT, STEP = np.array([1.0, -2.0]), 0.1
WIDE = np.array([[1.0, 0.3, -0.2], [0.0, 0.5, 0.7]])
C = np.array([[1.0, 0.4], [0.4, 0.5]])
MOVE, MEAN = np.eye(2) + STEP * A, np.linalg.solve(-A, SHIFT)


def drift(x):
    return A @ x + SHIFT


def moments(x):
    return np.array([x[0], x[1], x[0] * x[0], x[0] * x[1], x[1] * x[1]])


def expected(mean, covariance):
    return [*mean, *(covariance + np.outer(mean, mean))[np.triu_indices(2)]]


def assert_exact(chain, f, x0, wanted, degree, **options):
    options = {"training": 2000, "burn_in": 50} | options
    result = mc.estimate(chain, f, x0, 2000, chains=3, degree=degree, rng=0, **options)
    for value in result.chain_values:
        np.testing.assert_allclose(value, wanted, rtol=1e-9, atol=1e-10)
    assert np.all(result.standard_error < 1e-8 * result.plain.standard_error)


@pytest.mark.parametrize(("power", "factor"), [(1, 0), (2, 1), (3, 0), (4, 3), (6, 15)])
def test_scalar_chain(power, factor):
    variance = 0.49 / (2 - STEP)
    chain, wanted = mc.Diffusion(lambda x: -x, 0.7, step=STEP), factor * variance ** (power / 2)
    assert_exact(chain, lambda x: x**power, 1.0, wanted, power)


@pytest.mark.parametrize("degree", [2, 4])
@pytest.mark.parametrize(
    ("diffusion", "matrix"),
    [
        (0.7, 0.7 * np.eye(2)),
        ([0.7, 1.3], np.diag([0.7, 1.3])),
        ([0.7, 0.0], np.diag([0.7, 0.0])),
        (WIDE[:, 1:], WIDE[:, 1:]),
        (WIDE, WIDE),
        (WIDE[:, 2:], WIDE[:, 2:]),
        (lambda x: WIDE, WIDE),
    ],
    ids=["scalar", "diagonal", "degenerate", "square", "wide", "tall", "function"],
)
def test_constant_noise(diffusion, matrix, degree):
    covariance = linalg.solve_discrete_lyapunov(MOVE, STEP * matrix @ matrix.T)
    chain = mc.Diffusion(drift, diffusion, step=STEP)
    assert_exact(chain, moments, np.zeros(2), expected(MEAN, covariance), degree)


def test_mixed_fourth_moment():
    v = linalg.solve_discrete_lyapunov(MOVE, STEP * WIDE @ WIDE.T)
    chain, wanted = (
        mc.Diffusion(lambda x: A @ x, WIDE, step=STEP),
        v[0, 0] * v[1, 1] + 2 * v[0, 1] ** 2,
    )
    assert_exact(chain, lambda x: (x[0] * x[1]) ** 2, np.zeros(2), wanted, 4)


@pytest.mark.parametrize(
    ("diffusion", "spread"),
    [
        (lambda x: 0.2 * x[0], lambda s: 0.04 * s[0, 0] * np.eye(2)),
        (lambda x: 0.3 * x, lambda s: 0.09 * np.diag(np.diag(s))),
        (lambda x: np.sqrt(1 + 0.1 * x * x), lambda s: np.diag(1 + 0.1 * np.diag(s))),
        (lambda x: 0.2 * x[1] * WIDE, lambda s: 0.04 * s[1, 1] * WIDE @ WIDE.T),
    ],
    ids=["scalar", "diagonal", "root", "wide"],
)
def test_state_dependent_noise(diffusion, spread):
    """`spread` gives E[sigma sigma'] from the second moments, in which it is affine."""
    covariance = np.zeros((2, 2))
    for _ in range(2000):
        covariance = MOVE @ covariance @ MOVE.T + STEP * spread(covariance + np.outer(MEAN, MEAN))
    chain = mc.Diffusion(drift, diffusion, step=STEP)
    assert_exact(chain, moments, np.ones(2), expected(MEAN, covariance), 2)


@pytest.mark.parametrize("preconditioner", [None, 0.5, [0.5, 2.0], C], ids=str)
def test_ula_has_its_own_stationary_law(preconditioner):
    precision = np.array([[2.0, -0.6], [-0.6, 1.0]])
    c = np.array(1.0 if preconditioner is None else preconditioner)
    c = c if c.ndim == 2 else c * np.eye(2)
    covariance = linalg.solve_discrete_lyapunov(np.eye(2) - STEP * c @ precision, 2 * STEP * c)
    chain = mc.ULA(lambda x: precision @ (SHIFT - x), step=STEP, preconditioner=preconditioner)
    assert_exact(chain, moments, np.zeros(2), expected(SHIFT, covariance), 2)


@pytest.mark.filterwarnings("ignore::madcv_nb.ReliabilityWarning")
def test_no_bias_from_the_start():
    chain = mc.Diffusion(lambda x: -x, step=STEP)
    assert_exact(chain, lambda x: x * x, 30.0, 1 / (2 - STEP), 2, burn_in=0)


def test_a_basis_with_no_products_to_offer_suggests_none_quietly():
    problem = Problem(mc.Diffusion(np.negative, step=0.1), abs, np.array(0.0))
    sample = training_run(problem, np.random.default_rng(0), BurnIn(100, True), 2000)
    poisson = Poisson(Monomials(Variables.unit(1)), problem.transition.offers)
    fits = solve(Basis(poisson, [(0, 0)]), sample, 1)
    with warnings.catch_warnings(action="error"):
        assert suggest(fits, sample, 1, degree=3) == []
