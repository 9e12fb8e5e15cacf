"""What users pass as points: arrays, or records of arrays."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._arguments import as_array, as_dtype, native, warn
from ..._jax.arrays import concatenate, hstack
from ..._jax.programs.callables import Traced, trace
from ..._jax.tracing import scoped
from .rounding import warn_if_rounded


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
    points = as_array(x if given is None else _as_float(given), name)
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


def _as_float(x: np.ndarray) -> np.ndarray:
    """On the way through JAX's integers, large ones would wrap around."""
    return x.astype(as_dtype(None)) if x.dtype.kind in "iu" else x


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
