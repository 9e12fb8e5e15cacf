"""The QR of each part and of the interface between them, and what is computed from those.

With `z = -C x` as further unknowns, a part's equations are `[D; C] x + W z = [b; 0]`. The last
columns N of the Q of `[D; C]` leave `N^H W z = N^H [b; 0]`: together, these are the interface.
"""

import functools
import math
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._accuracy.findings import Findings
from ..._accuracy.loss import NO_LOSS, Loss, Scale
from ..._accuracy.scale import power_norm, start_vector
from ..._chain import algebra
from ..._chain.chain import AnyChain, Chain, Chained, states, substitute, walk
from ..._chain.compression import (
    allowed_loss,
    compress,
    find_widths,
    measured,
    sketched_together,
    widths_needed,
)
from ..._chain.triangular import with_reachable_states
from ..._chain.writing import pull_back
from ..._dense import lapack
from ..._dense.arrays import adj, adjoint_product, length, nonzero, pad_rows
from ..._jax.arrays import concatenate, hstack
from ..._jax.devices import Parts
from ..._jax.tracing import compiled
from ..._matrix.blocks import Blocks, exchange
from ..._partition import Axis, Padded
from ..._ranks import Options, Widths, part_widths
from ..base import Factors, Slogdet, pivot_sizes, singular
from ..qr.factors import determinant_of_qr
from ..qr.sweep import Swept, solve_square, sweep
from .part import Coupling, Interface, Part, balance, evened, outgoing

_STEPS = 2

Chains = tuple[AnyChain | None, AnyChain]  # by leaf: the upper ones, if compressed, and the lower


