"""A maximum-likelihood fit, under the names that statsmodels uses."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from comjax.checks import MOST_REPEATS, check_count, check_table, suggestion
from comjax.design.blocks import INTERCEPT, Block
from comjax.design.ranges import bands_of
from comjax.fitting.batch import Outcomes
from comjax.fitting.boundary import limit_model
from comjax.fitting.estimate import Estimate, estimate
from comjax.fitting.options import Options
from comjax.fitting.status import Status
from comjax.model.families.catalogue import get_family
from comjax.model.row_laws import draw, generator, linear_predictors
from comjax.model.scaling import coefficient_terms, part_slices
from comjax.model.specification import Specification
from comjax.model.structure import DISPERSION, LOCATION
from comjax.notices import in_turn, warn_caller
from comjax.progress import with_progress
from comjax.regression.inference import hypotheses
from comjax.regression.inference.bootstrap import Bootstrap, bootstrap
from comjax.regression.inference.comparison import difference
from comjax.regression.inference.covariance import clustered_root, read_cov_type, read_groups, robust_root
from comjax.regression.inference.hypotheses import ChiSquaredTest
from comjax.regression.inference.prediction import normal_quantile
from comjax.regression.inference.profile import coefficient_interval
from comjax.regression.inference.summary import Summary, describe, ratios_note
from comjax.regression.results import storage
from comjax.regression.results.rows import RowResults

_COVARIANCES = {"nonrobust": "observed information", "HC0": "sandwich (HC0)", "cluster": "clustered sandwich"}
_ROUNDING_OF_LLF = 1e-5
_STRAIGHT_PART = re.compile(r"\[(constant|linear)]$")


class GLMResults(RowResults):
    """What `GLM.fit` returns. Coefficients are in the order location, dispersion, gate, each on its link scale.

    Whatever is given by row has one row for each row of the input, with its index, and NaN where a value was missing.

    Examples:
        >>> import comjax
        >>> freight = {"broken": [16, 9, 17, 12, 22, 13, 8, 15, 19, 11], "transfers": [1, 0, 2, 0, 3, 1, 0, 1, 2, 0]}
        >>> result = comjax.glm("broken ~ transfers", freight, family="poisson").fit()
        >>> result.conf_int().round(2).loc["transfers"].tolist()
        [0.11, 0.42]
        >>> result.predict({"transfers": [4]}).round(1).tolist()
        [30.2]
    """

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

    def __getstate__(self) -> dict[str, Any]:
        own = {
            "estimate": storage.store_estimate(self._estimate),
            "cov_type": self.cov_type,
            "robust_root": self._robust_root,
            "lacks_error": self._lacks_error,
            "clusters": self._clusters,
        }
        return storage.store_specification(self._specification) | own

    def __setstate__(self, state: dict[str, Any]) -> None:
        specification = storage.load_specification(state)
        covariance = state["cov_type"], state["robust_root"], state.get("lacks_error"), state.get("clusters")
        type(self).__init__(self, specification, storage.load_estimate(state["estimate"]), *covariance)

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

    def get_robustcov_results(self, cov_type: str | None = "HC0", *, groups: Any = None) -> "GLMResults":
        """The same fit with another covariance, as in `GLM.fit`."""
        cov_type = read_cov_type(cov_type, groups)
        if cov_type == "nonrobust":
            return GLMResults(self._specification, self._estimate)
        sandwich = self._sandwich(self._estimate.root, self._scores(self._design.with_weight()), groups)
        return GLMResults(self._specification, self._estimate, cov_type, *sandwich)

    def _sandwich(
        self, root: np.ndarray, scores: np.ndarray, groups: Any
    ) -> tuple[np.ndarray, np.ndarray | None, int | None]:
        """Its root, the coefficients to which it gives no error, and the number of clusters."""
        model, design = self._specification, self._design.with_weight()
        if groups is None:
            return robust_root(root, scores, design.weights, None), None, None
        clusters = read_groups(groups, self._design, model.source.table)
        return *clustered_root(root, scores, design, clusters, model.names), int(clusters.max()) + 1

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
        return int(np.isnan(self._estimate.fixed).sum())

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

    def _difference(self, other: "GLMResults") -> str | None:
        return difference(self._design, other._design, (self._structure.truncated, other._structure.truncated))

    @property
    def _approximation(self) -> str | None:
        """How the likelihood was approximated, if it was."""
        return None

    @property
    def _has_failed(self) -> bool:
        return not self._estimate.diagnosis.has_supremum

    def lr_test(self, other: "GLMResults") -> ChiSquaredTest:
        """The likelihood-ratio test between this fit and `other`, one of which must be nested in the other."""
        if not isinstance(other, GLMResults):
            raise TypeError(f"lr_test takes the results of another GLM.fit; got {type(other).__name__}.")
        if cause := self._difference(other):
            raise ValueError(f"The two fits cannot be compared, because {cause}.")
        if bool(self._design.trials) != bool(other._design.trials):
            raise ValueError("Only one of the two fits has trials, so neither is nested in the other. Use compare.")
        for fit in (fit for fit in (self, other) if fit._has_failed):
            raise ValueError(f"One fit has the status {fit.status!r}, so its likelihood is no maximum to test.")
        if advice := _mixed_approximations([self, other]):
            raise ValueError(advice)
        small, large = sorted((self, other), key=lambda fit: fit._size)
        if small._size == large._size:
            raise ValueError("The two fits have the same number of coefficients, so neither is nested in the other.")
        if large.llf < small.llf - _ROUNDING_OF_LLF:
            raise ValueError("The larger model fits worse, so the two are not nested or one fit did not converge.")
        return hypotheses.chi_squared(
            max(2 * (large.llf - small.llf), 0), large._size - small._size, large._estimate.df
        )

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
    def _baseline(self) -> Estimate:
        """The same model with a Poisson or a binomial law, by the same approximation as this fit."""
        structure, design, fixed = self._specification.structure, self._specification.design, self._estimate.fixed
        fixed = np.delete(fixed, part_slices(design)[DISPERSION])
        design = replace(design, blocks={part: block for part, block in design.blocks.items() if part != DISPERSION})
        options = replace(self._estimate.options, is_hidden=True)
        structure = replace(structure, family=get_family(structure.family.baseline))
        return estimate(structure, design, fixed, fixed * np.nan, options)

    def _why_baseline_cannot_be_compared(self) -> str | None:
        if self._has_failed:
            return f"the fit has the status {self.status!r}"
        if self._baseline.diagnosis.status.words == Status.NOT_CONVERGED.words:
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
        test = hypotheses.chi_squared(2 * (self.llf - self._baseline.llf), len(self._design.blocks[DISPERSION].names))
        if self._structure.family.baseline_shape < np.inf:
            return test
        is_inside = test.statistic > _ROUNDING_OF_LLF
        return test._replace(pvalue=test.pvalue / 2) if is_inside else hypotheses.chi_squared(0, 1)

    def bootstrap(self, replicates: int = 1000, *, seed: Any = None, progress: bool = True) -> Bootstrap:
        """Simulate from the fit and refit, `replicates` times."""
        check_count(replicates, "replicates", most=MOST_REPEATS)
        check_table(len(self._coefficients), replicates, "replicates")
        if not self.converged:
            raise ValueError(f"There is no maximum to simulate from: the fit's status is {self.status!r}.")
        if self._estimate.df < np.inf:
            warn_caller(
                "The bootstrap takes the shrunk dispersion as known, so its intervals are too short. Use conf_int."
            )
        return self._bootstrap(replicates, seed, progress)

    def _bootstrap(self, replicates: int, seed: Any, progress: bool) -> Bootstrap:
        design, random = self._design.unweighted("a bootstrap"), generator(seed)
        linear, bands = linear_predictors(design, self._coefficients), bands_of(design, "A bootstrap")

        def outcomes(count: int) -> Outcomes:
            return Outcomes(*bands.record(draw(self._structure, linear, random, (count, len(design.y))) * 1.0))

        return bootstrap(self._structure, design, self._estimate, outcomes, replicates, progress)

    def _shape_note(self, alpha: float) -> str:
        block, place = self._design.with_weight().blocks[DISPERSION], part_slices(self._design)[DISPERSION]
        with np.errstate(all="ignore"):
            shape = np.exp(block.matrix @ self._coefficients[place] + block.offset)
            spread = np.linalg.norm(block.matrix[0] @ self._root[place])
            factor = np.exp(normal_quantile(alpha) * spread)
            interval = (
                f" (standard error {shape[0] * spread:.4g}, {100 * (1 - alpha):g}% interval "
                f"{shape[0] / factor:.4g} to {shape[0] * factor:.4g})"
            )
        if shape.min() == shape.max():
            value = f"= {shape[0]:.5g}{interval if spread > 0 else ''}"
        else:
            value = f"runs from {shape.min():.5g} to {shape.max():.5g}"
        return f"{self._structure.family.shape} {value}. {self._structure.family.reading}".rstrip()

    def summary(self, alpha: float = 0.05, *, exponentiate: bool = False) -> Summary:
        """The model, the fit and the coefficients, as text and as HTML.

        Args:
            alpha: The intervals have the level 1 - alpha.
            exponentiate: Whether to show rate ratios, and for a share or a gate odds ratios, with their intervals.
        """
        normal_quantile(alpha)
        design: Any = self._at_limit(self._specification.design)
        facts = describe(self._structure, design, self._specification.source.formulas) | {
            "Log-likelihood": f"{self.llf:.4f}",
            "AIC, BIC": f"{self.aic:.4f}, {self.bic:.4f}",
            "Covariance": _COVARIANCES[self.cov_type] + f", {self._clusters} clusters" * bool(self._clusters),
            "Status": f"{self.status}, after {self._estimate.steps} steps",
        }
        columns = ["coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        table = pd.concat([self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)], axis=1)
        table.columns = columns
        notes = [self._shape_note(alpha)] if DISPERSION in self._design.blocks else []
        if exponentiate:
            with np.errstate(over="ignore"):
                table[[columns[0], *columns[4:]]] = np.exp(table[[columns[0], *columns[4:]]])
            table = table.assign(**{"std err": table.coef * self.bse}).rename(columns={"coef": "exp(coef)"})
            notes.insert(0, ratios_note(self._structure))
        if self.converged and not self._why_no_equidispersion_test():
            if reason := self._why_baseline_cannot_be_compared():
                notes.append(f"There is no test of equidispersion, because {reason}.")
            else:
                notes.append(f"Equidispersion, by likelihood ratio: {self.equidispersion_test()}.")
        if self._estimate.df < np.inf:
            notes.append(
                f"The dispersion was shrunk, and is known to {self._estimate.df:.1f} degrees of freedom. The intervals "
                "allow for that by Student's law, and the p-values, which are of likelihood ratios, by the F law."
            )
        elif fixed := list(self.params.index[~np.isnan(self._estimate.fixed)]):
            notes.append(f"Fixed: {', '.join(fixed)}.")
        smooths = None
        if len(edf := self.edf):
            facts["Smooths"] = ", ".join(f"{name} with {value:.2f} edf" for name, value in edf.items())
            values = np.column_stack([edf.to_numpy(), list(self._curve_tests().values())])
            smooths = pd.DataFrame(values, edf.index, ["edf", "chi-squared", "df", "p"])
            notes.append(
                "The last table tests each smooth as a whole. A coefficient [linear] is only its straight part."
            )
        notes += filter(None, [self._estimate.diagnosis.message])
        return Summary("comjax regression", facts, table, notes, smooths=smooths)

    def __repr__(self) -> str:
        return f"<GLMResults: {self.family}, {self.nobs} observations, llf {self.llf:.4f}, {self.status}>"


def _mixed_approximations(fits: list[GLMResults]) -> str | None:
    """An exact likelihood may stand beside any approximation."""
    if len(methods := {fit._approximation for fit in fits if fit._approximation}) < 2:
        return None
    return (
        f"The likelihoods are by {' and by '.join(sorted(methods))}, so their difference is partly that of the "
        "approximations. Fit all with the same quadrature."
    )


@in_turn()
def compare(results: Mapping[str, GLMResults]) -> pd.DataFrame:
    """A table of fits to the same rows, by name, with the lowest AIC first.

    Examples:
        >>> import comjax
        >>> freight = {"broken": [16, 9, 17, 12, 22, 13, 8, 15, 19, 11], "transfers": [1, 0, 2, 0, 3, 1, 0, 1, 2, 0]}
        >>> fits = {x: comjax.glm("broken ~ transfers", freight, family=x).fit() for x in ("poisson", "cmp_rate")}
        >>> comjax.compare(fits).delta_aic.round(1).to_dict()
        {'cmp_rate': 0.0, 'poisson': 7.1}
    """
    if not isinstance(results, Mapping) or not results or not all(isinstance(x, GLMResults) for x in results.values()):
        raise TypeError("compare takes a dict from names to the results of GLM.fit. For posteriors, use arviz.compare.")
    (first, reference), *_ = results.items()
    for name, result in results.items():
        if cause := result._difference(reference):
            raise ValueError(f"The likelihoods of {name!r} and {first!r} cannot be compared, because {cause}.")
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
