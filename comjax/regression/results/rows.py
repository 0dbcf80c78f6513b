"""What a maximum-likelihood fit says about single rows: predictions, residuals, influence and simulation."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from comjax.arrays.dispatch import to_jax
from comjax.arrays.either import own_rules
from comjax.checks import MOST_REPEATS, check_count, check_table
from comjax.design.blocks import Design, Grouping, Predictors
from comjax.design.ranges import bands_of
from comjax.distributions.base import CountDistribution
from comjax.fitting.adjusted.clusters import ClusterFreedom
from comjax.fitting.adjusted.freedom import Freedom
from comjax.fitting.adjusted.refit import NO_ADJUSTED_MAXIMUM, Adjusted, adjust, centres_of
from comjax.fitting.boundary import limit_model
from comjax.fitting.endings import ConvergenceWarning
from comjax.fitting.estimate import Estimate
from comjax.fitting.status import Status
from comjax.model.fitted import PlainFit
from comjax.model.row_laws import (
    ask,
    check_question,
    draw,
    generator,
    linear_predictors,
    means_and_gradients,
    scores,
    to_coefficients,
    with_differences,
)
from comjax.model.specification import Specification
from comjax.notices import warn_caller
from comjax.progress import with_progress
from comjax.random_effects.averaging import average
from comjax.random_effects.fitted import RandomFit
from comjax.regression.inference.covariance import Sandwich
from comjax.regression.inference.marginal.uncertainty import DeltaMethod, Uncertainty
from comjax.regression.inference.prediction import CountLaws, Prediction, predict
from comjax.regression.inference.residuals import leverage, residuals
from comjax.regression.inference.separation.means import ByLikelihood
from comjax.regression.inference.separation.runaways import Runaways
from comjax.regression.inference.simulation import Refits, check_by_simulation
from comjax.regression.results.marginal import Marginal

_Rows = TypeVar("_Rows", bound=Predictors)
_MOST_TRIALS_LISTED = 1000
_CELLS_A_BATCH = 2**22  # counts that are drawn at once; the sampler holds some dozens of arrays of that size


class RowResults(Marginal):
    """Every result has one row for each row of the input, with its index, and NaN where a value was missing."""

    def __init__(
        self,
        specification: Specification,
        estimate: Estimate,
        inference: str = "asymptotic",
        sandwich: Sandwich | None = None,
    ) -> None:
        self._specification, self._estimate, self._sandwich = specification, estimate, sandwich
        self._structure, self._design, self.inference = specification.structure, specification.design, inference
        if estimate.at_limit:
            self._structure, self._design = limit_model(self._structure, self._design)
        self._coefficients, self._estimated = estimate.coefficients, np.asarray(estimate.root.any(1))
        self._point = self._fit_at(estimate, None)
        self._design = self._point.given_modes(self._design)

    def _fit_at(self, estimate: Estimate, robust_root: np.ndarray | None) -> PlainFit | RandomFit:
        if estimate.effects is None:
            return PlainFit(
                self._structure, estimate.coefficients, estimate.root if robust_root is None else robust_root
            )
        numbers = estimate.coefficients, estimate.root, estimate.effects, robust_root
        return RandomFit(self._structure, self._at_limit(self._specification.design), *numbers)

    @cached_property
    def _adjusted(self) -> Adjusted:
        """It is found when an error is first asked for, since estimates and predictions have no need of it."""
        if self.inference == "asymptotic":
            return Adjusted.unchanged(self._estimate)
        found = adjust(self._specification.structure, self._specification.design, self._estimate)
        if found.has_failed:
            warn_caller(NO_ADJUSTED_MAXIMUM, ConvergenceWarning)
        return found

    @property
    def _bread(self) -> Estimate:
        """Where a sandwich is taken. It must give an error to the coefficients that have one."""
        top = self._adjusted.top
        return top if np.array_equal(top.root.any(1), self._estimated) else self._estimate

    @property
    def _for_errors(self) -> Estimate:
        return self._adjusted.estimate if self._sandwich is None else self._bread

    @cached_property
    def _spread(self) -> PlainFit | RandomFit:
        """The fit that gives all errors and the laws of new counts, as `_point` gives all estimates."""
        if self._sandwich is None and self._for_errors is self._estimate:
            return self._point
        return self._fit_at(
            replace(self._for_errors, coefficients=self._centres), self._sandwich and self._sandwich.root
        )

    @property
    def _centres(self) -> np.ndarray:
        """Those of the coefficients' intervals and tests."""
        return centres_of(self._structure, self._design, self._coefficients, self._for_errors.coefficients)

    @property
    def _freedom(self) -> Freedom | ClusterFreedom:
        """A shrunk dispersion is as little known under any covariance."""
        if self._sandwich is None:
            return self._adjusted.freedom
        return self._sandwich.freedom or Freedom.of_scale(self._estimate.df)

    def _predictors(
        self, data: Any, offset: Any, exposure: Any, effects: str, new_groups: str, which: str = "mean"
    ) -> Predictors:
        return self._at_limit(self._specification.predictors(data, offset, exposure, effects, new_groups, which))

    def _at_limit(self, predictors: _Rows) -> _Rows:
        return limit_model(self._specification.structure, predictors)[1] if self._estimate.at_limit else predictors

    def _given(self, predictors: Predictors, name: str | None) -> tuple[Predictors, np.ndarray]:
        """The predictors with the effects in their offsets, and the covariance that each row's answer `name` averages
        over. That is the one of new groups and, but for None or a typical mean, the one of new times."""
        return self._point.given_modes(predictors), self._point.covariance(predictors, name)

    def _answers(self, predictors: Predictors, name: str) -> np.ndarray:
        given, covariance = self._given(predictors, name)
        linear = linear_predictors(given, self._coefficients)
        found = (
            average(self._structure, covariance, name, linear)
            if covariance.any()
            else ask(self._structure, name, linear)
        )
        return found + np.zeros(given.kept.sum())

    def _uncertainty(self, name: str, of_population: bool = False) -> Uncertainty:
        fit = self._spread
        if (
            name in ("zero", "variance") and fit is not self._point
        ):  # these rest on the dispersion and the gate together
            fit = self._fit_at(self._for_errors, self._sandwich and self._sandwich.root)

        def totals(rows: Predictors, weights: sparse.csr_array) -> sparse.csr_array:
            found = fit.totals(rows := self._at_limit(rows), weights, name, of_population)
            estimates = found[:, [0]] if fit is self._point else (weights @ self._answers(rows, name))[:, None]
            return sparse.hstack([sparse.csr_array(estimates), found], format="csr")

        usual = DeltaMethod(totals, fit, self._freedom)
        return (
            usual if self._runaways is None else ByLikelihood.of(usual, self._runaways, partial(self._answers_at, name))
        )

    def _answers_at(self, name: str, rows: Predictors, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With their gradients, at other coefficients and the fit's effects."""
        given, covariance = self._given(self._at_limit(rows), name)
        if not covariance.any():
            return means_and_gradients(self._structure, given, coefficients, name)
        answer = partial(average, self._structure, covariance, name)
        values, slopes = with_differences(answer, linear_predictors(given, coefficients), len(given.blocks))
        return values, to_coefficients(given, slopes)

    @cached_property
    def _runaways(self) -> Runaways | None:
        if self._estimate.diagnosis.status.words != Status.SEPARATION.words:
            return None
        return Runaways(self._specification.structure, self._specification.design, self._estimate, self._adjusted)

    def _one_law_each(self, predictors: Predictors) -> Predictors:
        given, covariance = self._given(predictors, None)
        if covariance.any():
            raise ValueError(
                "Averaged over groups, a row's law is a mixture, which has no parameters of its own. Ask for its mean, "
                "variance, prob or quantile, use get_prediction or simulate, or pass 'zero' in place of 'average'."
            )
        return given

    def predict(
        self,
        data: Any = None,
        which: str = "mean",
        *,
        counts: Any = None,
        q: Any = None,
        offset: Any = None,
        exposure: Any = None,
        effects: str = "conditional",
        new_groups: str = "error",
    ) -> Any:
        """Predict for new data or, by default, for the rows of the fit.

        Args:
            data: A table like the model's, from which offsets and a named exposure are taken too. For a model
                from arrays: X, or a dict of the arrays by the names of `GLM`'s arguments.
            which: "mean", "variance" or, for counts out of trials, "share" for a Series. For a DataFrame: "params" (the
                location, the dispersion and the gate), "linear" (the same on their link scales), "prob" (of each of
                `counts`, by default 0 to the largest count fitted, or to the most trials up to 1,000) or "quantile"
                (at each of `q`).
            counts: For "prob".
            q: For "quantile".
            offset: For the new data, in place of the fit's.
            exposure: Likewise.
            effects: The random effects: "conditional" for those of each row's groups, "zero" for a typical group,
                or "average" for the mean over groups. A smooth is always included.
            new_groups: "zero" or "average" to treat in that way only the groups that the fit has not seen, factor by
                factor. A new time in a series that it has seen needs neither. All answers for it
                allow for its unknown effect, but with "zero" its mean is the typical level, which is lower.
        """
        predictors = self._predictors(data, offset, exposure, effects, new_groups, which)
        if which == "prob" and counts is None:
            most = (min(x.max(initial=0), _MOST_TRIALS_LISTED) for x in predictors.trials)
            counts = range(int(max([self._design.with_weight().y.max(), *most])) + 1)
        if which in ("params", "linear"):
            given, covariance = self._one_law_each(predictors), np.zeros(0)
        else:
            given, covariance = self._given(predictors, which)
        return predict(self._structure, given, self._coefficients, which, counts, q, covariance)

    def get_prediction(
        self,
        data: Any = None,
        *,
        which: str = "mean",
        offset: Any = None,
        exposure: Any = None,
        effects: str = "conditional",
        new_groups: str = "error",
    ) -> Prediction:
        """The predicted means with their errors by the delta method, and intervals for them and for new counts.

        The arguments are those of `predict`. With `which="share"` all are divided by the trials.
        """
        check_question(self._structure, which, ("mean", "share"))
        predictors, unit = self._predictors(data, offset, exposure, effects, new_groups, which), np.ones(1)
        if which == "share":
            unit = np.maximum(predictors.trials[0], 1)
            predictors = replace(predictors, trials=(unit,))
        fit = self._spread
        (mean, errors, gradients), covariance = fit.means_and_errors(predictors), fit.covariance(predictors, "variance")
        linear = linear_predictors(fit.given_modes(predictors), fit.coefficients)
        laws = CountLaws.of(self._structure, linear, covariance, predictors.kept)
        if (covariance != fit.covariance(predictors, "mean")).any():  # the laws hold the error of a new time already
            averaged, rest, _ = fit.means_and_errors(predictors.grouped(Grouping(True, "average")))
            laws = laws._replace(relative_errors=rest / averaged)
        others = unit + 0 * mean, self._freedom.df(gradients, errors**2)
        if fit is not self._point:  # the mean is that of maximum likelihood, with the adjusted relative error
            usual = self._answers(predictors, "mean")
            mean, errors = usual, errors * np.divide(usual, mean, np.ones(len(usual)), where=mean > 0)
        columns = predictors.aligned(mean / unit, "mean"), predictors.aligned(errors / unit, "mean_se")
        unit, df = (predictors.aligned(x).to_numpy() for x in others)
        return Prediction(*columns, laws, unit, df, self._specification.lacks_trials(data, which))

    def get_distribution(
        self,
        data: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        effects: str = "conditional",
        new_groups: str = "error",
    ) -> CountDistribution:
        """The fitted law of each row as one numpyro distribution, in JAX's current precision."""
        predictors = self._one_law_each(rows := self._predictors(data, offset, exposure, effects, new_groups))
        if self._given(rows, "variance")[1].any():
            warn_caller(
                "At a time that the fit has not seen, this is the law at the typical effect, and is narrower than a "
                "forecast. For that use predict with which='quantile' or 'prob', get_prediction or simulate."
            )
        linear = linear_predictors(predictors, self._coefficients)
        linear = [x if len(x) == 1 and i else predictors.aligned(x).to_numpy() for i, x in enumerate(linear)]
        with own_rules():
            return to_jax(self._structure.distribution(linear))

    @cached_property
    def _fitted(self) -> pd.Series:
        return self.predict()

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted means."""
        return self._fitted.copy()

    def residuals(self, kind: str = "raw", *, seed: Any = None) -> pd.Series:
        """The "raw", "pearson", "deviance" or randomised "quantile" residuals; `seed` is for the last.

        In a mixed model the first three are given the modes of the effects. Those follow the counts, so quantile
        residuals take one draw of the effects instead, which makes them standard normal (Waagepetersen, 2006).
        """
        return self._design.aligned(self._residuals_of(self._specification.design, kind, seed), kind)

    def _plausible(self, design: Design, random: np.random.Generator, draws: int) -> list[np.ndarray]:
        """The predictors of some of the model's rows, with a first axis of draws if anything is to be drawn. The draws
        have a stream of their own, since simulated data often share the seed."""
        return self._point.drawn(
            self._at_limit(design), random.spawn(1)[0], draws, not self._estimate.diagnosis.converged
        )

    def _residuals_of(self, design: Design, kind: str, seed: Any) -> np.ndarray:
        if kind == "quantile":
            seed = generator(seed)
            linear = [np.ravel(x) for x in self._plausible(design, seed, 1)]
        else:
            linear = linear_predictors(self._point.given_modes(self._at_limit(design)), self._coefficients)
        return residuals(self._structure, design, linear, kind, seed)

    @property
    def resid_response(self) -> pd.Series:
        """The counts less the fitted means."""
        return self.residuals("raw")

    resid = resid_response

    @property
    def resid_pearson(self) -> pd.Series:
        """The raw residuals over the fitted standard deviations."""
        return self.residuals("pearson")

    @cached_property
    def _deviance_residuals(self) -> pd.Series:
        return self.residuals("deviance")

    @property
    def resid_deviance(self) -> pd.Series:
        """The signed roots of the unit deviances, whose saturated model keeps the fitted dispersion."""
        return self._deviance_residuals.copy()

    def _weighted_squares(self, residuals: pd.Series) -> float:
        weights = self._design.weights
        return float(weights[weights > 0] @ residuals.to_numpy()[self._design.kept][weights > 0] ** 2)

    @property
    def deviance(self) -> float:
        """The sum of the squared deviance residuals."""
        return self._weighted_squares(self.resid_deviance)

    @property
    def pearson_chi2(self) -> float:
        """The sum of the squared Pearson residuals."""
        return self._weighted_squares(self.resid_pearson)

    def leverage(self, *, dispersion: bool | None = None) -> pd.Series:
        """The hat values, which add up to the number of coefficients they cover.

        With `dispersion=True` they cover the dispersion too, as in Sellers and Shmueli (2010), which makes them large
        where a count is very close to its mean. That is the default only under asymptotic inference, whose numbers are
        those of COMPoissonReg.
        """
        dispersion = self.inference == "asymptotic" if dispersion is None else dispersion
        design, values = self._design, np.zeros(len(self._design.y))
        values[design.weights > 0] = leverage(
            self._structure, design.with_weight(), self._coefficients, self._estimated, dispersion
        )
        return self._design.aligned(values, "leverage")

    def cooks_distance(self) -> pd.Series:
        """How far leaving out one observation moves all coefficients, in one step, in units of their covariance."""
        weights = self._design.weights
        hat = self.leverage(dispersion=False).to_numpy()[self._design.kept] / np.where(weights > 0, weights, 1)
        with np.errstate(all="ignore"):
            shifts = self._scores(self._design) @ self._estimate.root
            distances = np.where(weights > 0, (shifts**2).sum(1) / shifts.shape[1] / (1 - hat) ** 2, 0.0)
        return self._design.aligned(distances, "cooks_distance")

    def _scores(self, design: Design) -> np.ndarray:
        return scores(self._structure, design, self._coefficients)

    def simulate(
        self,
        draws: int = 1,
        data: Any = None,
        *,
        seed: Any = None,
        offset: Any = None,
        exposure: Any = None,
        effects: str = "conditional",
        new_groups: str = "error",
        recorded: bool = True,
    ) -> pd.DataFrame:
        """Counts from the fitted model, with one column a draw.

        With "average" each draw has new random effects for each group, or for each row that names none. The other
        arguments are those of `predict`.

        After a fit with `upper`, each count is `recorded` as the data were, by the lower end of its band. Pass False
        for the counts themselves.
        """
        check_count(draws, "draws")
        predictors, random = self._predictors(data, offset, exposure, effects, new_groups), generator(seed)
        check_table(len(predictors.index), draws, "draws")
        counts = np.empty((draws, int(predictors.kept.sum())), np.int64)
        batches = np.array_split(counts, min(-(-draws * len(predictors.index) // _CELLS_A_BATCH), draws))
        for some in with_progress("Simulating", batches):
            some[:] = draw(self._structure, self._point.drawn(predictors, random, len(some), True), random, some.shape)
        if recorded:
            counts = bands_of(self._design, "A simulation", " For the counts themselves, pass recorded=False.").record(
                counts
            )[0]
        return pd.DataFrame(counts.T, predictors.index) if predictors.kept.all() else predictors.aligned(counts.T)

    def simulation_test(self, draws: int = 1000, *, seed: Any = None) -> pd.DataFrame:
        """The number of zeros and the dispersion, beside those of `draws` samples from the fit.

        The dispersion is the mean squared Pearson residual. The columns are observed, expected, low and high, which
        hold 95% of the samples, and the two-sided pvalue. Under adjusted inference each sample is set beside its own
        refit, as the counts are beside theirs. A mixed model draws its effects and coefficients instead, which makes
        the p-value err upward.
        """
        check_count(draws, "draws", most=MOST_REPEATS)
        design, random = self._specification.design.unweighted("a simulation"), generator(seed)
        fit, design = self._fit_at(self._adjusted.estimate, None), self._at_limit(design)
        predictors: Any = partial(fit.drawn, design, random, at_modes=False)
        is_adjusted, refits = self.inference == "adjusted" and self._estimate.diagnosis.has_supremum, None
        if is_adjusted and isinstance(fit, PlainFit):
            refits = Refits(self._structure, design, self._estimate)
        elif is_adjusted and isinstance(fit, RandomFit) and self._estimate.diagnosis.converged:
            predictors = partial(fit.drawn_with_coefficients, design, random)
        return check_by_simulation(self._structure, design, predictors, draws, random, refits)
