import functools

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
    with pytest.MonkeyPatch.context() as patch:
        if unoptimised and jax.__version_info__[:2] == (0, 10):
            _use_the_quicker_emitters(patch)
        yield


def _use_the_quicker_emitters(patch):
    """They compile in a third of the time. JAX has no public way to choose them for a while."""
    from jax._src import compiler

    @functools.wraps(original := compiler.get_compile_options)
    def options(*args, **kwargs):
        chosen = original(*args, **kwargs)
        chosen.env_option_overrides = [
            *chosen.env_option_overrides,
            ("xla_cpu_use_fusion_emitters", False),
        ]
        return chosen

    patch.setattr(compiler, "get_compile_options", options)


@pytest.fixture
def single_precision():
    with jax.enable_x64(False):
        yield
