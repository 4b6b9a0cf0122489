"""The user's f, prox and rule as they are now, checked and ready for a compiled route."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from adasafe._api import checks
from adasafe._jax import sharding, tree
from adasafe._jax.closure import hoist, jit_is_off
from adasafe._jax.node import STATIC, Node, is_plain_data, requirements_hold
from adasafe._jax.program import Program, acts_entrywise, capture, with_derivative
from adasafe._jax.tree import PyTree
from adasafe._jax.vector import Vector
from adasafe._method.measure import Point
from adasafe._method.outcome import Settings
from adasafe._method.problem import Blocks, Problem, evaluate
from adasafe.losses._base import Loss
from adasafe.prox._base import Prox
from adasafe.rules._protocol import Choice, Rule, Secant


class Posed(NamedTuple):
    """A pytree of arrays and settings, with no Python code of the user's left in it."""

    problem: Problem
    x0: PyTree
    loss: Loss | None  # f, if it is to take the route for linear models
    accelerated: bool
    rule: Rule
    options: checks.Options
    valid: Callable[[], Array]

    def settings(self, **more: Any) -> Settings:
        options = self.options
        return Settings(self.rule, options.tol, options.initial_stepsize, self.valid(), **more)


def pose(
    f: Callable[..., Any],
    x0: PyTree,
    prox: PyTree,
    args: tuple[Any, ...],
    has_aux: bool,
    options: checks.Options,
    accelerated: bool = False,
    of_terms: Callable[[PyTree], PyTree] = lambda x: None,
) -> tuple[Posed, Problem]:
    """The arguments for a route; and the problem with all its derivatives, which is not cached."""
    checks.call_form(f, args)
    x0 = checks.unknowns(x0)
    objective, blocks = checks.Objective(f, args, bool(has_aux)), checks.blocks(prox, x0)
    with sharding.in_mesh_of((x0, objective, blocks)):
        if sharding.is_manual():  # x is a device's own as soon as anything that determines it is
            outputs = objective(x0)[0], blocks(x0, jnp.ones((), tree.real_dtype(x0))), of_terms(x0)
            x0 = sharding.vary_like(x0, (x0, outputs, tree.split_arrays(options)[0]))
        live = hoisted(objective, x0)
        captured, live_blocks = captured_blocks(blocks, x0, may_scale=accelerated)
        nodes = [node for node in tree.subtrees(f) if isinstance(node, Node)]
        posed = Posed(
            problem=_captured_problem(live, captured, x0),
            x0=x0,
            loss=_linear_model(f) if accelerated and blocks.is_convex else None,
            accelerated=accelerated,
            rule=_captured_rule(options.chosen_rule, x0),
            options=dataclasses.replace(
                options, rule=None, initial_stepsize=options.first_stepsize
            ),
            valid=capture(requirements_hold, (nodes, blocks, options)),
        )
    return posed, Problem.of(live, live_blocks)


def hoisted(function: Callable[..., Any], x: PyTree) -> Callable[..., Any]:
    """The same function of x, traced once, as a pytree of all the arrays that it uses."""
    if is_plain_data(function) or jit_is_off():
        return function
    arrays, rebuild = tree.split_arrays(function)
    return Partial(hoist(lambda arrays, x: rebuild(arrays)(x), arrays, x), arrays)


def captured_blocks(blocks: Blocks, x: PyTree, may_scale: bool) -> tuple[Blocks, Blocks]:
    """For a compiled route; and the user's own, with the traits that were found on the way."""
    parts = blocks.map(lambda part, x: part and _captured_prox(part, x, may_scale), x)
    return Blocks(parts), Blocks(blocks.map(_with_traits, parts))


def _linear_model(f: Any) -> Loss | None:
    """Not a user's subclass, nor symbolic shapes, for which no working set can be sized."""
    if not (isinstance(f, Loss) and is_plain_data(f)):
        return None
    return None if any(map(jax.export.is_symbolic_dim, f.A.shape)) else f


def apply(function: Callable[..., Any], *args: Any) -> Any:
    return function(*args)


