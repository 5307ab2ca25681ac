"""The paper's estimator against its formulas, written out naively, and against exact variances."""

import pickle
import tracemalloc
from itertools import product
from math import factorial, sqrt

import numpy as np
import pytest
from scipy import special, stats

import madcv_nb as mc
from madcv_nb import reference
from madcv_nb._fit import paper

pytestmark = pytest.mark.filterwarnings("ignore::madcv_nb.ReliabilityWarning")


def hermite(k, z):
    return special.eval_hermitenorm(k, z) / sqrt(factorial(k))


def legendre(k, u):
    return special.eval_sh_legendre(k, u) * sqrt(2 * k + 1)


def gauss_hermite(size):
    nodes, weights = special.roots_hermitenorm(size)
    return nodes, weights / weights.sum()


def grid(*rules):
    """The product of one-dimensional rules."""
    nodes, weights = zip(*rules, strict=True)
    return np.array(list(product(*nodes))), np.prod(list(product(*weights)), axis=1)


def powers(degree):
    def psi(x):
        exponents = product(range(degree + 1), repeat=x.shape[1])
        return np.column_stack([np.prod(x**e, axis=1) for e in exponents if sum(e) <= degree])

    return psi


def kept(order, m):
    if isinstance(order, tuple):
        return [k for k in product(*(range(top + 1) for top in order)) if any(k)]
    return [k for k in product(range(order + 1), repeat=m) if 0 < sum(k) <= order]


def by_the_book(training, states, noise, f, psi, reach, systems, order, lags, truncate):
    """``reach(y)`` is a rule for the noise, with the state that each of its nodes leads to."""
    n, size, bound = len(noise), len(training), truncate or np.inf
    values = np.array([np.atleast_1d(f(x)) for x in training])
    beta = [np.linalg.lstsq(psi(training[: size - r]), values[r:])[0] for r in range(lags)]

    def phi(k, xi):
        return np.prod([system(k[i], xi[..., i]) for i, system in enumerate(systems)], axis=0)

    total = sum(np.atleast_1d(f(x)) for x in states[1:])
    for step in range(1, n + 1):
        nodes, weights, ends = reach(states[step - 1])
        predictions = np.clip(psi(ends) @ np.array(beta), -bound, bound)  # lag, node, component
        for k in kept(order, len(systems)):
            a = (weights * phi(k, nodes)) @ predictions  # a[r - 1] is the coefficient of lag r
            total = total - a[: min(n - step + 1, lags)].sum(axis=0) * phi(k, noise[step - 1])
    return total / n


@pytest.fixture
def check(monkeypatch):
    """Run the library on one chain, note what it trained on, and redo its work by the book."""
    seen, original = [], paper.RegressionSeries

    def watched(problem, sample, *rest):
        seen.append(np.vstack([block["start"] for block in sample.blocks()]))
        return original(problem, sample, *rest)

    monkeypatch.setattr(paper, "RegressionSeries", watched)

    def run(chain, f, x0, reach, systems, *, psi=None, n=25, burn_in=0, training=400, **options):
        options = {"order": 2, "lags": 6, "truncate": None} | options
        options |= {} if psi else {"degree": options.get("degree", 3)}
        result = mc.estimate(
            chain, f, x0, n, chains=1, method="regression", training=training, burn_in=burn_in,
            rng=3, **options,
        )  # fmt: skip
        path = mc.simulate(chain, x0, burn_in + n, rng=3)
        states, noise = path.states[burn_in:], path.noise[burn_in:]
        assert len(seen[-1]) == training
        wanted = by_the_book(
            seen[-1], states, noise, f, psi or powers(options["degree"]), reach, systems,
            options["order"], options["lags"], options["truncate"],
        )  # fmt: skip
        np.testing.assert_allclose(np.atleast_1d(result.value), wanted, rtol=1e-9, atol=1e-10)
        assert np.all(abs(result.value - result.plain.value) > 1e-6)
        return seen[-1], states

    return run


