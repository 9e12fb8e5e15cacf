"""Helmholtz scattering from a star-shaped obstacle, differentiated in its shape.

The scattered wave is a combined-field potential, `u = (D - ik S) density`. On a sound-soft boundary
that gives the nonsymmetric complex system `(I/2 + D - ik S) density = -incident`. The trapezoidal
rule with a corrected diagonal discretizes it to third order.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.special

import jhodlr

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--n", type=int, default=2048, help="nodes on the boundary, 640 or more")
parser.add_argument("--output", default="integral_equation.png")
arguments = parser.parse_args()
jax.config.update("jax_enable_x64", True)

K, N, WOBBLE = 8.0, arguments.n, 0.2  # the wavenumber, the nodes, and the depth of the five lobes
STEP = 2 * np.pi / N
SOURCE, LISTENER = 0.1 + 0.2j, -3 + 0j  # points of the plane are complex numbers


def hankel(order, z):
    """H0 or H1 of the first kind, which JAX lacks: a series, then Gauss-Laguerre quadrature."""
    small, large, j = jnp.minimum(z, 6), jnp.maximum(z, 6), np.arange(22)[::-1]
    terms = 1 / (scipy.special.factorial(j) * scipy.special.factorial(j + order))
    digammas = scipy.special.digamma(j + 1) + scipy.special.digamma(j + order + 1)
    J, rest = (
        (small / 2) ** order * jnp.polyval(c, -(small**2) / 4) for c in (terms, terms * digammas)
    )
    series = J + 1j / np.pi * (2 * jnp.log(small / 2) * J - rest - 2 * order / small)
    nodes, weights = scipy.special.roots_genlaguerre(10, order - 0.5)
    integral = jnp.sum(weights * (1 + 0.5j * nodes / large[..., None]) ** (order - 0.5), -1)
    phase = jnp.exp(1j * (large - (2 * order + 1) * np.pi / 4))
    return jnp.where(
        z < 6,
        series,
        jnp.sqrt(2 / (np.pi * large)) * phase * integral / scipy.special.gamma(order + 0.5),
    )


def curve(angle, wobble):
    return (1 + wobble * jnp.cos(5 * angle)) * jnp.exp(1j * angle)


def potential(x, y, tangent):
    """The field at x of one quadrature node at y, and zero at the node itself."""
    r = jnp.abs(jnp.where(x == y, 1, x - y))
    double = K * hankel(1, K * r) * jnp.real((x - y) * jnp.conj(-1j * tangent)) / r
    return jnp.where(
        x == y, 0, STEP * 0.25j * (double - 1j * K * hankel(0, K * r) * jnp.abs(tangent))
    )


def scatter(wobble, boundary_values, targets):
    """The outgoing waves with the given values on the boundary, at the targets."""
    angles = STEP * jnp.arange(N)

    def slope(f):
        return lambda angles: jax.jvp(f, (angles,), (jnp.ones(N),))[1]

    position = jax.tree_util.Partial(curve, wobble=wobble)
    z, dz, ddz = position(angles), slope(position)(angles), slope(slope(position))(angles)
    speed = jnp.abs(dz)
    single = (
        0.25j - (np.euler_gamma + jnp.log(K * speed * STEP / (4 * np.pi))) / (2 * np.pi)
    ) * speed
    diag = 0.5 + STEP * (-jnp.imag(ddz / dz) / (4 * np.pi) - 1j * K * single)
    nodes = jnp.stack([z, dz], 1)
    A = jhodlr.from_kernel(
        lambda s, t: potential(s[0], *t), nodes, diag=diag, leaf_size=512, max_rank=64
    )
    density = jhodlr.solve(A, boundary_values(z))
    return jax.lax.map(lambda x: potential(x, z, dz) @ density, targets, batch_size=64)


def point_source(x):
    return hankel(0, K * jnp.abs(x - SOURCE))


def two_problems(z):
    """A wave from within, whose continuation is known, and the negative of a plane wave."""
    return jnp.stack([point_source(z), -jnp.exp(1j * K * z.real)], 1)


@jax.jit
def at_listener(wobble):
    return jax.jvp(lambda w: scatter(w, two_problems, jnp.array([LISTENER]))[0], (wobble,), (1.0,))


(known, echo), (drift, slope) = jhodlr.check(at_listener(WOBBLE))
exact = scipy.special.hankel1(0, K * abs(LISTENER - SOURCE))
difference = (at_listener(WOBBLE + 1e-5)[0][1] - at_listener(WOBBLE - 1e-5)[0][1]) / 2e-5
print(f"against the analytic solution: error {abs(known / exact - 1):.1e}")
print(f"its shape derivative, which should vanish: {abs(drift / exact):.1e}")
print(f"the echo's shape derivative: {slope:.6f}, by finite differences {difference:.6f}")
if abs(known / exact - 1) > 1e-5 or abs(slope / difference - 1) > 1e-4:
    raise SystemExit("The solution or its derivative is wrong.")

side = np.linspace(-2.5, 2.5, 90)
plane = side + 1j * side[:, None]
waves = jax.jit(lambda x: scatter(WOBBLE, two_problems, x))(plane.ravel())
total = waves[:, 1].reshape(plane.shape) + np.exp(1j * K * plane.real)
outline = curve(np.linspace(0, 2 * np.pi, 400), WOBBLE)
plt.imshow(
    total.real,
    "RdBu",
    vmin=-2,
    vmax=2,
    extent=(-2.5, 2.5) * 2,
    origin="lower",
    interpolation="bicubic",
)
plt.fill(outline.real, outline.imag, "0.3")
plt.title("A plane wave from the left meets a sound-soft obstacle")
plt.savefig(arguments.output, dpi=120)
