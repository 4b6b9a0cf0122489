"""Functions from elsewhere as proxes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from adasafe._jax import tree
from adasafe._jax.node import STATIC
from adasafe._jax.tree import PyTree
from adasafe.prox._arguments import as_floats, scalar
from adasafe.prox._base import Constraint, Prox


class Projection(Constraint):
    """The convex set onto which `project(v, *params)` projects.

    `params` are arrays or pytrees of them, and may be traced and differentiated. Bind settings
    that must stay Python values with `functools.partial`.

    >>> from optax.projections import projection_box
    >>> Projection(projection_box, 0.0, 1.0)(jnp.array([-1.0, 2.0])).tolist()
    [0.0, 1.0]
    """

    project: Callable[..., PyTree] = dataclasses.field(metadata=STATIC)
    params: tuple[PyTree, ...]
    holds_function = True

    def __init__(self, project: Callable[..., PyTree], *params: PyTree) -> None:
        _require_callable("project", project, "project(v, *params)")
        self._set(project=project, params=params)

    def __call__(self, v: PyTree, stepsize: ArrayLike = 1.0) -> PyTree:
        v = as_floats(v)
        return laid_out_like(v, "project", self.project(v, *self.params))


class FromJaxopt(Prox):
    """A function `prox(x, hyperparams, scaling)`, as in `jaxopt.prox`.

    Without `value(x, hyperparams)`, which returns g(x), the result has no value.

    >>> def ridge(x, strength, scaling):
    ...     return x / (1 + strength * scaling)
    >>> FromJaxopt(ridge, 3.0)(jnp.array([4.0]), 1.0).tolist()
    [1.0]
    """

    prox: Callable[..., PyTree] = dataclasses.field(metadata=STATIC)
    hyperparams: PyTree
    _value: Callable[..., Any] | None = dataclasses.field(metadata=STATIC, repr=False)
    holds_function = True

    def __init__(
        self,
        prox: Callable[..., PyTree],
        hyperparams: PyTree = None,
        *,
        value: Callable[..., Any] | None = None,
    ) -> None:
        _require_callable("prox", prox, "prox(x, hyperparams, scaling)")
        if value is not None:
            _require_callable("value", value, "value(x, hyperparams)")
        self._set(prox=prox, hyperparams=hyperparams, _value=value)

    def __call__(self, v: PyTree, stepsize: ArrayLike = 1.0) -> PyTree:
        v = as_floats(v)
        x = self.prox(v, self.hyperparams, scalar("stepsize", stepsize, v))
        return laid_out_like(v, "prox", x)

    def value(self, x: PyTree) -> Array:
        if self._value is None:
            raise NotImplementedError("This FromJaxopt has no value; pass it `value=`.")
        x = as_floats(x)
        return jnp.asarray(self._value(x, self.hyperparams)).astype(tree.real_dtype(x))


class _Function(Prox):
    """A bare `function(v, stepsize)`, held where JAX will not take it for an array."""

    function: Callable[..., PyTree] = dataclasses.field(metadata=STATIC)
    holds_function = True

    def __call__(self, v: PyTree, stepsize: ArrayLike = 1.0) -> PyTree:
        v = as_floats(v)
        return laid_out_like(v, "prox", self.function(v, stepsize))

    def value(self, x: PyTree) -> Array:
        if not hasattr(self.function, "value"):
            raise NotImplementedError("A bare function has no value; subclass Prox to give it one.")
        return self.function.value(x)


class _OpenFunction(_Function):
    """The same as a child, so that the arrays of a callable pytree are seen."""

    function: Callable[..., PyTree]


def as_prox(prox: Any, static: bool = True) -> Prox:
    if isinstance(prox, Prox):
        return prox
    _require_callable("prox", prox, "prox(v, stepsize), or one prox (wrap each of a pytree's)")
    _refuse_foreign(prox)
    return _Function(prox) if static else _OpenFunction(prox)


def _require_callable(name: str, function: Any, form: str) -> None:
    if isinstance(function, type):
        raise TypeError(f"`{name}` is the class {function.__name__}; call it to make an instance.")
    if not callable(function):
        raise TypeError(f"`{name}` is a {type(function).__name__}; pass a function {form}.")


def laid_out_like(v: PyTree, name: str, x: PyTree) -> PyTree:
    """What a foreign function returned for v, in the dtypes of v."""
    given, returned = (jax.tree.map(jnp.shape, each) for each in (v, x))
    if jax.tree.flatten(given) != jax.tree.flatten(returned):
        raise ValueError(
            f"`{name}` must return the structure and shapes that it is given, {given}, but "
            f"returned {returned}; make it return a point like x0."
        )
    return jax.tree.map(tree.like, x, v)


def _refuse_foreign(function: Any) -> None:
    """These would take the stepsize for their strength or radius, and solve another problem."""
    function = getattr(function, "func", function)
    if (getattr(function, "__module__", None) or "").startswith(("jaxopt.", "optax.projections")):
        raise TypeError(
            f"`prox` is {getattr(function, '__name__', function)}, whose second argument is not a "
            "stepsize; wrap it in prox.FromJaxopt, or in prox.Projection if it is a projection."
        )
