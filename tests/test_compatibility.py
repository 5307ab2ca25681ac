"""A program written against a released version keeps working.

released.txt lists each released name with its signature. A release adds lines, and changes none.
"""

import inspect
from functools import reduce
from pathlib import Path

import numpy as np
import pytest

import madcv_nb as mc
from madcv_nb import ar, bounds, models, reference  # noqa: F401  (now attributes of the package)
from madcv_nb.__main__ import make_parser

RELEASED = Path(__file__).with_name("released.txt").read_text(encoding="utf-8").splitlines()


@pytest.mark.parametrize("line", RELEASED, ids=lambda line: line.partition("(")[0])
def test_released_calls_still_bind(line):
    name, _, parameters = line.partition("(")
    value = reduce(getattr, name.split("."), mc)
    if not parameters:
        assert inspect.isclass(value)
        return
    then = inspect.signature(eval(f"lambda {parameters[:-1]}: None")).parameters
    now = inspect.signature(value).parameters
    for place, old in enumerate(then.values()):
        new = now[old.name]
        assert new.kind in (old.kind, new.POSITIONAL_OR_KEYWORD)
        assert old.kind is old.KEYWORD_ONLY or list(now).index(old.name) == place
        assert old.default is old.empty or new.default in (old.default, None)  # None: we choose
    assert all(new.default is not new.empty for new in now.values() if new.name not in then)


def test_every_name_that_a_chapter_adds_to_the_reference_is_released():
    names = {line.partition("(")[0] for line in RELEASED}
    assert not {f"reference.{name}" for name in reference.__all__} - names


def test_released_attributes_remain():
    chain = mc.Diffusion(np.negative, step=0.1)
    result = mc.estimate(chain, np.cos, 0.0, rng=0)
    assert result.choices["n"] == 100_000 and result.choices["chains"] == 4
    average = "value standard_error chain_values confidence_interval"
    owners = [
        (result, f"{average} plain variance_reduction choices warnings plot step_bias"),
        (result.plain, average),
        (result.confidence_interval(), "low high"),
        (mc.fit(chain, np.cos, 0.0, rng=0), "choices estimate"),
        (mc.simulate(chain, 0.0, 1), "states noise"),
        (models.ar(), "chain x0 functions"),
        (chain, "drift diffusion step args"),
        (mc.ULA(abs, step=1), "grad_log_density step preconditioner args"),
        (mc.MALA(abs, abs, step=1), "log_density grad_log_density step preconditioner args"),
        (mc.RWM(abs, scale=1), "log_density grad_log_density scale preconditioner args"),
    ]
    assert not [
        name for owner, names in owners for name in names.split() if not hasattr(owner, name)
    ]
    assert issubclass(mc.DivergenceError, FloatingPointError)


@pytest.mark.parametrize(
    "name", ["ar", "ula", "rwm", "diffusion", "lotka-volterra", "lotka-volterra-4d"]
)
def test_released_flags_remain(name, tmp_path):
    flags = ["--seed", "3", "--replications", "2", "--figure", str(tmp_path / "figure.png")]
    parsed = make_parser().parse_args([name, *flags])
    assert (parsed.name, parsed.seed, parsed.replications) == (name, 3, 2)
