"""What users pass as points, and whether JAX's dtypes can hold them.

Points are arrays, or records of arrays. Some lose digits, as Unix times do in single precision.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._arguments import as_array, as_dtype, native, warn
from ..._jax.arrays import concatenate, hstack
from ..._jax.programs.callables import Traced, trace
from ..._jax.tracing import compiled, scoped

_COARSE = 1e-5  # rounding may move a coordinate by this much of its range
_NOTICEABLE = 1e-2  # and, while traced, an entry by this much of the largest
_PAIRS = 1024  # of points, at which that is tried
_X64 = 'set `jax.config.update("jax_enable_x64", True)`'


def as_points(x: Any, name: str) -> Any:
    """An array of floating-point points, or a record whose arrays keep their dtypes."""
    if getattr(getattr(x, "dtype", None), "names", None):  # a structured array of NumPy
        x = {field: x[field] for field in x.dtype.names}
    if _is_sequence(x) or jax.tree_util.all_leaves([x]):
        return _as_plain(x, name)
    record = jax.tree.map(lambda field: _as_field(field, name), x, is_leaf=_is_list_of_numbers)
    shapes = [field.shape for field in jax.tree.leaves(record)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in ((), (0,)):
        raise ValueError(
            f"The arrays of `{name}` must have one entry for each point along their first axis, "
            f"and not be empty, but they have shapes {shapes}."
        )
    return record


def _is_sequence(x: Any) -> bool:
    return isinstance(x, list | tuple) and not hasattr(x, "_fields")


def _is_list_of_numbers(x: Any) -> bool:
    return _is_sequence(x) and len(x) > 0 and np.isscalar(x[0])


def _as_plain(x: Any, name: str) -> Array:
    remedy = "To pass columns, use a dict, or stack them along axis 1."
    if _is_sequence(x) and len({np.shape(point) for point in x}) > 1:
        raise TypeError(f"`{name}` lists points of different shapes. {remedy}")
    given = _on_host(x)
    points = x if given is None else given
    if given is not None and given.dtype.kind in "iu":  # as JAX's integers, large ones would wrap
        points = given.astype(as_dtype(None))
    points = as_array(points, name)
    if points.ndim not in (1, 2) or points.size == 0:
        raise ValueError(
            f"`{name}` must hold points, with shape (n,) or (n, dim), and not be empty, but it has "
            f"shape {points.shape}. Batch with `jax.vmap`."
        )
    if _is_sequence(x) and points.shape[-1] > max(len(points), 4):
        warn(f"`{name}` is read as {len(points)} points of dimension {points.shape[1]}. {remedy}")
    warn_if_rounded(given, points.dtype, name)
    return points


def _as_field(x: Any, name: str) -> Array:
    given = _on_host(x)
    try:
        field = jnp.asarray(native(x) if given is None else given)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be a record of arrays of numbers: {error}") from error
    warn_if_rounded(given, field.dtype, name)
    return field


def _on_host(x: Any) -> np.ndarray | None:
    """The numbers as they were given, unless they are traced, or JAX holds them as floats."""
    if isinstance(x, jax.Array) and x.dtype.kind not in "iu":
        return None
    try:
        given = native(np.asanyarray(x))
    except (TypeError, ValueError):
        return None
    return given if given.dtype.kind in "biufc" else None


def count(points: Any) -> int:
    return len(jax.tree.leaves(points)[0])


def one_of(points: Any) -> Any:
    """The shapes and dtypes of a single point."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), points)


def real_dtype(points: Any) -> np.dtype:
    floats = [x.real.dtype for x in map(_scalar, jax.tree.leaves(points)) if x.dtype.kind in "fc"]
    return as_dtype(np.result_type(np.float32, *floats) if floats else None)


def _scalar(x: Array) -> np.ndarray:
    return np.zeros((), x.dtype)


@scoped
def coordinates(*sets: Any) -> list[Float[Array, "n dim"]]:
    """Real coordinates of sets of points in one space. Integers count from a common origin."""
    dtype, by_field = real_dtype(sets), []
    for fields in zip(*map(jax.tree.leaves, sets), strict=True):
        flat = concatenate([x.reshape(len(x), -1) for x in fields])
        if flat.dtype.kind in "iu":
            flat = (flat - flat.min(0)).view(f"uint{8 * flat.dtype.itemsize}")
        by_field += [flat.real, flat.imag] if jnp.iscomplexobj(flat) else [flat]
    places = hstack([x.astype(dtype) for x in by_field])
    return jnp.split(jax.lax.stop_gradient(places), np.cumsum([*map(count, sets)])[:-1])


