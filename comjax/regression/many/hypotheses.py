"""What `ManyResults.test` is asked, as R b = q in the coefficients of each design."""

import re
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from comjax.checks import suggestion
from comjax.design.aliasing import constant_of
from comjax.design.blocks import warn_of_formula
from comjax.model.scaling import coefficient_terms, part_slices
from comjax.model.structure import LOCATION
from comjax.regression.inference.hypotheses import interactions_over, warn_of_main_effects
from comjax.regression.inference.restrictions import read_restrictions
from comjax.regression.many.study import Part, Study


def _of_terms(part: Part, terms: list[str]) -> np.ndarray:
    """The null hypothesis is that the terms' coefficients are 0. But where their columns add up to a constant, as those
    of g do in "~ 0 + g", it is that they make no more than a constant: the levels are equal."""
    own = np.array(coefficient_terms(part.specification.structure, part.design), object)
    rows = [np.zeros((0, len(own)))]
    for name, place in part_slices(part.design).items():
        columns, matrix = np.flatnonzero(np.isin(own[place], terms)), part.design.blocks[name].matrix
        rows.append(units := np.eye(len(own))[place][columns])
        if (
            len(columns) > 1
            and not (matrix[:, columns] == 1).all(0).any()
            and (ones := constant_of(matrix[:, columns])).any()
        ):
            first = np.flatnonzero(ones)[0]
            rows[-1] = np.delete(units - np.outer(ones / ones[first], units[first]), first, 0)
    return np.vstack(rows)


class Hypothesis(NamedTuple):
    """R and q in the study's coefficients, and the terms that they stand for, if any. The first `given` rows are
    of the interactions over those terms, and hold in both the models that are compared."""

    matrix: np.ndarray
    values: np.ndarray
    terms: list[str] | None = None
    given: int = 0

    @property
    def df(self) -> int:
        return len(self.matrix) - self.given

    @classmethod
    def _of_type_two(cls, part: Part, terms: list[str]) -> "Hypothesis":
        own = np.array(coefficient_terms(part.specification.structure, part.design), object)
        is_tested = np.isin(own, terms)
        is_over = np.array(interactions_over(part.design))[is_tested].any(0) & ~is_tested
        matrix = np.vstack([np.eye(len(own))[is_over], _of_terms(part, terms)])
        return cls(matrix, np.zeros(len(matrix)), terms, int(is_over.sum()))

    @classmethod
    def read(cls, study: Study, hypothesis: Any) -> "Hypothesis":
        model = study.specification
        terms, asked = coefficient_terms(model.structure, model.design), hypothesis
        asked = [asked] if isinstance(asked, str) else asked if isinstance(asked, list | tuple) else []
        texts = [x for x in asked if isinstance(x, str)]
        if texts and len(texts) == len(asked) and set(texts) <= set(terms):
            return cls._of_type_two(study.parts[0], texts)
        for text in (x for x in texts if x not in terms + model.names and re.fullmatch(r"[\w.:]+", x)):
            choices = list(dict.fromkeys(terms))
            raise ValueError(f"Unknown term {text!r}; the model has {choices}.{suggestion(text, choices)}")
        if texts and len(texts) == len(asked):  # a term among other restrictions stands for its coefficients
            hypothesis = [
                y for x in texts for y in [n for n, t in zip(model.names, terms, strict=True) if t == x] or [x]
            ]
        found = cls(*read_restrictions(hypothesis, model.names))
        if np.linalg.matrix_rank(found.matrix) < len(found.matrix):
            raise ValueError("The restrictions are not independent.")
        found._warn_of_pitfalls(study)
        return found

    def _warn_of_pitfalls(self, study: Study) -> None:
        names, over = study.specification.names, interactions_over(study.design)
        is_used, location = np.asarray(self.matrix.any(0)), study.design.blocks[LOCATION].matrix
        below = [
            x
            for x, is_own, own in zip(names, is_used, over, strict=True)
            if is_own and own.any() and not is_used[own].any()
        ]
        warn_of_main_effects(below, "Test the interaction, or fit the model without it.")
        levels = self.matrix[:, : location.shape[1]] @ constant_of(location)
        if not (location == 1).all(0).any() and (np.abs(levels) > 1e-8)[self.values == 0].any():
            warn_of_formula(
                "With no intercept, this tests whether a level's own predictor is 0, which for a count is a mean of 1. "
                "To compare levels, test the term, or write an equation such as 'g[a] = g[b]'."
            )

    def of_part(self, study: Study, part: Part) -> "Hypothesis | None":
        """In the coefficients of another design, or None if the rows of that cannot test it.

        If those rows lack the baseline of a factor, the next level takes its place and has no coefficient. A contrast
        that the rows can estimate is then the same with that coefficient at 0.
        """
        if part is study.parts[0]:
            return self
        if self.terms is not None:
            return own if (own := self._of_type_two(part, self.terms)).df else None
        design = study.design.take(np.flatnonzero(part.rows[study.parts[0].rows]))
        for name, place in part_slices(design).items() if len(part.columns) < self.matrix.shape[1] else ():
            sizes = np.abs(study.design.blocks[name].matrix).max(0)
            unknown = scipy.linalg.null_space(np.linalg.qr(design.blocks[name].matrix / sizes, "r"), 1e-9)
            own = self.matrix[:, place] / sizes
            if (np.abs(own @ unknown) > 1e-6 * np.abs(own).sum(1, keepdims=True)).any():
                return None
        return Hypothesis(self.matrix[:, part.columns], self.values)
