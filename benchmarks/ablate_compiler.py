"""Take out each rule of the compiler, and time a chain's first call and each later step.

A step is all that a main run does: the noise, the move, f, the control variate and the sums. Runs
with and without the rule take turns, and the least time of each counts. Prints the compiler's table
in docs/rules.md.
"""

import argparse
import inspect
import textwrap
import time
import warnings
from contextlib import ExitStack
from functools import cache, partial, reduce
from pkgutil import resolve_name
from typing import NamedTuple

import numpy as np
import races
from ablate import NEVER, without
from cases.shaped import shape_cases
from scipy import stats
from speed import PROBLEM, branching
from timing import log_posterior, logistic_data, score

import madcv_nb as mc
from madcv_nb._chains.stepless import at_level
from madcv_nb._compile import machine, operations, philox, tracing, wrappers
from madcv_nb._compile.vectors import lane_by_lane
from madcv_nb._report.batches import Sums
from madcv_nb._run.problem import Problem

PLAIN, RNG = {"method": "plain", "burn_in": 0}, np.random.default_rng(0)
DENSE, WIDE = np.eye(60) + 0.01, (np.sum, np.zeros(60))


def in_a_loop(x):
    """A drift with no trace, which makes only one array."""
    drift = np.empty(5)
    for i in range(5 + int(x[0] / 1e9)):
        drift[i] = -x[i] - 0.5 * x[i - 1]
    return drift


def race(make, *size):
    return make(*size).ours.args, PLAIN


def lorenz_by_euler(sites):
    sde, f, x0 = races.lorenz(sites).ours.args
    return (mc.Diffusion(sde.drift, 0.5, step=0.005), f, x0), PLAIN


def logistic(rows):
    data = tuple(array[:rows] for array in logistic_data(None))
    return (mc.MALA(log_posterior, score, step=0.05, args=data), np.sum, np.ones(4)), PLAIN


def ring_with(drift):
    return (mc.Diffusion(drift, step=0.1), *PROBLEM[1:]), PLAIN


def problems():
    """Each chain with its f and x0, and the options of its fit."""
    shaped = {name: case[:3] for name, case in shape_cases().items()}
    cycle = mc.Chain(lambda x, u: (int(x) + int(5 * u)) % 7, stats.uniform())
    return {
        "Ring": (PROBLEM, PLAIN),
        "Ring, degree 4": (PROBLEM, {"degree": 4}),
        "Ring, degree 9": (PROBLEM, {"degree": 9}),
        "Ring that branches": ring_with(branching),
        "Ring with no trace": ring_with(in_a_loop),
        "Long list": ((PROBLEM[0], lambda x: [in_a_loop(x)[0]] * 70, PROBLEM[2]), PLAIN),
        "AR(1)": (shaped["kink"], PLAIN),
        "AR(1), sigmoids": (shaped["kink"], {}),
        "Kuramoto, waves": (shaped["Kuramoto"], {}),
        "Cycle": ((cycle, abs, 0.0), PLAIN),
        "Households": race(races.households),
        "Allen-Cahn, 64": race(races.field),
        "7 atoms": race(races.atoms),
        "14 discs": race(races.colloids, 14),
        "Lorenz-96, 40": race(races.lorenz),
        "Lorenz-96, 400": lorenz_by_euler(400),
        "Lorenz-96, 1,500": lorenz_by_euler(1500),
        "Dense drift, 60": ((mc.Diffusion(lambda x: -DENSE @ x, step=0.1), *WIDE), PLAIN),
        "Preconditioned, 60": ((mc.ULA(np.negative, step=0.1, preconditioner=DENSE), *WIDE), PLAIN),
        "Logistic, 200": logistic(200),
        "Logistic, 8": logistic(8),
    }


class Edit(NamedTuple):
    """Stands for a function with one change to its source. A kernel is then compiled afresh."""

    old: str = ""
    new: str = ""

    def of(self, name):
        function = resolve_name(f"madcv_nb._compile.{name}")
        function, made = getattr(function, "py_func", function), {}
        source = textwrap.dedent(inspect.getsource(function))
        if self.old not in source:
            raise LookupError(f"{name} no longer holds {self.old!r}")
        exec(source.replace(self.old, self.new), function.__globals__, made)
        return made[function.__name__]


