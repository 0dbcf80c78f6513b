"""The fits of many outcomes, as tables by outcome."""

from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from comjax.fitting.adjusted.batch import Errors
from comjax.fitting.batch import Estimates, converged
from comjax.fitting.estimate import estimate
from comjax.fitting.options import Options
from comjax.model.scaling import part_slices
from comjax.model.structure import DISPERSION
from comjax.notices import in_turn
from comjax.random_effects.spreads import Spreads
from comjax.regression.inference.hypotheses import pvalue_of, q_values
from comjax.regression.many.hypotheses import Hypothesis
from comjax.regression.many.shrinkage import Shrunk
from comjax.regression.many.study import Study
from comjax.regression.many.testing import Tester, warn_of_few_rows
from comjax.regression.results import storage
from comjax.regression.results.estimates import GLMResults
from comjax.regression.results.mixed import MixedResults


class ManyResults:
    """What `ManyGLM.fit` returns. Each table has one row an outcome, and `results[name]` is one outcome's full result.

    An outcome's numbers are those that `glm` gives it, so read them together with its `status`.

    Examples:
        >>> import numpy as np, comjax
        >>> counts = np.random.default_rng(0).negative_binomial(5, 0.1, (8, 200))
        >>> model = comjax.glm_many("~ dose", counts, {"dose": np.arange(8) % 2}, family="negative_binomial")
        >>> results = model.fit(shrink=True, progress=False)
        >>> list(results.test("dose").columns)
        ['statistic', 'df', 'pvalue', 'qvalue', 'estimate', 'std_error']
        >>> results[0].predict({"dose": [1]}).round(2).item() == counts[1::2, 0].mean().item()
        True
    """

    def __init__(
        self, study: Study, found: Estimates, mean_counts: np.ndarray, shrunk: Shrunk | None, inference: str
    ) -> None:
        self._inference = inference if shrunk is None else "asymptotic"  # shrinkage has its own allowance
        self._study, self._found, self._mean_counts, self._shrunk = study, found, mean_counts, shrunk

    def __getstate__(self) -> dict[str, Any]:
        own = {"estimates": self._found._asdict(), "shrunk": self._shrunk and self._shrunk._asdict()}
        return self._study.store() | own | {"mean_counts": self._mean_counts, "inference": self._inference}

    def __setstate__(self, state: dict[str, Any]) -> None:
        shrunk = state["shrunk"] and Shrunk(*(state["shrunk"][name] for name in Shrunk._fields))
        fits = Study.load(state), Estimates(**state["estimates"]), state["mean_counts"]
        ManyResults.__init__(self, *fits, shrunk, storage.load_inference(state))
        if shrunk and "raw" in state["shrunk"]:  # format 3 holds them
            self._own_shapes = state["shrunk"]["raw"]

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
        return self._table(np.sqrt(np.diagonal((self._errors or self._found).covariance, 0, 1, 2)))

    @cached_property
    def _errors(self) -> Errors | None:
        return self._study.errors(self._found) if self._inference == "adjusted" else None

    @property
    def _tester(self) -> Tester:
        return Tester(
            self._study, self._found, self._shrunk and self._shrunk.value, self._study.sizes[:, 2] > 0, self._errors
        )

    def _tests(self, hypothesis: Hypothesis) -> tuple[np.ndarray, ...]:
        """The statistics, their two degrees of freedom and the p-values."""
        statistic, df, known_to = self._tester.statistics(hypothesis).T
        known_to = known_to if self._shrunk is None else self._shrunk.df
        return statistic, df, known_to, pvalue_of(statistic, df, known_to)

    def _warn_of_few_rows(self) -> None:
        if self._shrunk is None and self._inference == "asymptotic":
            warn_of_few_rows(self._study)

    @cached_property
    def _pvalues(self) -> np.ndarray:
        errors = self.bse.to_numpy()
        found, units = np.full(errors.shape, np.nan), np.eye(errors.shape[1])
        for j in np.flatnonzero(np.isfinite(errors).any(0)):
            found[:, j] = self._tests(Hypothesis(units[[j]], np.zeros(1)))[-1]
        return found

    @property
    def pvalues(self) -> pd.DataFrame:
        """The p-value that `test` gives each coefficient. After shrinkage that takes one more fit for each."""
        self._warn_of_few_rows()
        return self._table(self._pvalues)

    @property
    def llf(self) -> pd.Series:
        """The log-likelihoods."""
        return self._series(self._found.llf, "llf")

    @property
    def aic(self) -> pd.Series:
        """-2 llf + 2 k, where k counts the parameters."""
        sizes = np.zeros(len(self))
        for part in self._study.parts:
            sizes[part.places] = len(part.columns) + len(Spreads(part.specification.structure, part.design).names)
        return self._series(2 * sizes - 2 * self._found.llf, "aic")

    @property
    def status(self) -> pd.Series:
        """How each fit ended, as in `GLMResults.status`."""
        return self._series(self._found.status, "status")

    @property
    def converged(self) -> pd.Series:
        """Whether each fit reached a maximum, inside the parameter space or on its boundary."""
        return self._series(converged(self._found.status), "converged")

    @cached_property
    def _own_shapes(self) -> np.ndarray:
        """Shrinkage has no need of each outcome's own maximum, so those are found only on request."""
        found = self._found if self._shrunk is None else self._study.estimates("Fitting", None)
        own = found.coefficients[:, part_slices(self._study.design)[DISPERSION].start]
        return np.where(converged(found.status), own, np.nan)

    @property
    def dispersions(self) -> pd.DataFrame:
        """Each outcome's mean count and its own `estimate` of nu, phi or theta, and any `trend` and `shrunk` value."""
        block, shrunk = self._study.design.blocks.get(DISPERSION), self._shrunk
        if block is None or not block.is_constant() or len(block.names) != 1:
            raise ValueError("The model does not have one dispersion for each outcome, as dispersion='~ 1' gives.")
        logs = {"estimate": self._own_shapes * block.matrix.item() + block.offset}
        logs |= {} if shrunk is None else {"trend": shrunk.trend + block.offset, "shrunk": shrunk.value + block.offset}
        columns = {"mean_count": self._mean_counts} | {name: np.exp(x) for name, x in logs.items()}
        return pd.DataFrame(columns, self._study.counts.names)

    def test(self, term: Any, *, min_mean: float = 0.0) -> pd.DataFrame:
        """Test one hypothesis for each outcome.

        After shrinkage it is the likelihood ratio at the shrunk dispersion, referred to an F law whose second degrees
        of freedom say how well that dispersion is known. Without shrinkage it is Wald's test, as in
        `GLMResults.wald_test`. An outcome whose counts are all 0 in one group always gets the
        likelihood ratio.

        Args:
            term: A term of a formula, such as "group" or "zero_x", or a list of terms, whose coefficients are then all
                0. If a term holds the constant, as g does in "~ 0 + g", the test is that its levels are equal. A term
                under an interaction is tested as if that were absent. It may
                also be anything that `GLMResults.wald_test` takes, such as "g[T.b] = g[T.c]".
            min_mean: An outcome whose mean count is below this has no q-value. One that is too rare to be found only
                raises the q-values of the others. Choose it before you look at the p-values.

        Returns:
            The columns statistic, df, pvalue and qvalue, the last by Benjamini and Hochberg. With one degree of freedom
                there are also estimate and std_error, of the coefficient or of the left side less the right. Where a
                group has only zeros, these two come from a fit with half a count added, and so are finite. Adjusted
                inference adds df_denom, the second degrees of freedom.
        """
        if not isinstance(min_mean, Real) or not min_mean >= 0:
            raise ValueError(f"min_mean must be a number, 0 or more; got {min_mean!r}.")
        hypothesis = Hypothesis.read(self._study, term)
        if self._shrunk is not None and hypothesis.matrix[:, part_slices(self._study.design)[DISPERSION]].any():
            raise ValueError("The dispersion was shrunk, so it cannot be tested. Use fit(shrink=False).")
        self._warn_of_few_rows()
        statistic, df, known_to, pvalues = self._tests(hypothesis)
        table = {"statistic": statistic, "df": df.astype(int), "pvalue": pvalues}
        table["qvalue"] = q_values(np.where(self._mean_counts >= min_mean, pvalues, np.nan))
        if hypothesis.df == 1:
            table["estimate"], table["std_error"] = self._tester.estimates(hypothesis).T
        if self._errors is not None:
            table["df_denom"] = known_to
        return pd.DataFrame(table, self._study.counts.names)

    def __len__(self) -> int:
        return len(self._study.counts.names)

    def __iter__(self) -> Any:
        return iter(self._study.counts.names)

    def __getitem__(self, name: Any) -> GLMResults:
        """The outcome is fitted again by itself, with any shrunk dispersion held. Its intervals and tests allow for
        what is unknown of that."""
        model = self._study.alone(place := self._study.counts.place(name))
        fixed = np.full(len(model.names), np.nan)
        if self._shrunk is not None:
            fixed[part_slices(model.design)[DISPERSION]] = self._shrunk.value[place]
        found = estimate(
            model.structure, model.design, fixed, fixed * np.nan, Options(refines=self._inference == "adjusted")
        )
        found = found if self._shrunk is None else replace(found, df=float(self._shrunk.df[place]))
        return (MixedResults if found.effects else GLMResults)(model, found, self._inference)

    @in_turn()
    def __repr__(self) -> str:
        endings = ", ".join(f"{count:,} {status}" for status, count in self.status.value_counts().items())
        return f"<ManyResults: {self._study.specification.structure.family.name}, {len(self):,} outcomes ({endings})>"
