"""Simulated studies. Each draws data from a known truth, asks with the defaults, and says of each answer whether it
missed: an interval that lacks the truth, a test that rejects a true null, or a range that lacks a new count."""

from collections import namedtuple

import numpy as np
from scipy.signal import lfilter

NB = "negative_binomial"
STUDIES, Study = {}, namedtuple("Study", "replicate size whole answers_each")


def study(size, replicates=200, answers_each=1):
    """Registers a study, with its rows and groups in words."""

    def register(function):
        STUDIES[function.__name__] = Study(function, size, replicates, answers_each)
        return function

    return register


def lacks(ends, truth):
    low, high = np.asarray(ends[["low", "high"]] if "low" in ends else ends, float).ravel()[:2]
    return not low <= truth <= high


def rejects(pvalue):
    return not pvalue >= 0.05


def wide(rng, mean, theta=6.0):
    return rng.negative_binomial(theta, theta / (theta + mean))


def from_masses(rng, log_terms):
    """One count for each column of log terms."""
    totals = np.exp(log_terms - log_terms.max(0)).cumsum(0)
    return (totals < rng.random(totals.shape[1]) * totals[-1]).sum(0)


def series(rng, shape, sd, rho):
    return lfilter([sd * np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=(shape[0], shape[1] + 40)))[:, 40:]


def two_levels(codes):
    return np.array(["a", "b"])[codes % 2]
