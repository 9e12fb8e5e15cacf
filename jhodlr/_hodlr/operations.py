"""Public functions of HODLR matrices that need no factorization."""

from typing import Any, Literal

import jax
import numpy as np
from jax import lax
from jax.sharding import AbstractMesh, Mesh
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._accuracy.loss import NO_LOSS, Loss
from .._arguments import as_count, as_operand
from .._call.driver import operation
from .._jax.devices import Parts, placement
from .._jax.tracing import is_traced
from .._matrix import arithmetic
from .._matrix.blocks import Blocks
from .._matrix.norms import column_norms, frobenius, two_norm
from .._matrix.truncation import truncate_as_asked
from .._partition import Axis
from .._ranks import MaxRank, Options
from .matrix import HODLR, for_product, layout, on_one_partition


def truncate(
    A: HODLR, *, tol: float | None = None, max_rank: MaxRank = None, strict: bool = True
) -> HODLR:
    """Drop every singular value of a block below `tol` times the norm of A.

    The result is within `depth * tol` of A, and the left factor of each block is orthonormal.
    Without `tol`, it keeps the noise of an ill-conditioned matrix, as `from_dense` does.

    Args:
        A: The matrix.
        tol: The relative tolerance: by default 1e-10 in double precision and 1e-5 in single.
        max_rank: The cap, or one per depth. Without it, caps shrink to what `tol` needs, or stay
            A's while traced.
        strict: Whether a cap too small for `tol` is a failure.

    Examples:
        >>> import jhodlr
        >>> A = jhodlr.gallery.random(0, 8, leaf_size=4)
        >>> (A + A).max_rank, jhodlr.truncate(A + A).max_rank
        ((2,), (1,))
    """
    layout(A)
    return _truncate(A, tol=tol, max_rank=max_rank, strict=strict)


@operation(truncates=True)
def _truncate(A: Blocks, *, options: Options) -> tuple[Blocks, Loss]:
    return truncate_as_asked(A, options, always=True)


def matmul(
    A: HODLR, B: HODLR, *, tol: float | None = None, max_rank: MaxRank = None, strict: bool = True
) -> HODLR:
    """The product of two HODLR matrices. Without `tol` or `max_rank` it is `A @ B`, and exact.

    Args:
        A: A matrix whose column partition is B's row partition, or nearly nests with it.
        B: The right factor.
        tol: The tolerance, relative to the norm of the product.
        max_rank: The cap, or one per depth.
        strict: Whether a cap too small for `tol` is a failure.

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2)
        >>> np.allclose(jhodlr.matmul(A, A, max_rank=2)[1], [-4, 6, -4, 1])
        True
    """
    A, B = for_product(A, B)
    axes = layout(A).rows, layout(B).cols
    return _matmul(A, B, axes=axes, tol=tol, max_rank=max_rank, strict=strict)


@operation(lossless_caps=arithmetic.product_caps)
def _matmul(A: Blocks, B: Blocks, *, options: Options) -> tuple[Blocks, Loss]:
    return truncate_as_asked(arithmetic.multiply(A, B), options)


def hadamard(
    A: HODLR, B: HODLR, *, tol: float | None = None, max_rank: MaxRank = None, strict: bool = True
) -> HODLR:
    """The entrywise product. Without `tol` or `max_rank` it is exact, and the caps multiply.

    Args:
        A: A matrix.
        B: A matrix with the same partition, or one that nearly nests with it.
        tol: The tolerance, relative to the norm of the product.
        max_rank: The cap, or one per depth. The exact product is formed first in any case.
        strict: Whether a cap too small for `tol` is a failure.

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2)
        >>> np.allclose(jhodlr.hadamard(A, A)[1, :3], [1, 4, 1])
        True
    """
    A, B = on_one_partition(A, B, "multiply entry by entry")
    return _hadamard(A, B, tol=tol, max_rank=max_rank, strict=strict)


@operation(lossless_caps=lambda A, B: np.multiply(A.caps, B.caps).tolist())
def _hadamard(A: Blocks, B: Blocks, *, options: Options) -> tuple[Blocks, Loss]:
    return truncate_as_asked(arithmetic.hadamard(A, B), options)


def add_low_rank(
    A: HODLR,
    U: ArrayLike,
    V: ArrayLike,
    *,
    tol: float | None = None,
    max_rank: MaxRank = None,
    strict: bool = True,
) -> HODLR:
    """`A + U V^H`. Without `tol` or `max_rank` it is exact, and the caps grow by p.

    Args:
        A: An m x n matrix.
        U: An m x p array, or a vector.
        V: An n x p array, or a vector.
        tol: The tolerance, relative to the norm of the sum.
        max_rank: The cap, or one per depth.
        strict: Whether a cap too small for `tol` is a failure.

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = jhodlr.add_low_rank(jhodlr.eye(4, leaf_size=2), np.ones(4), np.arange(4.0))
        >>> print(A[0], A.max_rank)
        [1. 1. 2. 3.] (1,)
    """
    shape = layout(A).shape
    U, V = as_operand(U, "U", shape, 0, A.dtype), as_operand(V, "V", shape, 1, A.dtype)
    U, V = (x if x.ndim == 2 else x[:, None] for x in (U, V))
    if U.shape[1] != V.shape[1]:
        raise ValueError(f"U and V must have as many columns, not shapes {U.shape} and {V.shape}.")
    return _add_low_rank(A, U, V, tol=tol, max_rank=max_rank, strict=strict)


