"""`summary` on real fits. `./run bayes` installs the libraries, and runs these tests."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest

COLUMNS = ["mean", "mcse_mean", "sd", "plain_mean", "plain_mcse", "variance_reduction", "warning"]


@pytest.fixture
def check():
    """Compare a table with true means, by row, and ask for at least this gain."""

    def check(table, truths, gain):
        assert list(table.columns)[: len(COLUMNS)] == COLUMNS
        rows = table.loc[list(truths)]
        gaps = np.abs(rows["mean"] - list(truths.values()))
        assert (gaps <= 4.5 * rows["mcse_mean"] + 1e-14).all(), rows.assign(gap=gaps).to_string()
        assert (rows["variance_reduction"] >= gain).all(), rows.to_string()

    return check


@pytest.fixture(scope="session")
def example():
    """Run the code under a heading of the manual's page, after the lines that all share."""
    page = (Path(__file__).parents[2] / "docs/bayes.md").read_text(encoding="utf-8")

    def example(heading):
        names = {}
        for text in page, page.split(f"\n### {heading}\n")[1]:
            with warnings.catch_warnings(action="ignore"):  # one divergence is no rarity
                exec(re.search(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)[1], names)
        return names

    return example


def pytest_configure(config):
    config.addinivalue_line("filterwarnings", "error::madcv_nb.ReliabilityWarning")
