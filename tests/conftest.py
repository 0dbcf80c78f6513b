import gc
import os

import jax
import pytest
from hypothesis import HealthCheck, settings
from jax._src import compiler

from tests.support import ROOT

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# Programs that one test has compiled serve the others, the tests that run in processes of their own, and the next run.
for name, value in {
    "compilation_cache_dir": str(ROOT / ".jax_cache"),
    "persistent_cache_min_compile_time_secs": 0.2,
}.items():
    if os.environ.setdefault(f"JAX_{name.upper()}", str(value)) == str(value):
        jax.config.update(f"jax_{name}", value)

# Each core has a worker, so splitting a program to compile its parts at once would only add work.
os.environ["XLA_FLAGS"] = f"--xla_cpu_parallel_codegen_split_count=1 {os.environ.get('XLA_FLAGS', '')}"
# Tracing makes many objects that live long, and the collector would walk through them again and again.
gc.set_threshold(100_000, 20, 20)


@pytest.fixture(autouse=True)
def x64(request):
    """Tests run in float64 unless they are marked `float32`, or ask for both."""
    double = getattr(request, "param", request.node.get_closest_marker("float32") is None)
    with jax.enable_x64(double):
        yield double


@pytest.fixture(autouse=True)
def _compiler_effort(request, monkeypatch):
    """Tests of behaviour spend their time compiling, and take half as long if LLVM does not optimise. JAX 0.10 takes
    half as long again with its older code generator. The tests of the engine's digits keep the one that users get."""
    is_unoptimised = request.node.get_closest_marker("unoptimised") is not None and jax.default_backend() == "cpu"
    jax.config.update("jax_disable_most_optimizations", is_unoptimised)
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(is_unoptimised))
    of_digits = request.module.__name__.startswith(("tests.test_accuracy", "tests.sums"))
    if jax.__version_info__ >= (0, 11) or of_digits or jax.default_backend() != "cpu":
        return
    if request.node.get_closest_marker("docs"):  # these run in processes of their own
        monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false", prepend=" ")
    usual = compiler.get_compile_options

    def with_older_generator(*arguments, **options):
        found = usual(*arguments, **options)
        found.env_option_overrides = [*found.env_option_overrides, ("xla_cpu_use_fusion_emitters", False)]
        return found

    monkeypatch.setattr(compiler, "get_compile_options", with_older_generator)