class PartFactors(Factors):
    """The factors of all parts, by leaf. Without coarse columns there is no interface."""

    swept: Swept
    interface: Interface | None
    parts: Parts = eqx.field(static=True)

    def solve(self, A: Blocks, b: Array, adjoint: bool) -> Array:
        return self.parts.placed(super().solve(A, b, adjoint), A.rows.count)

    def substitute(self, A: Blocks, b: Padded, adjoint: bool) -> Padded:
        if self.interface is None:
            solve: Callable = partial(solve_square, adjoint=adjoint)
            x, _ = self.parts.each(lambda given, _: (solve(*given), ()), (*self.swept, b))
        else:
            solve = self._solve_adjoint if adjoint else self._solve
            x = solve(Part.of(A, self.parts), *self.interface, b)
        return A.cols.clear(x)

    def _solve(self, A: Part, N: Array, coupling: Coupling, S: Swept, b: Padded) -> Padded:
        def meet(coupling: Coupling, S: Swept, c: Array) -> tuple[Array, Array]:
            z = solve_square(*S, c, adjoint=False)
            return coupling.push(z), z

        def back_substitute(given: tuple, known: tuple[Array, Array]) -> tuple[Padded, tuple]:
            part, (Q, R), b = given
            return substitute(R, Q.apply_adjoint(b + part.times_U(known[0]), -known[1])), ()

        _, c = self.parts.each(lambda given, _: ((), adjoint_product(*given).sum(0)), (N, b))
        known = self.parts.agreed(meet, coupling, S, c)
        return self.parts.each(back_substitute, (A, self.swept, b), known)[0]

    def _solve_adjoint(self, A: Part, N: Array, coupling: Coupling, S: Swept, b: Padded) -> Padded:
        """Each part's solution of least norm, plus the multiple of N that makes them all meet."""

        def least_norm(given: tuple, _: tuple) -> tuple[Padded, tuple[Array, Array]]:
            part, (Q, R), b = given
            zero = jnp.zeros((N.shape[-1], b.shape[-1]), b.dtype)
            y, beyond = Q.apply_whole(substitute(R, b, adjoint=True), zero)
            return y, (part.U_adjoint_times(y), beyond)

        def meet(coupling: Coupling, S: Swept, sums: tuple[Array, Array]) -> Array:
            return solve_square(*S, coupling.pull(sums[0]) - sums[1], adjoint=True)

        y, sums = self.parts.each(least_norm, (A, self.swept, b))
        z = self.parts.agreed(meet, coupling, S, sums)
        return y + self.parts.each(lambda N, z: (N @ z, ()), N, z)[0]

    def findings(self, A: Blocks, solving: bool) -> Findings:
        """A part's diagonal block alone may be singular without a zero pivot."""
        sweeps = [self.swept, self.interface.swept] if self.interface else [self.swept]
        return [singular(pivot_sizes(swept.R)) for swept in sweeps if solving]

    def slogdet(self, A: Blocks) -> Slogdet:
        return super().slogdet(evened(A))

    def gradient(self, A: Blocks) -> Blocks:
        """With T for a part's `[D; C]`, `A^-1 = diag(pinv(T)) - X J S^-1 N^H`.

        Here `X = pinv(T) diag(U left, I)`, and `J = [-exchange E; I]` has a leaf for each part.
        """
        parts, whole = self.parts, Part.of(A, self.parts)

        def apart(given: tuple[Part, Swept], _: tuple) -> tuple[tuple, tuple]:
            G = pull_back(given[1].inverse().H, given[0].D)
            return (G.leaves, G.Uh, G.Vh), ()

        (leaves, Uh, Vh), _ = parts.each(apart, (whole, self.swept))
        if self.interface is None:
            return A.with_leaves(leaves).with_factors(Uh, Vh)
        N, coupling, swept = self.interface
        Z, Y = parts.agreed(_interface_states, coupling, swept)
        X, ends = parts.each(_reach, (whole, self.swept, N), (coupling.left, Z))
        small = parts.agreed(functools.partial(_between_parts, coupling.columns.caps), Y, *ends)
        (leaves, Uh, Vh), _ = parts.each(_through_interface, (whole, N, X, (leaves, Uh, Vh)), small)
        return A.with_leaves(leaves).with_factors(Uh, Vh)

    def invert_afresh(self, A: Blocks) -> Chained:
        """This takes one lossless sweep of all of A, which a mesh gathers on each device for it."""
        return sweep(compress(A, Widths())[0]).inverse()

    def sign_and_log(self) -> Slogdet:
        def of(swept: Swept) -> Slogdet:
            return determinant_of_qr(swept.Q.tau, swept.R)

        _, (signs, logs) = self.parts.each(lambda swept, _: ((), of(swept)), self.swept)
        sign, log = self.parts.agreed(of, self.interface.swept) if self.interface else (1, 0)
        sign *= jnp.prod(signs)
        return Slogdet(sign / nonzero(jnp.abs(sign)) + 0.0, log + jnp.sum(logs))


def factor(A: Blocks, parts: Parts, widths: Widths, negligible: float) -> tuple[PartFactors, Loss]:
    """The exact factors of A with its parts' chains compressed, and the loss."""
    A = lax.stop_gradient(A)
    whole = Part.of(A, parts)
    left, right = balance(whole, parts)
    coarse = whole.coarse.count
    r = coarse if widths.lower is None else min(coarse, widths.lower)

    def factor_part(part: Part, right: Array) -> tuple[tuple, tuple]:
        E, cut = jnp.eye(r, dtype=A.dtype), NO_LOSS
        if r < coarse:
            u, s = outgoing(part, right)
            E, cut = u[:, :r], Loss(s[r], s[r] > 0, Scale.plain(s[0]))
        tall, sketched = part.tall(adj(E) @ right, widths)
        swept, none = sweep(tall), jnp.zeros((*tall.leaves.shape[:2], r), A.dtype)
        N, below = swept.Q.apply_whole(none, jnp.eye(r, dtype=A.dtype))
        chains = tall.upper if tall.upper.width < part.upper.width else None, tall.lower
        loss = sketched_together(sketched, cut)
        return (swept, N, chains), (E, loss, below, part.U_adjoint_times(N))

    def factor_interface(coupling: Coupling, below: Array, through_U: Array) -> Swept:
        axis, Uh = Axis((r,) * parts.count), -adj(coupling.left) @ through_U
        S = Blocks(adj(below), (Uh, coupling.E), coupling.columns.caps, axis, axis)
        return sweep(compress(S, Widths())[0])

    (swept, N, chains), (E, sketched, *ends) = parts.each(factor_part, whole, right)
    coupling, interface = Coupling(left, E, whole.coarse), None
    if coarse:
        interface = Interface(N, coupling, parts.everywhere(factor_interface, coupling, *ends))
    loss = loss_of_parts(A, parts, chains, coupling, sketched, negligible)
    return PartFactors(swept, interface, parts), loss


