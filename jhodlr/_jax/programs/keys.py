"""Keys that are equal only for values which may share compiled code."""

import dataclasses
import types
from collections.abc import Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


@dataclasses.dataclass(frozen=True)
class Keyed:
    """A value that is compared and hashed by its key."""

    key: Hashable
    value: Any = dataclasses.field(compare=False)


def strict_key(x: Any) -> Hashable:
    """Stricter than `==`, for which 1, 1.0 and True are the same, and so are 0.0 and -0.0."""
    kind: Any = type(x)
    if isinstance(x, tuple | list | Mapping):
        return kind, *map(strict_key, x.items() if isinstance(x, Mapping) else x)
    if isinstance(x, float | complex | np.inexact | np.ndarray):
        return kind, array_key(np.asarray(x))
    if isinstance(x, jax.tree_util.PyTreeDef):  # a callback can read its static data
        return strict_key((x.node_data(), x.children()))
    return kind, x


def array_key(x: Any) -> Hashable:
    """The array's bytes. If they cannot be read, the key equals no other."""
    if isinstance(x, jax.core.Tracer) or jnp.issubdtype(x.dtype, jax.dtypes.extended):
        return object()
    return x.dtype, x.shape, np.asarray(x).tobytes()


def callback_key(function: Any) -> Hashable:
    """The function's code and the identity of all it holds, as equal objects may act differently.

    Its own identity would not do. A lambda or a bound method is a new object in each trace.
    """
    if isinstance(function, types.MethodType):
        return callback_key(function.__func__), _identity(function.__self__)
    if isinstance(function, types.BuiltinFunctionType):  # these compare their owners by identity
        return function
    if not isinstance(function, types.FunctionType) or function.__dict__:
        return _identity(function)
    held = function.__globals__, function.__defaults__, function.__kwdefaults__
    return function.__code__, *map(_identity, (*held, *(function.__closure__ or ())))


def _identity(x: Any) -> Hashable:
    return Keyed(id(x), x)  # keeps x alive, so that its id is not reused
