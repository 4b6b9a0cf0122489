import jax

# Tests run in float64 unless they ask otherwise, with `jax.enable_x64(False)`.
jax.config.update("jax_enable_x64", True)
# The suite's time goes into compiling small programs, not into running them.
jax.config.update("jax_disable_most_optimizations", True)
