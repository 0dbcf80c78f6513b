"""The smooths of a fit as a penalised regression: their degrees of freedom, their tests and a sandwich covariance.

All three come from the Hessian in the coefficients and u together, at the fitted variances. Its inverse is the Bayesian
covariance of the curves (Wahba, 1983), which allows for the bias that smoothing brings.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from comjax.design.blocks import Design
from comjax.model.row_derivatives import chain_to_coefficients
from comjax.model.row_laws import in_float64, to_coefficients
from comjax.model.scaling import unscaled_data
from comjax.model.structure import Structure
from comjax.random_effects.algebra.layout import Layout
from comjax.random_effects.fitted import Effects
from comjax.random_effects.mode import Joint, Mode
from comjax.random_effects.quadratic_forms import weighted_chi_squared_tail

# A curve that was fitted as straight has u = 0, which says nothing. Its test is the limit as its variance falls to 0,
# so it is given one that would take only this many degrees of freedom.
_FAINT = 1e-8
_WHOLE = 1e-4  # a rank this near a whole number is taken as that


class CurveTest(NamedTuple):
    statistic: float
    df: float
    pvalue: float


def _test_at_rank(values: np.ndarray, root: np.ndarray, robust: np.ndarray, rank: float) -> CurveTest:
    """Wood's (2013a) Wald test on the leading directions of the covariance root @ root.T, as many as the curve uses.

    The last two directions share a fraction of one, so that the statistic has the mean `rank` and twice that variance.
    The sign of their product is arbitrary, so the p-values of both signs are averaged.

    A `robust` root only scales the statistic, by its mean ratio in those directions (Rao and Scott, 1981). Inverting a
    sandwich of many dimensions would reject too often.
    """
    vectors, sizes, _ = np.linalg.svd(root, full_matrices=False)
    rank = min(rank, float(np.count_nonzero(sizes > 1e-7 * sizes[0])))
    whole = int(rank + _WHOLE)
    z, part, weights = values @ vectors[:, : whole + 1] / sizes[: whole + 1].clip(1e-300), rank - whole, np.ones(whole)
    used = whole + (part > _WHOLE)
    z = z / np.sqrt(
        np.average(((robust.T @ vectors[:, :used] / sizes[:used]) ** 2).sum(0), weights=[*weights, part][:used])
    )
    statistics = np.array([z[:whole] @ z[:whole]])
    if part > _WHOLE:
        link = np.sqrt(part * (1 - part) / 2)
        statistics = statistics + part * z[-1] ** 2 + np.array([2, -2]) * link * z[-2] * z[-1]
        weights = np.r_[weights[1:], np.linalg.eigvalsh([[1, link], [link, part]])]
    pvalue = np.mean([weighted_chi_squared_tail(weights, x) for x in statistics])
    return CurveTest(float(statistics.mean()), float(weights.sum()), float(pvalue))


def _test_of_variance(u: np.ndarray, model: np.ndarray, covariance: np.ndarray) -> CurveTest:
    """Wood's (2013b) test of a curve that is all penalised: its size in the metric of its information, beside the law
    of that size if there is no curve. `model` is the Bayesian covariance of u, and `covariance` that or a sandwich."""
    left, vectors = np.linalg.eigh(model)
    scaled = vectors * np.sqrt(np.maximum(1 / left - 1, 0))
    weights = np.linalg.eigvalsh(scaled.T @ (covariance - model @ model) @ scaled).clip(0)
    size, unit = np.sum((u @ scaled) ** 2), weights @ weights / weights.sum()
    return CurveTest(size / unit, weights.sum() / unit, weighted_chi_squared_tail(weights, size))


class Smooths:
    """`design` has its random terms. A root here has a row for each coefficient, and then for each u."""

    def __init__(self, structure: Structure, design: Design, coefficients: Any, root: Any, effects: Effects) -> None:
        self._structure, self._design, self._effects = structure, design.with_weight(), effects
        self._coefficients, self._plain_root = coefficients, root
        self._layout = Layout(self._design)
        self._entry_of = {a: k for k, (_, _, a) in enumerate(self._layout.entries) if self._layout.blocks[a].is_dense}

    @cached_property
    @in_float64()
    def _found(self) -> tuple[Joint, Mode | None]:
        joint, entries = Joint(self._structure, unscaled_data(self._design), self._layout), self._effects.entries.copy()
        mode = joint.mode(np.r_[entries, self._coefficients], self._effects.modes)
        if mode is not None and (straight := [(a, k) for a, k in self._entry_of.items() if not entries[k]]):
            for a, k in straight:
                part = self._layout.entries[k][1]
                information = self._layout.blocks[a].gather_squares(np.abs(mode.rows.hessian[part, part])).sum()
                entries[k] = np.sqrt(_FAINT / max(information, _FAINT))
            mode = joint.mode(np.r_[entries, self._coefficients], mode.u)
        return joint, mode

    @property
    def has_mode(self) -> bool:
        return self._found[1] is not None

    @property
    def _mode(self) -> tuple[Joint, Mode]:
        joint, mode = self._found
        if mode is None:
            raise ValueError("The smooths have no errors, because the fit did not reach a maximum.")
        return joint, mode

    @cached_property
    def _by_coefficients(self) -> np.ndarray:
        """A root of the part of the covariance that comes from not knowing the coefficients."""
        (joint, mode), root = self._mode, self._plain_root
        whitened = mode.factor.forward(root.T @ joint.across(mode)[self._layout.count :])
        information = root.T @ chain_to_coefficients(joint.data, *mode.rows[1:])[1] @ root - whitened @ whitened.T
        values, vectors = np.linalg.eigh(information)
        is_kept = np.abs(values) > 1e-10 * np.abs(values).max(initial=0)
        return np.vstack([root, -mode.factor.backward(whitened).T]) @ (
            vectors[:, is_kept] / np.abs(values[is_kept]) ** 0.5
        )

    def _root(self, places: np.ndarray) -> np.ndarray:
        """These rows of a root of the Bayesian covariance."""
        units = places[:, None] == len(self._coefficients) + np.arange(self._layout.size)
        return np.hstack([self._by_coefficients[places], self._mode[1].factor.forward(units * 1.0)])

    def _places(self, a: int) -> np.ndarray:
        return len(self._coefficients) + np.arange(self._layout.size)[self._layout.blocks[a].place]

    def edf(self, a: int) -> float:
        """What the counts take from the variances of a block's u, if the coefficients are not known."""
        if not self._effects.entries[self._entry_of[a]]:
            return 0.0
        return max(self._layout.blocks[a].size - float(np.sum(self._root(self._places(a)) ** 2)), 0.0)

    def test(self, a: int, lines: np.ndarray, sandwich: np.ndarray | None) -> CurveTest:
        """That the curve of a block, with the coefficients `lines`, is 0 everywhere."""
        mode, places, count = self._mode[1], np.r_[lines, self._places(a)], len(lines)
        values, model = np.r_[self._coefficients, mode.u + mode.step][places], self._root(places)
        root, of_u = model if sandwich is None else sandwich[places], model[count:] @ model[count:].T
        if not count:
            return _test_of_variance(values, of_u, root @ root.T)
        if sandwich is not None:
            # The allowance for the penalty's bias grows with the counts' spread, as the sandwich's other part has.
            squared = np.sum(of_u**2)
            excess = (np.sum(root[count:] ** 2) - squared) / (np.trace(of_u) - squared) - 1
            root = np.hstack([root, np.sqrt(np.fmax(excess, 0)) * model @ model[count:].T])
        part, block = self._layout.entries[self._entry_of[a]][1], self._layout.blocks[a]
        first = sum(len(x.names) for x in list(self._design.blocks.values())[:part])
        straight = list(self._design.blocks.values())[part].matrix[:, lines - first]
        columns = np.hstack([straight, mode.entries[self._entry_of[a]] * block.shares.T])
        curve = np.linalg.qr(columns * np.sqrt(self._design.weights)[:, None], "r")
        return _test_at_rank(
            curve @ values, curve @ model, curve @ root, len(places) - np.sum(np.linalg.eigvalsh(of_u).clip(0, 1) ** 2)
        )

    def sandwich_parts(self) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """The root of the bread, and the function from each row's slopes in its predictors to its gradient."""
        entries, layout = self._mode[1].entries, self._layout

        def gradients(slopes: np.ndarray) -> np.ndarray:
            pairs = zip(entries, layout.entries, strict=True)
            by_u = [slopes[part][:, None] * entry * layout.blocks[a].shares.T for entry, (_, part, a) in pairs]
            return np.hstack([to_coefficients(self._design, slopes), *by_u])

        return self._root(np.arange(len(self._coefficients) + layout.size)), gradients
