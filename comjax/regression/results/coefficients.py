"""What a maximum-likelihood fit says of its coefficients: errors, intervals and Wald tests."""

import re
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from comjax.checks import suggestion
from comjax.design.aliasing import constant_of
from comjax.fitting.adjusted.log_rate import LogRate, ends_by_inversion
from comjax.fitting.boundary import limit_model
from comjax.fitting.estimate import estimate
from comjax.fitting.options import Options
from comjax.model.scaling import coefficient_terms, in_part
from comjax.model.structure import DISPERSION, LOCATION
from comjax.notices import quietly
from comjax.progress import with_progress
from comjax.regression.inference import hypotheses
from comjax.regression.inference.hypotheses import ChiSquaredTest
from comjax.regression.inference.prediction import normal_quantile
from comjax.regression.inference.profile import coefficient_interval
from comjax.regression.results.rows import RowResults

_Test = tuple[float, ...]  # a row of `wald_test_terms`
_STRAIGHT_PART = re.compile(r"\[(constant|linear)]$")


class CoefficientResults(RowResults):
    @property
    def cov_type(self) -> str:
        """It is "nonrobust", "HC0" or "cluster"."""
        return "nonrobust" if self._sandwich is None else self._sandwich.cov_type

    @property
    def _root(self) -> np.ndarray:
        return self._for_errors.root if self._sandwich is None else self._sandwich.root[: len(self._coefficients)]

    @property
    def _has_error(self) -> np.ndarray:
        lacking = self._sandwich and self._sandwich.lacks_error
        return self._estimated if lacking is None else self._estimated & ~lacking

    @cached_property
    def _log_rate(self) -> LogRate:
        found = LogRate.of(self._structure, self._design, self.inference == "adjusted")
        return found._replace(level=found.level * self._has_error)

    @cached_property
    def _root_at_zero(self) -> np.ndarray:
        """The rows of the root for the test of each coefficient against 0."""
        if not self._log_rate.level.any():
            return self._root
        return self._at_zero(np.eye(len(self._root))) @ np.nan_to_num(self._root)

    def _at_zero(self, matrix: np.ndarray) -> np.ndarray:
        return self._log_rate.at_null(matrix, matrix @ np.where(self._estimated, self._centres, 0.0), 0.0)

    def _errors(self, root: np.ndarray) -> np.ndarray:
        return np.where(self._has_error, np.hypot.reduce(root, axis=1, initial=0), np.nan)

    @cached_property
    def _df(self) -> np.ndarray:
        found = np.where(self._has_error, self._freedom.df(self._root_at_zero), np.nan)
        return found if self._runaways is None else np.where(self._has_run_away, self._runaways.df, found)

    @cached_property
    def _has_run_away(self) -> np.ndarray:
        units = np.eye(len(self._coefficients))
        return self._estimated & (self._runaways is not None and self._runaways.reach(units))

    @cached_property
    def _statistics(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            found = self._centres / self._errors(self._root_at_zero)
        for place in with_progress("Tests", np.flatnonzero(self._has_run_away)):
            assert self._runaways is not None
            ratio = self._runaways.test(np.eye(len(found))[[place]]).statistic
            found[place] = np.sign(self._coefficients[place]) * np.sqrt(ratio)
        return found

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
        return self._series(self._errors(self._root))

    @property
    def tvalues(self) -> pd.Series:
        """Wald's statistics. Under adjusted inference those of a dispersion and of a log rate are of the adjusted
        estimates, and the second leave out the part of the error that vanishes with the coefficient. One that has
        run away has the signed root of its likelihood ratio."""
        return self._series(self._statistics)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of `tvalues`. For one of many outcomes whose dispersions were shrunk, they are
        those of `ManyResults.test`."""
        if self._estimate.df == np.inf or self.cov_type != "nonrobust":
            return self._series(hypotheses.pvalue_of(self.tvalues.to_numpy() ** 2, 1, self._df))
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
                range, such as infinity. A coefficient that has run away always gets its profile interval.
            names: The rows that are wanted; by default all.
        """
        normal_quantile(alpha)
        known = self._specification.names
        if method not in ("wald", "profile"):
            raise ValueError(f"method must be 'wald' or 'profile'; got {method!r}.")
        known = known + self._profiled_spreads * (method == "profile")
        names = known if names is None else [names] if isinstance(names, str) else list(names)
        for name in (name for name in names if name not in known):
            raise ValueError(f"Unknown parameter {name!r} in names; there are {known}.{suggestion(name, known)}")
        if method == "wald":
            errors = self._errors(self._root), self._errors(self._root_at_zero)
            ends = ends_by_inversion(self._centres, *errors, normal_quantile(alpha, self._df))
            for name in with_progress("Profiles", [x for x in names if self._has_run_away[known.index(x)]]):
                with quietly():  # the fit has warned, and an end that cannot be found is NaN
                    ends[known.index(name)] = self._profile(name, alpha)
            return pd.DataFrame(ends[list(map(known.index, names))], names, [0, 1])
        if self.cov_type != "nonrobust":
            raise ValueError(f"A profile interval trusts the likelihood, so it cannot use cov_type={self.cov_type!r}.")
        if self._has_failed:
            raise ValueError(f"There is no maximum to profile: the fit's status is {self.status!r}.")
        return pd.DataFrame([self._profile(x, alpha) for x in with_progress("Profiles", names)], names, [0, 1])

    @property
    def _profiled_spreads(self) -> list[str]:
        return []

    def _profile(self, name: str, alpha: float) -> list[float]:
        """Coefficients that are for a log rate, because mu has run to 0, are profiled in that model."""
        structure, design = self._specification.structure, self._specification.design
        place = self._specification.names.index(name)
        if self._estimate.at_limit and place < len(design.blocks[LOCATION].names):
            structure, design = limit_model(structure, design)
        adjusted, quantile = self._adjusted, normal_quantile(alpha)
        if self._runaways is not None and self._has_run_away[place]:
            return coefficient_interval(
                structure, design, self._estimate, name, place, self._runaways.limit(alpha) ** 0.5
            )
        if self._estimated[place] and not in_part(design, DISPERSION)[place]:
            quantile = adjusted.limit_of_ratio(
                self._at_zero(np.eye(len(self._coefficients))[[place]]), partial(normal_quantile, alpha)
            )
        return coefficient_interval(structure, design, adjusted.top, name, place, quantile)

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
        estimates = hypotheses.Estimates(
            self._centres, self._root, self._has_error, self._freedom, self._log_rate, self._runaways
        )
        return hypotheses.wald_test(hypothesis, self._specification.names, estimates)

    def wald_test_terms(self, kind: str = "II") -> pd.DataFrame:
        """Test that all the coefficients of a term are 0, for each term of each formula.

        Args:
            kind: What to do with a term that sits under an interaction. "II" tests it as if the interaction were
                absent, as R's `car::Anova` does. "III" tests its own coefficients, which are its effect where the other
                variables are at their baseline or 0.

        Returns:
            The columns statistic, df and pvalue, and under adjusted inference df_denom. The statistic over df is then
                referred to the F law with those two degrees of freedom. A coefficient with no standard error is left
                out of its term. Each smooth has a row such as "s(x)" for the whole curve, by Wood's (2013) test, and
                "s(x)[linear]" is only its straight part.
        """
        if kind not in ("II", "III"):
            raise ValueError(f"kind must be 'II' or 'III'; got {kind!r}.")
        terms, over = coefficient_terms(self._structure, self._design), hypotheses.interactions_over(self._design)
        tests, curves = self._test_terms(terms, over if kind == "II" else None), self._curve_tests()
        order = [x for term in tests for x in (_STRAIGHT_PART.sub("", term), term)] + list(curves)
        order, tests = [name for name in dict.fromkeys(order) if name in tests or name in curves], tests | curves
        for name in set(np.array(terms)[self._tests_nothing]) - set(np.array(terms)[~self._tests_nothing]):
            tests[name] = (*tests[name][:2], np.nan, tests[name][3])
        table = pd.DataFrame([tests[name] for name in order], order, ["statistic", "df", "pvalue", "df_denom"])
        return table if self.inference == "adjusted" else table.drop(columns="df_denom")

    @property
    def _tests_nothing(self) -> np.ndarray:
        """The coefficients that set the level of a shape whose value 1 is no law of note."""
        found = in_part(self._design, DISPERSION) & (self._structure.family.baseline_shape != 1)
        if found.any():
            found[found] = constant_of(self._design.blocks[DISPERSION].matrix) != 0
        return found

    def _test_terms(self, terms: list[str], over: list[np.ndarray] | None) -> dict[str, _Test]:
        root = np.where((self._estimated & ~self._has_error)[:, None], np.nan, self._root)
        estimates = hypotheses.Estimates(
            self._centres, root, self._estimated, self._freedom, self._log_rate, self._runaways
        )
        return {name: (*x, x.df_denom) for name, x in hypotheses.wald_test_terms(terms, estimates, over).items()}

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

    def _curve_test(self, curve: str) -> _Test:
        """Of a curve that cannot bend."""
        own = np.isin(range(len(self._coefficients)), self._lines_of(curve))
        return self._test_terms(np.where(own, "own", "other").tolist(), None).get("own", (np.nan,) * 4)

    def _curve_tests(self) -> dict[str, _Test]:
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
