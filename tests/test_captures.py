"""What a callback captures: values that change, large data, odd objects, and other threads."""

import ctypes
import ctypes.util
import gc
import importlib
import math
import os
import subprocess
import sys
import time
import tracemalloc
import types
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numba.core import event
from scipy import stats

import madcv_nb as mc
from madcv_nb._compile.evaluator import Evaluator

pytestmark = pytest.mark.filterwarnings("ignore::madcv_nb.PerformanceWarning")

ZERO, FAR = np.array(0.0), np.array([[1.0], [900.0]])


def untraced(x):
    return x + len(range(int(0 * x)))


def values(function, mode, args=()):
    """The function at 1, and at 900, which is beyond all the states at which it is checked."""
    callback = Evaluator("f", function, [ZERO], args)
    assert callback.mode == mode, callback.obstacle
    return callback.map(FAR).ravel().tolist()


class Tabled:
    def change(self, level):
        self.table = pd.Series({"level": level})

    @property
    def level(self):
        return self.table["level"]


class Quantile:
    def change(self, level):
        self.law = stats.norm(level)

    @property
    def level(self):
        return self.law.median()


@pytest.mark.parametrize("mode", ["traced", "numba"])
@pytest.mark.parametrize("in_args", [False, True])
@pytest.mark.parametrize("kind", [Tabled, Quantile])
def test_a_property_over_a_library_object_is_read_afresh(kind, in_args, mode):
    model, same = kind(), untraced if mode == "numba" else lambda x: x

    def capped(x, model=model):
        return min(same(x), model.level)

    for level in (700.0, 800.0):
        model.change(level)
        assert values(capped, mode, (model,) if in_args else ()) == [1, level]


def test_a_property_may_fail_or_be_cached():
    class Model:
        @property
        def size(self):  # named by the callback, but as an attribute of something else
            raise RuntimeError

        @cached_property
        def rates(self):
            return np.ones(3)

    model = Model()
    assert values(lambda x: model.rates.size * untraced(x), "numba") == [3, 2700]


def test_a_property_that_draws_is_refused():
    class Model:
        rng = np.random.default_rng(0)

        @property
        def kick(self):
            return self.rng.poisson(1e-6)

    model = Model()
    with pytest.raises(ValueError, match="draws random numbers"):
        Evaluator("f", lambda x: x + model.kick, [ZERO])


SWEPT = {
    "array": (lambda v: np.full(3, v), lambda p: p[1]),
    "large array": (lambda v: np.full(3_000_000, v), lambda p: p[1]),
    "float": (float, lambda p: p),
    "tuple": (lambda v: (1.0, v), lambda p: p[1]),
    "dict": (lambda v: {"name": "x", "top level": np.full(3, v)}, lambda p: p["top level"][0]),
    "object": (lambda v: types.SimpleNamespace(level=v), lambda p: p.level),
}


@pytest.mark.parametrize("kind", SWEPT)
def test_a_sweep_over_a_captured_value_compiles_once(kind):
    wrap, read = SWEPT[kind]

    def capped_at(level):
        p = wrap(level)
        return lambda x: min(untraced(x), read(p))

    assert values(capped_at(600.0), "numba") == [1, 600]
    with event.install_recorder("numba:compile") as recorder:
        assert [values(capped_at(v), "numba")[1] for v in (700.0, 800.0)] == [700, 800]
    assert not recorder.buffer


def test_a_branch_on_a_captured_float_follows_the_sweep():
    def switched(a):
        def function(x):
            x = untraced(x)
            if a == 0:
                return min(x, 700)
            return min(x, 800) if a else 0.0

        return function

    assert [values(switched(a), "numba")[1] for a in (0.0, 1.0, 0.0)] == [700, 800, 700]


def test_callbacks_in_use_together_keep_their_own_values():
    def capped_at(level):
        return Evaluator("f", lambda x: min(untraced(x), level[0]), [ZERO])

    levels = [700.0, 800.0, 700.0]
    callbacks = [capped_at(np.array([level])) for level in levels]
    assert [callback.map(FAR)[1, 0] for callback in callbacks] == levels


def test_a_sweep_of_estimates_keeps_no_data_and_compiles_once():
    def run(centre):
        data = np.full(3_000_000, centre)
        chain = mc.Diffusion(lambda x: data[int(untraced(x) > 0)] - x, step=0.1)
        return mc.estimate(chain, lambda x: x, 0.0, 2000, rng=0), weakref.ref(data)

    first = run(1.0)
    with event.install_recorder("numba:compile") as recorder:
        results, arrays = zip(first, run(2.0), run(3.0), strict=True)
    assert [result.value for result in results] == pytest.approx([1, 2, 3])
    gc.collect()
    assert not recorder.buffer and all(array() is None for array in arrays)


@pytest.mark.parametrize("form", ["C", "Fortran", "strided", "dict", "captured"])
def test_a_large_array_is_not_copied(form):
    data = np.arange(12e6).reshape(-1, 4)
    data = {"Fortran": np.asfortranarray(data), "strided": data[:, ::2]}.get(form, data)
    function, args = {
        "dict": (lambda x, p: p["data"][int(abs(x)), 1], ({"data": data},)),
        "captured": (lambda x: data[int(abs(x)), 1], ()),
    }.get(form, (lambda x, data: data[int(abs(x)), 1], (data,)))
    values(function, "numba", args)  # the compiler needs memory of its own
    tracemalloc.start()
    try:
        assert values(function, "numba", args) == [data[1, 1], data[900, 1]]
        assert tracemalloc.get_traced_memory()[1] < data.nbytes / 10
    finally:
        tracemalloc.stop()


