"""A fit beside others: information criteria and likelihood ratios."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from comjax.design.blocks import INTERCEPT, Block, Design
from comjax.fitting.adjusted.refit import refit
from comjax.fitting.estimate import Estimate, estimate
from comjax.fitting.options import Options
from comjax.fitting.status import Status
from comjax.model.families.catalogue import get_family
from comjax.model.scaling import part_slices
from comjax.model.structure import DISPERSION, LOCATION, Structure
from comjax.notices import in_turn, warn_caller
from comjax.regression.inference import hypotheses
from comjax.regression.inference.comparison import Nested, difference
from comjax.regression.inference.hypotheses import ChiSquaredTest
from comjax.regression.results.coefficients import CoefficientResults

_ROUNDING_OF_LLF = 1e-5


class ComparedResults(CoefficientResults):
    @cached_property
    def llnull(self) -> float:
        """The log-likelihood with a constant in each formula and no random terms. The offsets and the ranges stay."""
        structure, design = self._specification.structure, self._specification.design
        blocks = {part: Block((INTERCEPT,), np.ones((1, 1)), x.offset) for part, x in design.blocks.items()}
        free = np.full(len(blocks), np.nan)
        null = estimate(structure, replace(design, blocks=blocks), free, free, Options())
        return null.llf if null.diagnosis.has_supremum else np.nan

    @property
    def nobs(self) -> float:
        """The number of observations: the rows used, each counted by its weight."""
        total = float(self._design.weights.sum())
        return int(total) if total.is_integer() else total

    @property
    def _size(self) -> int:
        return Nested(self._specification.structure, self._specification.design, self._estimate).size

    @property
    def df_model(self) -> int:
        """The location coefficients that were estimated, less one for the intercept, as in statsmodels."""
        block = self._design.blocks[LOCATION]
        free = np.isnan(self._estimate.fixed)[: len(block.names)]
        has_fixed_intercept = (~free & (block.matrix == 1).all(0)).any()
        return max(int(free.sum()) - (not has_fixed_intercept), 0)

    @property
    def df_resid(self) -> float:
        """The observations less all parameters that were not fixed."""
        return self.nobs - self._size

    @property
    def aic(self) -> float:
        """-2 llf + 2 k, where k counts the parameters that were not fixed."""
        return -2 * self.llf + 2 * self._size

    @property
    def bic(self) -> float:
        """-2 llf + k log(nobs)."""
        return -2 * self.llf + float(np.log(self.nobs)) * self._size

    def _difference(self, other: "ComparedResults") -> str | None:
        return difference(self._design, other._design, (self._structure.truncated, other._structure.truncated))

    @property
    def _approximation(self) -> str | None:
        """How the likelihood was approximated, if it was."""
        return None

    def lr_test(self, other: "ComparedResults") -> ChiSquaredTest:
        """The likelihood-ratio test between this fit and `other`, one of which must be nested in the other.

        It takes the inference of the larger fit. If that is adjusted, a test of terms of the mean takes the F law, and
        one of a variance or a gate against none takes the mixture of chi-squared laws that holds on a boundary.
        """
        if not isinstance(other, ComparedResults):
            raise TypeError(f"lr_test takes the results of another GLM.fit; got {type(other).__name__}.")
        if cause := self._difference(other):
            raise ValueError(f"The two fits cannot be compared, because {cause}.")
        if bool(self._design.trials) != bool(other._design.trials):
            raise ValueError("Only one of the two fits has trials, so neither is nested in the other. Use compare.")
        for fit in (fit for fit in (self, other) if fit._has_failed):
            raise ValueError(f"One fit has the status {fit.status!r}, so its likelihood is no maximum to test.")
        if advice := _mixed_approximations(fits := _by_one_approximation([self, other])):
            raise ValueError(advice)
        small, large = sorted(fits, key=lambda fit: fit._size)
        if small._size == large._size:
            raise ValueError("The two fits have the same number of coefficients, so neither is nested in the other.")
        if large.llf < small.llf - _ROUNDING_OF_LLF:
            raise ValueError("The larger model fits worse, so the two are not nested or one fit did not converge.")
        if large.inference == "asymptotic":
            ratio = max(2 * (large.llf - small.llf), 0)
            return hypotheses.chi_squared(ratio, large._size - small._size, large._estimate.df)
        return large._test_against(small._specification.structure, small._specification.design, small._estimate)

    def _test_against(self, structure: Structure, design: Design, fit: Estimate) -> ChiSquaredTest:
        """Under adjusted inference both models are taken by this one's adjusted likelihood."""
        model, top, ratio = self._specification, self._adjusted.top, 2 * (self.llf - fit.llf)
        small, large = Nested(structure, design, fit), Nested(model.structure, model.design, self._estimate)
        if top.adjustment is not None and small.has_shape_of(large):
            other = refit(structure, design, fit, top.adjustment)
            if other.diagnosis.status is not Status.BROKEN_DOWN and np.isfinite(other.llf):
                ratio = 2 * (top.llf - other.llf)
        ratio, known_to = ratio * (ratio > _ROUNDING_OF_LLF), np.inf
        if len(matrix := small.restrictions_of(large)):
            ratio, known_to = self._adjusted.as_wald(ratio, self._at_zero(matrix))
        df = large.size - small.size
        return hypotheses.chi_squared(abs(ratio), df, known_to, min(max(large.ends - small.ends, 0), df))

    def _why_no_equidispersion_test(self) -> str | None:
        place = part_slices(self._design).get(DISPERSION)
        if place is None or place.start == place.stop:
            return "the model has no dispersion coefficients"
        family, plain = self._structure.family, get_family(self._structure.family.baseline).title
        if np.isnan(family.baseline_shape):
            return f"no shape is known to make this family a {plain}; compare the fit with a {plain}'s by AIC"
        if not np.isnan(self._estimate.fixed[place]).all():
            return "a dispersion coefficient is fixed"
        if self._specification.design.blocks[DISPERSION].random:
            return f"the dispersion has random effects; compare the fit with a {plain}'s by AIC"
        if np.ptp(self._design.blocks[DISPERSION].offset):
            return f"the dispersion has an offset, so the {plain} is not nested in the model"
        if family.baseline_shape == np.inf and place.stop > place.start + 1:
            return f"the {plain} is on the boundary, where the other dispersion coefficients are not identified"
        return None

    @cached_property
    def _baseline(self) -> Nested:
        """The same model with a Poisson or a binomial law, by the same approximation as this fit."""
        structure, design, fixed = self._specification.structure, self._specification.design, self._estimate.fixed
        fixed = np.delete(fixed, part_slices(design)[DISPERSION])
        design = replace(design, blocks={part: block for part, block in design.blocks.items() if part != DISPERSION})
        options = replace(self._estimate.options, is_hidden=True)
        structure = replace(structure, family=get_family(structure.family.baseline))
        return Nested(structure, design, estimate(structure, design, fixed, fixed * np.nan, options))

    def _why_baseline_cannot_be_compared(self) -> str | None:
        if self._has_failed:
            return f"the fit has the status {self.status!r}"
        if self._baseline.fit.diagnosis.status.words == Status.NOT_CONVERGED.words:
            by = f" by {self._approximation}; for one scalar effect try quadrature=25" * bool(self._approximation)
            return (
                f"the same model with a {get_family(self._structure.family.baseline).title} law does not converge{by}"
            )
        return None

    def equidispersion_test(self) -> ChiSquaredTest:
        """The likelihood-ratio test against the same model with a Poisson law or, for counts out of trials, a binomial.

        For a negative binomial or a beta-binomial that law is on the boundary, so the chi-squared p-value is halved.
        """
        if reason := self._why_no_equidispersion_test() or self._why_baseline_cannot_be_compared():
            raise ValueError(f"There is no test of equidispersion, because {reason}.")
        if self.inference == "adjusted":
            return self._test_against(*self._baseline)
        ratio, df = 2 * (self.llf - self._baseline.fit.llf), len(self._design.blocks[DISPERSION].names)
        if self._structure.family.baseline_shape < np.inf:
            return hypotheses.chi_squared(ratio, df)
        return hypotheses.chi_squared(ratio if ratio > _ROUNDING_OF_LLF else 0.0, df, on_boundary=1)


