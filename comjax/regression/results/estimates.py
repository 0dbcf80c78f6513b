"""A maximum-likelihood fit, under the names that statsmodels uses."""

from typing import Any

import numpy as np
import pandas as pd

from comjax.checks import MOST_REPEATS, check_count, check_table
from comjax.design.ranges import bands_of
from comjax.fitting.batch import Outcomes
from comjax.model.row_laws import draw, generator, linear_predictors
from comjax.model.scaling import part_slices
from comjax.model.structure import DISPERSION
from comjax.notices import warn_caller
from comjax.regression.inference.bootstrap import Bootstrap, bootstrap
from comjax.regression.inference.covariance import clustered_root, read_cov_type, read_groups, robust_root
from comjax.regression.inference.prediction import normal_quantile
from comjax.regression.inference.summary import Summary, describe, ratios_note
from comjax.regression.results import storage
from comjax.regression.results.comparing import ComparedResults

_COVARIANCES = {"nonrobust": "observed information", "HC0": "sandwich (HC0)", "cluster": "clustered sandwich"}


class GLMResults(ComparedResults):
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
