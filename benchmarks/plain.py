"""The general loop against JAXopt, with the same plain f."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import adasafe
from adasafe import losses, prox, rules
from adasafe.rules._default import DEFAULT_RULE
from benchmarks import peers, problems, timing, workloads
from benchmarks.report import Race, figure, markdown, race


def logistic(x: jax.Array, A: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.sum(jax.nn.softplus(-y * (A @ x)))


def ours(f: Callable[..., Any], A: jax.Array, b: jax.Array, strength: Any, tol: Any) -> jax.Array:
    x0 = jnp.zeros(A.shape[1])
    return adasafe.solve(f, x0, prox.L1(strength), args=(A, b), tol=tol, max_iter=peers.PLENTY).x


def compiled(fit: Callable[..., Any], work: workloads.Lasso | workloads.Logistic) -> peers.Fit:
    """`fit(A, b, strength, tol)` under `jit`, and `vmap` for a batch, on data in device memory."""
    A, b = jnp.asarray(work.A), jnp.asarray(work.b)
    # Tolerances are relative to each instance's gradient at zero, like the judge's.
    sizes = jnp.asarray(np.linalg.norm(work.b[..., None, :] @ work.A, axis=(-2, -1)))

    def relative(A: jax.Array, b: jax.Array, size: jax.Array, strength: Any, tol: Any) -> Any:
        return fit(A, b, strength, tol * size)

    axes = (0 if A.ndim == 3 else None, 0, 0, None, None)
    run = jax.jit(jax.vmap(relative, axes) if b.ndim == 2 else relative)
    return lambda tol: run(A, b, sizes, float(work.strength), float(tol))


def jaxopt_fits(f: Callable[..., Any], work: Any) -> dict[str, peers.Fit]:
    return {name: compiled(fit, work) for name, fit in peers.jaxopt_variants(f).items()}


def _race(f: Callable[..., Any], work: Any) -> Race:
    return race(
        work.name, compiled(functools.partial(ours, f), work), jaxopt_fits(f, work), work.error
    )


def singles(folder: Path | None) -> list[Race]:
    races = [_race(problems.least_squares, work) for work in workloads.planted()]
    for work in workloads.logistic(folder, ("mushrooms", "a5a", "phishing")):
        races.append(_race(logistic, work._replace(A=work.A.toarray())))
    return races


def batches(_: Path | None) -> list[Race]:
    return [_batch_race(work) for work in workloads.batches()]


def _batch_race(work: workloads.Lasso) -> Race:
    f = problems.least_squares
    mine = timing.at_equal_accuracy(compiled(functools.partial(ours, f), work), work.error)

    def rival(accelerated: bool, give_up: float) -> timing.Timing:
        advance, start = peers.jaxopt_batch(f, *work[1:], accelerated)
        return timing.until_accurate(
            advance, start, lambda now: work.error(np.asarray(now[0])), give_up
        )

    fast = rival(True, np.inf)
    best, name = min((fast, "JAXopt, accelerated"), (rival(False, fast.seconds), "JAXopt, plain"))
    return Race(work.name, mine, name, best)


def overhead(_: Path | None) -> None:
    """One iteration against one bare gradient, each inside a compiled loop."""
    steps = 200
    for m, n in ((20, 50), (100, 300), (500, 1000)):
        A, b = map(jnp.asarray, problems.gaussian_regression(m, n))
        gradient = jax.grad(problems.least_squares)

        @jax.jit
        def bare(A: jax.Array, b: jax.Array, x0: jax.Array, gradient: Any = gradient) -> jax.Array:
            return jax.lax.fori_loop(0, steps, lambda _, x: x - 1e-6 * gradient(x, A, b), x0)

        @jax.jit
        def full(A: jax.Array, b: jax.Array, x0: jax.Array) -> adasafe.Solution:
            f = problems.least_squares
            options: Any = {"rule": DEFAULT_RULE, "tol": 0.0, "max_iter": steps}
            return adasafe.solve(f, x0, prox.L1(0.01), args=(A, b), **options)

        data = A, b, jnp.zeros(n)
        count = int(full(*data).num_grad)
        bare(*data)
        # Alternated, so that a change in the machine's speed touches both alike.
        pairs = [
            [timing.clock(functools.partial(run, *data))[1] for run in (bare, full)]
            for _ in range(60)
        ]
        alone, whole = np.median(pairs, axis=0) / [steps, count] * 1e6
        figure(
            f"{m} × {n}: gradient {alone:.1f} µs, iteration {whole:.1f} µs, {whole / alone:.2f}×"
        )


def _bare_adapg(gradient: Any, x: jax.Array, strength: float, steps: int) -> jax.Array:
    """Algorithm 1 with π = 1 and no oracle: three sums, and no certificate, retry or stop."""

    def step(_: int, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        x, grad, gamma, ratio = carry
        v = x - gamma * grad
        new = v - jnp.clip(v, -gamma * strength, gamma * strength)
        new_grad = gradient(new)
        s, y = new - x, new_grad - grad
        ss, sy, yy = jnp.sum(s * s), jnp.sum(s * y), jnp.sum(y * y)
        excess = jnp.maximum(gamma * (gamma * yy - sy) / ss, 0)
        growth = jnp.fmin(jnp.sqrt(1 + ratio), 1 / jnp.sqrt(2 * excess))
        return new, new_grad, gamma * growth, growth

    return jax.lax.fori_loop(0, steps, step, (x, gradient(x), 0.01, 1.0))[0]


def long_vectors(_: Path | None) -> None:
    """An iteration on 10⁶ unknowns with a cheap gradient, against a bare transcription."""
    steps, signal = 40, jnp.asarray(np.random.default_rng(0).standard_normal(10**6))

    def f(x: jax.Array, signal: jax.Array) -> jax.Array:
        return jnp.sum((x - signal) ** 2) / 2 + 5 * jnp.sum(jnp.diff(x) ** 2)

    bare = jax.jit(lambda b: _bare_adapg(lambda x: jax.grad(f)(x, b), 0 * b, 0.1, steps))
    for name, rule in (("AdaPG", rules.AdaPG()), ("the default's rule", DEFAULT_RULE)):
        options: Any = {"rule": rule, "tol": 0.0, "max_iter": steps, "initial_stepsize": 0.01}
        full = jax.jit(lambda b, o=options: adasafe.solve(f, 0 * b, prox.L1(0.1), args=(b,), **o))
        count = int(full(signal).num_grad)
        pairs = [[timing.clock(lambda r=r: r(signal))[1] for r in (bare, full)] for _ in range(6)]
        alone, whole = np.median(pairs[1:], axis=0) / [steps + 1, count] * 1e3
        figure(f"{name}: {whole:.1f} ms, bare {alone:.1f} ms, {whole / alone:.2f}×")


def eager(_: Path | None) -> None:
    """What a call with a new closure adds to the same solve under `jit`, as the data grows."""
    for name, f in (("least squares", problems.least_squares), ("logistic", logistic)):
        added = []
        for m in (10**2, 10**4, 10**6):
            A, b = jnp.ones((m, 20)), jnp.ones(m)

            def fit(A: jax.Array, b: jax.Array, f: Any = f) -> adasafe.Solution:
                return adasafe.solve(lambda x: f(x, A, b), jnp.zeros(20), prox.L1(1e9), tol=1e30)

            runs = [functools.partial(run, A, b) for run in (fit, jax.jit(fit))]
            # Alternated, so that a change in the machine's speed touches both alike.
            times = np.array([[timing.clock(run)[1] for run in runs] for _ in range(31)])
            added.append(f"{np.median(times[1:, 0] - times[1:, 1]) * 1e3:.1f} ms at {m:,} rows")
        figure(f"{name}: {', '.join(added)}")


def first_call(_: Path | None) -> None:
    """From nothing cached to an answer, in float32: the lesser of two tries, taken in turns."""
    A, b = problems.gaussian_regression(569, 30)
    y = np.sign(b)

    def with_loss(kind: Any, A: jax.Array, b: jax.Array, strength: Any) -> jax.Array:
        return adasafe.solve(kind(A, b), jnp.zeros(A.shape[1]), prox.L1(strength)).x

    def seconds(fit: Callable[..., Any], targets: jax.Array, how: str) -> float:
        jax.clear_caches()
        program = jax.vmap(fit, (None, 0, None)) if how == "vmap" else fit
        data = jnp.asarray(A), jnp.asarray(np.tile(targets, (8, 1)) if how == "vmap" else targets)
        program = program if how == "eager" else jax.jit(program)
        return timing.clock(lambda: program(*data, 10.0))[1]

    cases = [("least squares", problems.least_squares, losses.LeastSquares, b)]
    cases += [("logistic", logistic, losses.Logistic, y)]
    for name, f, kind, targets in cases:
        fits = [functools.partial(ours, f, tol=None), functools.partial(with_loss, kind)]
        fits += [functools.partial(peers.jaxopt_l1, f, tol=1e-3)]
        for how in ("eager", "jit", "vmap"):
            with jax.enable_x64(False):
                tries = [[seconds(fit, targets, how) for fit in fits] for _ in range(2)]
            *mine, theirs = np.min(tries, axis=0)
            by_hand, built_in = (f"{time:.1f} s ({time / theirs:.1f}×)" for time in mine)
            figure(f"{name}, {how}: plain f {by_hand}, loss {built_in}, JAXopt {theirs:.2f} s")


def defaults(folder: Path | None) -> None:
    """In float32 and with no `tol`. Each stops at its own accuracy, so that is shown too."""
    cases: list[Any] = [*workloads.planted(), *list(workloads.batches())[::2]]
    tables = list(workloads.logistic(folder, ("mushrooms", "a5a")))[::2]
    rows = []
    for work in cases + [work._replace(A=work.A.toarray()) for work in tables]:
        is_lasso = isinstance(work, workloads.Lasso)
        f = problems.least_squares if is_lasso else logistic
        kind = losses.LeastSquares if is_lasso else losses.Logistic
        fits = (
            lambda A, b, strength, _, f=f: ours(f, A, b, strength, None),
            lambda A, b, strength, _, kind=kind: (
                adasafe.solve(kind(A, b), prox=prox.L1(strength)).x
            ),
            lambda A, b, strength, _, f=f: peers.jaxopt_by_default(f, A, b, strength),
        )
        rows.append([work.name])
        with jax.enable_x64(False):
            for run in (functools.partial(compiled(fit, work), 0.0) for fit in fits):
                error = work.error(np.asarray(run(), float))
                rows[-1].append(f"{timing.milliseconds(timing.median_time(run))} ({error:.0e})")
    print(markdown(["problem", "plain f, ms", "loss, ms", "JAXopt, ms"], rows))


def hypergradients(_: Path | None) -> list[Race]:
    """The derivative of a held-out loss with respect to the strength, against its closed form."""
    return [_hypergradient(m, n) for m, n in ((100, 300), (500, 1000), (2000, 500))]


def _hypergradient(m: int, n: int) -> Race:
    rows, targets = problems.gaussian_regression(2 * m, n, 0.5)
    (A, held_A), (b, held_b) = np.split(rows, 2), np.split(targets, 2)
    work = workloads.Lasso(f"hypergradient, lasso {m} × {n}", A, b, abs(b @ A).max() / 20)
    x = peers.lasso(A, b, work.strength)["scikit-learn"](1e-15)
    active = x != 0
    slope = -np.linalg.solve(A[:, active].T @ A[:, active], np.sign(x[active]))
    exact = (held_A @ x - held_b) @ held_A[:, active] @ slope

    def differentiated(fit: Callable[..., Any]) -> peers.Fit:
        def held_out(A: jax.Array, b: jax.Array, strength: Any, tol: Any) -> jax.Array:
            x = fit(A, b, strength, tol)
            return problems.least_squares(x, jnp.asarray(held_A), jnp.asarray(held_b))

        return compiled(jax.grad(held_out, argnums=2), work)

    f = problems.least_squares
    rivals = {k: differentiated(v) for k, v in peers.jaxopt_differentiable_variants(f).items()}

    def error(got: Any) -> float:
        return float(abs(got / exact - 1))

    for variant, fit in peers.jaxopt_variants(f).items():
        shipped = functools.partial(differentiated(fit), timing.ACCURACY)
        off, took = error(shipped()), timing.milliseconds(timing.median_time(shipped))
        figure(f"{m} × {n}, {variant}, default linear solver: {took} ms, error {off:.0e}")
    return race(work.name, differentiated(functools.partial(ours, f)), rivals, error)