def test_a_large_graph_of_objects_is_left_alone():
    class Link:
        visits = 0

        def __init__(self, inputs):
            self.inputs, self.rate = inputs, 2.0

        def __getattribute__(self, name):
            Link.visits += name == "inputs"
            return object.__getattribute__(self, name)

    links = [Link(None) for _ in range(300_000)]
    for link, following in zip(links, links[1:], strict=False):  # noqa: RUF007
        link.inputs = following
    head = links[0]
    assert values(lambda x: head.inputs.rate * x, "python") == [2, 1800]
    assert Link.visits < len(links) / 5


@pytest.mark.skipif(not ctypes.util.find_library("m"), reason="needs the C maths library")
def test_a_ctypes_function():
    library = ctypes.CDLL(ctypes.util.find_library("m"))
    for name in ("sin", "cos"):
        function = getattr(library, name)
        function.argtypes, function.restype = [ctypes.c_double], ctypes.c_double
        expected = getattr(np, name)(FAR.ravel())
        assert values(lambda x, g=function: g(x), "numba") == pytest.approx(expected)


@pytest.mark.parametrize(
    "function",
    [math.sqrt, lambda x: 1 + math.log(x), lambda x, root=math.sqrt: pd.Series([root(x)]).sum()],
)
def test_a_domain_error_of_math_is_a_nan(function):
    assert np.isnan(Evaluator("f", function, [np.array(1.0)]).map(-FAR)).all()


def test_an_error_is_not_known_by_its_wording():
    def function(x):
        if x < -100:
            raise ValueError("math domain error")
        return math.sqrt(abs(x))

    with pytest.raises(ValueError, match="math domain error"):
        Evaluator("f", function, [ZERO]).map(-FAR)


SCRATCH_MODEL = """
import time
import numpy as np

SCRATCH = np.zeros(2)

def drift(x):
    SCRATCH[:] = -x
    time.sleep(1e-5)  # lets another thread in
    result = SCRATCH.copy()
    SCRATCH[:] = 0  # so that no trace of the write is left
    return result
"""


@pytest.mark.slow
@pytest.mark.parametrize("where", ["dask", "own threads"])
def test_scratch_space_is_safe_from_other_threads(where, tmp_path, monkeypatch):
    (tmp_path / "scratch_model.py").write_text(SCRATCH_MODEL)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "scratch_model", raising=False)
    drift = importlib.import_module("scratch_model").drift

    def run(drift, **options):
        chain = mc.Diffusion(drift, step=0.1)
        return mc.estimate(
            chain, np.abs, [0, 0], 500, method="plain", rng=0, **options
        ).chain_values

    if where == "dask":
        local = {"host": "127.0.0.1", "dashboard_address": None}
        with LocalCluster(n_workers=1, threads_per_worker=2, **local) as one, Client(one) as client:
            found = [run(drift, executor=client.get_executor(pure=False))]
    else:
        with ThreadPoolExecutor(2) as pool:
            found = list(pool.map(run, [drift, drift]))
    for chain_values in found:
        np.testing.assert_allclose(chain_values, run(np.negative), rtol=1e-12)


def test_a_callback_may_run_the_library_on_threads():
    def inner(x):
        time.sleep(0)
        return 2.0 - x

    def outer(x):
        chain = mc.Diffusion(inner, step=0.5)
        return x * mc.estimate(chain, lambda x: x, 0.0, 200, degree=1, workers=2, rng=0).value

    assert values(outer, "python") == pytest.approx([2, 1800])


def run_python(code, **settings):
    env = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])} | settings
    done = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_parallel_helper_under_the_workqueue_layer():
    code = """
import numba, numpy as np, madcv_nb as mc

@numba.njit(parallel=True)
def pull(x, data):
    total = 0.0
    for i in numba.prange(len(data)):
        total += data[i] - x
    return total / len(data)

middle, data = numba.njit(lambda x, data: pull(x, data)), np.linspace(0, 4, 2000)
chain = mc.Diffusion(lambda x: middle(x, data), step=0.1)
result = mc.estimate(chain, lambda x: x, 0.0, 5000, degree=1, workers=4, rng=0)
assert abs(result.value - 2) < 1e-9
"""
    run_python(code, NUMBA_THREADING_LAYER="workqueue", PYTHONWARNINGS="error::UserWarning")


def test_with_numba_disabled_callbacks_run_in_python():
    code = """
import numba, numpy as np
from madcv_nb._compile.evaluator import Evaluator

helper = numba.njit(lambda x: 2 * x)
callback = Evaluator("f", lambda x: helper(x), [np.zeros(2)])
assert callback.mode == "python" and "NUMBA_DISABLE_JIT" in callback.obstacle
assert (callback.map(np.eye(2)) == 2 * np.eye(2)).all()
"""
    run_python(code, NUMBA_DISABLE_JIT="1")