def horner(coefficients, x):
    *lower, highest = map(float, coefficients)
    return reduce(lambda total, c: total.fused(x, c), lower[::-1], x.like(highest))


def numpys_noise(stream, noise):
    noise[:] = RNG.standard_normal(noise.shape[::-1]).T


C_SINE = {"machine._FORMULAS": machine._FORMULAS | {"sin": partial(lane_by_lane, "sin")}}
CUT_SERIES = {  # as long as they must be for the same accuracy
    "operations._SINE_TAIL": operations.SINE[1:],
    "operations._ARTANH": [2 / k for k in range(3, 21, 2)],
    "philox._SINE": operations.SINE[:8],
    "philox._COSINE": philox.COSINE[:9],
    "philox._draw": Edit(),
}
NO_LIMIT = {"tape.Explorer.__init__.__defaults__": (1, NEVER)}
RULES = [  # its name, a problem on which it acts, and what turns it off
    ("Tracing", "Ring", {"evaluator.traced": lambda *_: None}),
    ("Tracing branches", "Ring that branches", {"tape.MAX_PATHS": 1}),
    ("Tracing rows of data", "Logistic, 200", {"rows.FEWEST_ROWS": NEVER}),
    ("Tracing tables", "Households", {"tables.LARGEST_TABLE": 0}),
    ("numba's mode", "Ring with no trace", {"evaluator.from_frozen": lambda *_: "off"}),
    ("Steps in vector code", "Lorenz-96, 40", {"sweeps.LONGEST_FORMULA": 0}),
    ("Our own noise", "Lorenz-96, 40", {"philox.Stream.__call__": numpys_noise}),
    ("Our own sine", "Ring", C_SINE),
    ("Compiled programs", "Ring, degree 4", {"programs.WORTH_COMPILING": NEVER}),
    ("`LONGEST`", "Dense drift, 60", NO_LIMIT),
    ("`LONGEST`", "Lorenz-96, 1,500", NO_LIMIT),
    ("`LONGEST_FORMULA`", "Preconditioned, 60", {"sweeps.LONGEST_FORMULA": NEVER}),
    ("`LONGEST_COMPILED`", "Ring, degree 9", {"programs.LONGEST_COMPILED": NEVER}),
    ("`FEWEST_ROWS`", "Logistic, 8", {"rows.FEWEST_ROWS": 5}),
    ("`Tape.mirrors`", "14 discs", {"tape.Tape.node": Edit('name == "subtract"', "False")}),
    ("`Tape.copied`", "7 atoms", {"tape.Tape.replay": Edit("other not in self.copied", "True")}),
    ("`_sharing`", "14 discs", {"tracing._sharing": lambda u, *_: partial(tracing.operate, u)}),
    ("`_power`", "7 atoms", {"tracing._power": lambda *_: None}),
    ("`%` by division", "Cycle", {"tracing.operate": Edit('("floor_divide", "remainder")', "()")}),
    ("`FAN`", "Households", {"tables.FAN": 2}),
    ("`ROW_LANES`", "Logistic, 200", {"tape.ROW_LANES": 8}),
    ("Estrin's rule", "AR(1), sigmoids", {"operations.polynomial": horner}),
    ("`economised`", "Allen-Cahn, 64", CUT_SERIES),
    ("`_decay`", "AR(1), sigmoids", {"operations._decay": operations.exp}),
    ("Functions written in place", "Ring", {"machine.MOST_INLINED": 0}),
    ("`MOST_INLINED`", "Kuramoto, waves", {"machine.MOST_INLINED": NEVER}),
    ("`_in_order`", "Lorenz-96, 40", {"machine._in_order": lambda nodes, group: group}),
    ("`LONGEST_BLOCK`", "Lorenz-96, 400", {"machine.LONGEST_BLOCK": NEVER}),
    ("Pausing `gc`", "Lorenz-96, 400", {"machine.machine_code": Edit("gc.disable()", "pass")}),
    ("`by_columns`", "Lorenz-96, 40", {"sweeps.by_columns": lambda *shape: np.empty(shape)}),
    ("`aligned`", "Ring, degree 9", {"tape.aligned": Edit("// 8 :", "// 8 + 2 & 7 :")}),
    ("Sweeping in place", "Lorenz-96, 40", {"sweeps._sweep": Edit("if dense", "if False")}),
    ("Drawing in place", "Lorenz-96, 40", {"philox._draw": Edit("stride == 8", "False")}),
    ("Halving eight chains", "Lorenz-96, 40", {"philox._halve": Edit("% 8 == 0", "< 0")}),
    ("Adding eight chains", "AR(1)", {"kernels.accumulate": Edit("c + 8 ", "c + 10**9 ")}),
    ("The last result in registers", "Ring, degree 9", {"programs._forms": Edit("(2, 1)", "()")}),
    ("`TIMED_CALLS`", "AR(1)", {"evaluator.TIMED_CALLS": 1}),
    ("Inputs on the stack", "Ring with no trace", {"wrappers.MAX_ON_STACK": 0}),
    ("`MAX_UNROLLED`", "Long list", {"wrappers.MAX_UNROLLED": NEVER}),
]
CHAINS, STARTS, SECONDS = 16, 2, 0.15  # side by side; fresh starts; and the steps timed after each
FORGOTTEN = []  # compiled code that a first call must not find, and an earlier run still uses


