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
