"""Small problems and helpers that several test files use."""

import contextlib
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import adasafe
from adasafe import rules
from adasafe.rules._protocol import Rule

ONE_THREAD = {"xla_cpu_parallel_codegen_split_count": 1}  # of XLA; other tests have the other cores
QUICK_OPTIONS = dict(ONE_THREAD)  # for unoptimised tests
if jax.__version_info__[:2] == (0, 10):
    QUICK_OPTIONS["xla_cpu_use_fusion_emitters"] = False
else:
    QUICK_OPTIONS["xla_disable_hlo_passes"] = "fusion"  # lone operations recur, and compile once

ADAPTIVE_RULES = [
    rules.AdaPG(),
    rules.AdaPBB(),
    rules.Safeguard(rules.BBLong()),
    rules.Safeguard(rules.BBShort()),
    rules.Safeguard(rules.Martinez()),
    rules.Safeguard(rules.LNSE()),
    rules.Safeguard(rules.Anderson()),
    None,
]


class OneOf(Rule):
    """The rule at `index`, which is data: tests of all the rules then share one compilation."""

    choices: tuple
    index: np.ndarray

    def start(self, x):
        return tuple(rule.start(x) for rule in self.choices)

    def choose(self, secant, state):
        chosen = [rule.choose(secant, own) for rule, own in zip(self.choices, state, strict=True)]
        stepsizes, proposals, states = zip(*chosen, strict=True)
        stepsize, proposal = (jnp.stack(part)[self.index] for part in (stepsizes, proposals))
        return chosen[0]._replace(stepsize=stepsize, proposal=proposal, state=states)


def compiled_together(choices):
    """Stand-ins for the rules. None, which is another route, stays."""
    own = tuple(rule for rule in choices if rule is not None)
    return [OneOf(own, np.int32(i)) for i in range(len(own))] + [None] * (len(choices) - len(own))


def rule_name(rule):
    if isinstance(rule, OneOf):
        rule = rule.choices[rule.index]
    return "default" if rule is None else type(getattr(rule, "oracle", rule)).__name__


def regression(m=20, n=8, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n))
    return A, A[:, :3] @ np.array([2.0, -1.5, 1.0]) + 0.3 * rng.standard_normal(m)


def distance(x, target):
    return 0.5 * jnp.sum(jnp.abs(x - target) ** 2)


def unconverged():
    return warnings.catch_warnings(action="ignore", category=adasafe.ConvergenceWarning)


@contextlib.contextmanager
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def finite_difference(function, point, step=1e-5):
    """The central-difference Jacobian, with the point's axes last."""
    point = np.asarray(point, float)
    columns = [
        (np.asarray(function(point + step * e)) - np.asarray(function(point - step * e))) / step / 2
        for e in np.eye(point.size).reshape(point.size, *point.shape)
    ]
    return np.stack(columns, -1).reshape(columns[0].shape + point.shape)