@cache
def fitted(name):
    arguments, options = problems()[name]
    cv = mc.fit(*arguments, rng=0, **options)
    chain, *rest = cv._recipe
    finest = at_level(chain, 1) if getattr(chain, "_scheme", None) else chain
    return (finest, *rest), cv._trained.control.series


def started(recipe, series):
    """The seconds of a first call, and a function that gives the seconds for each later step."""
    FORGOTTEN.extend(wrappers.COMPILED.values())
    wrappers.COMPILED.clear()
    began = time.process_time()
    problem, series = Problem(*recipe), series.for_run(NEVER // 2)
    keys = np.arange(CHAINS if problem.transition.formula else 1, dtype=np.uint64)
    walker = problem.walker(keys, *["A chain"] * len(keys), reads=series.program.names)
    sums, blocks = Sums(NEVER, problem.f.size, len(keys)), walker.blocks(NEVER)
    sums.add(series(problem, walker.advance(8)))

    def step():
        began = time.process_time()
        sums.add(series(problem, block := next(blocks)))
        return (time.process_time() - began) / block.size

    return time.process_time() - began, step


def compare(name, changes):
    """The least seconds of a step and of a first call, with the rule and then without it."""
    changes = {k: v.of(k) if isinstance(v, Edit) else v for k, v in changes.items()}

    def off(function, *arguments):
        with ExitStack() as stack:
            for rule, value in changes.items():
                stack.enter_context(without(f"_compile.{rule}", value))
            return function(*arguments)

    usual = other = fitted(name)
    if "programs._forms" in changes:  # it acts during the fit
        other = off(fitted.__wrapped__, name)
    steps, firsts = [], []
    for _ in range(STARTS):
        (first, step), (other_first, other_step) = started(*usual), off(started, *other)
        firsts.append((first, other_first))
        stop = time.process_time() + 2 * SECONDS
        while time.process_time() < stop:
            steps.append((step(), off(other_step)))
    return *np.min(steps, axis=0), *np.min(firsts, axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="parts of the rules' names; by default all")
    names = parser.parse_args().names or [""]
    warnings.simplefilter("ignore")
    print("| Without | Problem | A step, ns | Without it | First call, s | Without it |")
    for rule, name, changes in RULES:
        if any(part in rule for part in names):
            step, other_step, first, other_first = compare(name, changes)
            print(
                f"| {rule} | {name} | {1e9 * step:,.0f} | × {other_step / step:.2f} "
                f"| {first:.2f} | × {other_first / first:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
