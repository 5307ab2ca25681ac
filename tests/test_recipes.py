"""Each recipe in the manual runs as it is printed, and gives the right answer."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

pytestmark = pytest.mark.filterwarnings("error")

PAGE = (Path(__file__).parents[1] / "docs/recipes.md").read_text(encoding="utf-8")
CODE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
OPENING, *SECTIONS = PAGE.split("\n## ")
X = np.linspace(-5, 5, 2001)


def mean_square(log_density):
    return np.average(X * X, weights=np.exp(log_density))


def heston():
    """E x**2 by the scheme's own recursion of moments; its variance is all but never negative."""
    h, v = 1 / 32, 0.04
    x, xx, xv, vv, keep = 0.0, 0.0, 0.0, v * v, 1 - 2 / 32
    for _ in range(32):
        xx += h * (v - xv) + h * h * vv / 4
        xv = keep * (xv - h * vv / 2) + 2 * h * v * (x - h * v / 2) - 0.7 * 0.15 * h * v
        x, vv = x - h * v / 2, v * v + keep**2 * (vv - v * v) + 0.15**2 * h * v
    return xx


TRUTHS = {
    "Coming from sdeint": 1 / 4,
    "Underdamped Langevin": mean_square(X**2 - X**4 / 2),
    "Heston": heston(),
    "A Stratonovich model": stats.gamma(8, scale=1 / 8).moment(2),
    "A transition matrix": 4 / 7,
    "Gillespie's time average": stats.poisson(10).sf(12),
    "A histogram": 8 * np.diff(stats.norm.cdf(np.linspace(-1.5, 1.5, 25) * 1.9**0.5)),
    "A price's delta": stats.norm.cdf(0.35),
    "A sensitivity": np.diff(
        [mean_square(-theta * X**2 - X**4 / 2) / 2e-5 for theta in (1 - 1e-5, 1 + 1e-5)]
    )[0],
}


@pytest.mark.parametrize("section", SECTIONS, ids=lambda section: section.partition("\n")[0])
def test_recipe(section):
    exec(CODE.search(OPENING)[1] + CODE.search(section)[1], scope := {})
    result, truth = scope["result"], TRUTHS[section.partition("\n")[0]]
    assert np.all(np.abs(result.value - truth) < 4 * result.standard_error)
    stated = float(re.search(r"^Gain: \D*([\d,]+)", section, re.MULTILINE)[1].replace(",", ""))
    assert np.median(result.variance_reduction) > stated / 10