def drift(x):
    return -x + 0.5 * np.sin(x[::-1])


def bumpy(x):
    return np.cos(x[0]) + x[-1] ** 2


def euler(sigma, m, size=6, step=0.2, drift=drift):
    nodes, weights = grid(*[gauss_hermite(size)] * m)

    def reach(y):
        return nodes, weights, y + step * drift(y) + sqrt(step) * nodes @ sigma(y).T

    return reach, [hermite] * m


X0, PLANE = np.array([1.0, -0.5]), mc.Diffusion(drift, step=0.2)
C = np.array([[1.0, 0.4], [0.4, 0.5]])
WIDE = np.array([[1.0, 0.3, -0.2], [0.0, 0.5, 0.7]])


@pytest.mark.parametrize(
    "options",
    [
        {"order": 1},
        {"order": 2},
        {"order": 5},
        {"order": (1, 1)},
        {"order": (2, 2), "degree": 4},
        {"order": (0, 3)},
        {"degree": 1},
        {"lags": 1},
        {"lags": 25},
        {"lags": 40},
        {"n": 2},
        {"burn_in": 37},
        {"training": 5000},
        {"n": 330, "lags": 300, "training": 2000, "degree": 1, "order": (1, 0)},
    ],
    ids=str,
)
def test_closed_form(check, options):
    check(PLANE, bumpy, X0, *euler(lambda y: np.eye(2), 2), **options)


@pytest.mark.parametrize("truncate", [None, 1.2])
def test_vector_f(check, truncate):
    def f(x):
        return np.array([x[0], x[0] * x[1], np.exp(x[1])])

    # A clipped predictor is no polynomial, so its coefficients depend on the rule: 12 by 12.
    check(PLANE, f, X0, *euler(lambda y: np.eye(2), 2, size=12), truncate=truncate)


@pytest.mark.parametrize("order", [2, "max-norm"])
@pytest.mark.parametrize(
    ("diffusion", "matrix"),
    [
        (0.7, lambda y: 0.7 * np.eye(2)),
        ([0.7, 1.3], lambda y: np.diag([0.7, 1.3])),
        (WIDE, lambda y: WIDE),
        (WIDE[:, 2:], lambda y: WIDE[:, 2:]),
        (lambda x: 1 + np.cos(x[0]) / 2, lambda y: (1 + np.cos(y[0]) / 2) * np.eye(2)),
        (lambda x: 1 + np.cos(x) / 2, lambda y: np.diag(1 + np.cos(y) / 2)),
        (lambda x: WIDE + np.sin(x[0]) / 3, lambda y: WIDE + np.sin(y[0]) / 3),
    ],
    ids=["scalar", "diagonal", "wide", "tall", "scalar(x)", "diagonal(x)", "wide(x)"],
)
def test_every_kind_of_diffusion(check, diffusion, matrix, order):
    m = matrix(X0).shape[1]
    chain = mc.Diffusion(drift, diffusion, step=0.2)
    check(chain, bumpy, X0, *euler(matrix, m), order=2 if order == 2 else (2,) * m)


def test_preconditioned_ula(check):
    rule = euler(lambda y: np.linalg.cholesky(2 * C), 2, drift=lambda y: C @ drift(y))
    check(mc.ULA(drift, step=0.2, preconditioner=C), bumpy, X0, *rule)


@pytest.mark.parametrize("options", [{}, {"lags": 1}, {"lags": 40}, {"n": 100, "lags": 60}])
def test_truncate(check, options):
    rule = euler(lambda y: np.eye(2), 2, size=12)
    check(PLANE, bumpy, X0, *rule, truncate=1.3, order=1, **options)