def _captured_problem(f: Callable[..., Any], prox: Blocks, x: PyTree) -> Problem:
    program = capture(apply, f, x)
    if not (isinstance(program, Program) and program.code.lost_rules):
        return Problem.of(program, prox)

    # Custom derivative rules are code too, and show only when they are used.
    def point(x: PyTree) -> Point:
        found = evaluate(_with_varying_seed(f), x)
        return found._replace(value=jax.lax.stop_gradient(found.value))

    return Problem(program, with_derivative(capture(apply, point, x), point, x), prox)


def _with_varying_seed(f: Callable[..., Any]) -> Callable[..., Any]:
    """Times a 1 that depends on x, so that all of the gradient does, and is widened with it."""

    def times_one(x: PyTree) -> tuple[Array, None]:
        value = f(x)[0]
        return value * jnp.where(False, jax.lax.stop_gradient(value), 1), None

    return times_one


class _CapturedProx(Prox):
    call: Callable[..., PyTree]
    evaluate: Callable[..., Array] | None
    is_separable: bool = dataclasses.field(metadata=STATIC)  # type: ignore[misc]
    is_set: bool = dataclasses.field(metadata=STATIC)  # type: ignore[misc]
    is_convex: bool = dataclasses.field(metadata=STATIC)  # type: ignore[misc]

    def __call__(self, v: PyTree, stepsize: Any = 1.0) -> PyTree:
        return self.call(v, _stepsize_for(v, stepsize, self.is_separable))

    def value(self, x: PyTree) -> Array:
        return super().value(x) if self.evaluate is None else self.evaluate(x)


def _stepsize_for(v: PyTree, stepsize: Any, per_coordinate: bool) -> PyTree:
    if per_coordinate:
        return Vector(v).spelled_out(stepsize).leaves
    return jnp.asarray(stepsize, tree.real_dtype(v))


class _Entrywise(Prox):
    """A user's prox that was found to be separable."""

    prox: Prox
    is_convex: bool = dataclasses.field(metadata=STATIC)  # type: ignore[misc]
    is_separable = True

    def __call__(self, v: PyTree, stepsize: Any = 1.0) -> PyTree:
        return self.prox(v, _stepsize_for(v, stepsize, True))

    def value(self, x: PyTree) -> Array:
        return self.prox.value(x)


def _with_traits(part: Prox | None, captured: Any) -> Prox | None:
    if part and captured.is_separable and not part.is_separable:
        return _Entrywise(prox=part, is_convex=part.is_convex)
    return part


def _captured_prox(prox: Prox, x: PyTree, may_scale: bool) -> Prox:
    if is_plain_data(prox) or jit_is_off():
        return prox
    separable = prox.is_separable
    call = capture(checks.prox_output, prox, x, _stepsize_for(x, 1.0, separable))
    if may_scale and not separable and acts_entrywise(call, x):
        # Such a map can take a stepsize for each coordinate, unless its Python code objects.
        with contextlib.suppress(TypeError, ValueError):
            spread = capture(checks.prox_output, prox, x, _stepsize_for(x, 1.0, True))
            call, separable = (spread, True) if acts_entrywise(spread, x) else (call, False)
    call = with_derivative(call, prox, x, _stepsize_for(x, 1.0, separable))
    try:
        value = capture(type(prox).value, prox, x)
    except NotImplementedError:
        value = None
    return _CapturedProx(
        call=call,
        evaluate=value,
        is_separable=separable,
        is_set=prox.is_set,
        is_convex=prox.is_convex,
    )


class _CapturedRule(Rule):
    first: Callable[..., PyTree]
    later: Callable[..., Choice]
    is_adaptive: bool = dataclasses.field(metadata=STATIC)  # type: ignore[misc]

    def start(self, x: PyTree) -> PyTree:
        return self.first(x)

    def choose(self, secant: Secant, state: PyTree) -> Choice:
        return self.later(secant, state)


def _captured_rule(rule: Rule, x: PyTree) -> Rule:
    if is_plain_data(rule) or jit_is_off():
        return rule
    scalars = [jnp.ones((), tree.real_dtype(x))] * 6
    secant = Secant(x, x, *scalars, iteration=jnp.ones((), jnp.int32))  # type: ignore[misc]
    later = capture(type(rule).choose, rule, secant, rule.start(x))
    return _CapturedRule(
        first=capture(type(rule).start, rule, x), later=later, is_adaptive=rule.is_adaptive
    )
