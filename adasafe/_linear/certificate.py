"""A fit's outcome in the user's variables, judged again once x is rounded to their digits."""

import jax.numpy as jnp
from jax import Array

from adasafe._jax import tree
from adasafe._jax.vector import Vector
from adasafe._linear.centring import Centring
from adasafe._linear.model import Model
from adasafe._method import flight, stopping
from adasafe._method.driver import Outcome
from adasafe._method.face import Anchor
from adasafe._method.penalty import Penalty
from adasafe._method.problem import Problem
from adasafe._method.stopping import CONVERGED, NONFINITE, STALLED

EXACT = 1e3  # roundings of the predictions, within which a fit counts as exact


def certified(
    model: Model,
    centring: Centring,
    problem: Problem,
    found: Outcome,
    tol: Array | None,
    penalty: Penalty | None = None,
) -> Outcome:
    """With a `penalty`, `found` comes from a working set; without, from the default route."""
    assert found.anchor is not None and found.predictions is not None
    x, status = centring.back(found.x), found.status
    z = model.predict(model.flatten(centring.to(x)))
    grad = centring.raw_gradient(model.unflatten(model.gradient(z)))
    anchor = certificate = found.anchor._replace(x=Vector(x))
    if found.lift is not None:
        gain = found.lift.gain
        certificate = Anchor(anchor.x, anchor.subgradient / gain, anchor.stepsizes * gain)
    if penalty is not None:
        nearest = penalty.subgradient(model.flatten(x), model.flatten(grad))
        certificate = certificate._replace(subgradient=Vector(model.unflatten(nearest)))
    residual = certificate.residual(Vector(grad))

    if tol is not None:
        met = (residual <= tol) & (status != NONFINITE) & (found.num_iter > 0)
        status = jnp.where(met, CONVERGED, jnp.where(status == CONVERGED, STALLED, status))
    else:
        spoilt = _is_spoilt(model, problem, found, z)
        status = jnp.where((status == CONVERGED) & spoilt, STALLED, status)
        if penalty is not None and not model.loss.is_quadratic:
            status = jnp.where(_has_fled(model, problem, found), NONFINITE, status)
        tol = jnp.where(status == CONVERGED, residual, 0)
    return found._replace(
        x=x,
        status=status,
        residual=residual,
        tol=tree.like(tol, residual),
        metric=centring.raw_metric(found.metric),
        anchor=anchor,
        predictions=None,
    )


def _is_spoilt(model: Model, problem: Problem, found: Outcome, z: Array) -> Array:
    """Whether the predictions z of the rounded x cost too much beside those that were judged."""
    loss, ideal = model.loss, jnp.asarray(found.predictions)
    curvatures, value = loss.weighted(loss.curvatures(ideal)), loss.total(ideal)
    sums = tree.totals({"missed": curvatures * (z - ideal) ** 2, "z": curvatures * ideal**2})
    height = stopping.height(value, problem.prox.penalty(found.x))
    # An exact fit has no objective to compare with, and is held to its predictions.
    is_exact = height <= (EXACT * tree.epsilon(z)) ** 2 * sums["z"]
    return (sums["missed"] / 2 > 2 * stopping.accuracy(z).at_worst * height) & ~is_exact


def _has_fled(model: Model, problem: Problem, found: Outcome) -> Array:
    anchor, z = found.anchor, jnp.asarray(found.predictions)
    assert anchor is not None
    value = model.loss.total(z)
    is_open = flight.lets_grow(problem.prox, anchor.x, anchor.stepsizes)
    wanted = stopping.has_ended(found.status) & is_open
    return flight.fades(lambda c: model.loss.total(c * z) - value, value, wanted, anchor)
