"""With no step: the schemes, the edges, a free centre of mass, and a bias that is seen to fall."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import madcv_nb as mc
from benchmarks.cases.special import pole_cases
from madcv_nb._api.estimate import prepare
from madcv_nb._chains.base import bind, tuned, with_step
from madcv_nb._chains.schemes import edge_step
from madcv_nb._chains.stepless import slides_of, with_slides
from madcv_nb._fit.options import Options
from madcv_nb._run.walker import Walker
from madcv_nb._tails.excursions import FINER
from madcv_nb._tails.splitting import side_by_side

pytestmark = pytest.mark.filterwarnings("error")
KEY = np.ones(1, np.uint64)


def root(x):
    return np.sqrt(max(x, 0.0))


def agrees(result, truth):
    return np.all(abs(result.value - truth) < 4 * result.standard_error)


def springs(x, stiffness=0.0, tether=0.0):
    bonds = np.diff(x)
    pulls = np.concatenate([np.zeros(1), bonds + stiffness * bonds**3, np.zeros(1)])
    return np.diff(pulls) - tether * x


def length(x):
    return (x[-1] - x[0]) ** 2


BELOW = np.e**2 * special.exp1(2)
ROUGH = {
    "CIR": (lambda x: 0.3 - x, np.sqrt, lambda x: x < 0.02, 0.3, special.gammainc(0.6, 0.04)),
    "from the edge": (lambda v: 0.08 - 2 * v, root, root, 0.0, special.poch(0.16, 0.5) / 2),
    "two edges": (
        lambda x: 0.2 - 0.4 * x,
        lambda x: root(x - x * x),
        root,
        0.5,
        stats.beta(0.4, 0.4).expect(np.sqrt),
    ),
    "wild": (lambda v: 0.04 - v, lambda v: 2 * root(v), np.square, 0.04, 0.0816),
    "kink": (
        lambda x: 1 - x,
        lambda x: root(1 + abs(x)),
        lambda x: x < 0,
        1.0,
        BELOW / (BELOW + 19 / 8),
    ),
    "jump in the drift": (
        lambda x: -np.sign(x),
        1.0,
        lambda x: abs(x) < 0.2,
        0.1,
        1 - np.exp(-0.4),
    ),
    "jump in the noise": (np.negative, lambda x: 1.0 + (x > 0), lambda x: x > 0, 0.0, 1 / 3),
}


@pytest.mark.parametrize("name", ROUGH)
def test_edges_kinks_and_jumps(name):
    drift, sigma, f, x0, truth = ROUGH[name]
    result = mc.estimate(mc.Diffusion(drift, sigma), f, x0, rng=0)
    assert agrees(result, truth) and result.standard_error < 0.01 * truth


def test_paths_stay_inside_their_edges():
    sde = mc.Diffusion(lambda x: 0.1 - 0.2 * x, lambda x: np.sqrt(x * (1 - x)))
    path = mc.simulate(sde, [0.5, 0.0], 20_000, rng=0)
    assert 0 <= path.states.min() < 1e-6 and 1 - 1e-6 < path.states.max() <= 1
    assert path.noise.shape == (20_000, 2)


@pytest.mark.parametrize(("shape", "centrality"), [(0.2, 0.5), (0.2, 6.0), (3.0, 40.0)])
def test_the_step_at_an_edge_is_a_noncentral_chi_square(shape, centrality):
    rng, law = np.random.default_rng(0), stats.ncx2(2 * shape, centrality)
    normals, uniforms = rng.standard_normal((3, 20_000)), rng.random((2, 20_000))
    draws = edge_step(2 * shape, centrality, law.var(), normals, uniforms)
    assert stats.kstest(draws, law.cdf).pvalue > 1e-4


def untraced(drift):
    """The same function, with a loop whose length depends on the state."""

    def looping(x):
        left = min(abs(x[0]), 3.0)
        while left > 1e-3:
            left /= 1.01
        return drift(x) + 0 * left

    return looping


def stiff(x):
    return 8 * (x[::-1] - x) * (1 + (x[0] - x[1]) ** 2)


def swirl(x):
    return -np.sin(x) - x[::-1] / 2 - x


def radial(x):
    return 1.5 / x - x


def charges(x):
    gaps = x[:, None] - x
    np.fill_diagonal(gaps, np.inf)
    return 2 * (1 / gaps).sum(axis=1) - x


@pytest.mark.parametrize(
    ("sde", "f", "x0", "truth"),
    [
        (mc.Diffusion(radial), lambda x: x, 1e-6, special.gamma(2.5)),
        (mc.Diffusion(untraced(radial)), lambda x: x, [3.0], special.gamma(2.5)),
        (mc.Diffusion(lambda q: -q / 2 / (1 - q @ q / 20)), lambda q: q @ q, np.ones(3), 12 / 5),
        (mc.Diffusion(charges), lambda x: x @ x, np.arange(5.0), 22.5),
        (mc.ULA(lambda x: 4 / x - 3 / (1 - x)), lambda x: x, 0.5, 5 / 9),
    ],
)
def test_a_chain_keeps_off_the_poles_of_its_drift(sde, f, x0, truth):
    result = mc.estimate(sde, f, x0, 30_000, method="plain", rng=0)
    assert agrees(result, truth) and result.standard_error < truth / 50


@pytest.mark.parametrize("drift", [radial, untraced(radial)])
def test_a_step_onto_a_pole_or_over_it_is_refused(drift):
    chain = with_step(tuned(mc.Diffusion(drift), np.ones(1), np.random.default_rng(0))[0], 0.01)
    starts, ends = np.full((3, 1), 0.2), np.array([[0.3], [0.01], [-0.1]])
    block = bind(chain, np.ones(1)).move(starts, 10 * (ends - 0.2 - 0.01 * radial(0.2)), "A test")
    np.testing.assert_allclose(block["end"][:, 0], [0.3, 0.2, 0.2])


@pytest.mark.parametrize(
    ("scheme", "drift", "sigma"),
    [
        ("Heun", swirl, [[1.0], [0.5]]),
        ("Heun", untraced(swirl), [[1.0], [0.5]]),
        ("Leimkuhler-Matthews", stiff, 1.0),
        ("Leimkuhler-Matthews", untraced(stiff), 1.0),
        ("Verlet", lambda s: [s[1], -(s[0] ** 3) - s[1]], [0.0, 1.0]),
        ("inside the edges", lambda x: 1 - x, lambda x: np.sqrt(x)[:, None] * [[1, 0], [0.6, 0.8]]),
        ("inside the edges", untraced(lambda x: 0.2 - x), lambda x: np.sqrt(x * (2 - x))),
    ],
)
def test_compiled_code_takes_the_same_steps_as_python(scheme, drift, sigma):
    rng, sde = np.random.default_rng(0), mc.Diffusion(drift, sigma)
    chain = tuned(sde, np.ones(2), rng)[0]
    slides = slides_of(bind(chain, np.ones(2)), np.diff, rng)
    transition = bind(with_slides(chain, slides), np.ones(2))
    transition.source(rng)(noise := np.empty((50, len(transition.laws))))
    block = transition.follow(rng.random((5, 2)), noise, "A test")
    compiled = block["end"].copy()
    assert (
        transition.offers.scheme.name == scheme
        and transition.run(False, transition.callbacks, block, False) == 50
    )
    assert (transition.callbacks[0].mode == "numba") == (drift.__name__ == "looping")
    assert len(slides) == (scheme == "Leimkuhler-Matthews")
    np.testing.assert_allclose(block["end"], compiled, rtol=1e-9)


def test_a_drift_that_stays_in_python_is_of_the_second_order():
    calls = []
    sde = mc.Diffusion(lambda x: calls.append(None) or -x)
    heun = bind(
        with_step(tuned(sde, np.array(0.0), np.random.default_rng(0))[0], 0.5), np.array(0.0)
    )
    end = heun.move(np.ones((1, 1)), np.zeros((1, 1)), "A test")["end"]
    assert heun.callbacks[0].mode == "python" and end == 1 - 0.5 + 0.5**2 / 2


def test_a_stiff_linear_field_has_its_exact_variance_at_any_step_and_in_any_blocks():
    def heat(u):
        return 10 * (np.roll(u, 1) + np.roll(u, -1) - 2 * u) - u

    rng = np.random.default_rng(0)
    chain = with_step(tuned(mc.Diffusion(heat), np.zeros(8), rng)[0], 0.04)  # unstable at 0.049
    whole, cut = (
        np.vstack(
            [b["end"].copy() for b in Walker(bind(chain, np.zeros(8)), KEY, "").blocks(n, size)]
        )
        for n, size in ((200_000, None), (100, 7))
    )
    rates = 21 - 20 * np.cos(np.pi * np.arange(8) / 4)
    means = (whole**2).reshape(100, -1).mean(axis=1)
    assert abs(means.mean() - np.mean(0.5 / rates)) < 4 * stats.sem(means)
    assert np.array_equal(whole[:100], cut)


def test_a_free_centre_of_mass_costs_nothing():
    result = mc.estimate(mc.Diffusion(springs, 2**0.5), length, np.zeros(3), 10_000, rng=0)
    assert result.value == pytest.approx(2, rel=1e-9) and result.choices["burn_in"] < 5000


def test_a_pinned_chain_has_the_free_ones_mean():
    moments = [
        integrate.quad(lambda r, k=k: r**k * np.exp(-r * r / 2 - r**4 / 4), 0, 9)[0] for k in (0, 2)
    ]
    sde = mc.Diffusion(springs, 2**0.5, args=(1.0,))
    result = mc.estimate(sde, length, np.zeros(3), 20_000, rng=0)
    assert agrees(result, 2 * moments[1] / moments[0]) and result.variance_reduction > 100


def test_a_fit_whose_symmetry_is_gone_is_refused():
    tether = np.zeros(1)
    cv = mc.fit(mc.Diffusion(springs, args=(0.0, tether)), length, np.zeros(3), 10_000, rng=0)
    tether[0] = 1.0
    with pytest.raises(ValueError, match="lost a symmetry"):
        cv.estimate(np.zeros(3), rng=0)


def test_a_scheme_that_leaves_its_sphere_is_an_error():
    spin = mc.Diffusion(
        lambda b: [-b[0] / 2, -b[1] / 2 - b[2], b[1]], lambda b: [[-b[1]], [b[0]], [0.0]]
    )
    with pytest.raises(mc.DivergenceError, match="left the SDE's range"):
        mc.estimate(spin, lambda b: b[2] ** 2, [0.0, 0.0, 1.0], rng=0)


def test_an_extrapolated_probability_stays_in_range():
    wells = mc.Diffusion(lambda x: 4 * (x - x**3) - 0.1, 0.3**0.5)
    for seed in range(6):
        with pytest.warns(mc.ReliabilityWarning):
            result = mc.estimate(wells, lambda x: x > 0, -1.0, rng=seed)
        assert 0 <= result.value <= 1 and 0 <= result.plain.value <= 1


def pairs(x):
    """The force between all pairs, whose energy is r² / 2 + r⁴ / 4."""
    gaps = x[:, None] - x
    return -(gaps * (1 + (gaps**2).sum(axis=2))[:, :, None]).sum(axis=1)


def virial(x):
    """Its mean is the temperature, 1, for each coordinate that is not free."""
    return -(x * pairs(x)).sum()


@pytest.mark.parametrize(
    ("sde", "f", "shape"),
    [
        (mc.Diffusion(pairs, 2**0.5), virial, (5, 3)),
        (
            mc.Diffusion(
                lambda s: [s[1], pairs(s[0]) - s[1]], np.repeat([0, 2**0.5], 15).reshape(2, 5, 3)
            ),
            lambda s: virial(s[0]),
            (2, 5, 3),
        ),
    ],
)
def test_alike_particles_share_a_few_functions_of_their_distances(sde, f, shape):
    result = mc.estimate(sde, f, np.zeros(shape), 10_000, rng=0)
    assert result.choices["features"] == "distances" and result.choices["basis_size"] < 40
    assert agrees(result, 12) and result.variance_reduction > 100  # by seed, from 400 to exact


def test_levels_that_share_their_noise_show_the_bias_of_a_plain_average():
    result = mc.estimate(mc.Diffusion(np.negative), np.square, 0.0, method="plain", rng=0)
    time = 400_000 * result.choices["steps"][0]  # the variance is 1/2 over the time, at one level
    assert agrees(result, 0.5) and result.standard_error < 1.25 * (0.5 / time) ** 0.5


def test_excursions_reach_the_sdes_tail_where_heuns_own_is_too_thin():
    rng, x = np.random.default_rng(0), np.linspace(-4, 4, 80_001)
    truth = np.average(abs(x) > 2, weights=np.exp(x * x - x**4 / 2))
    problem = prepare(mc.Diffusion(lambda x: x - x**3), lambda x: abs(x) > 2, 1.0, Options(), rng)

    def share(finer):
        noise = rng.standard_normal((finer * 1000 * 2000, 1))
        block, _ = side_by_side(problem.with_step(0.1 / finer), np.ones((2000, 1)), noise, finer)
        return block["f_end"].reshape(1000, -1)[100:].mean(axis=0) / truth

    own, split = share(1), share(FINER)
    assert own.mean() + 4 * stats.sem(own) < 0.5
    assert abs(split.mean() - 1) < (1 - own.mean()) / FINER**2 + 4 * stats.sem(split)


@pytest.mark.parametrize("name", ["Bessel", "a radius beyond 2"])
def test_a_fit_does_not_hide_its_error_beside_a_pole(name):
    """It could fit all but the strip that the guard keeps the chain from."""
    *problem, truth = pole_cases()[name]
    for seed in range(4):
        result = mc.estimate(*problem, rng=seed)
        assert abs(result.value - truth) < 4 * result.standard_error < 1e-4
