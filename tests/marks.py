"""A test's cases, each with the mark of the tier that runs it.

Most of a slow test's time is compilation, once for each law. The four of `DISTINCT` reach all the distinct code: the
CMP's engine and its solve for the mean; the double Poisson without its zeros, and a gate by its log odds; the rate form
on a range of counts; and the law with no series, with a gate by its chance.
"""

from itertools import product

import pytest

DISTINCT = "mean hurdle truncated inflated_negative_binomial"
PRECISIONS = {"float64": True, "float32": False}


def cases(quick="", slow="", portable="", gpu="", **tables):
    """Run a test on every combination of the tables, which are lists of names or dicts from names to values.

    A case's name is those of its parts, joined by "-". The first four arguments list such names, with spaces between
    them. `make test` runs the quick ones, `make test-slow` the slow ones, and only `make test-all` the rest. A case may
    also be for `make test-portable` or `make gpu`.
    """
    named = (x.items() if isinstance(x, dict) else zip(x, x, strict=True) for x in tables.values())
    found = {"-".join(name for name, _ in row): [value for _, value in row] for row in product(*named)}
    unknown = set(f"{quick} {slow} {portable} {gpu}".split()) - found.keys()
    assert not unknown, f"There is no case {unknown} among {list(found)}"

    def marks(name):
        tier = [] if name in quick.split() else ["slow"] if name in slow.split() else ["slow", "exhaustive"]
        others = ["portable"] * (name in portable.split()) + ["gpu"] * (name in gpu.split())
        return [getattr(pytest.mark, mark) for mark in tier + others]

    rows = [pytest.param(*values, id=name, marks=marks(name)) for name, values in found.items()]
    return pytest.mark.parametrize(list(tables), rows, indirect=["x64"] * ("x64" in tables))
