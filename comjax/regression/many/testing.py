"""The test of one hypothesis for each of many outcomes."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtr

from comjax.design.blocks import Design
from comjax.fitting.adjusted.batch import Errors
from comjax.fitting.adjusted.log_rate import LogRate
from comjax.fitting.batch import Estimates, Outcomes, converged, estimate_batch
from comjax.fitting.slices import Slices
from comjax.fitting.status import Status
from comjax.model.row_laws import in_float64
from comjax.model.structure import DISPERSION, LOCATION, Structure
from comjax.notices import warn_caller
from comjax.optimisers.newton import take
from comjax.regression.inference.hypotheses import ratio_as_wald
from comjax.regression.inference.restrictions import imposed
from comjax.regression.inference.separation.runaways import HAVE_SUPREMUM
from comjax.regression.many.hypotheses import Hypothesis
from comjax.regression.many.study import Part, Study, with_shapes

_MOST_EXCESS = 2.5  # of the false findings of a Wald test over those that its p-value claims
_FEWEST_TESTS = 50


def warn_of_few_rows(study: Study) -> None:
    """A dispersion from n rows and p coefficients makes a z statistic sqrt(n / (n - p)) times Student's, with n - p
    degrees of freedom. That matters at the p-value that the first finding among all outcomes needs."""
    if not (shapes := len(getattr(study.design.blocks.get(DISPERSION), "names", ()))):
        return
    left = (rows := study.sizes[:, 0]) - len(study.design.blocks[LOCATION].names)
    tail = 0.025 / max(len(rows), _FEWEST_TESTS)
    with np.errstate(all="ignore"):
        is_enough = stdtr(left / shapes, ndtri(tail) * np.sqrt(left / rows)) <= _MOST_EXCESS * tail
    if (few := ~is_enough & (left > 0)).any():
        can_shrink = study.design.blocks[DISPERSION].is_constant() and not study.design.random
        needs = ", which needs one dispersion for each outcome and no random terms" * (not can_shrink)
        warn_caller(
            f"For {few.sum():,} of {len(rows):,} outcomes, {rows[few].max():g} rows or fewer are too few for tests "
            "that take each dispersion as known. The p-values are too small, and many findings may be false. Use "
            f"inference='adjusted', or fit(shrink=True){needs}."
        )


def _with_half_counts(structure: Structure, design: Design, outcomes: Outcomes) -> tuple[Design, Outcomes]:
    """Each row stands twice, and gives the weight of half its leverage to a copy whose count is one step from any end
    that it is at. A group of only zeros then holds half a count, as by Haldane's and Firth's corrections."""
    weights, twice = design.weights, np.tile(np.arange(len(design.y)), 2)
    matrix = design.blocks[LOCATION].matrix * np.sqrt(weights)[:, None]
    given = np.minimum((np.linalg.qr(matrix)[0] ** 2).sum(1), weights) / 2
    constants = design.constants if outcomes.trials is None else (outcomes.trials, *design.limits)
    (low, high), y = structure.ends(constants, of_count_part=True), outcomes.y
    moved = np.clip(y + (y <= low) - (y == high), np.minimum(low, y), high)
    offset, trials = (None if x is None else x[:, twice] for x in (outcomes.offset, outcomes.trials))
    both = outcomes._replace(y=np.hstack([y, moved]), offset=offset, trials=trials)
    return replace(design.take(twice), weights=np.r_[weights - given, given]), both


class _Contrasts(NamedTuple):
    """For the outcomes that are `good`: R b - q, the R whose covariance it has, and that covariance."""

    good: np.ndarray
    gaps: np.ndarray
    tested: np.ndarray
    covariance: np.ndarray


@dataclass(frozen=True)
class Tester:
    """`log_shapes` are any shrunk ones, `has_counts` says which outcomes are not all 0 or all at their trials, and
    `errors` are any adjusted ones."""

    study: Study
    found: Estimates
    log_shapes: np.ndarray | None
    has_counts: np.ndarray
    errors: Errors | None

    @property
    def is_separated(self) -> np.ndarray:
        return (self.found.status == Status.SEPARATION.words) & self.has_counts

    def _contrasts(
        self, own: Hypothesis, part: Part, found: Estimates, columns: np.ndarray, is_test: bool
    ) -> _Contrasts:
        """`columns` are those of the hypothesis."""
        matrix, used = own.matrix[:, own.matrix.any(0)], columns[own.matrix.any(0)]
        good = converged(found.status) & np.isfinite(found.covariance[:, used, used]).all(1)
        values, covariance = found.coefficients[good][:, used] @ matrix.T, np.nan_to_num(found.covariance[good])
        log_rate = LogRate.of(part.specification.structure, part.design, is_test and self.errors is not None)
        tested = log_rate.at_null(own.matrix, values, own.values) @ np.eye(covariance.shape[-1])[columns]
        gaps = (values - own.values)[..., None]
        if given := own.given:
            whole = tested @ covariance @ tested.mT
            shares = whole[:, given:, :given] @ np.linalg.pinv(whole[:, :given, :given])
            gaps, tested = (x[:, given:] - shares @ x[:, :given] for x in (gaps, tested))
        return _Contrasts(good, gaps, tested, tested @ covariance @ tested.mT)

    def _with_errors(self, places: np.ndarray) -> Estimates:
        found = take(self.found, places)
        return found if self.errors is None else found._replace(covariance=self.errors.covariance[places])

    def _wald(self, own: Hypothesis, part: Part, places: np.ndarray) -> np.ndarray:
        found, table = self._with_errors(places), np.tile([np.nan, own.df, np.inf], (len(places), 1))
        found = found if self.errors is None else found._replace(coefficients=self.errors.centres[places])
        good, gaps, tested, covariance = self._contrasts(own, part, found, part.columns, True)
        errors = np.sqrt(np.diagonal(covariance, 0, 1, 2))[:, None]
        sizes, vectors = np.linalg.eigh(covariance / errors / errors.mT)
        whitening = vectors.mT / errors / np.sqrt(np.where(sizes > 1e-30, sizes, np.inf))[..., None]
        table[good, 0] = ((whitening @ gaps) ** 2).sum((1, 2))
        if self.errors is not None:
            table[good, 2] = take(self.errors, places[good]).known_to(whitening @ tested)
        return table

    @in_float64()
    def statistics(self, hypothesis: Hypothesis) -> np.ndarray:
        """Each outcome's statistic and its two degrees of freedom, in three columns.

        It is the likelihood ratio after shrinkage, and under separation, where a likelihood is its supremum but a
        standard error means nothing. Otherwise it is Wald's, which needs no second fit.
        """
        study, table = self.study, np.tile([np.nan, hypothesis.df, np.inf], (len(self.has_counts), 1))
        is_tested = converged(self.found.status) | self.is_separated
        by_ratio = is_tested & (self.is_separated | (self.log_shapes is not None))

        def by_wald(part: Part, places: np.ndarray) -> np.ndarray:
            if (own := hypothesis.of_part(study, part)) is None:
                return table[places]
            return self._wald(own, part, places)

        def by_refit(part: Part, places: np.ndarray, outcomes: Outcomes, slices: Slices) -> np.ndarray:
            fixed, outcomes = with_shapes(part.design, outcomes, self.log_shapes, places)
            own = hypothesis.of_part(study, part)
            if own is None or imposed(own.matrix, own.values, part.design, fixed) is None:
                return by_wald(part, places)

            def llf(count: int) -> np.ndarray:
                if not count or (null := imposed(own.matrix[:count], own.values[:count], part.design, fixed)) is None:
                    return self.found.llf[places]
                smaller = estimate_batch(study.specification.structure, *null, outcomes, slices)
                return np.where(np.isin(smaller.status, HAVE_SUPREMUM), smaller.llf, np.nan)

            statistic = 2 * np.maximum(llf(own.given) - llf(len(own.matrix)), 0)
            left, used = np.full(len(places), np.inf), len(part.design.blocks[LOCATION].names)
            if self.errors is not None and DISPERSION in part.design.blocks:
                left = study.sizes[places, 0] - used
            return np.column_stack([ratio_as_wald(statistic, left, used), np.full(len(places), own.df), left])

        for part in study.parts:
            places = part.places[(is_tested & ~by_ratio)[part.places]]
            table[places] = by_wald(part, places)
        return study.fill(table, by_refit, "Testing", None, by_ratio)

    @in_float64()
    def estimates(self, hypothesis: Hypothesis) -> np.ndarray:
        """For one restriction, each outcome's R b and its standard error, in two columns. Under separation they are
        those of a fit with half a count added."""
        study, table = self.study, np.full((len(self.has_counts), 2), np.nan)

        def of(part: Part, found: Estimates, columns: np.ndarray) -> np.ndarray:
            table = np.full((len(found.llf), 2), np.nan)
            if (own := hypothesis.of_part(study, part)) is not None:
                good, gaps, _, covariance = self._contrasts(own, part, found, columns, False)
                table[good] = np.hstack([gaps[:, 0] + own.values[-1], np.sqrt(covariance[:, 0])])
            return table

        def by_refit(part: Part, places: np.ndarray, outcomes: Outcomes, _: Slices) -> np.ndarray:
            structure = study.specification.structure
            fixed, outcomes = with_shapes(part.design, outcomes, self.log_shapes, places)
            design, outcomes = _with_half_counts(structure, part.design, outcomes)
            return of(part, estimate_batch(structure, design, fixed, outcomes), np.arange(len(fixed)))

        for part in study.parts:
            table[part.places] = of(part, self._with_errors(part.places), part.columns)
        return study.fill(table, by_refit, "Estimating", None, self.is_separated)
