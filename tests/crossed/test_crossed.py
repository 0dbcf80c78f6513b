"""Seeds that fit quickly and have every feature among them, with a share of their checks.

`make crossed` runs 500 with all.
"""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import comjax
from tests.crossed.invariances import CHECKS, Fault, faults_of
from tests.crossed.models import BOUNDED, FAMILIES, generate

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SEEDS = [0, 2, 3, 4, 5, 8, 9, 10, 11, 14, 15, 16, 18, 20, 21, 22, 23, 25, 27, 30, 32, 33, 34, 35, 38, 39, 40]
SEEDS += [48, 74, 125, 157, 180, 208, 223, 227]


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_invariances(seed):
    found = faults_of(seed, 0.4)
    assert found
    assert {name: fault for name, fault in found.items() if fault} == {}


def test_the_seeds_have_every_feature_of_the_whole_suite():
    def features(seeds):
        found = set()
        for x in map(generate, seeds):
            found |= {x.family, x.gate, *x.options, *x.terms}
            found |= {("dispersion", term) for term in x.dispersion} | {("gate", term) for term in x.gate_terms}
        return found

    assert features(SEEDS) == features(range(500)) > {*FAMILIES, *BOUNDED}


def test_a_wide_law_beside_several_variances_is_no_worse_than_the_poisson_inside_it():
    model = generate(81)  # its likelihood has a lower maximum at a theta of 6
    assert (model.family, model.terms[-2:]) == ("negative_binomial", ("(1 + x | g)", "ar1(t | g)"))
    assert model.fit().llf == pytest.approx(replace(model, family="poisson").fit().llf, abs=1e-4)


def test_a_check_sees_another_model():
    model = next(x for x in map(generate, range(50)) if not x.is_mixed)
    with pytest.raises(Fault, match="llf"):
        CHECKS["shuffle"](replace(model, terms=()), model.fit(), np.random.default_rng(0))


def test_a_series_is_not_left_at_a_lower_maximum_with_a_negative_rho():
    model = generate(411)  # the first climb ends at a rho of -0.95, lower by 1.5
    result = model.fit()
    assert result.autocorrelation.item() > 0
    assert result.llf == pytest.approx(-38.073, abs=1e-3)


@pytest.mark.slow
def test_a_search_that_breaks_down_is_tried_from_small_variances_and_says_so():
    model = generate(358)  # a hurdle under an upper limit, whose zeros may have a low mean or a high one
    with pytest.warns(comjax.ConvergenceWarning, match="several maxima"):
        result = model.fit()
    assert result.status == "converged"
    assert "several maxima" in pickle.loads(pickle.dumps(result)).summary().as_text()
    near = comjax.glm("y " + model.right, model.data, **model.arguments()).fit(start_params=result.params)
    assert near.llf == pytest.approx(result.llf, abs=1e-5)
    assert "several maxima" not in near.summary().as_text()
