"""How often a study's answers miss, and how often they may."""

import warnings

import jax
import numpy as np
import pandas as pd
from scipy.stats import binom

from tests.levels import large, small  # noqa: F401 - they register the studies
from tests.levels.simulating import STUDIES

# An answer at the level 5% may truly miss this seldom or this often, since its theory is approximate. A name with
# a star is conservative by construction, as a range of whole counts is, and has no lower bound.
_LEAST, _MOST = 0.025, 0.085
_CHANCE = 1e-3  # that one which does so fails by the luck of its replicates
_FAR_OFF = 0.15
_PASSES, _FAILS = np.log(0.2), np.log(1000)  # log odds of a share that is far off against one of 5%


def replicates_of(name):
    for i in range(STUDIES[name].whole):
        with warnings.catch_warnings(action="ignore", category=UserWarning), jax.enable_x64(True):
            found = STUDIES[name].replicate(np.random.default_rng([0, i]))
        yield found


def shares_missed(name):
    return pd.DataFrame(replicates_of(name)).mean()


def keeps_level(answer, share, replicates):
    least, most = binom.ppf(_CHANCE, replicates, _LEAST) * (answer[-1] != "*"), binom.isf(_CHANCE, replicates, _MOST)
    return least <= share * replicates <= most and share < _FAR_OFF


def far_off(replicates, answers_each=1):
    """The answers that miss too often, by Wald's sequential test of 15% against 5%. It takes replicates only until each
    answer is decided, and fails more than four in five of those that miss 15% of the time."""
    misses, passed = 0, False
    for count, found in enumerate(replicates, 1):
        misses, total = misses + answers_each * pd.Series(found, dtype=float), answers_each * count
        odds = misses * np.log(_FAR_OFF / 0.05) + (total - misses) * np.log((1 - _FAR_OFF) / 0.95)
        if (passed := passed | (odds < _PASSES)).all() or (odds[~passed] > _FAILS).any():
            return (misses / total)[~passed & (odds > _FAILS)].to_dict()
    return {x: share for x, share in (misses / total)[~passed].items() if not keeps_level(x, share, total)}
