"""One proximal Newton step within a subspace, taken only as far as it lowers the objective."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adasafe._jax import sharding, tree
from adasafe._linear import quadratic
from adasafe._linear.model import Model
from adasafe._linear.penalty import Penalty
from adasafe._linear.subspace import Subspace
from adasafe._method import driver, stopping
from adasafe._solution import Trace
from adasafe.losses._design import product

MARGIN = 0.3  # of the tolerance, so that the certifying step lands inside it


class Task(NamedTuple):
    model: Model
    penalty: Penalty
    norms: Array  # of each coordinate's column
    tol: Array | None
    max_iter: Array
    boost: Array | float = 1.0  # of the penalty, over the one that is to be solved for


class Optimality(NamedTuple):
    grad: Array
    violation: Array  # the least subgradient, as if every column had norm 1
    residual: Array  # its norm in the user's variables
    excess: Array  # how many times too large it is


class Progress(NamedTuple):
    x: Array  # flat
    z: Array  # the predictions
    value: Array
    optimality: Optimality
    least_excess: Array
    setbacks: Array  # steps in a row that gained nothing
    num_iter: Array
    trace: Trace | None


def begin(task: Task, x: Array, trace: Trace | None) -> Progress:
    x = jnp.clip(x, task.penalty.lower, task.penalty.upper)
    z = task.model.predict(x)
    found, zero = _examine(task, x, z), jnp.zeros((), jnp.int32)
    return Progress(x, z, task.model.loss.total(z), found, found.excess, zero, zero, trace)


def _examine(task: Task, x: Array, z: Array) -> Optimality:
    grad = task.model.gradient(z)
    least = task.penalty.least_subgradient(x, grad)
    violation = least / task.norms
    norms = tree.norms(least=least, violation=violation, grad=grad / task.norms, x=task.norms * x)
    if task.tol is not None:
        error, tol = norms["least"], tree.like(task.tol, x)
    else:  # the default tolerance, asked of the scaled variables so that no column is neglected
        swing = jnp.mean(task.model.loss.curvatures(z)) * norms["x"]
        error, tol = norms["violation"], stopping.small_residual(x, norms["grad"], swing)
    excess = tree.ratio(error, MARGIN * tol, jnp.where(error > 0, jnp.inf, 0))
    return Optimality(grad, violation, norms["least"], excess)


def step(
    task: Task, old: Progress, space: Subspace, hessian: Array, reduction: Array
) -> tuple[Progress, Array]:
    """Solve the quadratic model until its residual has shrunk by `reduction`, and move.

    Returns the Hessian too, corrected by what the step showed.
    """
    x, grad = old.x[space.chosen], space.gradient(old.optimality.grad)
    u, penalty = x * space.unit, space.penalty.in_units(space.unit)
    norms = tree.norms(least=penalty.least_subgradient(u, grad), u=u, grad=grad)
    tol = jnp.maximum(reduction, 0.5 / old.optimality.excess) * norms["least"]
    tol = jnp.maximum(tol, tree.epsilon(u) * (norms["u"] + norms["grad"]))
    target = quadratic.minimise(hessian, grad, u, penalty, tol)
    new, fraction = _move(task, old, space, space.point(x, u, target))
    if task.model.loss.is_quadratic:
        return new, hessian
    return new, _bfgs(hessian, fraction * (target - u), space.gradient(new.optimality.grad) - grad)


class _Trial(NamedTuple):
    fraction: Array
    value: Array
    gain: Array


def _move(task: Task, old: Progress, space: Subspace, target: Array) -> tuple[Progress, Array]:
    """Halve the way to `target` until the objective does not rise. Returns the fraction too."""
    loss, x = task.model.loss, old.x[space.chosen]
    dz = space.predict(task.model, target - x)
    eps = tree.epsilon(x)
    rounding = 8 * eps * loss.magnitude(old.z, old.value)

    def partway(fraction: Array) -> Array:
        return jnp.where(fraction == 1, target, x + fraction * (target - x))

    def halve(last: _Trial) -> _Trial:
        fraction = last.fraction / 2
        value = loss.total(old.z + fraction * dz)
        gain = old.value - value - space.penalty.change(x, partway(fraction))
        return _Trial(fraction, value, gain)

    def acceptable(trial: _Trial) -> Array:
        return trial.gain >= -rounding

    trial = _Trial(jnp.full_like(old.value, 2), old.value, jnp.full_like(old.value, -jnp.inf))
    if loss.is_quadratic:  # the model is the loss, so only rounding can spoil the whole step
        trial = halve(trial)
    else:
        trial = sharding.while_loop(lambda t: ~acceptable(t) & (t.fraction > eps), halve, trial)
    moved = partway(trial.fraction), old.z + trial.fraction * dz, trial.value, trial.fraction
    stayed = x, old.z, old.value, jnp.zeros_like(trial.fraction)
    x, z, value, fraction = tree.where(acceptable(trial), moved, stayed)
    x = old.x.at[space.chosen].set(x)
    found = _examine(task, x, z)

    trace = old.trace
    if trace is not None:
        objective = value + task.penalty.change(jnp.zeros_like(x), x) / task.boost
        entry = Trace(found.residual, fraction, jnp.asarray(jnp.inf), objective, old.num_iter + 2)
        trace = driver.record(trace, old.num_iter, entry, jnp.array(True))
    gained = (trial.gain > rounding) | (found.excess < 0.7 * old.least_excess)
    setbacks = jnp.where(gained, 0, old.setbacks + 1)
    least_excess = jnp.minimum(found.excess, old.least_excess)
    return Progress(x, z, value, found, least_excess, setbacks, old.num_iter + 1, trace), fraction


def _bfgs(hessian: Array, s: Array, y: Array) -> Array:
    """Correct the Hessian by the last step, which costs far less than forming it again."""
    image = product(hessian, s)
    measured, modelled = tree.totals({"measured": s * y, "modelled": s * image}).values()
    plausible = (measured > 0.01 * modelled) & (measured < 100 * modelled)
    added = jnp.where(plausible, tree.ratio(y, measured), 0)
    removed = jnp.where(plausible, tree.ratio(image, modelled), 0)
    return hessian + jnp.outer(added, y) - jnp.outer(removed, image)
