"""The gradient of a determinant from the factors of the parts.

With T a part's tall matrix and S the interface, `A^-1 = diag(pinv(T)) - X J S^-1 N^H`. Here
`X = pinv(T) diag(U left, I)`, and `J = [-exchange E; I]` has a leaf for each part, as S has.
"""

import functools

import jax.numpy as jnp
from jaxtyping import Array

from ..._chain import algebra
from ..._chain.chain import Chain, Chained, substitute
from ..._chain.substitution import with_reachable_states
from ..._chain.writing import pull_back
from ..._dense import lapack
from ..._dense.arrays import adj
from ..._jax.arrays import concatenate, hstack
from ..._jax.devices import Parts
from ..._matrix.blocks import Blocks, exchange
from ..._partition import Axis, Padded
from ..qr.sweep import Swept
from .part import Coupling, Interface, Part


def gradient_in_parts(A: Blocks, QR: Swept, interface: Interface | None, parts: Parts) -> Blocks:
    """`pull_back(A^-H, A)` for an `evened` A, given the QR of each of its parts."""
    whole = Part.of(A, parts)

    def apart(given: tuple[Part, Swept], _: tuple) -> tuple[tuple, tuple]:
        G = pull_back(given[1].inverse().H, given[0].D)
        return (G.leaves, G.Uh, G.Vh), ()

    (leaves, Uh, Vh), _ = parts.each(apart, (whole, QR))
    if interface is None:
        return A.with_leaves(leaves).with_factors(Uh, Vh)
    N, coupling, swept = interface
    Z, Y = parts.agreed(_interface_states, coupling, swept)
    X, ends = parts.each(_reach, (whole, QR, N), (coupling.left, Z))
    small = parts.agreed(functools.partial(_between_parts, coupling.columns.caps), Y, *ends)
    (leaves, Uh, Vh), _ = parts.each(_through_interface, (whole, N, X, (leaves, Uh, Vh)), small)
    return A.with_leaves(leaves).with_factors(Uh, Vh)


def _interface_states(coupling: Coupling, swept: Swept) -> tuple[Array, Chained]:
    """Z and Y with `-J S^-1 = diag(Z) Y`, where each part's rows of Y are orthonormal.

    A column of Z is then what a right side of norm one sends into the part, and X Z is no larger
    than `A^-1`. X alone can be as large already, so that its product with `J S^-1` would cancel.
    """
    (count, coarse, r), dtype, caps = coupling.E.shape, coupling.E.dtype, coupling.columns.caps
    short, tall = Axis((r,) * count), Axis((coarse + r,) * count)
    identity = jnp.broadcast_to(jnp.eye(coarse + r, dtype=dtype), (count, coarse + r, coarse + r))
    minus_J = Blocks(-identity[..., coarse:], (identity[:, :coarse], coupling.E), caps, tall, short)
    Y = with_reachable_states(algebra.multiply(Chained.view(minus_J), swept.inverse()))
    leaves, above, below = Y.read()
    Q, R = lapack.qr(adj(concatenate([leaves, above.g, below.h], -1)))
    leaves, g, h = jnp.split(adj(Q), [r, r + above.width], -1)
    above, below = Chain(g, above.t, above.h, above.since), Chain(below.g, below.t, h, below.since)
    return adj(R), Chained(leaves, above, below, tall, short)


def _reach(
    given: tuple[Part, Swept, Padded], own: tuple[Array, Array]
) -> tuple[Padded, tuple[Array, Array]]:
    """A part's `X Z`, and its coarse factors of `N^H A X Z`."""
    (part, (Q, R), N), (left, Z) = given, own
    X = substitute(R, Q.apply_adjoint(part.times_U(left @ Z[: len(left)]), Z[len(left) :]))
    return X, (part.U_adjoint_times(N), (part.Vh @ X).sum(0))


def _between_parts(caps: tuple[int, ...], Y: Chained, Uh: Array, Vh: Array) -> tuple[Array, ...]:
    """The gradient of `Re tr(Y B)` in the leaves and the factors of `B = N^H A X Z`."""
    G = pull_back(Y.H, Blocks(Y.H.leaves, (Uh, Vh), caps, Y.cols, Y.rows))
    return G.leaves, G.Uh, G.Vh


def _through_interface(given: tuple, small: tuple[Array, ...]) -> tuple[tuple, tuple]:
    """Add what that gradient means for A: `N G (X Z)^H` within the part, and coarse factors."""
    part, N, X, (leaves, Uh, Vh) = given
    D, Y = part.D, X @ adj(small[0])
    spans = D.columns.spans[:, None]
    Uh = hstack([small[1] @ adj(N), Uh + exchange(D.Vh @ Y, spans) @ adj(N)])
    Vh = hstack([small[2] @ adj(X), Vh + exchange(D.Uh @ N, spans) @ adj(Y)])
    return (leaves + N @ adj(Y), Uh, Vh), ()
