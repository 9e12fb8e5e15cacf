"""What compressing the parts' chains has lost of the whole matrix."""

import math

from jax import lax
from jaxtyping import Array, Float

from ..._accuracy.scale import Scale, scale_of
from ..._call.report import Loss
from ..._chain.chain import AnyChain, states, walk
from ..._dense.arrays import length, pad_rows, power_norm
from ..._jax.devices import Parts
from ..._jax.tracing import compiled, vary_like
from ..._matrix.blocks import Blocks
from ..._matrix.norms import start_vector
from ..._partition import Padded
from ..._ranks import Care
from .coupling import Coupling
from .part import Part, evened

_STEPS = 2

Chains = tuple[AnyChain | None, AnyChain]  # by leaf: the upper ones, if compressed, and the lower


def relative_loss(
    A: Blocks,
    parts: Parts,
    chains: Chains,
    coupling: Coupling,
    seen: Float[Array, "parts 2"],
    care: Care,
) -> Loss:
    """As in `compress`: unless the sketches have `seen` that it is negligible, it is measured."""
    if chains[0] is None and chains[1].width == A.columns.count:
        return Loss()
    missed, largest = length(seen[:, 0]) * math.sqrt(max(parts.depth, 1)), seen[:, 1].max()
    rough, *given = vary_like(((missed, Scale.plain(largest)), A, chains, coupling), A)
    negligible = missed <= care.negligible * largest
    error, scale = lax.cond(
        negligible,
        lambda *_: rough,
        lambda *given: _measure(*given, parts=parts),
        *given,
    )
    return scale.relative(Loss(error, ~negligible))


@compiled
def _measure(
    A: Blocks, chains: Chains, coupling: Coupling, *, parts: Parts
) -> tuple[Float[Array, ""], Scale]:
    """The distance from A to the matrix that was factored, by the power method, and A's scale."""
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
    return power_norm(difference, adjoint_difference, start, _STEPS), scale_of(A)
