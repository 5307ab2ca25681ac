"""Time to a given error bar, and what it is made of. Prints the tables of docs/performance.md."""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from cases.shaped import shape_cases
from threadpoolctl import threadpool_limits
from timing import hand_written, in_turns, log_posterior, logistic_data, report, score, side_by_side

import madcv_nb as mc
from madcv_nb import models
from madcv_nb._chains.base import bind
from madcv_nb._compile.kernels import kernel
from madcv_nb._compile.programs import APPLY
from madcv_nb._compile.vectors import Lanes, Register, emitted, loop, write
from madcv_nb._compile.wrappers import COMPILED
from madcv_nb._report.batches import Sums
from madcv_nb._run.problem import Problem
from madcv_nb._run.walker import Walker

RING = mc.Diffusion(lambda x: -x - 0.5 * np.sin(np.roll(x, -1)), step=0.1)
PROBLEM = RING, lambda x: (x * x).sum(), np.zeros(5)
RNG = np.random.default_rng(0)


def branching(x):
    """The same drift, with an `if` for each coordinate."""
    drift = np.empty(5)
    for i in range(5):
        drift[i] = -x[i] - 0.5 * np.sin(x[(i + 1) % 5]) if x[i] < 1e9 else 0.0
    return drift


def untraceable(x):
    """The same drift again. It uses the state as an index, so numba compiles it."""
    return -x - 0.5 * np.sin(np.roll(x, int(x[0] / 1e9) - 1))


PRODUCTS = 2**28


