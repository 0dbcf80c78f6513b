"""Laws of a count out of a known number of trials. Each gives its log masses, and the general sum gives the rest.

`share` is the mean over the trials, and `rest` is 1 less that. Both are kept, so that neither end loses digits.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any, ClassVar

import numpy as np
from jax.tree_util import Partial
from scipy.special import betainc, betaincc

from comjax.arrays.either import (
    Array,
    held_constant,
    look_up,
    most_of,
    on_host,
    once_if_shared,
    only_if,
    traced_once,
    xp,
)
from comjax.arrays.elementary import epsilon, is_double, log_one_plus, log_ratio_and_deviance
from comjax.laws.any_terms import TermsLaw
from comjax.laws.base import Delegate
from comjax.laws.negative_binomial import finite_theta, log_mass_at
from comjax.laws.randomness import HostSource, Source
from comjax.laws.sampling import INVALID, log_concave_draws
from comjax.sums.general.nodes import with_log_peak
from comjax.sums.general.short import SHORT, in_parts
from comjax.sums.general.tilt import nodes_by_mean
from comjax.sums.general.windows import Term
from comjax.sums.stirling import gamma_remainder, log_poisson_kernel, stirling_part

MOST_LISTED = 1024  # the most counts that a compiled program adds up one by one


def binomial_log_mass(trials: Array, share: Array, rest: Array, counts: Array) -> Array:
    """That of two Poisson counts given their total. Near 0 it has a form of its own, which keeps its digits."""
    log = log_poisson_kernel(counts, trials * share, 1.0) + log_poisson_kernel(trials - counts, trials * rest, 1.0)
    is_near_end = xp.where(share < rest, counts == 0, counts == trials)
    return xp.where(
        is_near_end, trials * log_one_plus(-xp.where(share < rest, share, rest)), log + stirling_part(trials)
    )


def is_all_but_certain(trials: Array, share: Array, rest: Array, counts: Array) -> Array:
    """Whether the count is at the end whose share is within the cube root of rounding of 1."""
    return xp.where(share < rest, counts == 0, counts == trials) & (xp.minimum(share, rest) ** 3 < epsilon(share))


def beta_binomial_log_mass(trials: Array, share: Array, rest: Array, phi: Array, counts: Array) -> Array:
    """That of two negative binomial counts given their total, which is exact up to the binomial limit.

    Where one end is all but certain, its log mass is the difference of two differences of log gamma functions. The
    midpoint rule gives that to within the square of the smaller share.
    """
    n, phi = trials, finite_theta(phi)
    log = log_mass_at(counts, n * share, phi * share) + log_mass_at(n - counts, n * rest, phi * rest)
    log, least = log - log_mass_at(n, n, phi), xp.where(share < rest, share, rest)
    middle = phi * (1 - least / 2)
    digammas = log_one_plus(n / middle) + n / (middle + n) / (2 * middle)
    digammas = digammas + (gamma_remainder(middle + n, 1) - gamma_remainder(middle, 1))
    return xp.where(is_all_but_certain(trials, share, rest, counts), -phi * least * digammas, log)


@cache
def _log_pascal() -> np.ndarray:
    triangle = np.ones((SHORT, SHORT))
    for n in range(2, SHORT):
        triangle[n, 1:n] = triangle[n - 1, : n - 1] + triangle[n - 1, 1:n]
    return np.log(triangle)


@traced_once
def _log_choose(trials: Array, centre: Array, counts: Array) -> Array:
    def part(count: Array, own: Array) -> Array:
        pivot = xp.maximum(xp.where(centre < 0, trials, own), 1) + xp.zeros_like(count)
        log, deviance = log_ratio_and_deviance(xp.maximum(count, 1), pivot, xp.maximum(count, 1) - pivot)
        return stirling_part(count) + xp.where(centre < 0, count * log, xp.where(count == 0, pivot, deviance))

    counts = counts + xp.zeros_like(trials + centre)
    return stirling_part(trials) - part(counts, centre) - part(trials - counts, trials - centre)


def log_choose(trials: Array, centre: Array, counts: Array) -> Array:
    """log choose(trials, count), less any straight line in the count, which a tilt takes up. The line is chosen so that
    the result is small, and so exact, near the whole count `centre` or, if that is negative, near both ends."""
    if not (on_host(trials, counts) and is_double(counts)):
        return _log_choose(*held_constant((trials, centre, counts)))
    is_listed, size = once_if_shared(trials) < SHORT, np.minimum(once_if_shared(trials), SHORT - 1).astype(int)
    listed = _log_pascal().take(SHORT * size + np.minimum(counts, size).astype(int), mode="clip")
    return listed if is_listed.all() else np.where(is_listed, listed, _log_choose(trials, centre, counts))


def _weight(trials: Array, centre: Array, nu: Array, counts: Array) -> Array:
    return nu * log_choose(trials, centre, counts)


@cache
def _log_factorials(size: int, dtype: np.dtype) -> np.ndarray:
    """In two parts. The first is on a grid so coarse that four of them add up with no rounding."""
    logs, grid = np.log(np.arange(size).clip(1)), np.finfo(dtype).eps * 2**14
    coarse = np.round(logs / grid) * grid
    return np.cumsum([coarse, logs - coarse], 1).astype(dtype)


@cache
def _listed_weight(size: int) -> Callable[..., Array]:
    """The same under JAX for counts below `size`, from a table."""

    def weight(trials: Array, centre: Array, nu: Array, counts: Array) -> Array:
        n, c, k = (x.astype(np.int32).clip(0, size - 1) for x in (trials, centre, xp.minimum(counts, trials)))
        parts = _log_factorials(size, nu.dtype)
        return nu * sum((look_up(x, c) + look_up(x, n - c)) - (look_up(x, k) + look_up(x, n - k)) for x in parts)

    return weight


def _lean(trials: Array, mean: Array, others: Array, nu: Array) -> Array:
    """A guess at log P(c + 1) - log P(c), for the counts c and c + 1 around the mean. It is exact at nu = 1.

    With a lag of about a half, the tilt is close to log(mean / others) + (nu - 1) log((mean + lag) / (others + lag)).
    With a negative nu the mass is at the two ends, whose odds are the mean's.
    """
    count = xp.minimum(xp.floor(mean), trials - 1)

    def side(own: Array, whole: Array) -> Array:
        lag = 0.5 + 0.5 / (1 + 3 * own * xp.clip(nu, 0, 4))
        return nu * xp.log1p((own - whole + lag) / whole) - xp.log1p(lag / own)

    at_ends = xp.log(mean / others) / trials + nu * xp.log((trials - count) / (count + 1))
    return xp.where(nu < 0, at_ends, side(mean, count + 1) - side(others, trials - count))


def com_binomial_nodes(
    trials: Array, share: Array, rest: Array, nu: Array, size: int | None = None
) -> tuple[Any, Term, Array, Array]:
    """The nodes of the law with this mean, its log weights, and its limits. All arrays have the rows' shape."""
    mean, others = trials * share, trials * rest
    weight = Partial(
        _weight if size is None else _listed_weight(size),
        trials,
        held_constant(xp.where(nu > 0, xp.round(mean), -1.0)),
        nu,
    )
    lean = _lean(trials, *held_constant((mean, others, nu)))
    nodes, low, high = nodes_by_mean(weight, mean, xp.zeros_like(trials), trials, others, lean, size=size)
    return nodes, weight, low, high


