"""What the speed benchmarks share."""

import math
import time
from collections.abc import Callable

import numba
import numpy as np


@numba.njit
def hand_written(rng: np.random.Generator, n: int) -> float:
    """The plain average of |x|^2 for the 5-d diffusion, in a loop that allocates nothing."""
    x, y, total = np.zeros(5), np.zeros(5), 0.0
    for _ in range(n):
        for i in range(5):
            drift = -x[i] - 0.5 * math.sin(x[(i + 1) % 5])
            y[i] = x[i] + 0.1 * drift + math.sqrt(0.1) * rng.standard_normal()
        for i in range(5):
            x[i] = y[i]
            total += y[i] * y[i]
    return total / n


def in_turns(
    runs: dict[str, Callable[[], object]], rounds: int = 7, clock=time.process_time
) -> dict[str, np.ndarray]:
    """Each run's processor seconds in each round. They take turns, after one that compiles."""
    seconds: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(rounds + 1):
        for name, run in runs.items():
            began = clock()
            run()
            seconds[name].append(clock() - began)
    return {name: np.array(times[1:]) for name, times in seconds.items()}


def side_by_side(runs: dict[str, Callable[[], object]], rounds: int = 7, **how) -> dict[str, float]:
    """The median seconds of each run."""
    return {name: float(np.median(times)) for name, times in in_turns(runs, rounds, **how).items()}


def logistic_data(path: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Standardised covariates and 0/1 labels: from a table with the label last, or simulated."""
    if path is None:
        rng = np.random.default_rng(0)
        x = rng.standard_normal((200, 4))
        return x, 1.0 * (rng.logistic(size=200) < x @ [-0.7, 0.8, 1.0, 3.0])
    table = np.loadtxt(path)
    x = table[:, :-1]
    return (x - x.mean(axis=0)) / x.std(axis=0), table[:, -1].copy()


def log_posterior(beta, x, y, xp=np):
    """Logistic regression with the prior N(0, 100 I)."""
    odds = x @ beta
    return (y * odds - xp.logaddexp(0, odds)).sum() - beta @ beta / 200


def score(beta, x, y):
    return (y - 1 / (1 + np.exp(-(x @ beta)))) @ x - beta / 100


def report(title: str, header: list[str], rows: list[list[str]]) -> None:
    """Print a Markdown table."""
    lines = [header, ["---", *["--:"] * (len(header) - 1)], *rows]
    print(f"\n## {title}\n\n" + "\n".join(f"| {' | '.join(line)} |" for line in lines), flush=True)
