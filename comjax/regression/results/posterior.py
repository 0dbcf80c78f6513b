"""Draws from the posterior of a regression."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from comjax.checks import check_table
from comjax.design.blocks import INTERCEPT, Design, Predictors, unused_name
from comjax.design.ranges import bands_of
from comjax.extras import import_extra
from comjax.model.row_laws import ask, check_question, draw, generator, linear_predictors
from comjax.model.specification import Specification
from comjax.model.structure import DISPERSION, Structure
from comjax.notices import warn_caller
from comjax.progress import with_progress
from comjax.regression.bayes.mixing import complaints, convergence_table
from comjax.regression.inference.marginal.uncertainty import Draws
from comjax.regression.inference.prediction import normal_quantile
from comjax.regression.inference.residuals import log_chances, residuals
from comjax.regression.inference.summary import Summary, describe, ratios_note
from comjax.regression.results import storage
from comjax.regression.results.marginal import Marginal

_CELLS_A_BATCH = 2**17  # rows times draws that are evaluated at once
_FEW_DRAWS = 20


def in_words(name: str, draws: np.ndarray, alpha: float) -> str:
    low, high = np.quantile(draws, [alpha / 2, 1 - alpha / 2])
    return f"{name} has mean {draws.mean():.4g} and {100 * (1 - alpha):g}% interval {low:.4g} to {high:.4g}."


class Posterior(Marginal):
    """What `GLM.sample` returns.

    Attributes:
        priors: The prior of each coefficient, in words.

    Examples:
        >>> import comjax
        >>> freight = {"broken": [16, 9, 17, 12, 22, 13, 8, 15, 19, 11], "transfers": [1, 0, 2, 0, 3, 1, 0, 1, 2, 0]}
        >>> posterior = comjax.glm("broken ~ transfers", freight, family="poisson").sample(0, progress=False)
        >>> posterior.draws.shape, posterior.predict({"transfers": [0, 4]}).shape
        ((4000, 2), (2, 4000))
    """

    def __init__(
        self,
        specification: Specification,
        draws: np.ndarray,
        statistics: dict[str, np.ndarray],
        priors: dict[str, str],
        free: np.ndarray,
        effects: np.ndarray | None = None,
    ) -> None:
        self._specification, self._draws, self._statistics, self._free = specification, draws, statistics, free
        self.priors, self._effects = priors, effects

    def __getstate__(self) -> dict[str, Any]:
        own = {"draws": self._draws, "statistics": self._statistics, "priors": self.priors, "free": self._free}
        return storage.store_specification(self._specification) | own | {"effects": self._effects}

    def __setstate__(self, state: dict[str, Any]) -> None:
        own = (state.get(key) for key in ("draws", "statistics", "priors", "free", "effects"))
        type(self).__init__(self, storage.load_specification(state), *own)  # type: ignore[arg-type]

    # A mixed model has its own version of these five.

    def _parameters(self) -> tuple[list[str], np.ndarray, np.ndarray]:
        """Their names, their draws, and which are free."""
        return self._specification.names, self._draws, self._free

    def _notes(self, alpha: float) -> list[str]:
        return []

    def _linear(self, predictors: Predictors, draws: slice, random: Any = None) -> list[np.ndarray]:
        """The linear predictors, with one column a draw. New groups take their effects from `random`."""
        return linear_predictors(predictors, self._draws.reshape(-1, self._draws.shape[-1])[draws].T)

    def _moment(self, predictors: Predictors, draws: slice, name: str) -> np.ndarray:
        return ask(self._specification.structure, name, self._linear(predictors, draws))

    def _effect_draws(self) -> dict[str, tuple[np.ndarray, str, list[Any]]]:
        """By name, the draws of each random effect, with its grouping factor and the levels."""
        return {}

    @property
    def draws(self) -> pd.DataFrame:
        """One column a parameter, and one row a draw, indexed by chain and draw."""
        names, draws, _ = self._parameters()
        axes = [unused_name(axis, names) for axis in ("chain", "draw")]
        index = pd.MultiIndex.from_product(map(range, draws.shape[:2]), names=axes)
        return pd.DataFrame(draws.reshape(len(index), -1), index, names, copy=True)

    @property
    def divergences(self) -> int:
        """The number of divergent transitions after the warm-up."""
        return int(self._statistics["diverging"].sum())

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """The columns ess_bulk, ess_tail and r_hat, for the parameters that are not fixed."""
        names, draws, free = self._parameters()
        return convergence_table(draws[..., free], list(np.array(names, object)[free]))

    def _complaints(self) -> list[str]:
        return complaints(self.diagnostics, self._statistics["diverging"])

    def summary(self, alpha: float = 0.05, *, exponentiate: bool = False) -> Summary:
        """The model, its priors, and for each coefficient the mean, the sd, an interval, the ESS and R-hat.

        With `exponentiate` the coefficients are shown as rate ratios, and for a share or a gate as odds ratios.
        """
        normal_quantile(alpha)
        model = self._specification
        draws = self.draws.loc[:, self._parameters()[2]]
        (chains, length, _) = self._draws.shape
        facts = describe(model.structure, model.design, model.source.formulas)
        facts |= {"Draws": f"{chains} chains of {length}", "Divergences": str(self.divergences)}
        shown = draws.apply(lambda x: np.exp(x) if exponentiate and x.name in model.names else x)
        ends = {f"{100 * q:g}%": shown.quantile(q) for q in (alpha / 2, 1 - alpha / 2)}
        table = pd.DataFrame({"mean": shown.mean(), "sd": shown.std(), **ends}).join(self.diagnostics)
        notes = [ratios_note(model.structure)] * exponentiate + self._notes(alpha)
        notes += [f"Prior of {name}: {text}" for name, text in self.priors.items()]
        shape = model.structure.family.shape
        intercept = f"{shape}_Intercept"
        block = model.design.blocks.get(DISPERSION)
        if (
            block is not None
            and block.names == (INTERCEPT,)
            and intercept in draws
            and not block.offset.any()
            and not block.random
        ):
            notes.insert(0, in_words(str(shape), np.exp(draws[intercept].to_numpy()), alpha))
        return Summary("comjax posterior", facts, table, notes + self._complaints())

    def _by_draw(self, predictors: Predictors, function: Callable[[slice], np.ndarray]) -> np.ndarray:
        """Apply `function` to a batch of draws at a time. The result has one column a draw."""
        size, total = max(_CELLS_A_BATCH // max(predictors.kept.sum(), 1), 1), math.prod(self._draws.shape[:2])
        firsts = with_progress("Draws", range(0, total, size))
        return np.hstack([function(slice(first, min(first + size, total))) for first in firsts])

    def _simulate(self, predictors: Predictors, seed: Any) -> np.ndarray:
        structure, random = self._specification.structure, generator(seed)
        return self._by_draw(predictors, lambda x: draw(structure, self._linear(predictors, x, random), random))

    def _uncertainty(self, name: str, of_population: bool = False) -> Draws:
        def totals(predictors: Predictors, weights: Any) -> np.ndarray:
            return self._by_draw(predictors, lambda draws: weights @ self._moment(predictors, draws, name))

        return Draws(totals)

    def predict(
        self,
        data: Any = None,
        which: str = "mean",
        *,
        seed: Any = None,
        offset: Any = None,
        exposure: Any = None,
        effects: str = "conditional",
        new_groups: str = "error",
    ) -> pd.DataFrame:
        """One row for each row of `data`, or of the model's own, and one column a draw.

        `which` is "mean", "share" or "variance" for the draws of these, or "counts" for posterior predictive counts,
        which are never censored. The rest is as in `GLMResults.predict`.
        """
        check_question(self._specification.structure, which, ("mean", "share", "variance", "counts"))
        predictors = self._specification.predictors(data, offset, exposure, effects, new_groups, which)
        check_table(len(predictors.index), math.prod(self._draws.shape[:2]), "draws")
        if which != "counts":
            return predictors.aligned(self._by_draw(predictors, lambda x: self._moment(predictors, x, which)))
        counts = self._simulate(predictors, seed)
        return pd.DataFrame(counts, predictors.index) if predictors.kept.all() else predictors.aligned(counts)

    @property
    def _structure(self) -> Structure:
        return self._specification.structure

    @property
    def fittedvalues(self) -> pd.Series:
        """The posterior means of the rows' means."""
        design = self._specification.design
        totals = self._by_draw(design, lambda x: self._moment(design, x, "mean").sum(1, keepdims=True))
        return design.aligned(totals.sum(1) / math.prod(self._draws.shape[:2]), "mean")

    def residuals(self, kind: str = "raw", *, seed: Any = None) -> pd.Series:
        """As in `GLMResults.residuals`. Quantile residuals are at one draw, which `seed` chooses, and so are standard
        normal if the model is right. The others are posterior means, and that of the deviance is over 20 draws."""
        design = self._specification.design
        return design.aligned(self._residuals_of(design, kind, seed), kind)

    def _plausible(self, design: Design, random: np.random.Generator, draws: int) -> list[np.ndarray]:
        total = math.prod(self._draws.shape[:2])
        step = max(total // draws, 1)
        return [x.T for x in self._linear(design, slice(int(random.integers(step)), step * draws, step))]

    def _residuals_of(self, design: Design, kind: str, seed: Any) -> np.ndarray:
        def at(linear: list[np.ndarray]) -> np.ndarray:
            return residuals(self._structure, design, linear, kind, random)

        random = generator(seed if kind == "quantile" else 0)
        if kind in ("raw", "pearson"):
            totals = self._by_draw(design, lambda x: at([y.T for y in self._linear(design, x)]).sum(0)[:, None])
            return totals.sum(1) / math.prod(self._draws.shape[:2])
        linear = self._plausible(design, random, 1 if kind == "quantile" else _FEW_DRAWS)
        return np.mean([at([x[i % len(x)] for x in linear]) for i in range(len(linear[0]))], axis=0)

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

        def log_likelihood(draws: slice) -> np.ndarray:
            return log_chances(model.structure, self._linear(design, draws), design)

        outcome, (names, draws, free) = label(design.outcome), self._parameters()
        posterior = {label(name): draws[..., i] for i, name in enumerate(names) if free[i]}
        dims, coords, axes = {outcome: ["observation"]}, {}, dict[str, str]()
        for name, (values, group, levels) in self._effect_draws().items():
            axis, name = axes.setdefault(group, axes.get(group) or label(group)), label(name)
            posterior[name], dims[name], coords[axis] = values, [axis], levels
        groups = {
            "posterior": posterior,
            "sample_stats": self._statistics,
            "log_likelihood": {outcome: by_chain(self._by_draw(design, log_likelihood))},
            "observed_data": {outcome: design.y.astype(np.int64)},
        }
        try:
            bands = bands_of(design, "The posterior predictive", " ArviZ gets none.")
        except ValueError as error:
            warn_caller(str(error), UserWarning)
        else:
            groups["posterior_predictive"] = {outcome: by_chain(bands.record(self._simulate(design, seed))[0])}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, dims=dims, coords=coords)
        return arviz.from_dict(groups, dims=dims, coords=coords)

    def __repr__(self) -> str:
        chains, length, _ = self._draws.shape
        return (
            f"<Posterior: {self._specification.structure.family.name}, {chains} chains of {length}, "
            f"{self.divergences} divergences>"
        )