def multiplying(width: int):
    """Nothing but multiply-adds, on so many lanes. The quickest width fills the registers."""

    @emitted
    def repeat(builder, address, passes):
        lanes = Lanes(builder, width)

        def again(i, row):
            return [Register(lanes, row).fused(0.5, 1.0).value]

        write(builder, address, loop(builder, passes, again, [lanes.load(address).value])[0])

    run = kernel(lambda row, passes: repeat((np.int64(row.ctypes.data), passes)))
    return partial(run, np.ones(width), PRODUCTS // width)


def gains(options) -> None:
    cases = [  # the model, its function, and a low degree
        ("5-d diffusion, sum of squares", models.ring(), "squares", 2),
        ("5-d diffusion, sum", models.ring(), "sum", 3),
        ("ULA on a mixture, sum of squares", models.mixture_ula(), "squares", 4),
        ("Lotka-Volterra with control, prey", models.lotka_volterra(), "first", 2),
        ("4-d Lotka-Volterra, first species", models.lotka_volterra_4d(), "first", 2),
        ("RWM with no gradient, sum of squares", models.gaussian_rwm(), "squares", 4),
    ]
    rows = []
    for name, (chain, x0, functions), function, degree in cases:
        rows.append([name, f"{degree}"])
        for training, fixed in ((10_000, degree), (None, None)):
            fit = partial(mc.fit, chain, functions[function], x0, training, degree=fixed)
            results = [fit(rng=seed).estimate(x0, 5000, chains=100, rng=seed) for seed in range(10)]
            ratios = [r.plain.chain_values.var() / r.chain_values.var() for r in results]
            low, middle, high = (float(f"{q:.2g}") for q in np.quantile(ratios, [0, 0.5, 1]))
            rows[-1].append(f"{middle:,.8g} ({low:,.8g} to {high:,.8g})")
    header = ["Model and f", "Degree", "At that degree, 10,000 training steps", "With no options"]
    report("Gains", header, rows)


def steps(options) -> None:
    total, fit = 2**22, partial(mc.fit, *PROBLEM, rng=0)
    fits = {
        "Our plain run": fit(method="plain"),
        "Degree 2": fit(degree=2),
        "Degree 4": fit(degree=4),
        "The paper's method, n0 = 200": fit(method="regression", lags=200),
    }
    for name, drift in (("that branches", branching), ("with no trace", untraceable)):
        chain = mc.Diffusion(drift, step=0.1)
        fits[f"Degree 2, a drift {name}"] = mc.fit(chain, *PROBLEM[1:], degree=2, rng=0)
    runs = {"loop": partial(hand_written, RNG, total)}
    for (name, cv), chains in product(fits.items(), (4, 64)):
        run = partial(cv.estimate, PROBLEM[2], total // chains, chains=chains, rng=0)
        runs[name, chains] = partial(run, workers=1)
    seconds = in_turns(runs)
    rows = [
        [name, *(f"{np.median(seconds[name, c] / seconds['loop']):.2f}" for c in (4, 64))]
        for name in fits
    ]
    report("The cost of a step, against the loop", ["", "4 chains", "64 chains"], rows)
    print(f"\nThe loop takes {1e9 * np.median(seconds['loop']) / total:.0f} ns a step.")


def threads(options) -> None:
    cv, rows = mc.fit(*PROBLEM, degree=4, rng=0), []
    with ThreadPoolExecutor(2) as pool:
        halves = [multiplying(32), multiplying(32)]
        bare = {
            "in turn": lambda: [half() for half in halves],
            "at once": lambda: [task.result() for task in list(map(pool.submit, halves))],
        }
        for chains in (4, 16, 64):
            run = partial(cv.estimate, PROBLEM[2], 2**24 // chains, chains=chains, rng=0)
            runs = {w: partial(run, workers=w) for w in (1, 2)} | bare
            one, two, in_turn, at_once = in_turns(runs, 11, time.perf_counter).values()
            rows.append(
                [f"{chains}", *(f"{np.median(r):.2f}" for r in (one / two, in_turn / at_once))]
            )
    header = ["Chains", "Times one thread's speed", "The same for bare multiplications"]
    report("Two threads at degree 4", header, rows)


def passes(options) -> None:
    """Each pass over a block of 64 chains, beside the time of its multiplications alone."""
    tries = side_by_side({width: multiplying(width) for width in (16, 32, 64, 128)}, 15)
    problem, peak = Problem(*PROBLEM), 1e9 * min(tries.values()) / PRODUCTS
    walker = problem.walker(np.arange(64, dtype=np.uint64), *["A chain"] * 64)
    block, sums = walker.advance(walker.room), Sums(2**40, 1, 64)
    program = mc.fit(*PROBLEM, degree=4, rng=0)._trained.control.series.program.for_run(2**40)
    series = program(block)
    runs = {  # with the multiplications in each step
        "Five normals": (partial(walker.fill, block["noise"]), 3 * (20 + 36)),
        "The step": (partial(problem.transition.advance, block, "A chain"), 5 * (19 + 3)),
        "f": (partial(problem.recipes["f_start"], block), 5),
        "The control variate": (partial(program, block), np.sum(program.code[:, 0] < APPLY)),
        "The batch sums": (partial(sums.add, series), 2),
    }
    seconds = side_by_side({name: run for name, (run, _) in runs.items()}, 200)
    table = {name: (n, n * peak, 1e9 * seconds[name] / block.size) for name, (_, n) in runs.items()}
    table["All"] = np.sum(list(table.values()), axis=0)
    rows = [
        [name, f"{n:.0f}", f"{floor:.1f}", f"{ns:.1f}"] for name, (n, floor, ns) in table.items()
    ]
    report("The floor", ["Pass", "Multiplications", "Floor, ns", "Measured, ns"], rows)


def timed(n: int, **options) -> tuple[float, float]:
    """Median seconds and standard error over three seeds, on one thread, with training."""
    found = []
    for seed in range(3):
        began = time.process_time()
        error = mc.estimate(*PROBLEM, n, rng=seed, workers=1, **options).standard_error
        found.append((time.process_time() - began, error))
    return tuple(np.median(found, axis=0))


def errors(options) -> None:
    import matplotlib.pyplot as plt

    from madcv_nb._report.figures import DEFAULT, PAPER, PLAIN, use_style

    step = side_by_side({"loop": partial(hand_written, RNG, 10**6)})["loop"] / 10**6
    variance = 4e6 * timed(10**6, method="plain")[1] ** 2  # of an average, times its steps
    sizes = [100, 1000, 10_000, 100_000, 1_000_000]
    ours, paper = (np.array([timed(n, method=m) for n in sizes]) for m in ("poisson", "regression"))
    loop = step * variance / ours[:, 1] ** 2
    rows = [
        [f"{n:,}", f"{error:.1e}", f"{seconds:.3f}", f"{rival:,.3f}", f"{rival / seconds:,.1f}"]
        for n, (seconds, error), rival in zip(sizes, ours, loop, strict=True)
    ]
    header = ["n, for each of 4 chains", "Error", "Seconds", "The loop's seconds", "Times sooner"]
    report("Time to a given error", header, rows)
    first, rival = ours[ours[:, 1] <= 1e-4][0, 0], step * variance / 1e-8
    print(f"\nTo 1e-4: {first:.2f} s against {rival:.0f} s, {rival / first:,.0f} times sooner.")
    if options.figure:
        use_style()
        span = np.array([1e-4, 300])
        plt.loglog(span, np.sqrt(step * variance / span), color=PLAIN, label="hand-written loop")
        plt.loglog(*paper.T, "s-", color=PAPER, label="the paper's method")
        plt.loglog(*ours.T, "o-", color=DEFAULT, label="the Poisson fit")
        plt.gca().set(xlabel="seconds on one thread, training included", ylabel="standard error")
        plt.legend()
        plt.savefig(options.figure, dpi=120)


def sde(options) -> None:
    """The SDE's own mean to 1e-5. Extrapolation's time is scaled from a shorter run."""
    free, rows = mc.Diffusion(RING.drift), []
    mc.estimate(free, *PROBLEM[1:], 100)
    runs = {
        "No step, tol=1e-5": partial(mc.estimate, free, *PROBLEM[1:], tol=1e-5, workers=1),
        "extrapolate, 4 levels, degree 6": partial(
            mc.extrapolate, *PROBLEM, 400_000, levels=4, degree=6
        ),
    }
    for name, run in runs.items():
        found = []
        for seed in range(1 if "extrapolate" in name else 5):
            began = time.process_time()
            found.append((run(rng=seed), time.process_time() - began))
        result, seconds = sorted(found, key=lambda pair: pair[1])[len(found) // 2]
        width = result.confidence_interval().high - result.value
        if "extrapolate" in name:  # only the steps grow with the accuracy, and not the fits
            cv = mc.fit(*PROBLEM, degree=6, rng=0)
            pace = side_by_side({"run": partial(cv.estimate, PROBLEM[2], workers=1)})["run"] / 4e5
            seconds = pace * 4 * sum(result.choices["n"]) * (width / 1e-5) ** 2
        rows.append([name, f"{result.value - 2.7085840116:.0e}", f"{width:.0e}", f"{seconds:,.1f}"])
    report("The SDE's mean", ["Method", "Off by", "Half-width", "Seconds to 1e-5"], rows)


def futile(options) -> None:
    """Where nothing helps, on runs whose plain average takes about one second and three."""
    rows = []
    for name in ("Ising", "Lorenz"):
        run = partial(mc.estimate, *shape_cases()[name][:3], workers=1, progress=False)
        pace = side_by_side({"": partial(run, 2_000_000, method="plain")}, 2)[""] / 2_000_000
        for n in (int(1 / pace), int(3 / pace)):
            runs = {method: partial(run, n, method=method) for method in ("plain", "poisson")}
            plain, ours = in_turns(runs, 5).values()
            rows.append([name, f"{np.median(plain):.1f}", f"{np.median(ours / plain):.1f}"])
    report("Where nothing helps", ["Case", "Plain seconds", "Our time over that"], rows)


def numpy_stein(chain: mc.MALA, x0: np.ndarray, n: int) -> np.ndarray:
    """Errors of second-order Stein control variates, by least squares on our sampler's output."""
    walker = Walker(bind(chain, x0), np.random.default_rng(0), "The chain")
    parts = [(b["start"].copy(), b["score"].copy()) for b in walker.blocks(n + 1000)]
    x, s = (np.vstack(part)[1000:] for part in zip(*parts, strict=True))
    i, j = np.triu_indices(len(x0))
    terms = np.hstack([s, x[:, i] * s[:, j] + x[:, j] * s[:, i] + 2 * (i == j)])
    centred = terms - terms.mean(axis=0)
    series = x - terms @ np.linalg.solve(centred.T @ centred, centred.T @ x)
    return series.reshape(400, -1, len(x0)).mean(axis=1).std(axis=0, ddof=1) / 20


def logistic(options) -> None:
    x, y = logistic_data(options.data)
    chain, x0 = mc.MALA(log_posterior, score, step=0.05, args=(x, y)), np.ones(x.shape[1])
    runs = {
        "ours": lambda: mc.estimate(chain, lambda b: b, x0, rng=0, workers=1).standard_error,
        "Stein": lambda: numpy_stein(chain, x0, 400_000),
    }
    ours, theirs = (run() for run in runs.values())
    seconds = side_by_side(runs, 1)
    sooner = (theirs / ours) ** 2 * seconds["Stein"] / seconds["ours"]
    rows = [
        [f"{j + 1}", f"{ours[j]:.1e}", f"{theirs[j]:.1e}", f"{sooner[j]:,.1f}"]
        for j in range(len(x0))
    ]
    header = ["Mean", *(f"{k}: error after {s:.1f} s" for k, s in seconds.items()), "Times sooner"]
    report("Logistic regression by MALA", header, rows)


SCRIPTS = {
    "Import numba and compile the loop": "import timing\n"
    "timing.hand_written(timing.np.random.default_rng(0), 1)",
    "Import madcv_nb and make an estimate": "import numpy as np, madcv_nb as mc\n"
    "chain = mc.Diffusion(lambda x: -x - 0.5 * np.sin(np.roll(x, -1)), step=0.1)\n"
    "mc.estimate(chain, lambda x: (x * x).sum(), np.zeros(5), rng=0)",
    "Import numba alone": "import numba",
}


def children() -> float:
    """The processor seconds of all the processes that we have waited for."""
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def start(options) -> None:
    python = partial(subprocess.run, check=True, cwd=Path(__file__).parent)
    runs = {k: partial(python, [sys.executable, "-c", script]) for k, script in SCRIPTS.items()}
    rows = [
        [name, f"{seconds:.2f}"] for name, seconds in side_by_side(runs, 3, clock=children).items()
    ]
    with tempfile.TemporaryDirectory() as empty:
        began = children()
        runs[rows[1][0]](env=os.environ | {"NUMBA_CACHE_DIR": empty})
        rows.append(["The estimate, with an empty disk cache", f"{children() - began:.1f}"])
    report("Starting up, in a new process", ["", "Seconds"], rows)
    mc.estimate(*PROBLEM, rng=0)
    before = len(COMPILED)
    mc.estimate(*PROBLEM, 1000, rng=1)
    print(f"\nA second call compiles {len(COMPILED) - before} functions.")


def scaling(options) -> None:
    run = partial(mc.fit(*PROBLEM, degree=4, rng=0).estimate, PROBLEM[2], rng=0, workers=1)
    runs = {f"Run of 4 x {n:,} steps": partial(run, n) for n in (10**5, 10**6, 10**7)}
    fit = partial(mc.fit, *PROBLEM, degree=4, rng=0)
    runs |= {f"Fit on {n:,} steps": partial(fit, n) for n in (10**5, 10**6)}
    rows = []
    for name, seconds in side_by_side(runs, 2).items():
        tracemalloc.start()
        runs[name]()
        rows.append([name, f"{seconds:.3f}", f"{tracemalloc.get_traced_memory()[1] / 1e6:.1f}"])
        tracemalloc.stop()
    report("Ten times the steps", ["At degree 4", "Seconds", "Peak MB allocated"], rows)


def dimensions(options) -> None:
    rows = []
    for d in (5, 20, 100, 1000):
        began = time.process_time()
        result = mc.estimate(*PROBLEM[:2], np.zeros(d), rng=0, progress=False)
        seconds, peak = time.process_time() - began, resource.getrusage(0).ru_maxrss / 1e3
        sizes = d, result.choices["basis_size"], result.variance_reduction
        rows.append([*(f"{size:,.0f}" for size in sizes), f"{seconds:.1f}", f"{peak:,.0f}"])
    report("Dimension", ["d", "Terms", "VRF", "Seconds", "Peak MB of the process"], rows)


def peers(options) -> None:
    from peers import compare

    compare(*logistic_data(options.data))


PARTS = {
    p.__name__: p
    for p in (
        dimensions,
        gains,
        steps,
        threads,
        passes,
        errors,
        sde,
        futile,
        logistic,
        start,
        scaling,
        peers,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--figure", help="where to save the plot of error against time")
    parser.add_argument("--data", help="a table of covariates and then a 0/1 label")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part named {', '.join(unknown)}")
    warnings.simplefilter("ignore", mc.ReliabilityWarning)  # some runs are short on purpose
    with threadpool_limits(1):
        for name in options.parts or PARTS:
            PARTS[name](options)


if __name__ == "__main__":
    main()
