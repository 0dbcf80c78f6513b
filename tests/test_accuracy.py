import numpy as np
import pytest

from tests.reference.tables import SECTIONS, Tables
from tests.support import both_precisions


@both_precisions
@pytest.mark.parametrize("section", SECTIONS)
@pytest.mark.parametrize("compiled", [True, False], ids=["jax", "numpy"])
def test_reference_tables(section, compiled, x64):
    tables = Tables(single=not x64, compiled=compiled)
    for name, rows, got, want, allowed in SECTIONS[section](tables):
        ratio = np.nan_to_num(np.abs(got - want.to_numpy()) / (allowed.to_numpy() + tables.floor), nan=np.inf)
        assert ratio.max() <= 1, f"{name} is {ratio.max():.2g} times its tolerance at\n{rows.iloc[ratio.argmax()]}"