def test_own_basis_with_repeats(check):
    def psi(x):
        return np.column_stack([np.ones(len(x)), np.sin(x), x[:, 0] ** 2])

    basis = [np.sin, lambda x: x[0] ** 2, lambda x: 3 - 2 * np.sin(x[1]), lambda x: 1.0]
    check(PLANE, bumpy, X0, *euler(lambda y: np.eye(2), 2, size=20), psi=psi, basis=basis)


def log_density(x):
    return -(x @ x) / 2 - x[0] ** 4 / 20


def score(x):
    return -x - np.array([x[0] ** 3 / 5, 0.0])


@pytest.mark.parametrize("order", [2, (2, 1, 0), (1, 2, 5), (0, 0, 2)], ids=str)
@pytest.mark.parametrize("kind", ["RWM", "MALA"])
def test_metropolis(check, kind, order):
    step, root = 0.4, np.linalg.cholesky(2 * 0.4 * C)
    pull = step * C * (kind == "MALA")
    normals, masses = grid(*[gauss_hermite(12)] * 2)  # alpha has a kink, so the rule matters
    u, w = special.roots_sh_legendre(4)

    def log_flow(x, y):
        return log_density(x) - np.sum(np.linalg.solve(root, y - x - pull @ score(x)) ** 2) / 2

    def reach(x):
        rows = []
        for z, mass in zip(normals, masses, strict=True):
            y = x + pull @ score(x) + root @ z
            alpha = np.exp(min(0, log_flow(y, x) - log_flow(x, y)))
            for low, length, end in [(0, alpha, y), (alpha, 1 - alpha, x)]:
                rows += [([*z, low + length * u[j]], mass * length * w[j], end) for j in range(4)]
        return [np.array(column) for column in zip(*rows, strict=True)]

    chain = mc.RWM(log_density, scale=sqrt(2 * step), preconditioner=C)
    if kind == "MALA":
        chain = mc.MALA(log_density, score, step=step, preconditioner=C)
    check(chain, bumpy, X0, reach, [hermite, hermite, legendre], order=order, n=12)


def on_atoms(law, atoms):
    """A discrete law's own rule, and its orthonormal polynomials by Gram and Schmidt."""
    masses = law.pmf(atoms)
    size = min(len(atoms), 4)
    r = np.linalg.qr(np.vander(atoms, size, increasing=True) * np.sqrt(masses)[:, None], "r")
    columns = np.linalg.inv(r).T

    def system(k, xi):
        return np.polynomial.polynomial.polyval(xi, columns[k]) if k < size else 0 * xi

    return law, (atoms, masses), system


NOISES = {
    "normal": (stats.norm(), gauss_hermite(8), hermite),
    "uniform": (stats.uniform(), special.roots_sh_legendre(8), legendre),
    "exponential": (stats.expon(), special.roots_laguerre(8), special.eval_laguerre),
    "coin": on_atoms(stats.bernoulli(0.3), np.arange(2.0)),
    "die": on_atoms(stats.randint(0, 6), np.arange(6.0)),
    "binomial": on_atoms(stats.binom(30, 0.2), np.arange(31.0)),
    "poisson": on_atoms(stats.poisson(3), np.arange(45.0)),
}


@pytest.mark.parametrize(
    "names", [*([name] for name in NOISES), ["exponential", "coin"], ["poisson", "normal"]], ids=str
)
def test_any_chain(check, names):
    laws, rules, systems = zip(*(NOISES[name] for name in names), strict=True)
    nodes, weights = grid(*rules)

    def update(x, xi):
        return np.sin(x) + 0.3 * xi[0] * (1 + np.cos(x) * xi[-1] / 9)

    def reach(y):
        return nodes, weights, np.array([update(y, xi) for xi in nodes])

    check(mc.Chain(update, list(laws)), bumpy, np.array([0.5]), reach, systems)


