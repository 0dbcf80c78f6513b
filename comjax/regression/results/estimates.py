"""A maximum-likelihood fit, under the names that statsmodels uses."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from comjax.checks import MOST_REPEATS, check_count, check_table
from comjax.design.blocks import Grouping
from comjax.design.ranges import bands_of
from comjax.fitting.adjusted.refit import NO_ADJUSTED_MAXIMUM, centres_of
from comjax.fitting.batch import Outcomes
from comjax.fitting.boundary import intercepts
from comjax.model.row_laws import draw, generator, linear_predictors, to_coefficients
from comjax.model.scaling import in_part, part_slices
from comjax.model.structure import DISPERSION
from comjax.random_effects.smooths import Smooths
from comjax.regression.inference.bootstrap import Bootstrap, bootstrap, bootstrap_mixed
from comjax.regression.inference.covariance import read_cov_type, read_groups, refuse_robust, sandwich
from comjax.regression.inference.prediction import normal_quantile
from comjax.regression.inference.summary import Summary, describe, ratios_note
from comjax.regression.results import storage
from comjax.regression.results.comparing import ComparedResults

_SANDWICHES = {
    "HC0": ("sandwich (HC0)", "sandwich (HC2)"),
    "cluster": ("clustered sandwich, {} clusters", "clustered sandwich (CR2), {} clusters"),
}


class GLMResults(ComparedResults):
    """What `GLM.fit` returns. Coefficients are in the order location, dispersion, gate, each on its link scale.

    Whatever is given by row has one row for each row of the input, with its index, and NaN where a value was missing.

    Attributes:
        inference: "adjusted" or "asymptotic", as in `GLM.fit`.

    Examples:
        >>> import comjax
        >>> freight = {"broken": [16, 9, 17, 12, 22, 13, 8, 15, 19, 11], "transfers": [1, 0, 2, 0, 3, 1, 0, 1, 2, 0]}
        >>> result = comjax.glm("broken ~ transfers", freight, family="poisson").fit()
        >>> result.conf_int().round(2).loc["transfers"].tolist()
        [0.11, 0.42]
        >>> result.predict({"transfers": [4]}).round(1).tolist()
        [30.2]
    """

    def __getstate__(self) -> dict[str, Any]:
        own = {"estimate": storage.store_estimate(self._estimate), "inference": self.inference}
        return storage.store_specification(self._specification) | own | storage.store_sandwich(self._sandwich)

    def __setstate__(self, state: dict[str, Any]) -> None:
        fit = storage.load_specification(state), storage.load_estimate(state["estimate"])
        type(self).__init__(self, *fit, storage.load_inference(state), storage.load_sandwich(state))

    def get_robustcov_results(self, cov_type: str | None = "HC0", *, groups: Any = None) -> "GLMResults":
        """The same fit with another covariance, as in `GLM.fit`."""
        model, design = self._specification, self._specification.design
        refuse_robust(cov_type := read_cov_type(cov_type, groups), design)
        if cov_type == "nonrobust":
            return self if self._sandwich is None else type(self)(model, self._estimate, self.inference)
        clusters = None if groups is None else read_groups(groups, design, model.source.table)
        bread, design = self._bread, self._at_limit(design).with_weight()
        gradients: Callable[[np.ndarray], np.ndarray]
        if bread.effects is None:
            root, gradients = bread.root, partial(to_coefficients, design)
        else:
            root, gradients = Smooths(
                self._structure, design, bread.coefficients, bread.root, bread.effects
            ).sandwich_parts()
        linear = linear_predictors(self._fit_at(bread, None).given_modes(design), bread.coefficients)
        is_corrected = self.inference == "adjusted"
        robust = sandwich(self._structure, design, linear, root, gradients, clusters, model.names, is_corrected)
        found = type(self)(model, self._estimate, self.inference, robust)
        found._adjusted = self._adjusted
        return found

    def bootstrap(self, replicates: int = 1000, *, seed: Any = None, progress: bool = True) -> Bootstrap:
        """Simulate from the fit and refit, `replicates` times."""
        check_count(replicates, "replicates", most=MOST_REPEATS)
        check_table(len(self._coefficients), replicates, "replicates")
        if not self.converged:
            raise ValueError(f"There is no maximum to simulate from: the fit's status is {self.status!r}.")
        design, random = self._at_limit(self._specification.design.unweighted("a bootstrap")), generator(seed)
        bands, adjusted = bands_of(design, "A bootstrap"), self._adjusted
        source, new = self._fit_at(adjusted.estimate, None), design.grouped(Grouping(False, "average"))

        def outcomes(count: int) -> Outcomes:
            linear = source.drawn(new, random, count, True)
            return Outcomes(*bands.record(draw(self._structure, linear, random, (count, len(design.y))) * 1.0))

        found = (bootstrap_mixed if design.random else bootstrap)(
            self._structure, design, self._estimate, outcomes, replicates, progress
        )
        if adjusted.estimate is self._estimate and self._estimate.df == np.inf:
            return found
        centres = centres_of(self._structure, design, self._coefficients, adjusted.estimate.coefficients)
        df = adjusted.freedom.df(adjusted.estimate.root)
        excess = np.array([adjusted.freedom.excess_in(row[None]) for row in np.nan_to_num(adjusted.estimate.root)])
        return replace(found, _allowance=(self._coefficients, centres, df, excess))

    def _shape_note(self, alpha: float) -> str:
        block, place = self._design.with_weight().blocks[DISPERSION], part_slices(self._design)[DISPERSION]
        with np.errstate(all="ignore"):
            shape, centre = (
                np.exp(block.matrix @ x[place] + block.offset) for x in (self._coefficients, self._centres)
            )
            gradient = block.matrix[:1] @ (self._root * self._estimated[:, None])[place]
            spread = np.linalg.norm(gradient)
            factor = np.exp(normal_quantile(alpha, self._freedom.df(gradient)[0]) * spread)
            interval = (
                f" (standard error {centre[0] * spread:.4g}, {100 * (1 - alpha):g}% interval "
                f"{centre[0] / factor:.4g} to {centre[0] * factor:.4g})"
            )
        is_adjusted = not np.array_equal(shape, centre, equal_nan=True)
        if shape.min() == shape.max():
            value = f"= {shape[0]:.5g}" + f", adjusted {centre[0]:.5g}" * is_adjusted + interval * bool(spread > 0)
        else:
            value = f"runs from {shape.min():.5g} to {shape.max():.5g}"
            value += f", and adjusted from {centre.min():.5g} to {centre.max():.5g}" * is_adjusted
        return f"{self._structure.family.shape} {value}. {self._structure.family.reading}".rstrip()

    def _covariance_in_words(self) -> str:
        if self._sandwich is None:
            return (
                "sandwich, since the family is too narrow" if self._adjusted.is_too_narrow else "observed information"
            )
        kinds = _SANDWICHES[self._sandwich.cov_type]
        return kinds[self._sandwich.freedom is not None].format(self._sandwich.clusters)

    @property
    def _is_adjusted(self) -> bool:
        """A Poisson or a binomial fit with no random terms and no sandwich has nothing to adjust."""
        return self.inference == "adjusted" and (self._sandwich is not None or self._for_errors is not self._estimate)

    def _inference_in_words(self) -> str:
        if self._is_adjusted:
            return "adjusted for small samples, with Student's law"
        return "asymptotic" if self.inference == "asymptotic" else "adjusted, which here is the same as asymptotic"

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
            "Covariance": self._covariance_in_words(),
            "Inference": self._inference_in_words(),
            "Status": f"{self.status}, after {self._estimate.steps} steps",
        }
        columns = ["coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        is_shape = in_part(self._design, DISPERSION)  # a constant one has its test below the table
        is_untested = self._tests_nothing | (is_shape & (is_shape.sum() == 1) & intercepts(self._design))
        tests = (np.where(is_untested, np.nan, x) for x in (self.tvalues, self.pvalues))
        values = np.column_stack([self.params, self.bse, *tests, self.conf_int(alpha).to_numpy()])
        table = pd.DataFrame(values, self._specification.names, columns)
        notes = [self._shape_note(alpha)] if DISPERSION in self._design.blocks else []
        if self._is_adjusted:
            table["df"] = self._df
        if (is_moved := (self._centres != self._coefficients) & np.isfinite(self._centres)).any():
            table["adjusted"] = np.where(is_moved, self._centres, np.nan)
        notes += [NO_ADJUSTED_MAXIMUM] * self._adjusted.has_failed
        if exponentiate:
            with np.errstate(over="ignore"):
                ratios = [columns[0], *columns[4:], *["adjusted"] * ("adjusted" in table)]
                table[ratios], table["std err"] = np.exp(table[ratios]), np.exp(self._centres) * self.bse
            table = table.rename(columns={"coef": "exp(coef)"})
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
            smooths = pd.DataFrame(values[:, :4], edf.index, ["edf", "chi-squared", "df", "p"])
            notes.append(
                "The last table tests each smooth as a whole. A coefficient [linear] is only its straight part."
            )
        notes += filter(None, [self._estimate.diagnosis.message])
        return Summary("comjax regression", facts, table, notes, smooths=smooths)

    def __repr__(self) -> str:
        return f"<GLMResults: {self.family}, {self.nobs} observations, llf {self.llf:.4f}, {self.status}>"
