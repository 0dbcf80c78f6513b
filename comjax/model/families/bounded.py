"""Counts out of a known number of trials: the CMP-binomial, the beta-binomial and the binomial, by their mean share."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from jax.tree_util import Partial

from comjax.arrays.either import Array, held_constant, on_host, only_if, special, xp
from comjax.arrays.elementary import is_double
from comjax.distributions.binomial import BetaBinomial, Binomial, COMBinomial
from comjax.laws.bounded import beta_binomial_log_mass, binomial_log_mass, com_binomial_nodes, is_all_but_certain
from comjax.laws.negative_binomial import finite_theta
from comjax.model.families.family import Boundary, Derivatives, Family, RowLaws
from comjax.model.families.links import LOGIT, weighted_mean
from comjax.model.families.negative_binomial import slopes_at
from comjax.model.families.series import SHARP
from comjax.model.families.tilted import Tilted, summed_within
from comjax.sums.general.short import in_parts
from comjax.sums.general.windows import Term

_STEP = 1e-4  # in log phi
_Functions = tuple[Term, Callable[[Array], Derivatives]]  # of counts: the log masses, and those with their derivatives


def _binomial_at(trials: Array, share: Array, rest: Array, counts: Array) -> Derivatives:
    score = counts * rest - (trials - counts) * share
    curve = xp.broadcast_to(-trials * share * rest, score.shape)
    return Derivatives(binomial_log_mass(trials, share, rest, counts), score[None], curve[None, None])


def _binomial(*rows: Array) -> _Functions:
    return Partial(binomial_log_mass, *rows), Partial(_binomial_at, *rows)


def _beta_binomial_at(trials: Array, share: Array, rest: Array, phi: Array, counts: Array) -> Derivatives:
    """The successes and the failures are two negative binomial counts given their total. The mean and the theta of each
    are in proportion to its share, whose log has the slope `pace` in the logit."""
    phi = finite_theta(phi)
    (_, whole), (_, (_, whole_bend)) = slopes_at(trials, phi, trials)
    by_logit, by_phi, curve, cross, bend = 0.0, -whole, 0.0, 0.0, -whole_bend
    for own, pace, count in (share, rest, counts), (rest, -share, trials - counts):
        (by_mean, by_theta), ((mean_curve, both), (_, theta_curve)) = slopes_at(trials * own, phi * own, count)
        by_logit, by_phi = by_logit + pace * (by_mean + by_theta), by_phi + by_theta
        curve = curve + pace * pace * (mean_curve + 2 * both + theta_curve) - share * rest * (by_mean + by_theta)
        cross, bend = cross + pace * (both + theta_curve), bend + theta_curve
    value = beta_binomial_log_mass(trials, share, rest, phi, counts)
    is_certain = is_all_but_certain(trials, share, rest, counts)

    def by_differences() -> tuple[Array, Array]:
        """There the sums above cancel, and a hurdle would divide their rounding by the tiny chance of the rest."""
        up, down = (beta_binomial_log_mass(trials, share, rest, phi * math.exp(x), counts) for x in (_STEP, -_STEP))
        own = (up - down) / (2 * _STEP), (up + down - 2 * value) / _STEP**2
        return xp.where(is_certain, own[0], by_phi), xp.where(is_certain, own[1], bend)

    by_phi, bend = only_if(is_certain.any() & is_double(value), by_differences, (by_phi, bend))
    return Derivatives(value, xp.array([by_logit, by_phi]), xp.array([[curve, cross], [cross, bend]]))


def _beta_binomial(*rows: Array) -> _Functions:
    return Partial(beta_binomial_log_mass, *rows), Partial(_beta_binomial_at, *rows)


def _thrice(weight: Term, counts: Array) -> tuple[Array, Array, Array]:
    """A log weight that is in proportion to nu is its own derivative in log nu."""
    return (value := weight(counts)), value, value


def _tilted(trials: Array, share: Array, rest: Array, nu: Array) -> Tilted:
    nodes, weight, _, _ = com_binomial_nodes(trials, share, rest, nu)
    pace = trials * share * rest
    return Tilted.of(nodes, Partial(_thrice, weight), pace, pace * (rest - share))


def _com_binomial(*rows: Array) -> _Functions:
    law = in_parts(_tilted, xp.broadcast_arrays(*rows), rows[0])
    return Partial(Tilted.log_mass, law), Partial(Tilted.at, law)


def _rows(functions: Callable[..., _Functions], logit: Any, log_shape: Any, trials: Any) -> RowLaws:
    """A count above the trials has no mass, and a single trial says nothing of the shape."""
    share, rest, trials = special.expit(logit), special.expit(-logit), held_constant(trials) + xp.zeros_like(logit)
    shapes = [] if log_shape is None else [xp.exp(log_shape)]
    solved = cache(partial(functions, xp.maximum(trials, 1), share, rest, *shapes))
    if not on_host(logit, log_shape):  # NumPy can wait, since the mean needs no sum
        solved()
    tells = xp.array([trials > 0, *[trials > 1] * len(shapes)])

    def told(rows: Derivatives, is_possible: Array) -> Derivatives:
        own = tells.reshape(len(tells), *[1] * (rows.value.ndim - trials.ndim), *trials.shape)
        value = xp.where(is_possible, xp.where(trials > 0, rows.value, 0.0), -np.inf)
        return Derivatives(value, xp.where(own, rows.gradient, 0.0), xp.where(own & own[:, None], rows.hessian, 0.0))

    def within(low: Any, high: Any) -> Derivatives:
        ends = xp.broadcast_arrays(xp.minimum(low, trials), xp.minimum(high, trials))
        return told(summed_within(*solved(), *ends), low <= trials)

    mean = trials * share
    slopes = xp.array([mean * rest, *[xp.zeros_like(mean)] * len(shapes)])
    return RowLaws(lambda counts: told(solved()[1](xp.minimum(counts, trials)), counts <= trials), mean, slopes, within)


def _widening(mean: Any, y: Any, shares: Any, trials: Any) -> Any:
    """The variance about these means, over the binomial's."""
    return weighted_mean((y - mean) ** 2, shares) / weighted_mean(LOGIT.variance(mean, trials), shares)


