import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.test_util import check_grads

import comjax
from comjax.series.arrays import same_bits, xp
from comjax.series.elementary import polynomial_exp2
from comjax.series.fusion.formulas import one_kernel
from comjax.series.fusion.kernels import computed_once, product_of_short, short_loop
from comjax.series.fusion.reductions import add_columns, any_row, over_rows
from comjax.series.fusion.slopes import row_by_row
from tests.support import both_precisions

X = np.array([0.0, -0.0, 1.5, -np.inf, np.nan, 1e-300])


def test_computed_once_keeps_every_bit():
    tree = {"a": X, "b": X.astype(np.float32), "c": X > 1, "d": np.arange(4, dtype=np.int32), "e": np.float64(2)}
    for name, x in jax.jit(computed_once)(tree).items():
        assert np.asarray(x).tobytes() == tree[name].tobytes(), name


def test_results_that_share_their_work_take_one_kernel():
    def program(wrap):
        return jax.jit(lambda x: wrap((x * x + 1, x * x - 1, x * x > 2))).lower(X).compile().as_text()

    assert program(computed_once).count(" fusion(") == 1 < program(lambda x: x).count(" fusion(")


def test_computed_once_passes_on_derivatives_of_any_order_in_a_scan():
    def power(x):
        return jax.lax.scan(lambda y, _: (computed_once((y * x, y))[0], None), x, length=3)[0]

    np.testing.assert_allclose(jax.vmap(jax.grad(jax.grad(power)))(jnp.array([1.0, 2.0])), [12, 48])


@one_kernel
def formula(a, b, order):
    quotient = (a - b) / (a + b)
    root = xp.sqrt(1 + quotient**order) / (3 + quotient)
    return {"sum": root * root + quotient, "above": root > quotient, "own": b[None].squeeze()}


def written_out(a, b):
    results = formula(np.asarray(a), np.asarray(b), 2)
    return results | {"own": np.broadcast_to(b, results["sum"].shape)}


def test_a_formula_with_quotients_and_roots_takes_one_kernel():
    a, b = np.r_[np.linspace(1, 2, 98), np.nan, np.inf], np.array([[0.5], [3.0]])
    program = jax.jit(lambda a, b: formula(a, b, 2)).lower(a, b).compile()
    assert program.as_text().count(" fusion(") == 1
    with np.errstate(invalid="ignore"):
        jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-14), program(a, b), written_out(a, b))


@one_kernel
def every_step(a, b, chosen):
    whole = xp.clip(xp.round(a), -99, 99).astype(np.int32)
    return [
        *(a + b, a - b, a * b, a / b, -a, a**2, xp.abs(a), xp.sqrt(a), xp.exp(a), xp.floor(a), xp.ceil(a)),
        *(xp.maximum(a, b), xp.minimum(a, b), xp.where(chosen, a, np.nan), xp.where(chosen, -np.inf, b), a + chosen),
        *(a == b, a != b, a < b, a <= b, a > b, a >= b, xp.isfinite(a), xp.isnan(a), chosen & (a > 0) | ~chosen),
        *(xp.where(a == a, (whole << 3) >> 1, -7), same_bits(a, np.dtype(f"int{8 * a.itemsize}")) >> 20),
    ]


@both_precisions
def test_each_step_of_a_formula_is_lowered_as_numpy_takes_it():
    numbers = np.array([0, -2.5, -1.25, 0.5, 1.5, 3, np.inf, -np.inf, np.nan], jnp.zeros(()).dtype)
    arguments = *np.broadcast_arrays(numbers, numbers[:, None]), np.arange(81).reshape(9, 9) % 2 > 0
    with np.errstate(all="ignore"):
        for i, (got, want) in enumerate(zip(jax.jit(every_step)(*arguments), every_step(*arguments), strict=True)):
            assert got.dtype == want.dtype, i
            np.testing.assert_allclose(got, want, rtol=3 * np.finfo(numbers.dtype).eps, err_msg=str(i))


def test_a_formula_can_be_mapped_differentiated_and_run_eagerly():
    def total(a, b):
        return formula(a, b, 2)["sum"]

    a, b = jnp.array([1.0, 2.0, 4.0]), jnp.array([0.5, 3.0])
    want = written_out(a, b[:, None])["sum"]
    np.testing.assert_allclose(total(a, b[:, None]), want, rtol=1e-14)
    np.testing.assert_allclose(jax.jit(jax.vmap(total, (None, 0)))(a, b), want, rtol=1e-14)
    check_grads(jax.jit(total), (a, b[:, None]), order=2)


