"""Seeds, signals, threads, odd installs and other people's laws."""

import os
import shutil
import signal
import subprocess
import sys
import threading
import venv
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.random import MT19937, PCG64, SFC64, Generator, Philox, default_rng
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

import madcv_nb as mc
from madcv_nb._base import seeds
from madcv_nb._base.seeds import chain_keys
from madcv_nb._compile.philox import Stream
from madcv_nb._features.laws import describe_law

ROOT = Path(__file__).parents[1]
AR = mc.Diffusion(lambda x: -x, step=0.1)


def noise(rng):
    return tuple(mc.simulate(AR, 0.0, 3, rng=rng).noise.ravel())


STATES = {
    "fresh": lambda k: PCG64(k),
    "advanced": lambda k: PCG64(0).advance(k * 2**64),
    "one draw on": lambda k: PCG64(0).advance(k),
    "jumped": lambda k: PCG64(3).jumped(k),
    "Philox counter": lambda k: Philox(1, counter=[0, 0, 0, k]),
    "Mersenne": lambda k: MT19937(1).jumped(k),
    "SFC": lambda k: SFC64(k),
}


@pytest.mark.parametrize("make", STATES.values(), ids=STATES)
def test_a_run_depends_on_the_generators_state_alone(make):
    runs = [noise(Generator(make(k))) for k in range(4)]
    assert len(set(runs)) == 4
    for k, run in enumerate(runs):
        other = Generator(type(make(k))())
        other.spawn(2)
        other.bit_generator.state = make(k).state
        assert noise(other) == run != noise(other)


@pytest.mark.parametrize("seed", [0, 3, 2**32, 2**128 - 1])
def test_an_integer_seed_is_split_by_numpys_spawn(seed):
    Stream(chain_keys(default_rng(seed).spawn(2)[1], 1), 1)(chain_zero := np.empty((3, 1)))
    assert noise(seed) == noise(default_rng(seed)) == tuple(chain_zero[:, 0])


def run_python(code, folder=ROOT, **env):
    """What the code prints in a new process, which imports the package from `folder`."""
    env = {k: v for k, v in (os.environ | env).items() if v is not None}
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode == 0, (done.returncode, done.stderr)
    return done.stdout


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs SIGALRM")
def test_a_signals_handler_may_raise_at_any_moment():
    """The blocks are tiny, so that most alarms arrive on the way into a kernel."""
    script = """
import signal, numpy as np, madcv_nb as mc
from madcv_nb._run.problem import Problem

chain = mc.RWM(lambda x: -x * x / 2, scale=1.0)
problem = Problem(chain, abs, np.array(0.0))
before = mc.simulate(chain, 0.0, 50, rng=0).states
walker = problem.walker(np.random.default_rng(0), "The chain")
walker.advance(1)["f_end"]

def ring(*details):
    raise TimeoutError

signal.signal(signal.SIGALRM, ring)
caught = 0
for delay in np.linspace(1e-4, 1e-3, 500):
    try:
        signal.setitimer(signal.ITIMER_REAL, delay)
        for _ in range(10_000):  # not for ever: Python drops what is raised in a finaliser
            walker.advance(1)["f_end"]
    except TimeoutError:
        caught += 1
print(caught > 490 and (mc.simulate(chain, 0.0, 50, rng=0).states == before).all())
"""
    assert run_python(script) == "True\n"


@pytest.mark.slow
def test_no_cache_no_jit_and_no_ipython(tmp_path):
    """A file stands where each cache would go, which stops even the superuser."""
    package = tmp_path / "madcv_nb"
    shutil.copytree(ROOT / "madcv_nb", package, ignore=shutil.ignore_patterns("__pycache__"))
    for path in [*package.rglob("__init__.py")]:
        (path.parent / "__pycache__").touch()
    script = """
import sys, types, numba, madcv_nb as mc

sys.modules["ipykernel"] = types.ModuleType("ipykernel")
chain = mc.Diffusion(lambda x: -x, step=0.5)
result = mc.estimate(chain, lambda x: x * x, 0.0, 1000, training=1000, rng=0, progress=True)
assert numba.njit(run := lambda: 0) is run  # the user's own functions stay in Python
print(result.value, mc.__file__)
"""
    home = str(package / "__pycache__" / "home")
    caches = {"HOME": home, "XDG_CACHE_HOME": home, "NUMBA_CACHE_DIR": None}
    value, source = run_python(script, tmp_path, NUMBA_DISABLE_JIT="1", **caches).split(maxsplit=1)
    assert float(value) == pytest.approx(0.5 / (1 - 0.5**2)) and source.startswith(str(package))


def overlap(setting):
    """Two fits in two threads, of which the first to begin is the first to end."""
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        fits = {first: seeds.one_thread(), second: seeds.one_thread()}
        for thread, fit in fits.items():
            thread.submit(fit.__enter__).result()
        for thread, fit in fits.items():
            assert thread.submit(setting).result() == {1}
            thread.submit(fit.__exit__, None, None, None).result()
        return [thread.submit(setting).result() for thread in fits]


