"""Several devices, and several processes."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import Lasso

from examples.distributed import COLUMNS, STRENGTH, load_rows
from tests.common import QUICK_OPTIONS

ROOT = Path(__file__).parents[1]
UNOPTIMISED = {
    "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
    "XLA_FLAGS": " ".join(f"--{name}={value}".lower() for name, value in QUICK_OPTIONS.items()),
}


@pytest.mark.slow
@pytest.mark.parametrize("axes", ["auto", "explicit"])
def test_on_four_devices(axes):
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-m", "pytest", "-q", "tests/on_four_devices.py", "-k", axes]
    result = subprocess.run(
        command, cwd=ROOT, env=os.environ | flags, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr


def isolated(script, *args):
    """Run a shell script where the only network is a loopback of its own."""
    unshare = ["unshare", "-n", "-u", "--pid", "--fork", "--kill-child"]
    prelude = "ip link set lo up && hostname localhost"
    if not all(map(shutil.which, ("unshare", "ip", "hostname"))):
        pytest.skip("needs unshare, ip and hostname")
    if subprocess.run([*unshare, "sh", "-c", prelude], capture_output=True).returncode:
        pytest.skip("not allowed to create a network namespace")
    return subprocess.run(
        [*unshare, "sh", "-c", f"{prelude} && {{ {script}; }}", "sh", sys.executable, *args],
        cwd=ROOT,
        env=os.environ | UNOPTIMISED | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
        timeout=600,
    )


@pytest.mark.slow
def test_two_processes_give_the_answer_of_one(tmp_path):
    launch = '"$1" examples/distributed.py --processes 2 --save "$2" --process'
    result = isolated(f"{launch} 1 & {launch} 0 && wait $!", str(tmp_path / "x.npy"))
    assert result.returncode == 0, result.stderr
    A, b = map(np.concatenate, zip(load_rows(0), load_rows(1), strict=True))
    assert A.shape[1] == COLUMNS
    peer = Lasso(STRENGTH / len(b), fit_intercept=False, tol=1e-10).fit(A.astype(float), b)
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), peer.coef_, atol=1e-4)


@pytest.mark.slow
def test_every_loss_on_arrays_that_span_processes():
    launch = '"$1" tests/on_two_processes.py'
    result = isolated(f"{launch} 1 & {launch} 0 && wait $!")
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("agrees") == 2 * 5


DOOMED = """
import os, sys, jax, adasafe
from examples import distributed

def solve_and_die(*args, solve=adasafe.solve, **kwargs):
    solve(*args, **kwargs)  # both get through one solve, so that they are connected
    if jax.process_index() == int(sys.argv[2]):
        os.kill(os.getpid(), 9)
    return solve(*args, **kwargs)

adasafe.solve = solve_and_die
distributed.main(["--processes", "2", "--process", sys.argv[1], "--timeout", "10"])
"""


@pytest.mark.slow
@pytest.mark.parametrize("victim", [0, 1], ids=["coordinator", "worker"])
def test_when_one_process_dies_the_other_fails(victim):
    # A survivor that hung would trip the timeout of `isolated`.
    script = f'"$1" -c "$2" {victim} {victim} & "$1" -c "$2" {1 - victim} {victim}; survivor=$?'
    result = isolated(f'{script}; wait $!; echo "exits $? $survivor"', DOOMED)
    died, survived = map(int, result.stdout.split("exits ")[1].split())
    assert died == 137, result.stderr
    assert survived not in (0, 137), result.stderr
