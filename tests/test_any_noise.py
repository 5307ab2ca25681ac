"""Chains with any noise, checked against sums and integrals over each law."""

import pickle

import numpy as np
import pytest
from scipy import integrate, stats

import madcv_nb as mc
from madcv_nb._compile.face import Graph, assemble
from madcv_nb._controls.martingale import noise_product
from madcv_nb._features.laws import describe_law

pytestmark = pytest.mark.filterwarnings("ignore::madcv_nb.ReliabilityWarning")

UNEVEN = stats.rv_discrete(values=([2.25, -1.5, 0.0], [0.3, 0.2, 0.5]))
LAWS = {
    "normal": stats.norm(3, 2),
    "uniform": stats.uniform(-1, 3),
    "exponential": stats.expon(-2, 0.5),
    "gamma": stats.gamma(2.5, loc=-1, scale=0.4),
    "chi-squared": stats.chi2(3),
    "beta": stats.beta(2, 5),
    "lognormal": stats.lognorm(0.5),
    "Student": stats.t(5, loc=1),
    "Cauchy": stats.cauchy(),
    "Poisson": stats.poisson(3),
    "shifted Poisson": stats.poisson(3, loc=-4),
    "binomial": stats.binom(12, 0.3),
    "far-off binomial": stats.binom(4, 0.3, loc=150_000),
    "coin": stats.bernoulli(0.2),
    "geometric": stats.geom(0.3),
    "two-sided": stats.dlaplace(0.8),
    "values": UNEVEN(),
    "shifted values": UNEVEN(loc=0.1),
    "wide": stats.randint(-200_000, 200_000),
    "power tail": stats.zipf(4.5),
}
each_law = pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)


def expect(law, function):
    """The mean of a vector function, by a sum over the masses or by adaptive quadrature."""
    if hasattr(law.dist, "xk"):
        return function(law.dist.xk + law.kwds.get("loc", 0)) @ law.dist.pk
    if hasattr(law.dist, "pmf"):
        points = np.arange(-200_000.0, 200_000)
        masses = law.pmf(points)
        return function(points[masses > 0]) @ masses[masses > 0]

    def integrand(x):
        return function(np.array([x]))[..., 0] * law.pdf(x)

    low, high = law.support()
    halves = (low, law.median()), (law.median(), high)
    return sum(integrate.quad_vec(integrand, *ends, epsabs=1e-8)[0] for ends in halves)


@each_law
def test_each_system_is_orthonormal(law):
    described = describe_law(law)
    order = min(described.visible, 6)
    assert order >= 1

    def products(xi):
        values = np.array(described.system(described.transform(xi), order))
        return values[:, None] * values

    np.testing.assert_allclose(expect(law, products), np.eye(order + 1), atol=1e-6)


@each_law
def test_every_term_has_mean_zero(law):
    described, graph = describe_law(law), Graph()
    orders = range(1, min(described.visible, 10) + 1)
    program = assemble([noise_product(graph, [described], (0,) * k) for k in orders])

    def terms(xi):
        column = xi[:, None].astype(float)
        return program(
            {"start": column, "noise": column, "transformed": described.transform(column)}
        )

    np.testing.assert_allclose(expect(law, terms), 0, atol=1e-7)


def squashed(x, xi, centre, width):
    return x / 2 + np.tanh((xi - centre) / width)


@each_law
def test_the_estimate_is_right_and_better_than_plain(law):
    centre, width = float(law.median()), 2 * float(np.ptp(law.ppf([0.05, 0.95])))
    first, second = expect(law, lambda xi: squashed(0, xi, centre, width) ** np.array([[1], [2]]))
    truth = (2 * first) ** 2 + (second - first**2) / 0.75
    chain = mc.Chain(squashed, law, args=(centre, width))
    result = mc.estimate(chain, lambda x: x * x, 0.0, 50_000, degree=3, rng=0)
    assert abs(result.value - truth) < 4.5 * result.standard_error + 1e-8
    assert result.variance_reduction > 1.2


