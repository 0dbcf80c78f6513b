import jax
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def x64(request):
    """Tests run in float64 unless they are marked `float32`, or ask for both."""
    double = getattr(request, "param", request.node.get_closest_marker("float32") is None)
    with jax.enable_x64(double):
        yield double


@pytest.fixture(autouse=True)
def _compiler_effort(request):
    """Tests of behaviour spend their time compiling, and take half as long if LLVM does not optimise."""
    jax.config.update("jax_disable_most_optimizations", request.node.get_closest_marker("unoptimised") is not None)
