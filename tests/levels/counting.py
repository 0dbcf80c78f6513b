"""How often a study's answers miss, and how often they may."""

import warnings

import jax
import numpy as np
import pandas as pd
from scipy.stats import binom

from tests.levels.studies import STUDIES

# An answer at the level 5% may truly miss this seldom or this often, since its theory is for large samples. A name with
# a star is conservative by construction, as a range of whole counts is, and has no lower bound.
_LEAST, _MOST = 0.025, 0.085
_CHANCE = 1e-3  # that one which does so fails by the luck of its replicates


def shares_missed(name, replicates):
    with warnings.catch_warnings(action="ignore", category=UserWarning), jax.enable_x64(True):
        return pd.DataFrame([STUDIES[name].replicate(np.random.default_rng([0, i])) for i in range(replicates)]).mean()


def keeps_level(answer, share, replicates):
    misses = share * replicates
    return (
        binom.ppf(_CHANCE, replicates, _LEAST) * (answer[-1] != "*") <= misses <= binom.isf(_CHANCE, replicates, _MOST)
    )
