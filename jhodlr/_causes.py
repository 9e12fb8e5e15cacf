"""Why a call can fail, with the exception and the message for each cause."""

import enum
from typing import Any, Self

from numpy.linalg import LinAlgError


class RankOverflowError(ValueError):
    """A rank cap was too small for the tolerance."""


class _Undecided(RankOverflowError, LinAlgError):
    """Either a rank cap or the matrix kept an iteration from converging."""


class Cause(enum.IntEnum):
    """Why a call failed. Saved files hold these numbers, so they never change."""

    exception: type[Exception]
    message: str

    def __new__(cls, number: int, *told: Any) -> Self:
        cause = int.__new__(cls, number)
        cause._value_, (cause.exception, cause.message) = number, told
        return cause

    # fmt: off
    NOT_FINITE = 1, ValueError, (
        "a value is not finite (NaN or Inf). Remove such entries, or rescale if they overflowed."
    )
    OVERFLOW = 2, RankOverflowError, (
        "rank overflow: the cap is too small for the tolerance. Raise `max_rank`, loosen `tol`, "
        "order points with `jhodlr.cluster`, or pass `strict=False` to accept the error."
    )
    SINGULAR = 3, LinAlgError, (
        "the matrix is singular: a pivot is exactly zero. `jhodlr.lstsq` with `damp` regularizes."
    )
    NOT_POSITIVE = 4, LinAlgError, (
        "the matrix is not positive definite: a pivot is not positive. Shift it with "
        "`add_diagonal`, pass a smaller `tol` or a larger `max_rank`, or factor it with "
        "`jhodlr.hqr`."
    )
    RANK_DEFICIENT = 5, LinAlgError, (
        "the matrix is rank deficient, to roundoff or to the error that it was compressed to. "
        "Regularize with a larger `damp`, or compress it with a smaller `tol`."
    )
    NOT_ADJOINT = 6, ValueError, (
        "`rmatvec` is not the adjoint of `matvec`. Both must be linear, and `rmatvec` must apply "
        "the conjugate transpose."
    )
    DISAGREED = 7, ValueError, (
        "the devices fitted different matrices. All processes must pass the same points and "
        "kernel, and all devices must round alike. Or build on one device, and `jhodlr.shard` it."
    )
    GROWTH = 8, LinAlgError, (
        "a pivot is zero, or the growth of the factors spoils `tol`: the matrix is nearly singular "
        "or needs row exchanges between leaves. Factor it with `jhodlr.hqr`, which needs none."
    )
    IMAGINARY_AXIS = 9, LinAlgError, (
        "the iteration did not converge: an eigenvalue lies on the imaginary axis (zero, if the "
        "matrix is singular), or too near it for this precision. Shift it with `add_diagonal`."
    )
    NEGATIVE_AXIS = 10, LinAlgError, (
        "the iteration did not converge: an eigenvalue lies on the negative real axis (zero, if "
        "the matrix is singular), or too near it for this precision. Shift it with "
        "`add_diagonal`."
    )
    HALF_PLANES = 11, LinAlgError, (
        "the spectra lie on opposite sides of the imaginary axis, or one lies on both, and not in "
        "the same half plane. Adding c I to A and -c I to B leaves a Sylvester equation as it is."
    )
    UNDECIDED = 12, _Undecided, (
        "rank overflow in an iteration that did not converge. Raise `max_rank`, unless an "
        "eigenvalue lies on the imaginary axis or, for `sqrtm`, on the negative real axis: then "
        "no cap helps."
    )
    INACCURATE = 13, LinAlgError, (
        "roundoff spoils the result: the problem is too ill conditioned, or its norm too large, "
        "for this precision. Shift or scale the matrix, or use double precision in place of "
        "single. A matrix function may do with a looser `tol`, and the root of a positive definite "
        "matrix with `hermitian=True`."
    )
    TOO_LARGE = 14, ValueError, (
        "the result overflows its dtype, and is not finite. Scale the matrix, or for `expm` take "
        "out a factor by shifting it with `add_diagonal`."
    )
    NOT_HERMITIAN = 15, ValueError, (
        "`hermitian=True` is false: `kernel(s, t)` differs from the adjoint of `kernel(t, s)`. "
        "Leave the option out, or make the kernel Hermitian."
    )
    NOISE_LOST = 16, RankOverflowError, (
        "rank overflow: a cap lost little beside the norm, but too much for so ill conditioned a "
        "matrix, whose solutions would be far off. Raise `max_rank`, here or in the call that "
        "made the matrix, or pass `strict=False` there to accept the error."
    )
    UNSYMMETRIC = 17, LinAlgError, (
        "the matrix is not Hermitian: its upper triangle is neither zero nor the adjoint of its "
        "lower one. Pass `jhodlr.tril(A)` to read the lower triangle alone, or `jhodlr.triu(A).H` "
        "for the upper one. `jhodlr.hqr` factors any matrix."
    )
    NOT_CONVERGED = 18, LinAlgError, (
        "the iteration did not converge: the matrix is singular, or too near that for this "
        "precision. Shift it with `add_diagonal`."
    )
    # fmt: on
