"""What a maximum-likelihood fit says of its coefficients: errors, intervals and Wald tests."""

import re
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from comjax.checks import suggestion
from comjax.fitting.boundary import limit_model
from comjax.fitting.estimate import Estimate, estimate
from comjax.fitting.options import Options
from comjax.model.scaling import coefficient_terms
from comjax.model.specification import Specification
from comjax.model.structure import LOCATION
from comjax.progress import with_progress
from comjax.regression.inference import hypotheses
from comjax.regression.inference.hypotheses import ChiSquaredTest
from comjax.regression.inference.prediction import normal_quantile
from comjax.regression.inference.profile import coefficient_interval
from comjax.regression.results.rows import RowResults

_STRAIGHT_PART = re.compile(r"\[(constant|linear)]$")


class CoefficientResults(RowResults):
    def __init__(
        self,
        specification: Specification,
        estimate: Estimate,
        cov_type: str = "nonrobust",
        robust_root: np.ndarray | None = None,
        lacks_error: np.ndarray | None = None,
        clusters: int | None = None,
    ) -> None:
        super().__init__(specification, estimate, robust_root)
        self.cov_type, self._lacks_error, self._clusters = cov_type, lacks_error, clusters
        self._has_error = self._estimated if lacks_error is None else self._estimated & ~lacks_error

    def _series(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values, self._specification.names, copy=True)

    @property
    def family(self) -> str:
        """The family of the coefficients. It differs from the model's only at a boundary where mu does not exist."""
        return self._structure.family.name

    @property
    def params(self) -> pd.Series:
        """The coefficients. A dispersion on its boundary has an infinite intercept."""
        return self._series(self._coefficients)

    @property
    def bse(self) -> pd.Series:
        """The standard errors; NaN for a coefficient that is fixed or on its boundary."""
        return self._series(np.where(self._has_error, np.hypot.reduce(self._root, axis=1, initial=0), np.nan))

    @property
    def tvalues(self) -> pd.Series:
        """The z statistics."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of the z statistics. For one of many outcomes whose dispersions were shrunk, they are
        those of `ManyResults.test`."""
        if self._estimate.df == np.inf or self.cov_type != "nonrobust":
            return self._series(hypotheses.pvalue_of(self.tvalues.to_numpy() ** 2, 1, self._estimate.df))
        return self._series(hypotheses.pvalue_of(self._likelihood_ratios, 1, self._estimate.df))

    @cached_property
    def _likelihood_ratios(self) -> np.ndarray:
        """Of each free coefficient against 0."""
        fixed, found = self._estimate.fixed, np.full(len(self._coefficients), np.nan)
        for place in np.flatnonzero(np.isnan(fixed) & (not self._has_failed) & self._design.with_weight().y.any()):
            held = np.where(np.arange(len(fixed)) == place, 0.0, fixed)
            smaller = estimate(self._structure, self._design, held, held * np.nan, Options())
            found[place] = 2 * (self.llf - smaller.llf) if smaller.diagnosis.has_supremum else np.nan
        return found

    def conf_int(self, alpha: float = 0.05, *, method: str = "wald", names: Any = None) -> pd.DataFrame:
        """Confidence intervals for the coefficients, in the columns 0 and 1.

        Args:
            alpha: The intervals have the level 1 - alpha.
            method: "wald" for the estimate plus and minus a multiple of its standard error. "profile" for the values
                at which the likelihood ratio rejects, which takes about ten refits a parameter and is the better
                near a boundary. It also has a row for each standard deviation and correlation of the random terms,
                named as in the summary. If the likelihood never falls far enough, an end is that of the parameter's
                range, such as infinity.
            names: The rows that are wanted; by default all.
        """
        quantile, known = normal_quantile(alpha, self._estimate.df), self._specification.names
        if method not in ("wald", "profile"):
            raise ValueError(f"method must be 'wald' or 'profile'; got {method!r}.")
        known = known + self._profiled_spreads * (method == "profile")
        names = known if names is None else [names] if isinstance(names, str) else list(names)
        for name in (name for name in names if name not in known):
            raise ValueError(f"Unknown parameter {name!r} in names; there are {known}.{suggestion(name, known)}")
        if method == "wald":
            ends = self._coefficients[:, None] + np.outer(self.bse, [-quantile, quantile])
            return pd.DataFrame(ends[list(map(known.index, names))], names, [0, 1])
        if self.cov_type != "nonrobust":
            raise ValueError(f"A profile interval trusts the likelihood, so it cannot use cov_type={self.cov_type!r}.")
        if self._has_failed:
            raise ValueError(f"There is no maximum to profile: the fit's status is {self.status!r}.")
        return pd.DataFrame([self._profile(x, quantile) for x in with_progress("Profiles", names)], names, [0, 1])

    @property
    def _profiled_spreads(self) -> list[str]:
        return []

    def _profile(self, name: str, quantile: float) -> list[float]:
        """Coefficients that are for a log rate, because mu has run to 0, are profiled in that model."""
        structure, design = self._specification.structure, self._specification.design
        place = self._specification.names.index(name)
        if self._estimate.at_limit and place < len(design.blocks[LOCATION].names):
            structure, design = limit_model(structure, design)
        return coefficient_interval(structure, design, self._estimate, name, place, quantile)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the coefficients."""
        covariance = np.where(np.outer(self._has_error, self._has_error), self._root @ self._root.T, np.nan)
        return pd.DataFrame(covariance, self._specification.names, self._specification.names)

    @property
    def converged(self) -> bool:
        """Whether a maximum was reached, inside the parameter space or on its boundary."""
        return self._estimate.diagnosis.converged

    @property
    def status(self) -> str:
        """It is "converged", "boundary", "separation", "dispersion runs to infinity", "dispersion runs to 0" or "not
        converged"."""
        return self._estimate.diagnosis.status.words

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return self._estimate.llf

    @property
    def _has_failed(self) -> bool:
        return not self._estimate.diagnosis.has_supremum

    def wald_test(self, hypothesis: Any) -> ChiSquaredTest:
        """Test names of coefficients against 0, equations such as "x1 = x2, x3 = 1", a matrix R or a pair (R, q)."""
        names = self._specification.names
        test = hypotheses.wald_test(hypothesis, names, self._coefficients, self._root, self._has_error)
        return hypotheses.chi_squared(test.statistic, test.df, self._estimate.df)

    def wald_test_terms(self, kind: str | None = None) -> pd.DataFrame:
        """Test that all the coefficients of a term are 0, for each term of each formula.

        Args:
            kind: What to do with a term that sits under an interaction. "II" tests it as if the interaction were
                absent, as R's `car::Anova` does. "III" tests its own coefficients, which are its effect where the other
                variables are at their baseline or 0. The default is "III", with a warning if there is such a term.

        Returns:
            The columns statistic, df and pvalue. A coefficient with no standard error is left out of its term. Each
                smooth has a row such as "s(x)" for the whole curve, by Wood's (2013) test, and "s(x)[linear]" is only
                its straight part.
        """
        if kind not in (None, "II", "III"):
            raise ValueError(f"kind must be 'II' or 'III'; got {kind!r}.")
        terms, over = coefficient_terms(self._structure, self._design), hypotheses.interactions_over(self._design)
        if kind is None:
            advice = "Pass kind='II' for that, or kind='III' for this test without the warning."
            hypotheses.warn_of_main_effects([x for x, own in zip(terms, over, strict=True) if own.any()], advice)
        table = self._test_terms(terms, over if kind == "II" else None)
        if not (curves := self._curve_tests()):
            return table
        order = [x for term in table.index for x in (_STRAIGHT_PART.sub("", term), term)] + list(curves)
        rows = dict(zip(table.index, table.to_numpy().tolist(), strict=True)) | curves
        order = [name for name in dict.fromkeys(order) if name in rows]
        return pd.DataFrame(np.array([rows[name] for name in order]), order, table.columns)

    def _test_terms(self, terms: list[str], over: list[np.ndarray] | None) -> pd.DataFrame:
        root = np.where((self._estimated & ~self._has_error)[:, None], np.nan, self._root)
        table = hypotheses.wald_test_terms(terms, self._coefficients, root, self._estimated, over)
        return table.assign(
            pvalue=hypotheses.pvalue_of(table.statistic.to_numpy(), table.df.to_numpy(), self._estimate.df)
        )

    @property
    def _curves(self) -> dict[str, int]:
        """The name of each smooth's curve, and the number of its straight parts."""
        model = self._specification
        smooths = ((part, x) for part, own in getattr(model.source, "smooths", {}).items() for x in own)
        return {
            model.structure.prefix(part) + name: count for part, x in smooths for name, count in x.unpenalised.items()
        }

    def _lines_of(self, curve: str) -> np.ndarray:
        """The estimated coefficients of its straight parts."""
        names = self._specification.names
        return np.flatnonzero(np.isin(names, [f"{curve}[constant]", f"{curve}[linear]"]) & self._estimated)

    def _curve_test(self, curve: str) -> tuple[float, float, float]:
        """Of a curve that cannot bend."""
        own = np.isin(range(len(self._coefficients)), self._lines_of(curve))
        return tuple(self._test_terms(np.where(own, "own", "other").tolist(), None).reindex(["own"]).to_numpy()[0])

    def _curve_tests(self) -> dict[str, tuple[float, float, float]]:
        return {curve: self._curve_test(curve) for curve in self._curves}

    def _bends(self, curve: str) -> float:
        """Its effective degrees of freedom, beyond its straight parts."""
        return 0.0

    @property
    def edf(self) -> pd.Series:
        """The effective degrees of freedom of each smooth. A straight line has 1, and a flat cyclic smooth 0."""
        return pd.Series(
            np.array([count + self._bends(x) for x, count in self._curves.items()], float), list(self._curves)
        )
