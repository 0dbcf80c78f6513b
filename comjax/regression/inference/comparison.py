"""Whether the likelihoods of two fits can be compared."""

import numpy as np

from comjax.design.blocks import Design
from comjax.estimation.counts import row_name


def difference(ours: Design, theirs: Design) -> str | None:
    """What differs between the observations of two fits, as a clause, if anything does."""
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
    return None
