"""Points that lose digits on their way into JAX's dtypes, as Unix times do in single precision."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..._arguments import warn
from ..._jax.programs.callables import Traced
from ..._jax.tracing import compiled

_COARSE = 1e-5  # rounding may move a coordinate by this much of its range
_NOTICEABLE = 1e-2  # and, while traced, an entry by this much of the largest
_PAIRS = 1024  # of points, at which that is tried
_X64 = 'set `jax.config.update("jax_enable_x64", True)`'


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
    """x, or NaN if traced integers were `given`, and the kernel can tell x or y from them.

    Those cannot be warned of. Nor may all rounding fail: that of nanoseconds is mostly harmless.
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
