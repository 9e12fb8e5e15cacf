"""Checks and conversions of what users pass in, each with a message that names the remedy."""

import inspect
import operator
import warnings
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Inexact

from ._jax.tracing import scoped

DTYPES = ("float32", "float64", "complex64", "complex128")


def as_dtype(dtype: DTypeLike | None) -> np.dtype:
    """One of the four dtypes. None and integer types mean JAX's default float."""
    if dtype is None or jnp.dtype(dtype).kind in "biu":
        dtype = float
    found = np.dtype(jax.dtypes.canonicalize_dtype(jnp.dtype(dtype).newbyteorder("=")))
    if found.name not in DTYPES:
        raise TypeError(f"The dtype {found} is not supported: cast to one of {', '.join(DTYPES)}.")
    return found


@scoped
def common_dtype(*operands: Any) -> np.dtype:
    """The one of the four dtypes in which these arrays or dtypes are combined."""
    return as_dtype(jnp.result_type(*operands))


def native(x: Any) -> Any:
    """`x` with its arrays in this machine's byte order, which alone JAX accepts."""
    if isinstance(x, list | tuple):
        return [native(item) for item in x]
    dtype = getattr(x, "dtype", None)
    swapped = isinstance(dtype, np.dtype) and not dtype.isnative
    return x.astype(x.dtype.newbyteorder("=")) if swapped else x


def as_array(x: Any, name: str, dtype: DTypeLike | None = None) -> Inexact[Array, "..."]:
    """`x` in one of the four dtypes: its own, or the one it has in common with `dtype`."""
    if hasattr(x, "tocoo"):
        raise TypeError(
            f"`{name}` is a SciPy sparse matrix: use `jhodlr.from_sparse` for a matrix, "
            "or `.toarray()` for a right-hand side."
        )
    try:
        array = jnp.asarray(native(x))
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be an array of numbers, not {type(x).__name__}.") from error
    return array.astype(as_dtype(array.dtype) if dtype is None else common_dtype(dtype, array))


def as_operand(x: Any, name: str, shape: tuple[int, int], axis: int, dtype: DTypeLike) -> Array:
    """A vector or matrix whose rows match the given axis of a matrix of that shape."""
    array = as_array(x, name, dtype)
    if array.ndim not in (1, 2) or array.shape[0] != shape[axis]:
        raise ValueError(
            f"`{name}` has shape {array.shape}, which does not fit a matrix of shape {shape}: "
            f"it must be a vector or a matrix with {shape[axis]} rows. Batch with `jax.vmap`."
        )
    return array


def as_diagonal(d: Any, name: str, shape: tuple[int, int], dtype: DTypeLike) -> Array:
    """A scalar, or a vector as long as the diagonal."""
    array = as_array(d, name, dtype)
    if array.shape not in ((), shape[:1]):
        raise ValueError(
            f"`{name}` has shape {array.shape}, but a matrix of shape {shape} takes a scalar or "
            f"shape {shape[:1]}."
        )
    return array


def as_left_operand(x: Any, shape: tuple[int, int], dtype: DTypeLike) -> Array:
    """A vector or matrix that can stand on the left of a matrix of that shape."""
    array = as_array(x, "x", dtype)
    if array.ndim not in (1, 2) or array.shape[-1] != shape[0]:
        raise ValueError(f"Cannot multiply shape {array.shape} by a matrix of shape {shape}.")
    return array


def as_count(value: Any, name: str, least: int | None) -> int:
    """A Python integer, which may set the shape of an array."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"`{name}` sets array shapes, so it cannot be traced: pass a Python integer, and under "
            "`jax.jit` close over it or name it in `static_argnames`."
        )
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"`{name}` must be an integer, not {value!r}.") from None
    if least is not None and count < least:
        raise ValueError(f"`{name}` must be at least {least}, not {count}.")
    return count


def as_shape(shape: Any) -> tuple[int, int]:
    """(m, n) from itself, or from n."""
    sizes = tuple(shape) if np.ndim(shape) else (shape, shape)
    if len(sizes) != 2:
        raise ValueError(f"`shape` must be n or (m, n), not {shape!r}.")
    return as_count(sizes[0], "shape", 0), as_count(sizes[1], "shape", 0)


def as_key(key: Any) -> Array:
    """A `jax.random` key, from itself or from an integer seed."""
    return jax.random.key(key) if isinstance(key, int | np.integer) else key


def missing(package: str, user: str, extra: str) -> ImportError:
    """The error for an optional package that is not installed."""
    return ImportError(
        f"`{user}` needs {package}: run `pip install {package}`, or install `jhodlr[{extra}]`."
    )


def warn(message: str) -> None:
    """Warn at the line of the user's code that called the library."""
    package, frame, level = str(Path(__file__).parent), inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def roundoff(dtype: DTypeLike) -> float:
    """The relative size below which a computed singular value is noise."""
    return 4 * float(jnp.finfo(dtype).eps)


def negligible(dtype: DTypeLike) -> float:
    """The relative size that filled columns get. Even a condition of 1 / eps leaves it unseen."""
    return float(jnp.finfo(dtype).eps) ** 2


def unseen(dtype: DTypeLike) -> float:
    """A relative size between `negligible` and roundoff, which tells the two apart."""
    return float(jnp.finfo(dtype).eps) ** 1.5


def as_trans(trans: Any) -> str:
    """One of "N", "T" and "C", which SciPy also knows as 0, 1 and 2."""
    if trans not in ("N", "T", "C", 0, 1, 2):
        raise ValueError(f'`trans` must be "N", "T" or "C" (or 0, 1 or 2), not {trans!r}.')
    return trans if isinstance(trans, str) else "NTC"[int(trans)]