def _from_peak(weight: Term, tilt: Array, peak: Array, at_peak: Array, log_peak: Array, counts: Array) -> Array:
    return xp.where(counts == peak, 0.0, tilt * (counts - peak) + (weight(counts) - at_peak)) + log_peak


def _com_binomial_masses(size: int | None, *rows: Array) -> tuple[Term, Array, Array]:
    nodes, weight, low, high = com_binomial_nodes(*rows, size=size)  # type: ignore[misc]
    return Partial(_from_peak, weight, nodes.tilt, nodes.peak, weight(nodes.peak), *with_log_peak(nodes)), low, high


def _if_tried(trials: Array, term: Term, counts: Array) -> Array:
    return xp.where(trials == 0, 0.0, term(counts))


@dataclass(frozen=True)
class BoundedLaw(Delegate):
    """The mean takes no sum, and nor does a variance that has a closed form.

    Attributes:
        size: More than any of the trials, if that was known before they were traced. Every count is then added up.
    """

    trials: Array
    share: Array
    rest: Array
    shape: Array
    size: int | None = None
    _terms_type: ClassVar[type[TermsLaw]] = TermsLaw

    def _has_shape(self) -> Any:
        """Whether the shape is valid."""
        return True

    @abstractmethod
    def _masses(self, trials: Array, share: Array, rest: Array, shape: Array) -> tuple[Term, Array, Array]:
        """The log masses and the limits, for valid parameters in the shape of the rows, and at least one trial."""

    def _widening(self) -> Array | None:
        """The variance over the binomial's, if it has a closed form."""
        return None

    @property
    def dtype(self) -> np.dtype:
        return self.share.dtype

    @property
    def _size(self) -> int | None:
        """NumPy sees the ranges, and chooses for itself unless it is told to add up a long one."""
        return None if on_host(self.share) and (self.size or 0) <= MOST_LISTED else self.size

    @property
    def _is_valid(self) -> Array:
        has_trials = (self.trials >= 0) & (self.trials < np.inf) & (self.trials == xp.floor(self.trials))
        return has_trials & (self.share >= 0) & (self.rest >= 0) & self._has_shape()

    @property
    def _poison(self) -> Array:
        return xp.where(self._is_valid, 0.0, np.nan).astype(self.dtype)

    @cached_property
    def inner(self) -> TermsLaw:
        given = held_constant(self.trials), self.share, self.rest, self.shape
        is_used = xp.broadcast_arrays(self._is_valid & (self.trials > 0), self.shape)[0]
        term, low, high = self._masses(*(xp.where(is_used, *x) for x in zip(given, (1, 0.5, 0.5, 1), strict=True)))
        low, high = xp.where(is_used, low, 0), xp.where(is_used, high, 0)
        return self._terms_type(
            Partial(_if_tried, given[0], term), low, high, self._poison, is_normalised=True, size=self._size
        )

    def moments(self, order: int) -> list[Array]:
        mean, widening = self.trials * self.share + self._poison, self._widening()
        if order <= 1 + (widening is not None):
            return [mean] if order == 1 else [mean, mean * self.rest * widening]
        return [mean, *self.inner.moments(order)[1:]]

    def _chances(self, source: HostSource) -> Array | None:
        """Each draw's chance of a success, if its count is binomial given that."""
        return None

    def draw(self, source: Source) -> Array:
        if not isinstance(source, HostSource) or (chances := self._chances(source)) is None:
            return self.inner.draw(source)
        trials, chances = (np.where(self._is_valid, x, 0) for x in (self.trials, chances))
        return np.where(self._is_valid, source.generator.binomial(trials.astype(int), chances, source.shape), INVALID)


