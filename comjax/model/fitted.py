"""Predictions and their errors at one set of coefficients, for a model with no random terms."""

from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from comjax.design.blocks import Predictors
from comjax.model.row_laws import linear_predictors, means_and_gradients
from comjax.model.structure import Structure

_Rows = TypeVar("_Rows", bound=Predictors)


def squared_lengths(rows: sparse.csr_array) -> np.ndarray:
    return np.asarray(rows.multiply(rows).sum(1))


class PlainFit(NamedTuple):
    """A `RandomFit` has the same methods. A gradient comes times the root of the covariance."""

    structure: Structure
    coefficients: np.ndarray
    root: np.ndarray

    def given_modes(self, predictors: _Rows) -> _Rows:
        """The same rows with any effects in their offsets."""
        return predictors

    def covariance(self, predictors: Predictors, name: str | None) -> np.ndarray:
        """That of the predictors which each row's answer `name` averages over."""
        return np.zeros((len(predictors.blocks), len(predictors.blocks), predictors.kept.sum()))

    def drawn(
        self, predictors: Predictors, random: np.random.Generator, draws: int, at_modes: bool
    ) -> list[np.ndarray]:
        """The linear predictors to draw counts from."""
        return linear_predictors(predictors, self.coefficients)

    def means_and_errors(self, predictors: Predictors) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """With their gradients last."""
        mean, gradients = means_and_gradients(self.structure, predictors, self.coefficients)
        return mean, np.linalg.norm(gradients := gradients @ self.root, axis=1), gradients

    def totals(
        self, predictors: Predictors, weights: sparse.csr_array, name: str, of_population: bool = False
    ) -> sparse.csr_array:
        """For each row of the weights, the weighted sum of the rows' answers, and then its gradient."""
        values, gradients = means_and_gradients(self.structure, predictors, self.coefficients, name)
        return sparse.csr_array(np.column_stack([weights @ values, weights @ gradients @ self.root]))

    def variances_of_totals(self, gradients: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
        """With the part of the gradients that is in the columns of the root."""
        return squared_lengths(gradients), gradients.toarray()

    def roots_of_totals(self, gradients: sparse.csr_array) -> np.ndarray:
        """A root of their covariance."""
        return gradients.toarray()
