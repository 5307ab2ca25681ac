"""Plain simulation beside diffrax and BlackJAX: jitted, float64, batched, on all cores."""

import time
from functools import partial

import blackjax
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from timing import log_posterior, report, score, side_by_side

import madcv_nb as mc
from madcv_nb import models

jax.config.update("jax_enable_x64", True)


def diffrax_chain(n: int, key):
    """The state after n Euler steps of the 5-d diffusion. No average is taken."""
    noise = diffrax.UnsafeBrownianPath((5,), key)
    terms = diffrax.MultiTerm(
        diffrax.ODETerm(lambda t, x, _: -x - 0.5 * jnp.sin(jnp.roll(x, -1))),
        diffrax.ControlTerm(lambda t, x, _: jnp.eye(5), noise),
    )
    options = {"max_steps": n + 1, "adjoint": diffrax.ForwardMode()}
    return diffrax.diffeqsolve(terms, diffrax.Euler(), 0, n / 10, 0.1, jnp.zeros(5), **options).ys


def blackjax_chain(x, y, n: int, key):
    """The mean of n steps of MALA on the logistic posterior."""
    mala = blackjax.mala(partial(log_posterior, x=x, y=y, xp=jnp), 0.05)

    def step(state, key):
        state = mala.step(key, state)[0]
        return state, state.position

    start = mala.init(jnp.ones(x.shape[1]))
    return jax.lax.scan(step, start, jax.random.split(key, n))[1].mean(axis=0)


def compare(x: np.ndarray, y: np.ndarray) -> None:
    ring, origin, functions = models.ring()
    mala, ones = mc.MALA(log_posterior, score, step=0.05, args=(x, y)), np.ones(x.shape[1])
    cases = [
        ("diffrax, 5-d diffusion", diffrax_chain, (ring, functions["squares"], origin), 2**22),
        (
            "BlackJAX, MALA",
            partial(blackjax_chain, x, y),
            (mala, lambda b: b, ones),
            2**18,
        ),
    ]
    rows = []
    for name, theirs, problem, steps in cases:
        plain = mc.fit(*problem, method="plain", burn_in=0, rng=0)
        for chains in (4, 16, 1024):
            n, keys = steps // chains, jax.random.split(jax.random.key(0), chains)
            batched = jax.jit(jax.vmap(partial(theirs, n)))
            runs = {
                "theirs": lambda run=batched, keys=keys: run(keys).block_until_ready(),
                "ours": partial(plain.estimate, problem[2], n, chains=chains, rng=0),
            }
            cost = {
                who: 1e9 * seconds / steps
                for who, seconds in side_by_side(runs, 3, clock=time.perf_counter).items()
            }
            ratio = f"{cost['ours'] / cost['theirs']:.2f}"
            rows.append([name, f"{chains:,}", *(f"{ns:,.0f}" for ns in cost.values()), ratio])
    header = ["Peer and model", "Chains", "Theirs, ns per step", "Ours", "Ours / theirs"]
    report("Plain simulation beside the peers", header, rows)
