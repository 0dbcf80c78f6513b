"""The first replicates of each study. `make levels` runs them all."""

import pytest

from tests.levels.counting import keeps_level, shares_missed
from tests.levels.studies import STUDIES


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_each_answer_keeps_its_level(name):
    study = STUDIES[name]
    shares, replicates = shares_missed(name, study.in_ci), study.in_ci * study.answers_each
    assert {answer: x for answer, x in shares.items() if not keeps_level(answer, x, replicates)} == {}


def test_a_level_that_is_far_off_fails():
    assert keeps_level("x", 0.05, 40)
    assert not keeps_level("x", 0.33, 25)
    assert not keeps_level("x", 0.12, 1000)
    assert not keeps_level("x", 0.005, 1000)
