"""green_kubo and sensitivity, against closed forms."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import special, stats

import madcv_nb as mc
from madcv_nb._response import lagged, second_fit


def close(result, truth, most):
    """Within four error bars, each of which is below `most`."""
    assert not result.warnings
    assert (np.abs(result.value - truth) <= 4 * result.standard_error).all()
    assert np.max(result.standard_error) < most


def test_lifson_and_jackson():
    sde = mc.Diffusion(lambda x: -np.sin(x), 2**0.5)
    result = mc.green_kubo(sde, np.sin, 0.0, tol=1e-5, rng=0)
    close(result, 1 - special.i0(1) ** -2, 1e-5)


def test_a_wells_slopes_in_depth_and_heat_for_a_smooth_f_and_a_jump():
    x = (np.arange(-16_000, 16_000) + 0.5) / 4000
    law, f = np.exp(x * x - x**4 / 2), np.array([x * x, x > 1])
    f = (f.T - f @ law / law.sum()).T * law / law.sum()
    truth = f @ np.transpose([x * x, x**4 - 2 * x * x])  # covariances with the log density's slopes
    sde = mc.Diffusion(
        lambda x, p: p[0] * x - x**3, lambda x, p: (2 * p[1]) ** 0.5, args=([1, 0.5],)
    )
    close(mc.sensitivity(sde, lambda x: [x * x, x > 1], 1.0, rng=0), truth, 0.02)


def square(x):
    return x * x


TILTED = np.array([[1.0, 0.0], [0.5, 1.0]])
COUNT = mc.Jumps([1, 1, -1], lambda x, k: [k[0], k[1], k[2] * x], args=([2.0, 1.0, 0.5],))
SLOPES = {
    "Euler": (mc.ULA(lambda x, a: -a * x, step=0.5, args=(1,)), square, 0.0, -8 / 9),
    "matrix": (
        mc.Diffusion(lambda x, a: -a * x, TILTED, step=0.2, args=(1.0,)),
        np.prod,
        [0, 0],
        -0.8 / 1.8**2,
    ),
    "twin events": (COUNT, square, 0, np.array([2, 2, -12]) * 13),
    "noise": (
        mc.Diffusion(lambda x, s: -x, lambda x, s: s, step=0.2, args=(1.0,)),
        square,
        0.0,
        1 / 0.9,
    ),
}
TIMES = {
    "SDE": (mc.Diffusion(np.negative), square, 0.0, 0.25),
    "Euler": (
        mc.Diffusion(np.negative, step=0.5),
        square,
        0.0,
        0.5 * 2 * (2 / 3) ** 2 * (4 / 3 - 0.5),
    ),
    "jumps": (COUNT, lambda x: x, 0, 12.0),
}


@pytest.mark.parametrize("fit", ["none", "wrong"])
@pytest.mark.parametrize(
    ("function", "case"),
    [(mc.sensitivity, case) for case in SLOPES.values()]
    + [(mc.green_kubo, c) for c in TIMES.values()],
    ids=[*SLOPES, *(f"time of {name}" for name in TIMES)],
)
def test_a_poor_fit_costs_gain_and_never_truth(monkeypatch, function, case, fit):
    """G is a half too large, or zero, and the centre is off by more than training would leave."""
    first = second_fit.TwoFits.first

    def spoilt(*arguments):
        control, operators, costs = first(*arguments)
        times, replace = 1.5 * (fit == "wrong"), second_fit.replace
        fits = [replace(f, weights=times * f.weights, value=1.1 * f.value) for f in control.fits]
        return second_fit.FirstFit(replace(control, fits=fits), operators, costs)

    monkeypatch.setattr(second_fit.TwoFits, "first", spoilt)
    *problem, truth = case
    close(function(*problem, 50_000, chains=16, rng=0), truth, 0.1 * np.abs(truth).max())


def test_a_window_that_is_too_short_is_widened(monkeypatch):
    monkeypatch.setattr(lagged, "SPAN_TIMES", 0.2)
    flips = mc.Chain(lambda x, u: 1 - x if u < 0.05 else x, stats.uniform())
    result = mc.green_kubo(flips, lambda x: x, 0.0, chains=16, rng=0)
    close(result, 0.25 * 9.5, 0.1)
    assert result.choices["window"] > 60


def test_correlations_that_outlast_the_run_are_warned_of():
    with pytest.warns(mc.ReliabilityWarning):
        mc.green_kubo(mc.RWM(lambda x: -x * x / 2, scale=0.01), lambda x: x, 0.0, 5000, rng=0)


@pytest.mark.parametrize(
    ("chain", "f", "x0", "truth"),
    [
        (
            mc.Diffusion(lambda x, a: 2 - x, lambda x, a: max(x - a, 0) ** 0.5, args=(1.0,)),
            square,
            2.0,
            -0.5,
        ),
        (
            mc.Diffusion(lambda x, c: c - x - np.sign(x - c), step=0.1, args=(0.0,)),
            lambda x: x,
            0.0,
            1.0,
        ),
        (mc.Diffusion(lambda x, t, a: a * np.sin(t) - x, args=(2.0,)), square, 0.0, 1.0),
    ],
    ids=["an edge that moves", "a threshold", "a clock"],
)
def test_parameters_with_no_score(chain, f, x0, truth):
    result = mc.sensitivity(chain, f, x0, 20_000, rng=0)
    close(result, truth, 0.3)
    assert "differences" in result.choices


def test_the_shape_is_that_of_f_and_then_the_arguments():
    sde = mc.Diffusion(lambda x, _, m: m[:, 0] - x, step=0.1, args=("unused", np.zeros((2, 2))))
    result = mc.sensitivity(
        sde, lambda x: [x[0], x[1], x[0] + 3 * x[1]], [0, 0], 5000, wrt=-1, rng=0
    )
    close(result, np.multiply.outer([[1, 0], [0, 1], [1, 3]], [1, 0]), 1e-6)


class Remote(ThreadPoolExecutor):
    """Any executor but the plain thread pool is sent its work as a pickle."""


def test_the_same_bits_on_any_executor():
    with Remote(2) as pool:
        runs = [
            mc.sensitivity(COUNT, np.sqrt, 0, 3000, chains=9, rng=0, **where).value
            for where in ({"workers": 1}, {"workers": 3}, {"executor": pool})
        ]
    assert (runs[0] == runs[1]).all() and (runs[0] == runs[2]).all()


OU = mc.Diffusion(lambda x, a: -x, args=(1.0,))


@pytest.mark.parametrize(
    ("function", "chain", "options", "message"),
    [
        (mc.sensitivity, mc.Diffusion(np.negative), {}, "no args to differentiate by"),
        (mc.sensitivity, OU, {"wrt": 1}, "index of one of the 1 args"),
        (mc.sensitivity, OU, {"tol": [1, 2]}, "tol"),
        (mc.sensitivity, mc.Diffusion(lambda x, a: -x, args=("a",)), {}, r"args\[0\]"),
        (mc.sensitivity, mc.Jumps([1, 1, -1], lambda x, a: [1, a, x], args=(0.0,)), {}, "edge of"),
        (mc.green_kubo, mc.Diffusion(lambda x, t: np.sin(t) - x), {}, "stationary process"),
        (mc.green_kubo, mc.Diffusion(np.negative, step=lambda k: k**-0.5), {}, "constant step"),
    ],
)
def test_refusals(function, chain, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        function(chain, square, 0.0, **options)


def test_a_steep_wall_beside_a_flat_slope_gets_a_step():
    """The log of a gamma variable. A long trial step is flung from the wall, far down the slope."""
    ula = mc.ULA(lambda x, m: m - np.exp(x), args=(3.0,))
    close(mc.sensitivity(ula, lambda x: x, 1.0, 20_000, rng=0), special.polygamma(1, 3), 0.02)
