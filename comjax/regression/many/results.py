"""The fits of many outcomes, as tables by outcome."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc, ndtr, stdtr

from comjax.estimation.counts import suggestion
from comjax.estimation.likelihood.structure import DISPERSION
from comjax.estimation.status import Status
from comjax.regression.inference.hypotheses import interactions_over, q_values, wald_statistic, warn_of_main_effects
from comjax.regression.likelihood.scaling import coefficient_terms, part_slices
from comjax.regression.many.shrinkage import Shrunk, held_shape
from comjax.regression.many.study import Study
from comjax.regression.maximum.batch import Estimates, converged
from comjax.regression.maximum.estimate import estimate
from comjax.regression.maximum.options import Options
from comjax.regression.random_effects.spreads import Spreads
from comjax.regression.results.estimates import GLMResults
from comjax.regression.results.mixed import MixedResults


class ManyResults:
    """What `ManyGLM.fit` returns. Each table has one row an outcome, and `results[name]` is one outcome's full result.

    An outcome's numbers are those that `glm` gives it, so read them together with its `status`.

    Examples:
        >>> import comjax
        >>> counts = {"a": [3, 5, 4, 6, 9, 12, 8, 11], "b": [7, 4, 6, 8, 5, 7, 9, 4]}
        >>> results = comjax.glm_many("~ dose", counts, {"dose": [0] * 4 + [1] * 4}).fit(progress=False)
        >>> (results.test("dose").qvalue < 0.05).to_dict()
        {'a': True, 'b': False}
        >>> results["a"].predict({"dose": [1]}).round(2).tolist()
        [10.0]
    """

    def __init__(self, study: Study, found: Estimates, mean_counts: np.ndarray, shrunk: Shrunk | None) -> None:
        self._study, self._found, self._mean_counts, self._shrunk = study, found, mean_counts, shrunk

    def __getstate__(self) -> dict[str, Any]:
        own = {"estimates": self._found._asdict(), "shrunk": self._shrunk and self._shrunk._asdict()}
        return self._study.store() | own | {"mean_counts": self._mean_counts}

    def __setstate__(self, state: dict[str, Any]) -> None:
        own = Estimates(**state["estimates"]), state["mean_counts"], state["shrunk"] and Shrunk(**state["shrunk"])
        ManyResults.__init__(self, Study.load(state), *own)

    def _series(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, self._study.counts.names, name=name, copy=True)

    def _table(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, self._study.counts.names, self._study.specification.names, copy=True)

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients. On the boundary of a family by mu, those of the location are for the log rate."""
        values = self._found.coefficients.copy()
        if self._shrunk is not None:
            values[:, part_slices(self._study.design)[DISPERSION].start] += self._shrunk.value
        return self._table(values)

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors; NaN for a dispersion that is shrunk or on its boundary."""
        return self._table(np.sqrt(np.diagonal(self._found.covariance, 0, 1, 2)))

    @property
    def pvalues(self) -> pd.DataFrame:
        """The two-sided p-values of the z statistics. After shrinkage they are from Student's law."""
        size = (self.params / self.bse).abs().to_numpy()
        return self._table(2 * (ndtr(-size) if self._shrunk is None else stdtr(self._shrunk.df[:, None], -size)))

    @property
    def llf(self) -> pd.Series:
        """The log-likelihoods."""
        return self._series(self._found.llf, "llf")

    @property
    def aic(self) -> pd.Series:
        """-2 llf + 2 k, where k counts the parameters."""
        model = self._study.specification
        size = len(model.names) + len(Spreads(model.structure, model.design).names)
        return self._series(2 * size - 2 * self._found.llf, "aic")

    @property
    def status(self) -> pd.Series:
        """How each fit ended, as in `GLMResults.status`."""
        return self._series(self._found.status, "status")

    @property
    def converged(self) -> pd.Series:
        """Whether each fit reached a maximum, inside the parameter space or on its boundary."""
        return self._series(converged(self._found.status), "converged")

    @property
    def dispersions(self) -> pd.DataFrame:
        """Each outcome's mean count and its own `estimate` of nu, phi or theta, and any `trend` and `shrunk` value."""
        block, shrunk = self._study.design.blocks.get(DISPERSION), self._shrunk
        if block is None or not block.is_constant() or len(block.names) != 1:
            raise ValueError("The model does not have one dispersion for each outcome, as dispersion='~ 1' gives.")
        own = self._found.coefficients[:, part_slices(self._study.design)[DISPERSION].start]
        logs = {"estimate": np.where(self.converged, own * block.matrix.item() + block.offset, np.nan)}
        logs = logs if shrunk is None else {"estimate": shrunk.raw, "trend": shrunk.trend, "shrunk": shrunk.value}
        columns = {"mean_count": self._mean_counts} | {name: np.exp(x) for name, x in logs.items()}
        return pd.DataFrame(columns, self._study.counts.names)

    def _columns(self, term: str) -> np.ndarray:
        model = self._study.specification
        terms = coefficient_terms(model.structure, model.design)
        if not isinstance(term, str) or term not in [*terms, *model.names]:
            choices = list(dict.fromkeys(terms))
            raise ValueError(f"Unknown term {term!r}; the model has {choices}.{suggestion(term, choices)}")
        return np.flatnonzero(np.array(terms if term in terms else model.names, object) == term)

    def _wald(self, columns: np.ndarray) -> np.ndarray:
        covariance, found = self._found.covariance[:, columns[:, None], columns], np.full(len(self), np.nan)
        good = converged(self._found.status) & np.isfinite(covariance).all((1, 2))
        errors = np.sqrt(np.diagonal(covariance[good], 0, 1, 2))
        values, vectors = np.linalg.eigh(covariance[good] / errors[:, None] / errors[..., None])
        root = errors[..., None] * vectors * np.sqrt(values.clip(0))[:, None]
        found[good] = wald_statistic(self._found.coefficients[good][:, columns], root)
        return found

    def _likelihood_ratio(self, columns: np.ndarray, shrunk: Shrunk) -> np.ndarray:
        """Under separation a likelihood is its supremum, and can be compared."""
        if not np.isnan((fixed := held_shape(self._study))[columns]).all():
            raise ValueError("The dispersion was shrunk, so it cannot be tested.")
        fixed[columns] = 0.0
        smaller = self._study.estimates(fixed, shrunk.value, self._study.slices(), "Testing", progress=False)
        good = np.all([converged(x.status) | (x.status == Status.SEPARATION.words) for x in (smaller, self._found)], 0)
        return np.where(good & (self._mean_counts > 0), 2 * np.maximum(self._found.llf - smaller.llf, 0), np.nan)

    def test(self, term: str) -> pd.DataFrame:
        """Test for each outcome that all the coefficients of a term are 0.

        Without shrinkage it is Wald's chi-squared test, which an outcome with no maximum does not get. After shrinkage
        it is the likelihood ratio at the shrunk dispersion, referred to an F law whose second degrees of freedom say
        how well that dispersion is known. That also tests an outcome whose counts are all 0 in one group.

        Args:
            term: A term of a formula, such as "group" or "zero_x", or the name of one coefficient.

        Returns:
            The columns statistic, df, pvalue and qvalue, the last by Benjamini and Hochberg among the outcomes tested.
        """
        columns = self._columns(term)
        if interactions_over(self._study.design)[columns[0]].any():
            warn_of_main_effects([term], "Test the interaction, or fit the model without it.")
        if self._shrunk is None:
            pvalues = chdtrc(len(columns), statistic := self._wald(columns))
        else:
            statistic = self._likelihood_ratio(columns, self._shrunk)
            pvalues = fdtrc(len(columns), self._shrunk.df, statistic / len(columns))
        table = {"statistic": statistic, "df": len(columns), "pvalue": pvalues, "qvalue": q_values(pvalues)}
        return pd.DataFrame(table, self._study.counts.names)

    def __len__(self) -> int:
        return len(self._study.counts.names)

    def __iter__(self) -> Any:
        return iter(self._study.counts.names)

    def __getitem__(self, name: Any) -> GLMResults:
        """The outcome is fitted again by itself, with any shrunk dispersion held fixed."""
        model = self._study.alone(place := self._study.counts.place(name))
        fixed = np.full(len(model.names), np.nan)
        if self._shrunk is not None:
            fixed[part_slices(model.design)[DISPERSION]] = self._shrunk.value[place]
        found = estimate(model.structure, model.design, fixed, fixed * np.nan, Options())
        return (MixedResults if found.effects else GLMResults)(model, found)

    def __repr__(self) -> str:
        endings = ", ".join(f"{count:,} {status}" for status, count in self.status.value_counts().items())
        return f"<ManyResults: {self._study.specification.structure.family.name}, {len(self):,} outcomes ({endings})>"
