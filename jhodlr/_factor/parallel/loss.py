"""What compressing the parts' chains has lost of the whole matrix."""

import math
from functools import partial

from jaxtyping import Array, Float

from ..._accuracy.loss import Loss
from ..._accuracy.power import power_norm, start_vector
from ..._chain.chain import AnyChain, states, walk
from ..._chain.compression import measured
from ..._dense.arrays import length, pad_rows
from ..._jax.devices import Parts
from ..._matrix.blocks import Blocks
from ..._partition import Padded
from .coupling import Coupling
from .part import Part, evened

_STEPS = 2

Chains = tuple[AnyChain | None, AnyChain]  # by leaf: the upper ones, if compressed, and the lower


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
