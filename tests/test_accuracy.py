import numpy as np
import pytest

from tests.reference.tables import SECTIONS, Tables
from tests.support import both_precisions

QUICK = ("log_prob", "mean_form")  # the sections that compile in a few seconds


@both_precisions
@pytest.mark.parametrize(
    ("section", "compiled"),
    [pytest.param(name, False, id=f"numpy-{name}") for name in SECTIONS]
    + [pytest.param(name, True, id=f"jax-{name}", marks=[pytest.mark.slow] * (name not in QUICK)) for name in SECTIONS],
)
def test_reference_tables(section, compiled, x64):
    tables = Tables(single=not x64, compiled=compiled)
    for name, rows, got, want, allowed in SECTIONS[section](tables):
        ratio = np.nan_to_num(np.abs(got - want.to_numpy()) / (allowed.to_numpy() + tables.floor), nan=np.inf)
        assert ratio.max() <= 1, f"{name} is {ratio.max():.2g} times its tolerance at\n{rows.iloc[ratio.argmax()]}"
