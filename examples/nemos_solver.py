"""adasafe as a solver for NeMoS's models of neural activity.

After `register()`, pass `solver_name=NAME` to a model such as `nemos.glm.GLM`.
"""

from collections.abc import Callable
from typing import Any

import jax
import nemos

import adasafe
from adasafe import prox

NAME = "ProximalGradient[adasafe]"
Result = tuple[Any, adasafe.Solution, Any]  # the parameters, the solver's state and the loss's aux


class Solver:
    """NeMoS fixes these names. Its `solver_kwargs` may set `tol` and `maxiter`."""

    def __init__(
        self,
        unregularized_loss: Callable[..., Any],
        regularizer: Any,
        regularizer_strength: Any,
        has_aux: bool,
        init_params: Any = None,
        tol: float | None = None,
        maxiter: int = 10_000,
    ) -> None:
        penalty = regularizer.penalized_loss(lambda _: 0.0, init_params, regularizer_strength)
        shrink = regularizer.get_proximal_operator(init_params, regularizer_strength)
        g = prox.FromJaxopt(shrink, value=lambda params, _: penalty(params))

        def solve(params: Any, args: tuple[Any, ...], max_iter: int) -> Result:
            sol = adasafe.solve(
                unregularized_loss,
                params,
                g,
                args=args,
                has_aux=has_aux,
                tol=tol,
                max_iter=max_iter,
            )
            return sol.x, sol, sol.aux

        self._solve, self.maxiter = jax.jit(solve), maxiter

    def run(self, init_params: Any, *args: Any) -> Result:
        return self._solve(init_params, args, self.maxiter)

    def init_state(self, init_params: Any, *args: Any) -> adasafe.Solution:
        return self._solve(init_params, args, 0)[1]

    def update(self, params: Any, state: adasafe.Solution, *args: Any) -> Result:
        """One proximal gradient step. It measures its stepsize anew, so the data may change."""
        return self._solve(params, args, 1)

    @classmethod
    def get_accepted_arguments(cls) -> set[str]:
        return {"tol", "maxiter"}

    def get_optim_info(self, state: adasafe.Solution) -> Any:
        ran_out = state.status == adasafe.Status.MAX_ITER
        return nemos.solvers.OptimizationInfo(
            state.objective, state.num_iter, state.converged, ran_out
        )


def register() -> None:
    nemos.solvers.register("ProximalGradient", Solver, backend="adasafe", replace=True)
