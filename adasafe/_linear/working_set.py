"""Work on the free coordinates and on those that most want to be free; check all the others.

Shapes are static, so a working set has a fixed capacity. The capacities form a ladder, each rung a
loop of its own, and a support that outgrows one rung moves up to the next.
"""

import jax
import jax.numpy as jnp
from jax import Array

from adasafe._jax import sharding, tree
from adasafe._linear import newton, subspace
from adasafe._linear.model import Model
from adasafe._linear.newton import Progress, Task
from adasafe.losses import _design as design

LARGEST, SMALLEST = 2048, 24
RUNGS, RUNG_RATIO = 4, 2.5  # more rungs would fit a support more closely, and compile for longer
FULL = 0.85  # the share of a capacity beyond which too few slots are left for newcomers
DENSE_PER_NONZERO = 16  # bounds the dense copy of a sparse matrix's columns
MAX_SETBACKS = 3
CONTINUATION = 3  # the ratio of one strength to the next
ROUGH_STEPS = 30  # a fit that takes more may be too ill-conditioned for a rough Hessian


def capacities(model: Model) -> list[int]:
    A = model.loss.A
    top = (A.shape[0] * 5 // 4 + 16) * model.outputs  # a lasso's support is at most its rows
    top = min(model.size if model.size < 1.5 * top else top, LARGEST)
    if isinstance(A, design.Sparse):
        top = min(top, max(DENSE_PER_NONZERO * design.entries(A), 2**22) // max(A.shape[0], 1))
    lower = (8 * round(top / RUNG_RATIO**rung / 8) for rung in range(RUNGS - 1, 0, -1))
    ladder = [capacity for capacity in lower if capacity >= SMALLEST + model.outputs]
    return [*ladder, top] if top > model.outputs or top == model.size else []


def descend(task: Task, start: Progress) -> Progress:
    """`climb`; and if a lasso's support outgrows its rows, again by way of stronger penalties.

    Such a support is no solution's. It arises where the penalty is tiny beside the first gradient.
    """
    model, penalty = task.model, task.penalty
    top = capacities(model)[-1]
    is_lasso = isinstance(penalty.l1, jax.Array) and not isinstance(penalty.l2, jax.Array)
    if not (is_lasso and model.loss.A.shape[0] * model.outputs < top < model.size):
        return climb(task, start)

    def stage(carry: tuple[Progress, Array, Array]) -> tuple[Progress, Array, Array]:
        last, boost, _ = carry
        boosted = task._replace(
            penalty=penalty.times(jnp.maximum(boost, 1)), boost=jnp.maximum(boost, 1)
        )
        first = newton.begin(boosted, last.x, last.trace)._replace(num_iter=last.num_iter)
        end = climb(boosted, first)
        outgrown = jnp.count_nonzero(_needed(task, end.x)) >= top
        retry = outgrown & (boost == 0) & (silencing > CONTINUATION**2)
        following = jnp.where(retry, silencing, boost) / CONTINUATION
        again = retry | ((boost > 1) & ~outgrown)
        return end._replace(x=jnp.where(retry, 0, end.x)), jnp.maximum(following, 1), again

    pull = jnp.abs(model.gradient(jnp.zeros_like(start.z)))
    silencing = jnp.max(tree.ratio(pull, penalty.l1))
    first = start, jnp.zeros_like(silencing), jnp.array(True)
    return sharding.while_loop(lambda carry: carry[2], stage, first)[0]


def climb(task: Task, progress: Progress) -> Progress:
    """Stops when done, when stuck, or when the support has outgrown the last rung."""
    *lower, top = capacities(task.model)
    for capacity in lower:
        progress = _rung(task, progress, capacity, int(FULL * capacity))
    return _rung(task, progress, top, top if top == task.model.size else top - 1)


def _rung(task: Task, progress: Progress, capacity: int, most: int) -> Progress:
    def suits(p: Progress) -> Array:
        return _unfinished(task, p) & (jnp.count_nonzero(_needed(task, p.x)) <= most)

    def rounds(p: Progress) -> Progress:
        return sharding.while_loop(suits, lambda p: _round(task, p, capacity), p)

    # Without the branch, what XLA hoists out of the loop would be computed even if it never runs.
    return jax.lax.cond(suits(progress), rounds, sharding.vary_together, progress)


def _unfinished(task: Task, progress: Progress) -> Array:
    return ~is_finished(progress) & (progress.num_iter < task.max_iter)


def is_finished(progress: Progress) -> Array:
    return (progress.setbacks >= MAX_SETBACKS) | ~(progress.optimality.excess > 1)


def _needed(task: Task, x: Array) -> Array:
    """The coordinates that any working set must hold."""
    intercepts = task.model.outputs if task.model.loss.intercept else 0
    needed = task.penalty.free(x) | (jnp.arange(len(x)) >= len(x) - intercepts)
    return needed if task.penalty.labels is None else needed | (x != 0)


def _choose(task: Task, progress: Progress, capacity: int) -> Array:
    """The needed coordinates, then the worst violators, then those closest to violating."""
    penalty, found = task.penalty, progress.optimality
    threshold = penalty.l1 if penalty.group is None else penalty.l1 + penalty.group
    slack = jnp.abs(threshold - penalty.lengths(found.grad)) / task.norms
    urge = penalty.lengths(found.violation)
    score = jnp.where(_needed(task, progress.x), jnp.inf, jnp.where(urge > 0, urge, -slack))
    return jnp.sort(jax.lax.top_k(score.astype(jnp.float32), capacity)[1])  # fast in float32 alone


def _round(task: Task, start: Progress, capacity: int) -> Progress:
    """Choose a working set, and step within it for as long as that is the best use of time."""
    loss = task.model.loss
    chosen = _choose(task, start, capacity)
    rough = (start.num_iter < ROUGH_STEPS) & (start.setbacks == 0)
    space, hessian = subspace.span(task.model, task.penalty, task.norms, chosen, start.z, rough)
    left_out = jnp.ones_like(start.x).at[chosen].set(0)

    # Costs in the multiplications of a dense gradient; a matrix product does 8 in the time of one.
    gradient_cost = design.entries(loss.A) * (4 if isinstance(loss.A, design.Sparse) else 1) + 10**5
    steps_per_hessian = 3 + loss.A.shape[0] * capacity**2 // (8 * gradient_cost)
    cheap_and_exact = loss.is_quadratic and 20 * capacity**2 < gradient_cost
    reduction = 1e-4 if cheap_and_exact else 1e-2

    def outside(p: Progress) -> Array:
        """The share of the violation that this working set cannot mend."""
        norms = tree.norms(part=left_out * p.optimality.violation, whole=p.optimality.violation)
        return tree.ratio(norms["part"], norms["whole"])

    def step(carry: tuple[Progress, Array, Array]) -> tuple[Progress, Array, Array]:
        old, hessian, share = carry
        new, hessian = newton.step(task, old, space, hessian, jnp.maximum(reduction, 0.1 * share))
        return new, hessian, outside(new)

    def worthwhile(carry: tuple[Progress, Array, Array]) -> Array:
        p, _, share = carry
        steps = p.num_iter - start.num_iter
        fresh = (p.setbacks == 0) & (share < 0.8) & (steps < steps_per_hessian)
        return (steps == 0) | (_unfinished(task, p) & fresh)

    return sharding.while_loop(worthwhile, step, (start, hessian, outside(start)))[0]
