import numpy as np
import pytest

from tests.marks import PRECISIONS, cases
from tests.reference.tables import SECTIONS, Tables
from tests.support import both_precisions

QUICK = "log_prob-float64 log_prob-float32 mean_form-float64 mean_form-float32"  # these compile in a few seconds
SLOW = " ".join(f"{name}-{x}" for name in ("normalizer", "shared_nu", "tails") for x in PRECISIONS)
SLOW += " double_poisson-float64"


def hold(section, tables):
    for name, rows, got, want, allowed in section(tables):
        ratio = np.nan_to_num(np.abs(got - want.to_numpy()) / (allowed.to_numpy() + tables.floor), nan=np.inf)
        assert ratio.max() <= 1, f"{name} is {ratio.max():.2g} times its tolerance at\n{rows.iloc[ratio.argmax()]}"


@both_precisions
@pytest.mark.parametrize("section", SECTIONS.values(), ids=SECTIONS)
def test_reference_tables_in_numpy(section, x64):
    hold(section, Tables(single=not x64, compiled=False))


@pytest.mark.gpu
@cases(
    section=SECTIONS, x64=PRECISIONS, quick=QUICK, slow=f"{SLOW} negative_binomial-float32", portable=f"{QUICK} {SLOW}"
)
def test_reference_tables_compiled(section, x64):
    hold(section, Tables(single=not x64, compiled=True))
