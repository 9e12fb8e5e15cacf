"""An operator and a solver for `lineax.linear_solve`."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ._arguments import common_dtype, missing
from ._construct.matvec import from_matvec
from ._factor.base import solve_factored
from ._factor.qr.hqr import QR, hqr, lstsq_factored
from ._hodlr.matrix import HODLR, layout
from ._jax.arrays import concatenate
from ._jax.tracing import scoped
from ._matrix.entries import superdiagonal
from ._partition import Axis, no_leaf_wide, parse_partition
from ._ranks import MaxRank, default_tol

try:
    import lineax as lx
except ImportError as error:
    raise missing("lineax", "jhodlr.lineax", "lineax") from error

__all__ = ["HQR", "HODLROperator"]

_MOST_UNEVEN = 2  # leaves that follow a pytree's arrays may be this much larger than even ones


class HODLROperator(lx.AbstractLinearOperator):
    """A HODLR matrix as a Lineax operator on vectors.

    Args:
        matrix: The matrix.
        tags: Lineax tags, such as `lineax.positive_semidefinite_tag`. They are not checked.

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2)
        >>> np.allclose(jhodlr.lineax.HODLROperator(A).mv(np.array([2.0, 3, 3, 2])), 1)
        True
    """

    matrix: HODLR
    tags: frozenset[object] = eqx.field(static=True)

    def __init__(self, matrix: HODLR, tags: Any = ()) -> None:
        layout(matrix, "matrix")
        self.matrix = matrix
        self.tags = frozenset(tags if hasattr(tags, "__iter__") else [tags])

    def mv(self, vector: Array) -> Array:
        return self.matrix @ vector

    def as_matrix(self) -> Inexact[Array, "m n"]:
        return self.matrix.to_dense()

    def transpose(self) -> "HODLROperator":
        return HODLROperator(self.matrix.T, lx.transpose_tags(self.tags))

    def in_structure(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.matrix.shape[1:], self.matrix.dtype)

    def out_structure(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.matrix.shape[:1], self.matrix.dtype)


def _tagged(operator: HODLROperator, *tags: object) -> bool:
    return not operator.tags.isdisjoint(tags)


@lx.is_symmetric.register(HODLROperator)
def _is_symmetric(operator: HODLROperator) -> bool:
    definite = _tagged(operator, lx.positive_semidefinite_tag, lx.negative_semidefinite_tag)
    real = operator.matrix.dtype.kind == "f"
    return _tagged(operator, lx.symmetric_tag, lx.diagonal_tag) or (definite and real)


for _query, _tags in {
    lx.is_diagonal: [lx.diagonal_tag],
    lx.is_tridiagonal: [lx.tridiagonal_tag, lx.diagonal_tag],
    lx.has_unit_diagonal: [lx.unit_diagonal_tag],
    lx.is_lower_triangular: [lx.lower_triangular_tag],
    lx.is_upper_triangular: [lx.upper_triangular_tag],
    lx.is_positive_semidefinite: [lx.positive_semidefinite_tag],
    lx.is_negative_semidefinite: [lx.negative_semidefinite_tag],
}.items():
    _query.register(HODLROperator, lambda operator, tags=_tags: _tagged(operator, *tags))

# The operator is already in its cheapest form, and making it dense is for `as_matrix` alone.
lx.linearise.register(HODLROperator, lambda operator: operator)
lx.materialise.register(HODLROperator, lambda operator: operator)
lx.conj.register(HODLROperator, lambda x: HODLROperator(x.matrix.conj(), x.tags))
lx.diagonal.register(HODLROperator, lambda operator: operator.matrix.diagonal())


@lx.tridiagonal.register(HODLROperator)
@scoped
def _tridiagonal(operator: HODLROperator) -> tuple[Array, Array, Array]:
    A = operator.matrix
    return A.diagonal(), superdiagonal(layout(A.T)), superdiagonal(layout(A))


@dataclasses.dataclass(frozen=True)
class _Fields:
    """A pytree as one vector: its arrays in turn, or `interleaved` like fields on one grid."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    interleaved: bool

    @classmethod
    def of(cls, structure: Any, interleaved: bool) -> "_Fields":
        arrays, tree = jax.tree.flatten(structure)
        shapes, dtypes = zip(*((x.shape, x.dtype) for x in arrays), strict=True)
        return cls(tree, shapes, dtypes, interleaved)

    @property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes]

    @property
    def places(self) -> Float[np.ndarray, " size"]:
        """Where each entry lies in its own part, between 0 and 1."""
        return np.concatenate([(np.arange(size) + 0.5) / size for size in self.sizes])

    @property
    def _order(self) -> Int[np.ndarray, " size"]:
        return np.argsort(self.places, kind="stable")

    @scoped
    def flatten(self, pytree: Any) -> Inexact[Array, " size"]:
        x = concatenate([jnp.ravel(part) for part in self.tree.flatten_up_to(pytree)])
        return x[self._order] if self.interleaved else x

    def unflatten(self, x: Inexact[Array, " size"]) -> Any:
        x = x[np.argsort(self._order)] if self.interleaved else x
        parts = zip(jnp.split(x, np.cumsum(self.sizes)[:-1]), self.shapes, self.dtypes, strict=True)
        return self.tree.unflatten(
            (part if dtype.kind == "c" else part.real).reshape(shape).astype(dtype)
            for part, shape, dtype in parts
        )

    @property
    def dtype(self) -> np.dtype:
        return common_dtype(*self.dtypes)


