"""Which cases of a slow test CI runs. The others repeat their code with another law, and wait for `make test-all`.

Most of a slow test's time is compilation, once for each law. Four laws reach all the distinct code:

- "mean": the CMP's engine and its solve for the mean;
- "hurdle": the double Poisson, a law without its zeros, and a gate by its log odds;
- "truncated": the rate form and a range of counts;
- "inflated_negative_binomial": the law with no series, and a gate by its chance.

Tests that need no compilation still take every law. A test that is not named here runs whole.
"""

import re

_FOUR = "mean|hurdle|truncated|inflated_negative_binomial"
IN_CI = {
    "test_values_match_brute_force": f"({_FOUR})-jax",
    "test_vmapped_gradients_inside_and_outside_the_support": _FOUR,
    "test_validation_on_and_off": "(mean|hurdle)-jax",
    "test_svi_predictive_and_log_likelihood": "mean|negative_binomial",
    "test_every_method_lowers": _FOUR,
    "test_strict_promotion_and_ranks": "float32-(truncated|inflated_negative_binomial|mode|nested)",
    "test_numpy_and_jax_agree": "mean-float32|double-float64|negative_binomial-float32",
    "test_a_location_of_zero_has_finite_slopes": "mean-float32|double-float64|negative_binomial-float32",
    "test_slopes_at_a_location_of_zero_are_the_limits": "cmp|hurdle_negative_binomial",
    "test_a_huge_nu_keeps_the_odds_of_two_counts_in_limits_and_in_draws": ".*float32",
    "test_a_valid_law_raises_no_alarm_of_nan": _FOUR,
    "test_explicit_sharding_is_kept_and_no_key_is_reused": _FOUR,
    "test_chi_squared_in_every_region": "cmp-float64|double_poisson-float32|negative_binomial-float32",
    "test_wrappers_and_the_mean_form_draw_from_their_mass": "case[0136]",
    "test_reference_tables": "jax-(?!negative_binomial-float64|double_poisson-float32).*",
    "test_a_shared_shape_gives_what_a_shape_for_each_row_gives": "jax-(COMPoissonMean-float64|DoublePoisson-float32)",
    "test_a_row_does_not_depend_on_its_neighbours": "COMPoissonMean-float32",
    "test_derivatives": "cmp_rate-truncated|cmp_mode-plain|cmp_mean-hurdle|double_poisson-inflated|"
    "negative_binomial-(hurdle|inflated)|poisson-plain|beta_binomial-plain|binomial-hurdle",
    "test_both_solvers_give_one_fit": "(?!cmp_binomial|beta_binomial).*",
    "test_optax_agrees_with_newton": "(cmp_mode|poisson)-.*",
    "test_thousands_of_samples_each_with_its_own_status": "cmp_mode-float32",
    "test_regress_under_vmap": "cmp_binomial|beta_binomial",
    "test_a_cmp_by_its_weights_is_the_cmp": "float64",
    "test_real_models_sample_without_divergences": ".*options0",
    "test_a_mean_that_overflows_is_no_small_one": r"cmp-.*|negative_binomial-3e\+38",
    "test_the_derivative_in_the_weights_is_the_implicit_one": "cmp_rate-y0|boundary",
    "test_a_posterior_is_near_the_fit": "cmp_binomial|beta_binomial",
    "test_a_key_gives_the_draws_that_it_gave": "rate|mean|double|hurdle|nested",
    "test_the_posterior_is_near_the_maximum": "negative_binomial_1-1",
    "test_real_data_sample_at_the_defaults": ".*(options0-cmp_mean|options[23]-cmp_rate)",
}


def is_left_out(item):
    cases = IN_CI.get(item.originalname) if item.get_closest_marker("slow") else None
    return cases is not None and not re.fullmatch(cases, item.callspec.id)
