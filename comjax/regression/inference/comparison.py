"""Whether the likelihoods of two fits can be compared."""

import numpy as np

from comjax.checks import row_name
from comjax.design.blocks import Design
from comjax.design.ranges import NAMES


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