def test_overlapping_fits_restore_blas():
    def setting():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    def elsewhere(task):  # a live thread that has set a limit may keep others from doing so
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(task).result()

    limits = elsewhere(lambda: threadpool_limits(2, "blas"))
    try:
        if not (before := elsewhere(setting)):
            pytest.skip("this BLAS cannot be controlled")
        assert overlap(setting) == [before, before]
        with threadpool_limits(1, "openmp"), seeds.one_thread():
            assert setting() == {1}
        assert elsewhere(setting) == before
    finally:
        elsewhere(limits.restore_original_limits)


def test_overlapping_fits_restore_a_blas_with_a_setting_for_each_thread(monkeypatch):
    class Blas(threading.local):
        count = 8

        def __enter__(self):
            self.count, self.before = 1, self.count

        def __exit__(self, *error):
            self.count = getattr(self, "before", self.count)

    blas = Blas()
    monkeypatch.setattr(seeds, "_limit", lambda: blas)
    assert overlap(lambda: {blas.count}) == [{8}, {8}]


class Ramp(stats.rv_continuous):
    """The density 2x on (0, 1), whose mean is 2/3 and whose variance is 1/18."""

    def _pdf(self, x):
        return 2 * x

    def _cdf(self, x):
        return x * x

    def _ppf(self, u):
        return np.sqrt(u)


@pytest.mark.parametrize("name", ["norm", "uniform", "gamma"])
def test_a_law_is_not_known_by_its_name(name):
    law = describe_law(Ramp(a=0, b=1, name=name)())
    x, weights = np.polynomial.legendre.leggauss(20)
    x = (x + 1) / 2
    values = np.array(law.system(law.transform(x), 4))
    np.testing.assert_allclose((values * weights * x) @ values.T, np.eye(5), atol=1e-10)


def test_an_integrated_distribution_function_is_not_called_at_each_step(monkeypatch):
    law, points = stats.norminvgauss(1, 0.5), []
    monkeypatch.setattr(law, "cdf", lambda x, cdf=law.cdf: points.append(np.size(x)) or cdf(x))
    chain = mc.Chain(lambda x, xi: x / 2 + xi, law)
    result = mc.estimate(chain, lambda x: x * x, 0.0, rng=0)
    assert abs(result.value - law.var() / 0.75 - 4 * law.mean() ** 2) < 4 * result.standard_error
    assert sum(points) < 1000 and result.variance_reduction > 2


def test_the_terms_of_a_law_in_cells_have_mean_zero():
    law, x = describe_law(stats.geninvgauss(1, 2)), np.linspace(1e-4, 25, 250_000)
    values = np.array(law.system(law.transform(x), 3))
    density = np.exp(-x - 1 / x)
    np.testing.assert_allclose(values @ density / density.sum(), [1, 0, 0, 0], atol=2e-5)


def test_a_law_whose_draws_are_searched_for_is_called_slow():
    class Searched(stats.rv_continuous):
        _pdf, _cdf = Ramp._pdf, Ramp._cdf

    with pytest.warns(mc.PerformanceWarning, match="_ppf or _rvs"):
        describe_law(Searched(a=0, b=1)())


@pytest.fixture
def project(tmp_path):
    """A copy of ./run, with a stand-in for the package and one for uv, which installs nothing."""
    if os.name != "posix":
        pytest.skip("./run needs bash")
    for name in ("run", "pyproject.toml"):
        shutil.copy(ROOT / name, tmp_path)
    (tmp_path / "madcv_nb.py").write_text("import sys; print(sys.prefix)")
    (tmp_path / "uv").write_text('#!/bin/sh\necho "uv $*"')
    (tmp_path / "uv").chmod(0o755)
    venv.create(tmp_path / ".venv", symlinks=True)  # like uv's, it has no pip
    (tmp_path / ".venv/precious").touch()
    return tmp_path


def demo(project):
    env = os.environ | {"PATH": f"{project}:{os.environ['PATH']}", "PYTHONPATH": ""}
    return subprocess.run(["./run", "demo"], cwd=project, env=env, capture_output=True, text=True)


def test_run_uses_an_environment_made_by_uv(project):
    done = demo(project)
    assert done.stdout == f"{project}/.venv\n" and "uv pip install" in done.stderr
    assert (project / ".venv/precious").exists()


def test_run_leaves_alone_a_broken_environment_that_it_did_not_make(project):
    (project / ".venv/bin/python").unlink()
    done = demo(project)
    assert done.returncode == 1 and "Remove it" in done.stderr
    assert (project / ".venv/precious").exists()


def test_a_handlers_exception_is_not_taken_for_a_failed_probe():
    def out_of_time(*_):
        raise RuntimeError("out of time")

    def f(x):  # only a probe ever goes so far
        return signal.raise_signal(signal.SIGTERM) if abs(x) > 100 else x

    before = signal.signal(signal.SIGTERM, out_of_time)
    try:
        with pytest.raises(RuntimeError, match="out of time"):
            mc.estimate(mc.Diffusion(lambda x: -x, step=0.1), f, 0.0, 100, workers=1, rng=0)
    finally:
        signal.signal(signal.SIGTERM, before)
