"""As many replicates of each study as it takes to tell 5% from 15%. `make levels` runs them all."""

import numpy as np
import pytest

from tests.levels.counting import STUDIES, far_off, keeps_level, replicates_of


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_each_answer_keeps_its_level(name):
    assert far_off(replicates_of(name), STUDIES[name].answers_each) == {}


def test_a_level_that_is_far_off_fails():
    assert keeps_level("x", 0.05, 40)
    assert not keeps_level("x", 0.15, 40)
    assert not keeps_level("x", 0.12, 1000)
    assert not keeps_level("x", 0.005, 1000)
    draws = np.random.default_rng(0).random((20, 200))
    right, wrong = (np.mean([bool(far_off({"x": x < share} for x in own)) for own in draws]) for share in (0.05, 0.15))
    assert (right, wrong >= 0.7) == (0, True)