def trace_kernel(
    kernel: Callable[[Any, Any], Any], name: str, x: Any, y: Any, *beside: Any
) -> Traced:
    """The kernel as data. It returns a p x q array, which for a scalar is 1 x 1."""
    if not callable(kernel):
        raise TypeError(
            f"`{name}` must be a function of two arguments, not {type(kernel).__name__}."
        )

    def entry(s: Any, t: Any) -> Array:
        value = kernel(s, t)
        typed = hasattr(value, "dtype") and value.dtype.kind in "fc"
        value = as_array(value, f"{name}(...)", None if typed else real_dtype(x))
        if value.size != 1 and (value.ndim != 2 or not value.size):
            raise ValueError(
                f"`{name}` must return a scalar or a matrix, not shape {value.shape}. For points "
                "with several coordinates, reduce over them, as in `jnp.sum((s - t) ** 2)`."
            )
        return value if value.ndim == 2 else value.reshape(1, 1)

    return trace(entry, name, one_of(x), one_of(y), beside=(x, y, beside))


def warn_if_rounded(given: np.ndarray | None, dtype: np.dtype, name: str) -> None:
    """For numbers that were `given` on the host, and that JAX will hold in `dtype`."""
    if given is None or given.dtype == dtype or not given.size or not np.isfinite(given).all():
        return
    with np.errstate(all="ignore"):
        back = given.astype(dtype).astype(given.dtype)
    if given.dtype.kind == "f":
        given, back = np.atleast_1d(given, back)
        harmed = np.abs(back - given).max(0) > _COARSE * np.ptp(given, 0)
        harmed &= np.ptp(given, 0) > 0
    else:
        harmed = (back != given) & (given.dtype.kind in "iu")
    if np.any(harmed):
        wide = jax.dtypes.canonicalize_dtype(float).itemsize == 8
        other = "pass them in a dict, which keeps integers" if wide else _X64
        warn(
            f"`{name}` has {given.dtype} values that {dtype} cannot hold. Subtract their offset "
            f"first, or {other}" + (", even with `jax_enable_x64`." if wide else ".")
        )


def nan_if_rounded(kernel: Traced, given: tuple[Any, Any], x: Any, y: Any) -> Any:
    """x, or NaN if rounding the traced integers that were `given` has changed the kernel's values.

    Traced values allow no warning. Rounding alone is no failure, as of times in nanoseconds.
    """
    if not all(isinstance(points, jax.Array) for points in (x, y)):
        return x
    pairs = zip(given, (x, y), strict=True)
    exact = [before if _may_be_rounded(before, after) else None for before, after in pairs]
    if all(integers is None for integers in exact):
        return x
    return jnp.where(_rounding_shows(*lax.stop_gradient((kernel, x, y)), *exact), np.nan, x)


def _may_be_rounded(given: Any, points: Array) -> bool:
    if not isinstance(given, jax.core.Tracer) or not jnp.issubdtype(given.dtype, jnp.integer):
        return False
    return jnp.iinfo(given.dtype).bits > jnp.finfo(points.dtype).nmant


@compiled
def _rounding_shows(
    kernel: Traced, x: Array, y: Array, exact_x: Array | None, exact_y: Array | None
) -> Bool[Array, ""]:
    """Whether entries change if a rounded point moves on by one float, in pairs near and far."""
    number = np.arange(_PAIRS)
    i = number * len(x) // _PAIRS
    lag = 1 << number % len(y).bit_length()
    j = (i * len(y) // len(x) + lag) % len(y)
    s, t = x[i], y[j]
    (moved_s, lost_s), (moved_t, lost_t) = _across(s, exact_x, i), _across(t, exact_y, j)

    # Points that coincide are rounded alike, and white noise would jump if one of them moved.
    apart = ((s != t) | (lost_s != lost_t)).reshape(_PAIRS, -1).any(1)
    entries = jax.vmap(jax.vmap(kernel))(jnp.stack([s, moved_s, s]), jnp.stack([t, t, moved_t]))
    change = jnp.abs(entries[1:] - entries[:1]).max((0, 2, 3))
    return jnp.any(apart & (change > _NOTICEABLE * jnp.abs(entries[0]).max()))


def _across(points: Array, exact: Array | None, index: np.ndarray) -> tuple[Array, Array | int]:
    """The floats on the other side of the integers at this index, and what rounding took."""
    if exact is None:
        return points, 0
    lost = (exact[index] - points.astype(exact.dtype)).view(f"int{8 * exact.dtype.itemsize}")
    beyond = lax.nextafter(points, jnp.where(lost > 0, np.inf, -np.inf).astype(points.dtype))
    return jnp.where(lost == 0, points, beyond), lost.astype(np.int32)
