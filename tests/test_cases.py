"""The zoo's truths, against formulas."""

import numpy as np
import pytest
from scipy import special

import madcv_nb as mc
from benchmarks.cases.hard import stationary_law
from benchmarks.cases.misleading import mean_on_circle
from benchmarks.cases.shaped import shape_cases


def test_the_grid_gives_the_ar_chains_variance():
    x, mass = stationary_law(mc.Diffusion(lambda x: -x, step=0.1), reach=8)
    assert mass @ x**2 == pytest.approx(1 / 1.9, rel=1e-10)


def test_the_circle_gives_nearly_the_pendulums_mean_at_a_small_step():
    mean = mean_on_circle(lambda x: -np.sin(x), 1, 1e-3, np.cos)
    assert mean == pytest.approx(special.i1(2) / special.i0(2), rel=1e-3)


def test_the_spins_mean_energy_is_the_sum_over_their_states():
    case = shape_cases()["Ising"]
    energies = case.f(1.0 - 2 * (np.arange(2**16) >> np.arange(16)[:, None] & 1))
    mean = np.average(energies, weights=np.exp(-0.35 * 16 * energies))
    assert mean == pytest.approx(case.truth, rel=1e-5)