def widths_of_parts(A: Blocks, parts: Parts, options: Options) -> Widths:
    """What the parts' chains are compressed to before the sweep."""
    if not options.adaptive:
        return part_widths(options, sum(A.caps[: parts.depth]))
    return find_widths(A, options.tol, lambda A, **trial: _needed(A, parts=parts, **trial))[0]


@compiled
def _needed(A: Blocks, *, parts: Parts, tol: float, trial: int) -> tuple[Array, Array]:
    """A lower chain needs no more than D's and C's widths together. The losses of C add up."""
    whole, allowed = Part.of(A, parts), allowed_loss(A, tol)

    def of_part(part: Part, given: tuple[Array, Array]) -> tuple[tuple, Array]:
        lower, upper = widths_needed(part.D, given[1], trial)
        if part.coarse.count:
            lower += jnp.sum(outgoing(part, given[0])[1] > given[1] / math.sqrt(parts.count))
        return (), jnp.stack([jnp.maximum(lower, 1), upper])

    given = balance(whole, parts)[1], jnp.full(parts.count, allowed)
    lower, upper = parts.each(of_part, whole, given)[1].max(0)
    return lower, upper


def loss_of_parts(
    A: Blocks, parts: Parts, chains: Chains, coupling: Coupling, sketched: Loss, negligible: float
) -> Loss:
    """From the loss that each part has `sketched`, or measured if that is not negligible."""
    if not sketched.nothing:
        size = length(sketched.size) * math.sqrt(max(parts.depth, 1))
        sketched = sketched.largest()._replace(size=size)
    return measured(sketched, partial(_distance, parts), A, chains, coupling, negligible=negligible)


def _distance(parts: Parts, A: Blocks, chains: Chains, coupling: Coupling) -> Float[Array, ""]:
    """The 2-norm of the difference between A and the matrix that was factored."""
    whole, r = Part.of(A, parts), coupling.E.shape[-1]

    def opened(part: Part, chains: Chains) -> tuple[AnyChain, AnyChain]:
        return chains[0] or part.upper, chains[1]

    def within(given: tuple, _: tuple) -> tuple[Padded, Array]:
        (upper, lower), x = opened(*given[:2]), given[2]
        beyond, inside = walk(lower, x, None, adjoint=True)
        return upper.emit(states(upper, x), False) + lower.emit(inside, True), beyond[:r]

    def adjoint_within(given: tuple, beyond: Array) -> tuple[Padded, tuple]:
        (upper, lower), y = opened(*given[:2]), given[2]
        inside = walk(lower, y, pad_rows(beyond, lower.width))[1]
        return upper.emit(states(upper, y, True), True) + lower.emit(inside, False), ()

    def difference(x: Padded) -> Padded:
        y, z = parts.each(within, (whole, chains, x))
        known = parts.everywhere(Coupling.push, coupling, z)
        y += parts.each(lambda part, known: (part.times_U(known), ()), whole, known)[0]
        return y - evened(A).apply_blocks(x)

    def adjoint_difference(y: Padded) -> Padded:
        _, sums = parts.each(lambda given, _: ((), Part.U_adjoint_times(*given)), (whole, y))
        beyond = parts.everywhere(Coupling.pull, coupling, sums)
        x, _ = parts.each(adjoint_within, (whole, chains, y), beyond)
        return x - evened(A).H.apply_blocks(y)

    start = start_vector(A)[..., None]
    return power_norm(difference, adjoint_difference, start, _STEPS)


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


def _reach(given: tuple[Part, Swept, Padded], own: tuple[Array, Array]) -> tuple[Padded, tuple]:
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
