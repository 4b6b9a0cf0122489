import jax
import pytest

# Tests run in float64 unless they ask otherwise, with `jax.enable_x64(False)`.
jax.config.update("jax_enable_x64", True)


@pytest.fixture(scope="module", autouse=True)
def _optimisations(request):
    """They change the rounding, so they are on, as for users, unless a file opts out."""
    unoptimised = request.node.get_closest_marker("unoptimised") is not None
    jax.config.update("jax_disable_most_optimizations", unoptimised)
    jax.clear_caches()  # that setting is no part of JAX's cache keys