def _shared_partition(rows: _Fields, cols: _Fields, leaf_size: int | None) -> tuple[Axis, Axis]:
    """Leaves whose rows and columns cover the same places, if QR can use those, or else even ones.

    Even leaves of two sizes drift apart along the diagonal, and ranks grow by that distance.
    """
    even = parse_partition((sum(rows.sizes), sum(cols.sizes)), leaf_size, None)
    if not rows.interleaved:
        return even
    count = even[0].count
    counts = (np.bincount((x.places * count).astype(int), minlength=count) for x in (rows, cols))
    aligned = tuple(Axis(tuple(sizes.tolist())) for sizes in counts)
    compact = all(aligned[i].padded_size <= _MOST_UNEVEN * even[i].padded_size for i in (0, 1))
    usable = no_leaf_wide(aligned[0], aligned[1]) or no_leaf_wide(aligned[1], aligned[0])
    return (aligned[0], aligned[1]) if compact and usable else even


class _State(eqx.Module):
    """The QR of the operator or, if `adjoint`, of its adjoint, and the parts of its vectors."""

    qr: QR
    adjoint: bool = eqx.field(static=True)
    source: _Fields = eqx.field(static=True)
    target: _Fields = eqx.field(static=True)


class HQR(lx.AbstractLinearSolver):
    """Solve by `jhodlr.hqr`: square systems, least squares if tall, and least norm if wide.

    An operator that is not a `HODLROperator` is first compressed by `jhodlr.from_matvec`, which
    needs `max_rank`. Any failure makes the solution NaN, which Lineax reports as singular.

    Attributes:
        tol: As for `jhodlr.hqr`.
        max_rank: For a `HODLROperator`, as for `jhodlr.hqr`. For another operator, the cap of its
            compression, which is then factored without loss.
        strict: As for `jhodlr.hqr`.
        leaf_size: The leaf size for operators that it compresses.
        interleave: Whether to interleave the arrays of such an operator's input and output, as if
            each were a field on the same interval. That keeps the ranks of coupled systems low. By
            default only stacked ones are: where the operator is not square, and the two pytrees
            have different numbers of arrays, as in Levenberg and Marquardt's method.

    Examples:
        >>> import jhodlr, lineax, numpy as np
        >>> A = jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2)
        >>> operator, solver = jhodlr.lineax.HODLROperator(A), jhodlr.lineax.HQR()
        >>> np.allclose(lineax.linear_solve(operator, np.ones(4), solver).value, [2, 3, 3, 2])
        True
    """

    tol: float | None = eqx.field(static=True, default=None, kw_only=True)
    max_rank: MaxRank = eqx.field(
        static=True,
        default=None,
        kw_only=True,
        converter=lambda x: tuple(x) if isinstance(x, list) else x,
    )
    strict: bool = eqx.field(static=True, default=True, kw_only=True)
    leaf_size: int | None = eqx.field(static=True, default=None, kw_only=True)
    interleave: bool | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.interleave not in (None, False, True):
            raise ValueError(f"`interleave` must be None, True or False, not {self.interleave!r}.")

    def init(self, operator: lx.AbstractLinearOperator, options: dict[str, Any]) -> _State:
        structures = operator.in_structure(), operator.out_structure()
        counts = {len(jax.tree.leaves(structure)) for structure in structures}
        stacked = operator.in_size() != operator.out_size() and len(counts) > 1
        interleave = stacked if self.interleave is None else bool(self.interleave)
        source, target = (_Fields.of(x, interleave) for x in structures)
        if isinstance(operator, HODLROperator):
            A, max_rank = operator.matrix, self.max_rank
        else:
            A, max_rank = self._compress(operator, source, target), None
        adjoint = A.shape[0] < A.shape[1]
        qr = hqr(A.H if adjoint else A, tol=self.tol, max_rank=max_rank, strict=self.strict)
        return _State(qr, adjoint, source, target)

    def _compress(
        self, operator: lx.AbstractLinearOperator, source: _Fields, target: _Fields
    ) -> HODLR:
        if self.max_rank is None:
            raise TypeError(
                f"`HQR` needs `max_rank` to compress a {type(operator).__name__}: pass "
                "`HQR(max_rank=...)`, or wrap a HODLR matrix in `HODLROperator`."
            )
        operator = lx.linearise(operator)
        adjoint = lx.conj(operator.transpose())
        rows, cols = _shared_partition(target, source, self.leaf_size)
        defaults = set(map(default_tol, source.dtypes + target.dtypes))
        return from_matvec(
            lambda x: target.flatten(operator.mv(source.unflatten(x))),
            lambda y: source.flatten(adjoint.mv(target.unflatten(y))),
            (rows.size, cols.size),
            dtype=source.dtype,
            partition=(rows.sizes, cols.sizes),
            tol=max(defaults) if self.tol is None and len(defaults) > 1 else self.tol,
            max_rank=self.max_rank,
            strict=self.strict,
        )

    def compute(
        self, state: _State, vector: Any, options: dict[str, Any]
    ) -> tuple[Any, lx.RESULTS, dict[str, Any]]:
        b = state.target.flatten(vector).astype(state.qr.R.dtype)
        m, n = state.qr.Y.shape
        if m > n:
            x = lstsq_factored.or_nan(state.qr, b, adjoint=state.adjoint)
        else:
            x = solve_factored.or_nan(state.qr, b, trans="C" if state.adjoint else "N")
        return state.source.unflatten(x), lx.RESULTS.successful, {}

    def transpose(self, state: _State, options: dict[str, Any]) -> tuple[_State, dict[str, Any]]:
        qr = jax.tree.map(jnp.conj, state.qr)
        return _State(qr, not state.adjoint, state.target, state.source), options

    def conj(self, state: _State, options: dict[str, Any]) -> tuple[_State, dict[str, Any]]:
        return jax.tree.map(jnp.conj, state), options

    def assume_full_rank(self) -> bool:
        return True
