"""Draws from the posterior of a regression."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from comjax.design.blocks import DISPERSION, INTERCEPT, Predictors, unused_name
from comjax.extras import import_extra
from comjax.regression import storage
from comjax.regression.bayes.mixing import complaints, convergence_table
from comjax.regression.inference.effects import Draws
from comjax.regression.inference.prediction import normal_quantile
from comjax.regression.inference.summary import Summary, describe
from comjax.regression.likelihood.row_laws import ask, draw, generator, linear_predictors
from comjax.regression.likelihood.specification import Specification
from comjax.regression.marginal import Marginal

_CELLS_A_BATCH = 2**17  # rows times draws that are evaluated at once


class Posterior(Marginal):
    """What `GLM.sample` returns.

    Attributes:
        priors: The prior of each coefficient, in words.
    """

    def __init__(
        self,
        specification: Specification,
        draws: np.ndarray,
        statistics: dict[str, np.ndarray],
        priors: dict[str, str],
        free: np.ndarray,
    ) -> None:
        self._specification, self._draws, self._statistics, self._free = specification, draws, statistics, free
        self.priors = priors

    def __getstate__(self) -> dict[str, Any]:
        own = {"draws": self._draws, "statistics": self._statistics, "priors": self.priors, "free": self._free}
        return storage.store_specification(self._specification) | own

    def __setstate__(self, state: dict[str, Any]) -> None:
        Posterior.__init__(
            self, storage.load_specification(state), state["draws"], state["statistics"], state["priors"], state["free"]
        )

    @property
    def draws(self) -> pd.DataFrame:
        """One column a coefficient, and one row a draw, indexed by chain and draw."""
        axes = [unused_name(axis, self._specification.names) for axis in ("chain", "draw")]
        index = pd.MultiIndex.from_product(map(range, self._draws.shape[:2]), names=axes)
        return pd.DataFrame(self._draws.reshape(len(index), -1), index, self._specification.names, copy=True)

    @property
    def divergences(self) -> int:
        """The number of divergent transitions after the warm-up."""
        return int(self._statistics["diverging"].sum())

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """The columns ess_bulk, ess_tail and r_hat, for the coefficients that are not fixed."""
        return convergence_table(
            self._draws[..., self._free], list(np.array(self._specification.names, object)[self._free])
        )

    def _complaints(self) -> list[str]:
        return complaints(self.diagnostics, self._statistics["diverging"])

    def summary(self, alpha: float = 0.05) -> Summary:
        """The model, its priors, and for each coefficient the mean, the sd, an interval, the ESS and R-hat."""
        normal_quantile(alpha)
        model, draws, (chains, length, _) = self._specification, self.draws.loc[:, self._free], self._draws.shape
        facts = describe(model.structure, model.design, model.source.formulas)
        facts |= {"Draws": f"{chains} chains of {length}", "Divergences": str(self.divergences)}
        ends = {f"{100 * q:g}%": draws.quantile(q) for q in (alpha / 2, 1 - alpha / 2)}
        table = pd.DataFrame({"mean": draws.mean(), "sd": draws.std(), **ends}).join(self.diagnostics)
        notes = [f"Prior of {name}: {text}" for name, text in self.priors.items()]
        shape = model.structure.family.shape
        intercept = f"{shape}_Intercept"
        block = model.design.blocks.get(DISPERSION)
        if block is not None and block.names == (INTERCEPT,) and intercept in draws and not block.offset.any():
            own = np.exp(draws[intercept])
            interval = f"{own.quantile(alpha / 2):.4g} to {own.quantile(1 - alpha / 2):.4g}"
            notes.insert(0, f"{shape} has mean {own.mean():.4g} and {100 * (1 - alpha):g}% interval {interval}.")
        return Summary("comjax posterior", facts, table, notes + self._complaints())

    def _by_draw(self, predictors: Predictors, function: Callable[[list[np.ndarray]], np.ndarray]) -> np.ndarray:
        """Apply `function` to the predictors of a batch of draws at a time. The result has one column a draw."""
        draws = self._draws.reshape(-1, self._draws.shape[-1])
        size = int(np.clip(_CELLS_A_BATCH // max(predictors.kept.sum(), 1), 1, len(draws)))
        batches = (draws[first : first + size].T for first in range(0, len(draws), size))
        return np.hstack([function(linear_predictors(predictors, batch)) for batch in batches])

    def _simulate(self, predictors: Predictors, seed: Any) -> np.ndarray:
        return self._by_draw(predictors, partial(draw, self._specification.structure, random=generator(seed)))

    def _uncertainty(self, effects: str) -> Draws:
        def totals(predictors: Predictors, weights: np.ndarray) -> np.ndarray:
            return self._by_draw(
                predictors, lambda linear: weights @ ask(self._specification.structure, "mean", linear)
            )

        return Draws(totals)

    def predict(
        self, data: Any = None, which: str = "mean", *, seed: Any = None, offset: Any = None, exposure: Any = None
    ) -> pd.DataFrame:
        """One row for each row of `data`, or of the model's own, and one column a draw.

        `which` is "mean" or "variance" for the draws of these, or "counts" for posterior predictive counts.
        """
        if which not in ("mean", "variance", "counts"):
            raise ValueError(f"which must be 'mean', 'variance' or 'counts'; got {which!r}.")
        predictors, structure = self._specification.predictors(data, offset, exposure), self._specification.structure
        if which != "counts":
            return predictors.aligned(self._by_draw(predictors, lambda linear: ask(structure, which, linear)))
        counts = self._simulate(predictors, seed)
        return pd.DataFrame(counts, predictors.index) if predictors.kept.all() else predictors.aligned(counts)

    def to_arviz(self, *, seed: Any = 0) -> Any:
        """The draws, the pointwise log-likelihood and posterior predictive counts, for ArviZ 0.x or 1.x.

        A row of weight w stands there w times, since LOO leaves out one observation at a time. A name that is
        one of ArviZ's dimensions, such as `chain`, gets an underscore after it.
        """
        arviz = import_extra("arviz", "arviz")
        model = self._specification
        design = model.design.unweighted("ArviZ")

        taken = {"chain", "draw", "sample", "observation"}  # the dimensions

        def label(name: str) -> str:
            taken.add(unique := unused_name(name.replace("/", "÷"), taken))  # xarray reads a slash as a path
            return unique

        def by_chain(values: np.ndarray) -> np.ndarray:
            return values.T.reshape(*self._draws.shape[:2], -1)

        log_likelihood = self._by_draw(
            design, lambda linear: ask(model.structure, "log_prob", linear, design.y[:, None])
        )
        outcome = label(design.outcome)
        groups = {
            "posterior": {label(name): self._draws[..., i] for i, name in enumerate(model.names) if self._free[i]},
            "sample_stats": self._statistics,
            "log_likelihood": {outcome: by_chain(log_likelihood)},
            "posterior_predictive": {outcome: by_chain(self._simulate(design, seed))},
            "observed_data": {outcome: design.y.astype(np.int64)},
        }
        dims = {outcome: ["observation"]}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, dims=dims)
        return arviz.from_dict(groups, dims=dims)

    def __repr__(self) -> str:
        chains, length, _ = self._draws.shape
        return (
            f"<Posterior: {self._specification.structure.family.name}, {chains} chains of {length}, "
            f"{self.divergences} divergences>"
        )
