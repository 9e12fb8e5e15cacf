"""A likelihood, `solve` and `hqr` beside dense JAX, on whatever device JAX finds.

It needs nothing but jhodlr. On a CPU it runs the accelerator's programs, at smaller sizes.
"""

import jax
import jax.numpy as jnp
import numpy as np
from measure import Compiled, race, table
from scaling_cases import compressed, dense, dense_likelihood, likelihood, points

import jhodlr
from jhodlr._jax.platform import shaped_for

SIZES = {"cpu": (4_096,)}.get(jax.default_backend(), (16_384, 65_536))
LARGEST_DENSE = 16_384


def tasks(n):
    """Ours, dense JAX's, and what must agree in their results."""
    data = logs, x, y = jax.device_put(points(n))
    A = jax.jit(compressed)(logs, x)
    M = jax.jit(dense)(logs, x) if n <= LARGEST_DENSE else None
    yield "likelihood", (likelihood, *data), (dense_likelihood, *data), float
    yield "`solve`", (jhodlr.solve, A, y), (jnp.linalg.solve, M, y), lambda z: z @ y
    factors = lambda A: tuple(jhodlr.hqr(A, max_rank=32)), A
    yield "`hqr`", factors, (jnp.linalg.qr, M), lambda qr: jnp.log(abs(qr[-1].diagonal())).sum()


def rows(n):
    for name, ours, theirs, digest in tasks(n):
        programs = [Compiled(*call) for call in (ours, theirs)[: 1 + (n <= LARGEST_DENSE)]]
        values = [digest(program()) for program in programs]
        np.testing.assert_allclose(values, values[-1], rtol=1e-5, equal_nan=False)
        mine, *other = race(*programs, budget=2)
        beside = [f"{other[0]:.3g}", f"{mine / other[0]:.3g}"] if other else ["", ""]
        yield [name, f"{n:,}", f"{programs[0].compile_time:.1f}", f"{mine:.3g}", *beside]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with shaped_for("gpu"):
        found = [row for n in SIZES for row in rows(n)]
    print(f"Measured on {jax.devices()[0].device_kind}, JAX {jax.__version__}, in float64.\n")
    print(table(["task", "n", "compile (s)", "run (s)", "dense (s)", "ratio"], found))
