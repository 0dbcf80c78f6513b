"""The optional layer for CPUs: it changes no value, does what it is for, and comjax works without it."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import comjax
from comjax.arrays.elementary import power_of_two
from comjax.sums import cpu
from comjax.sums.cpu.barrier import computed_once
from comjax.sums.cpu.kernels import product_on_one_thread
from tests.support import cmp_log_mass, output_of, start_python

pytestmark = pytest.mark.both_versions
X = np.array([0.0, -0.0, 1.5, -np.inf, np.nan, 1e-300])


def test_computed_once_keeps_every_bit():
    tree = {"a": X, "b": X.astype(np.float32), "c": X > 1, "d": np.arange(4, dtype=np.int32), "e": np.float64(2)}
    for name, x in jax.jit(computed_once)(tree).items():
        assert np.asarray(x).tobytes() == tree[name].tobytes(), name


def test_results_that_share_their_work_take_one_kernel():
    def program(wrap):
        return jax.jit(lambda x: wrap((x * x + 1, x * x - 1, x * x * 2))).lower(X).compile().as_text()

    assert program(computed_once).count(" fusion(") == 1 < program(lambda x: x).count(" fusion(")


def test_computed_once_passes_on_derivatives_of_any_order_in_a_scan():
    def power(x):
        return jax.lax.scan(lambda y, _: (computed_once((y * x, y))[0], None), x, length=3)[0]

    np.testing.assert_allclose(jax.vmap(jax.grad(jax.grad(power)))(jnp.array([1.0, 2.0])), [12, 48])


def test_long_constants_are_not_reduced_while_compiling():
    program = jax.jit(lambda: computed_once(jnp.asarray(np.linspace(0, 1, 5000)) * 2 + jnp.zeros(()))).lower()
    assert " reduce(" in program.compile().as_text()


def is_split(compiled):
    return bool(re.search(r'outer_dimension_partitions"?[:=]\s*\["?\d', compiled.as_text()))


def test_short_terms_are_not_shared_among_threads():
    matrix, x = np.random.default_rng(0).normal(size=(3, 48)), np.linspace(-9, 0, 48 * 126).reshape(48, 126)
    compiled = jax.jit(lambda x: product_on_one_thread(matrix, power_of_two(x * x[0] / 9))).lower(x).compile()
    np.testing.assert_allclose(compiled(x), matrix @ np.exp2(x * x[0] / 9), rtol=1e-11)
    plain = jax.jit(lambda x: matrix @ power_of_two(x * x[0] / 9)).lower(x).compile()
    if not is_split(plain):
        pytest.skip("this XLA does not share the plain product among threads on this machine")
    assert not is_split(compiled)


def test_a_reduction_whose_results_are_all_unused_compiles():
    def step(x):  # JAX leaves dead code in a loop's body
        computed_once((x, x > 1))
        return x + 1

    program = jax.jit(partial(jax.lax.while_loop, lambda x: x[0] < 2, step))
    np.testing.assert_array_equal(program(np.arange(40.0)), np.arange(40.0) + 2)


def test_an_eager_gradient_of_few_rows_compiles_the_window_sum_alone(monkeypatch):
    seen, a, choose = [], np.linspace(-2, 3, 23), cpu.settings_for
    monkeypatch.setattr(cpu, "settings_for", lambda rows: seen.append(choose(rows).has_trapezoids) or choose(rows))
    means = jax.grad(lambda a: comjax.log_normalizer(a, 0.8).sum())
    np.testing.assert_allclose(means(a), np.arange(300) @ np.exp(cmp_log_mass(a, 0.8 + 0 * a, 300)), rtol=1e-13)
    jax.jit(means).lower(a)
    assert seen == [False, True]


def test_a_layer_that_cannot_be_lowered_warns_once_and_gives_the_same_numbers(monkeypatch):
    def gone(*_):
        raise AttributeError("no such function")

    monkeypatch.setattr(cpu, "_is_on", True)
    monkeypatch.setattr(jax.lax, "optimization_barrier", gone)
    a = np.linspace(-1, 3, 19)
    with pytest.warns(RuntimeWarning, match="portable program") as warned:
        got = jax.jit(lambda a: (comjax.log_normalizer(a, 1.5), computed_once(a * 2)))(a)[0]
    assert len(warned) == 1
    np.testing.assert_allclose(got, -cmp_log_mass(a, 1.5 + 0 * a)[0], rtol=1e-13)


_SAME_PROGRAM = """
import jax, numpy as np, comjax
loss = jax.jit(jax.grad(lambda mean: comjax.COMPoissonMean(mean, 1.5).log_prob(3).sum())).trace(np.ones(1000))
cpu, gpu = (loss.lower(lowering_platforms=(x,)).as_text() for x in ("cpu", "cuda"))
kinds = "while", "case", "dot_general", "reduce", "scatter", "optimization_barrier"
print(all(cpu.count(f"stablehlo.{x} ") == gpu.count(f"stablehlo.{x} ") for x in kinds))
"""


def test_the_switch_gives_the_cpu_the_program_of_a_gpu():
    runs = [start_python("-c", _SAME_PROGRAM, COMJAX_PORTABLE=x) for x in "10"]
    assert [output_of(x).strip() for x in runs] == ["True", "False"]
