"""The first seeds, with a share of their checks. `make crossed` runs 500 with all."""

from dataclasses import replace

import numpy as np
import pytest

from tests.crossed.invariances import CHECKS, Fault, faults_of
from tests.crossed.models import generate

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_invariances(seed):
    found = faults_of(seed, 0.4)
    assert found
    assert {name: fault for name, fault in found.items() if fault} == {}


def test_a_check_sees_another_model():
    model = next(x for x in map(generate, range(50)) if not x.is_mixed)
    with pytest.raises(Fault, match="llf"):
        CHECKS["shuffle"](replace(model, terms=()), model.fit(), np.random.default_rng(0))