def _nu_at(mean: Any, y: Any, shares: Any, trials: Any) -> Any:
    return xp.maximum(1 / (_widening(mean, y, shares, trials) + 0.05), 1 / trials.max(-1, keepdims=True))


def _phi_at(mean: Any, y: Any, shares: Any, trials: Any) -> Any:
    """The variance is 1 + (trials - 1) / (1 + phi) times the binomial's."""
    variances = shares * LOGIT.variance(mean, trials)
    others = weighted_mean(trials - 1, variances / variances.sum(-1, keepdims=True))
    return xp.maximum(others / xp.maximum(_widening(mean, y, shares, trials) - 1, 0.1) - 1, 0.3)


_form = partial(
    Family, location="share", link=LOGIT, predictor_at=lambda mean, _, trials: LOGIT.predictor(mean, trials)
)
_form = partial(_form, has_trials=True, baseline="binomial")

COM_BINOMIAL = _form(
    name="cmp_binomial",
    title="CMP-binomial by its exact mean share",
    shape="nu",
    distribution=lambda logit, nu, trials: COMBinomial(trials, nu=nu, logits=logit, validate_args=False),
    rows=partial(_rows, _com_binomial),
    shape_at=_nu_at,
    boundary=Boundary(
        -1,
        "the truncated geometric law",
        "The counts may be wider than any CMP-binomial, as when they pile up at both ends; try family='beta_binomial'.",
    ),
    reading="Above 1 is narrower than a binomial, and below 1 wider.",
    collapse="given the covariates, the counts of some rows take one value or two adjacent ones. "
    "Use a simpler model, family='binomial' or priors (GLM.sample).",
    collapsed_at=lambda y, trials: SHARP * xp.maximum(y * (trials - y) / xp.maximum(trials, 1), 1),
)
BETA_BINOMIAL = _form(
    name="beta_binomial",
    title="beta-binomial by its mean share, with phi = a + b",
    shape="phi",
    distribution=lambda logit, phi, trials: BetaBinomial(trials, phi=phi, logits=logit, validate_args=False),
    rows=partial(_rows, _beta_binomial),
    shape_at=_phi_at,
    boundary=Boundary(
        1, "the binomial", "The counts are no wider than that; for narrower ones try family='cmp_binomial'."
    ),
    baseline_shape=np.inf,
    middling_shape=lambda trials: trials,  # which doubles the binomial's variance
    reading="A larger phi is narrower, and infinity is the binomial.",
    collapse="in some rows all trials succeed or none does, so each row is a single trial. Model that outcome with "
    "family='binomial' and trials=1, or use priors (GLM.sample).",
)
BINOMIAL = _form(
    name="binomial",
    title="binomial",
    shape=None,
    distribution=lambda logit, _, trials: Binomial(trials, logits=logit, validate_args=False),
    rows=partial(_rows, _binomial),
)
