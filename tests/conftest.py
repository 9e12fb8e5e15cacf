import gc
import os
from pathlib import Path
from unittest import mock

import jax
import pytest
from support import HASTY

from jhodlr._jax.platform import shaped_for

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
# Compilation dominates the suite, and tiny matrices gain nothing from optimized code.
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
with mock.patch.dict(os.environ, XLA_FLAGS=HASTY["XLA_FLAGS"]):
    jax.devices()  # XLA reads its flags now, and subprocesses keep the defaults
gc.set_threshold(100_000, 50, 100)  # tracing makes millions of objects that live on


@pytest.fixture
def data():
    """The folder of real matrices and series, which is not part of the repository."""
    folder = os.environ.get("JHODLR_TEST_DATA")
    if not folder:
        pytest.skip("JHODLR_TEST_DATA is not set")
    return Path(folder)


@pytest.fixture
def as_on_a_cpu():
    """For tests of a small matrix's leaves and chains, which an accelerator would merge."""
    with shaped_for("cpu"):
        yield


@pytest.fixture
def without_neighbours():
    """Factors and matrix functions get only their own derivatives, and look for no neighbour.

    That compiles three to ten times as fast, and is for tests of those derivatives where no rank
    changes. Programs are cached, so a test that needs a neighbour must have other shapes.
    """
    with mock.patch("jhodlr._call.neighbour.with_rule", lambda function, _, x: function(x)):
        yield


@pytest.fixture(autouse=True)
def release_compiled_programs():
    """Tests share programs until they hold half of the memory maps that Linux gives a process."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()
