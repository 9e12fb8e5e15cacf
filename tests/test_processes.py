"""Real runs of two processes on this machine, against one process."""

import ipaddress
import os
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import HASTY

EXAMPLES = Path(__file__).parents[1] / "examples"

pytestmark = pytest.mark.example

FAILING = """
import argparse
import jax, jax.numpy as jnp, numpy as np, pytest
import jhodlr
from distributed import add_arguments, join

parser = argparse.ArgumentParser()
add_arguments(parser, hosts=2)
join(parser.parse_args())
mesh, x, b = jax.make_mesh((4,), ("parts",)), np.linspace(0, 1, 61), np.ones(61)

def build(last):
    weights = jnp.asarray(np.append(b[1:], last))
    kernel = lambda s, t: t["weight"] * jnp.exp(3j * s["x"] - abs(s["x"] - t["x"]))
    return jhodlr.from_kernel(kernel, {"x": x, "weight": weights}, leaf_size=8, mesh=mesh)

qr = jhodlr.parallel_qr(build(1.0), mesh)
M = np.exp(3j * x[:, None] - abs(x[:, None] - x))
np.testing.assert_allclose(M @ np.asarray(qr.solve(b)), b, atol=1e-9)
np.testing.assert_allclose(qr.slogdet(), np.linalg.slogdet(M), atol=1e-9)

with pytest.raises(ValueError, match="not finite"):
    build(np.nan)
with pytest.raises(np.linalg.LinAlgError, match="singular"):
    jhodlr.parallel_qr(build(0.0), mesh).solve(b)
with pytest.raises(ValueError, match="different matrices"):
    build(1.0 + jax.process_index())

def spoiled(A):
    last = jnp.where(np.arange(61) == 60, np.nan, 0)
    return jhodlr.parallel_qr(A.add_diagonal(last), mesh).slogdet()[1]

assert np.isnan(jax.jit(spoiled)(build(1.0)))
print(f"process {jax.process_index()} saw every failure")
"""


def run(folder, *arguments):
    """What a script printed. After the time limit, it and all that it started are ended."""
    if not ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback:
        pytest.skip("Gloo listens on the address of the host's name, which is not a loopback one")
    command = [sys.executable, *arguments]
    environment = os.environ | HASTY | {"PYTHONPATH": str(EXAMPLES)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, cwd=folder, env=environment, process_group=0, **pipes) as child:
        try:
            printed = child.communicate(timeout=900)[0]
        except subprocess.TimeoutExpired:
            os.killpg(child.pid, signal.SIGKILL)
            raise
    assert child.returncode == 0, printed
    return printed


def numbers(printed):
    return [float(number) for number in re.findall(r"-?\d\.\d+e[-+]\d+", printed)]


@pytest.mark.parametrize(
    ("script", "two", "count"),
    [("distributed.py", [], 4), ("parameter_study.py", ["--hosts=2"], 32)],
)
def test_two_processes_compute_what_one_does(script, two, count, tmp_path):
    together, alone = (run(tmp_path, EXAMPLES / script, *more) for more in (two, ["--hosts=1"]))
    assert "2 processes" in together and len(numbers(alone)) == count
    np.testing.assert_allclose(numbers(together), numbers(alone), rtol=1e-7)


def test_a_failure_on_one_device_reaches_both_processes(tmp_path):
    (tmp_path / "failing.py").write_text(FAILING)
    printed = run(tmp_path, "failing.py")
    assert all(f"process {index} saw every failure" in printed for index in range(2))
