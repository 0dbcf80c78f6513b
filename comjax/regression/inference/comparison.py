"""Whether the likelihoods of two fits can be compared, and in what their models differ."""

from typing import NamedTuple

import numpy as np

from comjax.checks import row_name
from comjax.design.blocks import Design
from comjax.design.ranges import NAMES
from comjax.fitting.estimate import Estimate
from comjax.model.scaling import part_slices
from comjax.model.structure import DISPERSION, Structure
from comjax.random_effects.spreads import Spreads


def difference(ours: Design, theirs: Design, lowest: tuple[int, int]) -> str | None:
    """What differs between the observations of two fits, as a clause, if anything does.

    `lowest` is the least count of each that has no limits. Two such fits are of the same counts even if that differs.
    """
    a, b = ours.with_weight(), theirs.with_weight()
    same_places = len(ours.kept) != len(theirs.kept) or np.array_equal(ours.counted, theirs.counted)
    if len(a.y) != len(b.y) or not same_places:
        rows = f"{len(a.y)} and {len(b.y)}" if len(a.y) != len(b.y) else f"{len(a.y)} each, but not the same"
        cause = f", since they dropped {ours.missing} and {theirs.missing} for missing values"
        return f"they have different rows ({rows})" + cause * bool(ours.missing or theirs.missing)
    for name, x, y in ("counts", a.y, b.y), ("weights", a.weights, b.weights):
        if (unequal := x != y).any():
            row = int(unequal.argmax())
            outcomes = f" of {a.outcome!r} and {b.outcome!r}" * (name == "counts" and a.outcome != b.outcome)
            where = row_name(row, a.labels)
            return f"they have different rows, with the {name} {x[row]:g} and {y[row]:g}{outcomes} in {where}"
    for x, y in zip(a.trials, b.trials, strict=False):
        x, y, _ = np.broadcast_arrays(x, y, a.y)
        for row in np.flatnonzero(x != y)[:1]:
            return f"their trials differ: they are {x[row]:g} and {y[row]:g} in {row_name(row, a.labels)}"
    ends = [
        [x.y if x.upper is None else x.upper, *(x.limits or (low, np.inf))]
        for x, low in zip((a, b), lowest, strict=True)
    ]
    for name, x, y in zip(list(NAMES.values())[: 3 if a.limits or b.limits else 1], *ends, strict=False):
        x, y, _ = np.broadcast_arrays(x, y, a.y)
        for row in np.flatnonzero(x != y)[:1]:
            return f"their ranges differ: {name} is {x[row]:g} and {y[row]:g} in {row_name(row, a.labels)}"
    return None


class Nested(NamedTuple):
    """A fitted model, beside another that holds it or that it holds."""

    structure: Structure
    design: Design
    fit: Estimate

    @property
    def size(self) -> int:
        """The parameters that were not fixed."""
        effects, coefficients = self.fit.effects, int(np.isnan(self.fit.fixed).sum())
        return coefficients + (Spreads(self.structure, self.design).free_count(effects.held) if effects else 0)

    @property
    def ends(self) -> int:
        """How many parameters it has that a smaller model could hold at an end of their range."""
        family, effects = self.structure.family, self.fit.effects
        sds = [effects.held.get(x) != 0 for x in Spreads(self.structure, self.design).sds] if effects else []
        is_wider = family.baseline_shape == np.inf and not np.isinf(self.fit.fixed).any()
        return sum(sds) + is_wider + (self.structure.gate == "zero_inflation")

    def has_shape_of(self, larger: "Nested") -> bool:
        """Whether its law is the larger model's at some shape."""
        own, family = self.structure.family, larger.structure.family
        return own is family or (own.shape is None and not np.isnan(family.baseline_shape))

    def _basis(self, part: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The places of a part's free coefficients, and the two factors of their columns."""
        place, design = part_slices(self.design)[part], self.design.with_weight()
        matrix = design.blocks[part].matrix[:, free := np.isnan(self.fit.fixed[place])]
        return place.start + np.flatnonzero(free), *np.linalg.qr(matrix + np.zeros((len(design.y), 1)))

    def restrictions_of(self, larger: "Nested") -> np.ndarray:
        """The combinations of the larger model's coefficients of the location and the gate that this one holds."""
        found = [np.zeros((0, len(larger.fit.fixed)))]
        for part in (x for x in self.design.blocks if x != DISPERSION and x in larger.design.blocks):
            (own, basis, _), (places, wider, triangle) = self._basis(part), larger._basis(part)
            if (count := len(places) - len(own)) > 0:
                directions = np.linalg.svd(wider - basis @ (basis.T @ wider), full_matrices=False)[2][:count]
                found.append(directions @ triangle @ np.eye(len(larger.fit.fixed))[places])
        return np.vstack(found)