@pytest.mark.parametrize("route", ["closed form", "quadrature", "Metropolis"])
def test_the_library_agrees_with_the_chapters(route, monkeypatch):
    seen, original = [], paper.RegressionSeries

    def watched(problem, sample, *rest):
        seen.extend(block["start"].copy() for block in sample.blocks())
        return original(problem, sample, *rest)

    def update(x, z):
        return x + 0.2 * (np.sin(x[..., ::-1]) / 2 - x) + sqrt(0.2) * z

    def propose(x, z):
        return x + z, np.minimum(1, np.exp(np.sum(x**2 - (x + z) ** 2, axis=-1) / 2))

    monkeypatch.setattr(paper, "RegressionSeries", watched)
    chain, order, systems = PLANE, 2, [reference.hermite] * 2
    if route == "Metropolis":
        chain, order = mc.RWM(lambda x: -(x @ x) / 2, scale=1.0), (2, 3, 5)
    options = {"degree": 2, "order": order, "lags": 6, "training": 400, "burn_in": 0, "rng": 3}
    result = mc.estimate(chain, bumpy, X0, 25, chains=1, method="regression", **options)

    x, noise = mc.simulate(chain, X0, 25, rng=3)
    psi, rule, training = reference.quadratics, reference.gauss(systems, 12), np.vstack(seen)
    if route == "closed form":
        kick = sqrt(0.2) * noise
        increments = reference.quadratic_increments(x[1:] - kick, kick, 0.2 * np.eye(2), order)
    else:
        if route == "Metropolis":
            phi = reference.tensor([*systems, reference.legendre], order)
            a = reference.metropolis_coefficients(psi, propose, x[:-1], rule, order)
        else:
            phi = reference.tensor(systems, order)
            a = reference.coefficients(psi, update, x[:-1], rule, phi)
            np.testing.assert_allclose(reference.replay(update, X0, noise), x, atol=1e-12)
        increments = np.einsum("lk,lkj->lj", phi(noise), a)
    weights = reference.fit_predictors([(psi(training), bumpy(training.T))], lags=6)
    wanted = reference.madcv(bumpy(x[1:].T), increments, weights)
    assert result.value == pytest.approx(wanted, rel=1e-9)
    assert abs(result.value - result.plain.value) > 1e-3


def test_training_is_a_separate_run(check):
    training, states = check(PLANE, bumpy, X0, *euler(lambda y: np.eye(2), 2))
    assert not np.isin(states[1:], training).any()


def test_sobol_points_give_no_bias_and_most_of_the_gain():
    chain = mc.Chain(lambda x, xi: x / 2 + xi.sum(), [stats.expon()] * 8)
    result = mc.estimate(chain, lambda x: x, 16.0, 2000, method="regression", order=1, rng=0)
    assert abs(result.value - 16) < 4 * result.standard_error
    assert result.variance_reduction > 20


@pytest.mark.parametrize("lags", [1, 2, 300])
@pytest.mark.parametrize("extra", ["none", "repeated", "zero", "seen only at the end"])
def test_fit_predictors_is_least_squares(extra, lags):
    x, f = np.random.default_rng(0).normal(size=(2, 500))
    column = {"none": x**2, "repeated": 2 * x + 1, "zero": 0 * x}.get(extra, np.arange(500) > 495)
    psi, f = np.column_stack([np.ones(500), 1e6 * x, column]), np.column_stack([f, x**3])
    pieces = [(psi[i : i + 70], f[i : i + 70]) for i in range(0, 500, 70)]
    weights = reference.fit_predictors(pieces, lags)
    for r in range(lags):
        rows = psi[: 500 - r]
        np.testing.assert_allclose(
            rows @ weights[r], rows @ np.linalg.lstsq(rows, f[r:])[0], atol=1e-7
        )


@pytest.mark.parametrize(
    ("chain", "d", "options"),
    [
        (mc.RWM(lambda x: -x @ x / 2, scale=0.5), 30, {"lags": 5, "order": 1}),
        (mc.ULA(lambda x: -x, step=0.1), 5, {"lags": 400, "truncate": 50.0}),
    ],
    ids=["many regressors", "many clipped lags"],
)
def test_quadrature_needs_little_memory(chain, d, options):
    cv = mc.fit(chain, lambda x: x @ x, np.zeros(d), method="regression", rng=0, **options)
    cv.estimate(np.zeros(d), 2, chains=1, rng=0)
    tracemalloc.start()
    try:
        cv.estimate(np.zeros(d), 100, chains=1, rng=0)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