def added(x, xi):
    return x / 2 + xi[0] + xi[1]


@pytest.mark.parametrize(
    "law", [stats.rv_discrete(values=([2], [1.0])), stats.binom(2, 1.0)], ids=["values", "binomial"]
)
def test_a_one_point_law_beside_another(law):
    result = mc.estimate(mc.Chain(added, [law, stats.norm()]), lambda x: x, 0.0, 5000, rng=0)
    assert result.value == pytest.approx(4, abs=1e-9)


def test_a_one_point_law_alone_gives_no_error_bar():
    chain = mc.Chain(lambda x, xi: xi, stats.bernoulli(1.0))
    with pytest.warns(mc.ReliabilityWarning):
        result = mc.estimate(chain, lambda x: x, 0.0, 1000, rng=0)
    assert (result.value, result.standard_error) == (1, np.inf)


@pytest.mark.parametrize(
    "rare",
    [stats.bernoulli(1e-9), stats.poisson(1e-9), stats.gamma(1e-9)],
    ids=lambda r: r.dist.name,
)
def test_an_event_that_training_never_sees_does_not_bias_the_estimate(rare):
    chain = mc.Chain(lambda x, xi: x / 2 + np.tanh(xi[0]) + xi[1], [stats.norm(), rare])
    result = mc.estimate(chain, lambda x: x, 0.0, degree=3, rng=0)
    assert abs(result.value) < 4 * result.standard_error
    assert result.variance_reduction > 10


@pytest.mark.parametrize("law", [stats.poisson(2, loc=0.5), stats.vonmises(2, scale=3)])
def test_a_law_whose_draws_contradict_it_is_refused_or_drawn_rightly(law):
    try:
        noise = mc.simulate(mc.Chain(lambda x, xi: xi, law), 0.0, 10_000, rng=0).noise
    except ValueError as error:
        assert law.dist.name in str(error)
    else:
        assert abs(noise.mean() - law.median()) < 0.1


@pytest.mark.parametrize(
    "noise", [stats.gamma, stats.dirichlet([1, 1]), stats.norm([0, 1]), [], "normal"]
)
def test_other_noise_is_refused(noise):
    with pytest.raises(ValueError, match="noise"):
        mc.Chain(added, noise)


QUEUE = mc.Chain(
    lambda wait, xi: max(wait + xi[0] - xi[1], 0.0), [stats.expon(), stats.expon(scale=1.25)]
)


@pytest.mark.parametrize("options", [{}, {"degree": 3, "order": 4}, {"degree": 4}], ids=str)
def test_the_queue(options):
    result = mc.estimate(QUEUE, lambda wait: wait, 0.0, training=100_000, rng=0, **options)
    assert abs(result.value - 4) < 4 * result.standard_error
    assert result.variance_reduction > 100


def test_the_queues_intervals_cover():
    cv = mc.fit(QUEUE, lambda wait: np.array([wait, 1.0 * (wait == 0)]), 0.0, degree=3, rng=0)
    intervals = np.array(
        [cv.estimate(0.0, 20_000, rng=i).confidence_interval() for i in range(100)]
    )
    covered = (intervals[:, 0] < [4, 0.2]) & (intervals[:, 1] > [4, 0.2])
    assert (covered.mean(axis=0) > 0.95 - 4 * np.sqrt(0.95 * 0.05 / 100)).all()


def test_a_fit_on_mixed_laws_survives_pickling():
    laws = [LAWS[name] for name in ("Student", "Poisson", "wide")]
    chain = mc.Chain(lambda x, xi: x / 2 + xi[0] + xi[1] + xi[2] / 1e5, laws)
    cv = mc.fit(chain, lambda x: x, 0.0, degree=1, rng=0)
    ours, theirs = (c.estimate(0.0, 2000, rng=1) for c in (cv, pickle.loads(pickle.dumps(cv))))
    assert ours.value == theirs.value == pytest.approx(2 * (1 + 3 - 0.5e-5), abs=1e-9)