@operation()
def _add_low_rank(A: Blocks, U: Array, V: Array, *, options: Options) -> tuple[Blocks, Loss]:
    update = arithmetic.outer(A.rows.pad(U), A.cols.pad(V), A.rows, A.cols)
    return truncate_as_asked(arithmetic.add(A, update), options)


def norm(A: HODLR, ord: Literal[2, "fro"] = 2) -> Float[Array, ""]:
    """The 2-norm of A, estimated from below by 40 Lanczos steps, or its exact Frobenius norm.

    A second derivative of the 2-norm raises `NotImplementedError`.

    Args:
        A: The matrix.
        ord: 2 or "fro".

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = 3 * jhodlr.eye(4, leaf_size=2)
        >>> np.allclose(jhodlr.norm(A), 3), np.allclose(jhodlr.norm(A, "fro"), 6)
        (True, True)
    """
    layout(A)
    if ord not in (2, "fro"):
        raise ValueError(f'`ord` must be 2 or "fro", not {ord!r}.')
    return _norm(A, ord=ord)


@operation(returns="arrays")
def _norm(A: Blocks, *, ord: Literal[2, "fro"]) -> tuple[Array, Loss]:
    return two_norm(A) if ord == 2 else frobenius(column_norms(A)), NO_LOSS


def shard(A: HODLR, mesh: Mesh) -> HODLR:
    """A with its leaves spread evenly over a mesh: each device holds a run of consecutive ones.

    Products with arrays, `add_diagonal`, multiples and `parallel_qr(A, mesh)` leave them there.
    Other functions work too, but may gather A on every device. To build a matrix that no device
    could hold, pass `mesh` to `from_kernel` or `from_entries`.

    Args:
        A: The matrix.
        mesh: A `jax.sharding.Mesh` with one axis, automatic or explicit. Its number of devices must
            be a power of two, and at most A's number of leaves.

    Examples:
        >>> import jax, jhodlr, numpy as np
        >>> mesh = jax.sharding.Mesh(jax.devices()[:2], "parts")
        >>> A = jhodlr.shard(3 * jhodlr.eye(4, leaf_size=2), mesh)
        >>> print(A @ np.ones(4))
        [3. 3. 3. 3.]
    """
    blocks = layout(A)
    parts = parts_of_mesh(mesh, blocks.rows)
    places = placement(A, mesh, blocks.rows.count)
    if not is_traced():
        return jax.device_put(A, places)
    if not mesh.explicit_axes:
        return lax.with_sharding_constraint(A, places)
    specs = jax.tree.map(lambda place: place.spec, places)  # `reshard` tells `jit` of no devices
    return parts.on_devices(lambda A: A, (specs,), specs)(jax.sharding.reshard(A, places))


def parse_parts(parts: Any, rows: Axis) -> Parts:
    """A number of parts for one device, or a mesh."""
    if isinstance(parts, Mesh | AbstractMesh):
        return parts_of_mesh(parts, rows)
    if not (hasattr(parts, "__index__") or isinstance(parts, jax.core.Tracer)):
        raise TypeError(f"`parts` must be an integer or a `jax.sharding.Mesh`, not {parts!r}.")
    count = as_count(parts, "parts", 1)
    _require_fit(f"`parts` is {count}", count, rows)
    return Parts(count)


def parts_of_mesh(mesh: Any, rows: Axis) -> Parts:
    if not isinstance(mesh, Mesh | AbstractMesh):
        raise TypeError(
            f"`mesh` must be a `jax.sharding.Mesh`, not {type(mesh).__name__}. "
            'Make one with `jax.make_mesh((jax.device_count(),), ("parts",))`.'
        )
    if len(mesh.axis_names) != 1:
        raise ValueError(
            f"The mesh must have one axis, not {dict(mesh.shape)}. "
            'Flatten it with `jax.sharding.Mesh(mesh.devices.ravel(), "parts")`.'
        )
    current = jax.sharding.get_abstract_mesh()
    if current.manual_axes:
        raise ValueError("A mesh cannot be used inside `jax.shard_map`: pass a number of parts.")
    if not current.empty and current != mesh.abstract_mesh:
        raise ValueError(f"The mesh is {mesh}, but `jax.set_mesh` has set another: {current}.")
    _require_fit(f"The mesh has {mesh.size} devices", mesh.size, rows)
    return Parts(mesh.size, mesh)


def _require_fit(given: str, count: int, rows: Axis) -> None:
    if count.bit_count() != 1:
        raise ValueError(f"{given}, but the number of parts must be a power of two.")
    if count > rows.count:
        raise ValueError(
            f"{given}, but the matrix has only {rows.count} leaves, and each part needs one. "
            "Use fewer parts, or build the matrix with a smaller `leaf_size`."
        )
