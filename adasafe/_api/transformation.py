"""The method as an optax transformation."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from adasafe._api import checks
from adasafe._jax import tree
from adasafe._jax.node import requirements_hold
from adasafe._jax.tree import PyTree
from adasafe._method import iteration
from adasafe._method.measure import Point
from adasafe._method.problem import Blocks
from adasafe.rules._protocol import Rule

if TYPE_CHECKING:
    import optax


class OptaxState(NamedTuple):
    iterate: iteration.Iterate
    started: Array  # whether a gradient has come yet

    @property
    def residual(self) -> Array:
        """A bound on the norm of a subgradient at the last parameters that were accepted."""
        return self.iterate.residual

    @property
    def stepsize(self) -> Array:
        """The stepsize of the latest update."""
        return self.iterate.next_stepsize


def as_optax(
    prox: PyTree = None, rule: Rule | None = None, initial_stepsize: ArrayLike | None = None
) -> "optax.GradientTransformationExtraArgs":
    """The iteration of `solve` as an optax transformation, with no learning rate.

    The theory needs full-batch gradients of one fixed f: the stepsize comes from differences of
    gradients, which minibatch noise swamps. `update` needs `params`. Given `value=f(params)` too,
    it withdraws the same steps as `solve`.

    >>> import optax
    >>> from adasafe import prox
    >>> optimiser, x = as_optax(prox.L1(1.0)), jnp.zeros(2)
    >>> state = optimiser.init(x)
    >>> for _ in range(6):
    ...     updates, state = optimiser.update(x - jnp.array([3.0, 0.5]), state, x)
    ...     x = optax.apply_updates(x, updates)
    >>> x.round(4).tolist()
    [2.0, 0.0]
    """
    import optax  # slow to import, and most programs only call `solve`

    if isinstance(prox, jax.Array):
        raise TypeError(
            "`prox` is an array. optax.inject_hyperparams takes any callable for a schedule; "
            "pass it static_args='prox'."
        )
    checks.prox_form(prox)
    options = checks.Options(rule, initial_stepsize=initial_stepsize)
    blocks, chosen = Blocks(prox), options.chosen_rule

    def init(params: PyTree) -> OptaxState:
        x = checks.unknowns(params) if jax.tree.leaves(params) else params
        checks.prox_output(blocks, x)
        blank = Point(x, jnp.zeros((), tree.real_dtype(x)), jax.tree.map(jnp.zeros_like, x))
        return OptaxState(iteration.start(blank, chosen, 1.0), jnp.array(False))

    def update(
        updates: PyTree, state: OptaxState, params: PyTree = None, *, value: Any = 0.0, **_: Any
    ) -> tuple[PyTree, OptaxState]:
        if params is None:
            raise ValueError("`params` is missing; call update(gradients, state, params).")
        if not jax.tree.leaves(params):  # optax.partition gave this optimiser nothing
            return updates, state
        old = state.iterate
        # Optax expects the caller to conjugate complex gradients, so they come pointing uphill.
        point = tree.cast(Point(params, value, updates), old.point)
        continued, _measures = iteration.advance(old, point, blocks, chosen)
        fresh = iteration.start(point, chosen, options.first_stepsize)
        iterate = tree.where(state.started, continued, fresh)
        moves = tree.sub(iteration.trial_point(iterate, blocks), point.x)
        poison = jnp.where(requirements_hold((prox, options)), 1, jnp.nan)
        return tree.scale(poison, moves), OptaxState(iterate, jnp.ones_like(state.started))

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]