def square(x):
    return (x * x).sum()


def total(x):
    return x.sum()


def sine(x):
    return np.sin(x[0])


def ar(step):
    return mc.Diffusion(lambda x: -x, step=step)


LANGEVIN = mc.ULA(lambda x: -x, step=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chain", "f", "d", "n", "degree", "order", "lags", "plain", "reduced"),
    [
        (ar(0.1), square, 1, 10_000, 2, 1, 11, 5.27648e-4, 5.99400e-5),
        (ar(0.1), square, 1, 10_000, 2, 2, 11, 5.27648e-4, 5.11136e-6),
        (ar(0.1), sine, 1, 2000, 5, 1, 22, 2.97857e-3, 3.75225e-5),
        (ar(0.5), sine, 1, 2000, 7, 2, 12, 5.29573e-4, 7.25610e-6),
        (LANGEVIN, total, 2, 50_000, 1, 1, 5, 3.99950e-4, 4.29400e-5),
        (LANGEVIN, square, 2, 50_000, 2, (2, 2), 5, 4.49904e-4, 5.18652e-6),
    ],
)
def test_variance_is_that_of_exact_coefficients(
    chain, f, d, n, degree, order, lags, plain, reduced
):
    options = {"method": "regression", "degree": degree, "order": order, "lags": lags}
    ratios = []
    for seed in range(16):  # long fits, each with its own chains, so that both errors show
        cv = mc.fit(chain, f, np.ones(d), 500_000, burn_in=0, rng=seed, **options)
        result = cv.estimate(np.ones(d), n, chains=40, rng=seed)
        ratios.append([r.chain_values.var(ddof=1) for r in (result.plain, result)])
    ratios = np.array(ratios) / [plain, reduced]
    error = stats.sem(ratios)
    assert np.all(error < 0.12)
    assert np.all(abs(ratios.mean(axis=0) - 1) < 4.5 * error)


@pytest.mark.slow
@pytest.mark.parametrize("burn_in", [0, 100])
@pytest.mark.parametrize(("order", "lags"), [(1, 5), (2, 30)])
def test_error_bar_is_true(order, lags, burn_in):
    """With (2, 30), most of the variance after a burn-in comes from the random start."""
    n, runs, options = 2000, 400, {"method": "regression", "degree": 2, "order": order}
    cv = mc.fit(ar(0.1), square, [1.0], 1_000_000, lags=lags, burn_in=burn_in, rng=0, **options)
    results = [cv.estimate([1.0], n, chains=1, rng=seed) for seed in range(runs)]
    decay = 0.81 ** np.arange(burn_in + 1, burn_in + n + 1)
    gaps = np.array([r.value for r in results]) - np.mean(decay + (1 - decay) / 1.9)
    excess = gaps**2 - np.array([r.standard_error for r in results]) ** 2
    assert abs(gaps.mean()) < 4 * stats.sem(gaps)
    assert abs(excess.mean()) < 4 * stats.sem(excess)


@pytest.mark.parametrize(
    ("chain", "options"),
    [(PLANE, {}), (PLANE, {"truncate": 2.0}), (mc.RWM(log_density, scale=1.0), {})],
    ids=["closed form", "clipped", "Metropolis"],
)
def test_a_fit_survives_pickling(chain, options):
    cv = mc.fit(chain, bumpy, X0, 1000, method="regression", lags=5, rng=0, **options)
    copy = pickle.loads(pickle.dumps(cv))
    assert copy.estimate(X0, 300, rng=1).value == cv.estimate(X0, 300, rng=1, workers=1).value