def test_over_rows_is_the_same_in_both_libraries():
    def summaries(x):
        return *over_rows(largest=[x, -x], totals=[x > 0]), *over_rows(largest=[x]), any_row(x > 0), any_row(x > 9)

    x = np.r_[np.linspace(-3, 2, 101), -np.inf]
    assert list(summaries(x)) == [y.item() for y in jax.jit(summaries)(x)] == [2, np.inf, 40, 2, True, False]


def test_row_by_row_has_the_derivatives_of_its_function():
    def function(a, b, count):
        return jnp.sin(a * b) * b**2 + count * a

    def total(apply, a, b):
        return (apply(a, b, np.arange(3)) * np.arange(1.0, 7).reshape(2, 3)).sum()

    point = np.array([0.3, -1.0, 2.0]), np.array([[0.7], [1.1]])
    got, want = (
        jax.jit(jax.hessian(total, (1, 2)), static_argnums=0)(apply, *point)
        for apply in (lambda *x: row_by_row(function, *x), function)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-13, atol=1e-14), got, want)


def test_an_infinite_slope_in_one_parameter_leaves_the_other_alone():
    slopes = jax.grad(lambda a, b: row_by_row(lambda a, b: jnp.sqrt(a) + 2 * b, a, b), (0, 1))(0.0, 1.0)
    assert slopes == (np.inf, 2)


def test_row_by_row_takes_whole_numbers_and_two_precisions_in_a_scan():
    def total(a, b):
        def step(count, _):
            return count + 1, row_by_row(lambda a, b, k: a * b.astype(a.dtype) * k, a, b, count)

        return jax.lax.scan(step, np.int32(1), length=3)[1].sum()

    slopes = jax.grad(total, (0, 1))(np.float32(2), np.float64(5))
    assert [(x.item(), x.dtype) for x in slopes] == [(30, np.float32), (12, np.float64)]


def test_long_constants_are_not_reduced_while_compiling():
    program = jax.jit(lambda: computed_once(jnp.asarray(np.linspace(0, 1, 5000)) * 2 + jnp.zeros(()))).lower()
    assert " reduce(" in program.compile().as_text()


def test_short_terms_are_not_shared_among_threads():
    matrix, x = np.random.default_rng(0).normal(size=(3, 48)), np.linspace(-9, 0, 48 * 126).reshape(48, 126)
    compiled = jax.jit(lambda x: product_of_short(matrix, polynomial_exp2(x * x[0] / 9))).lower(x).compile()
    np.testing.assert_allclose(compiled(x), matrix @ np.exp2(x * x[0] / 9), rtol=1e-11)
    assert 'outer_dimension_partitions":["' not in compiled.as_text()


def test_a_reduction_whose_results_are_all_unused_compiles():
    def step(x):  # JAX leaves dead code in a loop's body
        over_rows(largest=[x], totals=[x > 1])
        add_columns([x], [x * x[:, None]])
        computed_once((x, x > 1))
        return x + 1

    program = jax.jit(partial(jax.lax.while_loop, lambda x: x[0] < 2, step))
    np.testing.assert_array_equal(program(np.arange(40.0)), np.arange(40.0) + 2)


def test_nothing_is_moved_out_of_a_short_loop():
    def roots_before(loop):
        def run(x, steps):
            return loop(lambda s: s[0] < steps, lambda s: (s[0] + 1, s[1] * jnp.sqrt(x)), (np.int32(0), x))[1]

        program = jax.jit(run).lower(np.array([1.0, 4, 9]), 3).compile()
        np.testing.assert_array_equal(program(np.array([1.0, 4, 9]), 3), [1, 32, 243])
        return "sqrt" in program.as_text().partition("ENTRY")[2]

    assert roots_before(jax.lax.while_loop) and not roots_before(short_loop)


def test_constant_limits_leave_the_formulas_whole_in_a_loop():
    """A guard that XLA moves out of the loop is stored as a pair, and a kernel that reads it may not be vectorised."""

    def descend(start, x, y):
        def total(b):
            return comjax.Truncated(comjax.COMPoissonMean(jnp.exp(b[0] * x), b[1]), low=2).log_prob(y).sum()

        return jax.lax.fori_loop(0, 5, lambda _, b: b + 1e-3 * jax.grad(total)(b), start)

    program = jax.jit(descend).lower(np.ones(2), np.linspace(1, 2, 126), np.arange(126) % 7 + 2).compile()
    assert not re.findall(r"pred\[2\]\S* parameter", program.as_text())
