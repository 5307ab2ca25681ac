"""The recipes of docs/bayes.md, run as they stand. PyMC's and Stan's are elsewhere."""

import numpy as np
from scipy import special

MEANS = {"mu": 4.39682071, "tau": 3.59770548}  # of eight schools, by quadrature


def test_numpyro(example, check):
    check(example("NumPyro")["table"], MEANS, gain=2)


def test_blackjax(example, check):
    check(example("BlackJAX")["table"], {"log_rate": special.digamma(32) - np.log(4)}, gain=1e4)


def test_emcee(example, check):
    check(example("emcee")["table"], {"x[0]": 32 / 4}, gain=1e3)
