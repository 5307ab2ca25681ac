"""The default method's gains on the paper's models, at the paper's sizes."""

import numpy as np
import pytest
from scipy import stats

import madcv_nb as mc
from madcv_nb import models

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::madcv_nb.ReliabilityWarning")]


@pytest.mark.parametrize(
    ("model", "function", "degree", "target"),
    [
        (models.ring, "squares", 2, 200),
        (models.ring, "sum", 3, 5_000),
        (models.mixture_ula, "squares", 4, 1_200),
        (models.lotka_volterra, "first", 2, 5_000),
    ],
)
def test_the_default_reaches_its_target_and_keeps_the_mean(model, function, degree, target):
    # One VRF across 100 chains is uncertain by 20%; the geometric mean of five, by 9%.
    chain, x0, functions = model()
    options = {"chains": 100, "degree": degree, "training": 10_000}
    seeds = np.random.SeedSequence(0).spawn(5)
    results = [mc.estimate(chain, functions[function], x0, 5_000, rng=s, **options) for s in seeds]
    assert all(len(r.chain_values) == 100 and r.choices["burn_in"] > 0 for r in results)
    assert (
        stats.gmean([r.plain.chain_values.var() / r.chain_values.var() for r in results]) >= target
    )
    controls = np.concatenate([r.chain_values - r.plain.chain_values for r in results])
    assert abs(controls.mean()) < 4 * stats.sem(controls)