def _by_one_approximation(fits: list[ComparedResults]) -> list[ComparedResults]:
    """Fits that chose their own nodes are made again with those that the others must have, or with the most."""
    mixed = [x._estimate.effects for x in fits if x._estimate.effects is not None]
    nodes = {x.quadrature for x in mixed if not x.is_chosen} or {max((x.quadrature for x in mixed), default=1)}

    def again(result: ComparedResults) -> ComparedResults:
        model, fit = result._specification, result._estimate
        if fit.effects is None or not fit.effects.is_chosen or fit.effects.quadrature in nodes or len(nodes) > 1:
            return result
        options = replace(fit.options, quadrature=min(nodes))
        found = estimate(model.structure, model.design, fit.fixed, fit.fixed * np.nan, options)
        return type(result)(model, found, result.inference) if found.diagnosis.has_supremum else result

    return list(map(again, fits))


def _mixed_approximations(fits: list[ComparedResults]) -> str | None:
    """An exact likelihood may stand beside any approximation."""
    if len(methods := {fit._approximation for fit in fits if fit._approximation}) < 2:
        return None
    return (
        f"The likelihoods are by {' and by '.join(sorted(methods))}, so their difference is partly that of the "
        "approximations. Fit all with the same quadrature."
    )


@in_turn()
def compare(results: Mapping[str, ComparedResults]) -> pd.DataFrame:
    """A table of fits to the same rows, by name, with the lowest AIC first.

    Examples:
        >>> import comjax
        >>> freight = {"broken": [16, 9, 17, 12, 22, 13, 8, 15, 19, 11], "transfers": [1, 0, 2, 0, 3, 1, 0, 1, 2, 0]}
        >>> fits = {x: comjax.glm("broken ~ transfers", freight, family=x).fit() for x in ("poisson", "cmp_rate")}
        >>> comjax.compare(fits).delta_aic.round(1).to_dict()
        {'cmp_rate': 0.0, 'poisson': 7.1}
    """
    if (
        not isinstance(results, Mapping)
        or not results
        or not all(isinstance(x, ComparedResults) for x in results.values())
    ):
        raise TypeError("compare takes a dict from names to the results of GLM.fit. For posteriors, use arviz.compare.")
    (first, reference), *_ = results.items()
    for name, result in results.items():
        if cause := result._difference(reference):
            raise ValueError(f"The likelihoods of {name!r} and {first!r} cannot be compared, because {cause}.")
    results = dict(zip(results, _by_one_approximation(list(results.values())), strict=True))
    if advice := _mixed_approximations(list(results.values())):
        warn_caller(advice, UserWarning)
    if failed := [name for name, result in results.items() if result._has_failed]:
        warn_caller(
            f"{failed} reached no maximum, so there is no likelihood to compare, and they have NaN.", UserWarning
        )
    rows = [(x._specification.structure.family.name, x.llf, x._size, x.aic, x.bic, x.status) for x in results.values()]
    table = pd.DataFrame(rows, list(results), ["family", "llf", "df", "aic", "bic", "status"])
    table.loc[[x._has_failed for x in results.values()], ["llf", "aic", "bic"]] = np.nan
    table.insert(4, "delta_aic", table.aic - table.aic.min())
    return table.sort_values("aic", kind="stable")
