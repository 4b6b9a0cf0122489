"""The methods under comparison, each as a function from a case to the record of its run."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import adasafe
from adasafe import rules
from adasafe.rules._default import DEFAULT_RULE
from benchmarks.paper.case import Case
from benchmarks.paper.fista import fista

MAX_ITER = 20_000
DEFAULT, FISTA, ACCELERATED = "default", "FISTA", "with Newton steps"


class Run(NamedTuple):
    """One entry per iteration."""

    num_grad: np.ndarray
    residual: np.ndarray
    stepsize: np.ndarray
    converged: bool

    @property
    def cost(self) -> float:
        """The gradients spent to meet the tolerance; infinite if it was not met."""
        return float(self.num_grad[-1]) if self.converged else np.inf


Method = Callable[[Case], Run | None]  # None where the method does not apply


def with_rule(rule_for: Callable[[float], Any]) -> Method:
    """`adasafe.solve` with the rule that `rule_for` builds for the case's Hölder order."""

    def run(case: Case) -> Run:
        with warnings.catch_warnings(action="ignore", category=adasafe.ConvergenceWarning):
            sol = adasafe.solve(
                case.f,
                case.x0,
                case.prox,
                args=case.args,
                rule=rule_for(case.holder),
                tol=case.tol,
                max_iter=MAX_ITER,
                trace=True,
            )
        columns = sol.trace.num_grad, sol.trace.residual, sol.trace.stepsize
        taken = int(sol.num_iter)
        return Run(*(np.asarray(column)[:taken] for column in columns), bool(sol.converged))

    return run


def safeguarded(oracle_for: Callable[[float], Any]) -> Method:
    return with_rule(lambda holder: rules.Safeguard(oracle_for(holder), pi=1.2))


def restarted_fista(case: Case) -> Run | None:
    if case.lipschitz is None:
        return None
    end = fista(case.f, case.x0, case.prox, case.args, case.lipschitz, case.tol, MAX_ITER)
    taken = int(end.num_iter)
    residual, stepsize = np.asarray(end.residuals)[:taken], np.full(taken, 1 / case.lipschitz)
    return Run(np.arange(1, taken + 1), residual, stepsize, bool(end.residual <= case.tol))


PAPER: dict[str, Method] = {
    "AdaPG": with_rule(lambda _: rules.AdaPG(pi=1.2)),
    "AdaPBB": with_rule(lambda _: rules.AdaPBB()),
    "BB long": safeguarded(lambda _: rules.BBLong()),
    "BB short": safeguarded(rules.BBShort),
    "Martinez": safeguarded(rules.Martinez),
    "LNSE": safeguarded(rules.LNSE),
    "Anderson": safeguarded(lambda holder: rules.Anderson(memory=4, holder=holder)),
    "free-set": safeguarded(lambda holder: rules.Anderson(memory=4, holder=holder, free_set=True)),
    DEFAULT: with_rule(lambda _: DEFAULT_RULE),  # without the Newton steps of `rule=None`
    FISTA: restarted_fista,
}

RIVALS = {name: PAPER[name] for name in ("AdaPG", "free-set", DEFAULT, FISTA)}
ROUTES = {
    ACCELERATED: with_rule(lambda _: None),
    **{name: PAPER[name] for name in (DEFAULT, FISTA)},
}
