"""Progress bars and plots."""

import jax
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import adasafe
from adasafe import prox, rules
from benchmarks.problems import least_squares
from tests.common import regression

pytestmark = pytest.mark.unoptimised
matplotlib.use("agg")


def fit(strength, **options):
    return adasafe.solve(
        least_squares, np.zeros(8), prox.L1(strength), args=regression(), **options
    )


def finished_bars(capsys):
    jax.effects_barrier()
    return [line.split("\r")[-1] for line in capsys.readouterr().err.split("\n") if line]


def test_one_bar_for_each_jitted_run(capsys):
    run = jax.jit(lambda strength: fit(strength, progress=True))
    sols = [jax.block_until_ready(run(strength)) for strength in (0.1, 5.0)]
    for bar, sol in zip(finished_bars(capsys), sols, strict=True):
        assert f"{sol.num_iter}it" in bar
        assert f"residual={sol.residual:.2e}, stepsize={sol.stepsize:.2e}" in bar


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(100,), (4, 25)])
def test_one_bar_for_a_batch(shape, capsys):
    run = lambda strength: fit(strength, progress=True)
    for _ in shape:
        run = jax.vmap(run)
    assert run(np.linspace(0.1, 9, 100).reshape(shape)).converged.all()
    (bar,) = finished_bars(capsys)
    assert "100/100" in bar


@pytest.mark.slow
def test_a_bar_does_not_hinder_grad(capsys):
    gradient = lambda progress: jax.grad(lambda s: fit(s, progress=progress).x.sum())(1.0)
    assert gradient(True) == pytest.approx(gradient(False))
    assert len(finished_bars(capsys)) == 1


def test_no_callback_unless_asked():
    assert "callback" not in jax.jit(fit).lower(1.0).as_text()


@pytest.mark.slow
def test_the_convergence_plot_shows_the_traces():
    long = fit(0.1, trace=True, rule=rules.Safeguard(rules.BBLong()))
    batch = jax.vmap(lambda strength: fit(strength, trace=True))(np.array([0.1, 1.0]))
    top, bottom = adasafe.plot.convergence({"long": long, "default": batch}).axes
    assert [line.get_label() for line in top.lines] == ["long", "default [0]", "default [1]"]
    assert np.array_equal(top.lines[0].get_ydata(), long.trace.residual[: long.num_iter])
    assert np.array_equal(bottom.lines[0].get_ydata(), long.trace.stepsize[: long.num_iter])
    assert len(bottom.collections[0].get_offsets()) == long.trace.overruled.sum() > 0
    pyplot.close("all")
    with pytest.raises(ValueError, match="trace=True"):
        adasafe.plot.convergence(fit(0.1))
