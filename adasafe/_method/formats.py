"""Bring a state from an earlier release to today's format.

Users store a state's bare leaves, so no loader of ours sees it. `step` calls this instead.
"""

import jax.numpy as jnp

from adasafe._jax import tree
from adasafe._method.stopping import FORMAT, Monitor


def upgraded(monitor: Monitor) -> Monitor:
    # Format 1 kept the tolerance's range here, which was one value if the user had chosen it.
    floor, cap = monitor.tol_is_given, monitor.format
    from_format_1 = monitor._replace(
        tol=floor,
        tol_is_given=(floor == cap).astype(cap.dtype),
        format=jnp.full_like(cap, FORMAT),
        test_below=jnp.full_like(cap, jnp.inf),
        start_value=jnp.full_like(cap, jnp.inf),  # not known, so assume a long way down
    )
    return tree.where(monitor.format == FORMAT, monitor, from_format_1)