class COMBinomialLaw(BoundedLaw):
    def _has_shape(self) -> Array:
        return xp.isfinite(self.shape)

    def _masses(self, trials: Array, share: Array, rest: Array, shape: Array) -> tuple[Term, Array, Array]:
        return in_parts(partial(_com_binomial_masses, self._size), (trials, share, rest, shape), trials)

    def draw(self, source: Source) -> Array:
        """From nu = 0 up the law is log-concave, so a long range needs no running totals."""
        if isinstance(source, HostSource) or on_host(self.share) or self.size is not None:
            return super().draw(source)
        law, is_concave = self.inner, ~(self.shape < 0)
        counts = log_concave_draws(law.term, law.mode() + xp.where(is_concave, 0, np.nan), *law.limits(), source)
        return xp.where(is_concave, counts, only_if(most_of(~is_concave) > 0, lambda: law.draw(source), counts))


class BetaBinomialLaw(BoundedLaw):
    def _has_shape(self) -> Array:
        return self.shape > 0

    def _masses(self, trials: Array, share: Array, rest: Array, shape: Array) -> tuple[Term, Array, Array]:
        return Partial(beta_binomial_log_mass, trials, share, rest, shape), xp.zeros_like(trials), trials

    def _widening(self) -> Array:
        return 1 + xp.maximum(self.trials - 1, 0) / (1 + self.shape)

    def _chances(self, source: HostSource) -> Array:
        a, b = (np.fmax(finite_theta(self.shape) * x, np.finfo(float).tiny) for x in (self.share, self.rest))
        return source.generator.beta(a, b, source.shape)


class _BinomialTerms(TermsLaw):
    def _log_sum(self, low: Array, high: Array) -> tuple[Any, Array]:
        """In NumPy a tail is an incomplete beta function, unless that would underflow."""
        if not on_host(low):
            return super()._log_sum(low, high)
        trials, share, rest = self.term.args[1].args  # type: ignore[attr-defined]
        is_upper = high == trials
        first = np.where(is_upper, low, high + 1)  # of the upper tail, which is this range or all the rest
        sizes = np.where(share < rest, [first, trials - first + 1], [trials - first + 1, first])
        tail = np.where(is_upper == (share < rest), *(f(*sizes, np.minimum(share, rest)) for f in (betainc, betaincc)))
        is_plain = (is_upper != (low == 0)) & (low <= high) & (tail > 1e-100) & is_double(low)
        top, log = super()._log_sum(low, np.where(is_plain, -1, high))
        return top, np.where(is_plain, np.log(tail), log)


class BinomialLaw(BoundedLaw):
    _terms_type = _BinomialTerms

    def _masses(self, trials: Array, share: Array, rest: Array, shape: Array) -> tuple[Term, Array, Array]:
        return Partial(binomial_log_mass, trials, share, rest), xp.zeros_like(trials), trials

    def _widening(self) -> float:
        return 1.0

    def _chances(self, source: HostSource) -> Array:
        return self.share
