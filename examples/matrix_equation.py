"""Steady heat flow in a square plate as a Sylvester equation, and its gradient in a conductivity.

On an n x n grid the temperatures are a matrix U, and `-(a(x) u_x)_x - u_yy = f` is `A U + U B = F`.
The plate is heated along its diagonal, so U has full rank, and yet its off-diagonal blocks do not.
A stripe across it conducts differently, and the edges are kept at zero.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jhodlr

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--n", type=int, default=1000, help="grid points along each side")
parser.add_argument("--output", default="matrix_equation.png")
arguments = parser.parse_args()
jax.config.update("jax_enable_x64", True)

n, MAX_RANK = arguments.n, 28
h = 1 / (n + 1)
between = (np.arange(n + 1) + 0.5) * h  # where heat passes from one grid point to the next


def conduction(a):
    """The matrix of `-(a u')'`, for conductivities between the points."""
    return jhodlr.from_banded((1, 1), jnp.stack([-a[:-1], a[:-1] + a[1:], -a[1:]]) / h**2)


def mean_temperature(stripe):
    A = conduction(jnp.where(abs(between - 0.6) < 0.1, stripe, 1.0))
    B = conduction(jnp.ones(n + 1))
    U = jhodlr.solve_sylvester(A, B, jhodlr.eye(n) / h, max_rank=MAX_RANK)
    return h**2 * jnp.sum(U @ jnp.ones(n)), U


evaluate = jax.jit(jax.value_and_grad(mean_temperature, has_aux=True))
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for stripe in 0.3, 0.15, 0.05:
    (mean, U), slope = jhodlr.check(evaluate(stripe))
    print(
        f"conductivity {stripe}: mean temperature {mean:.6f}, slope {slope:.6f}, error "
        f"{U.error:.0e}"
    )
    nearby = stripe + np.array([-0.03, 0.03])
    right.plot(stripe, mean, "ko")
    right.plot(nearby, mean + slope * (nearby - stripe), "C0")

ahead, behind = (evaluate(stripe + step)[0][0] for step in (1e-5, -1e-5))
print(f"the last slope by differences: {(ahead - behind) / 2e-5:.6f}")
np.testing.assert_allclose(slope, (ahead - behind) / 2e-5, rtol=1e-4)

every = max(n // 250, 1)
image = left.imshow(U[::every, ::every].T, origin="lower", extent=(0, 1, 0, 1), cmap="inferno")
figure.colorbar(image, label="temperature")
left.set(xlabel="x", ylabel="y", title=f"A stripe of conductivity {stripe} at 0.5 < x < 0.7")
right.set(xlabel="conductivity of the stripe", title="Mean temperature, with tangents")
figure.savefig(arguments.output, dpi=120)
