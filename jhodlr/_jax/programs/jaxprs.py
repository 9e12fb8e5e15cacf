"""The only reader of jaxprs. It knows their fields and the parameters of JAX's primitives."""

import contextlib
import functools
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array

from .program import WITH_RULES, Keyed, Kind, Program, Source, Step, callback_key, strict_key

# The class names appear under the flags `jax_remat3`, `jax_custom_jvp3` and `jax_custom_vjp3`.
_KINDS: dict[str, Kind] = {
    "jit": "call",
    "eval_jaxpr": "call",
    "remat2": "checkpoint",
    "RematTraced": "checkpoint",
    "custom_jvp_call": "custom_jvp",
    "CustomJVPTraced": "custom_jvp",
    "custom_vjp_call": "custom_vjp",
    "CustomVJPTraced": "custom_vjp",
    "cond": "cond",
    "while": "while",
    "scan": "scan",
}
# The parameters that hold a custom derivative. They are new objects in each trace.
_RULES = "jvp_jaxpr_fun", "fwd_jaxpr_thunk", "out_trees", "jvp_rule", "fwd", "bwd"


def constants(jaxpr: Any) -> Sequence[Any]:
    """The arrays and `Ref`s that a traced function closes over."""
    return getattr(jaxpr, "consts", ())


def translate(jaxpr: Any, numbers: list[Any] | None = None, order: int | None = 0) -> Program:
    """The program of a jaxpr.

    Constants and literals are appended to `numbers`. Without that list they are fixed in the
    program. Custom derivatives are compared up to `order`, and always differ if that is None.
    """
    bare = _unwrapped(jaxpr)

    def constant(value: Any, aval: Any) -> Source:
        array = value if isinstance(value, jax.Array) else np.asarray(value, aval.dtype)
        if numbers is None:
            return Keyed.of_array(array)
        numbers.append(array)
        return ~(len(numbers) - 1)

    def source(atom: Any) -> Source:
        return constant(atom.val, atom.aval) if isinstance(atom, core.Literal) else sources[atom]

    sources: dict[Any, Source] = {}
    steps, refs = [], []
    for var, value in zip(bare.constvars, constants(jaxpr), strict=True):
        if isinstance(var.aval, jax.ref.AbstractRef):  # the program works on a copy of it
            content = constant(value[...], var.aval)
            steps.append(Step("plain", "new_ref", (content,), out_types=(var.aval,)))
            refs.append(var)
        else:
            sources[var] = constant(value, var.aval)
    results = [var for equation in bare.eqns for var in equation.outvars]
    sources |= {var: i for i, var in enumerate([*bare.invars, *refs, *results])}
    for equation in bare.eqns:
        steps.append(_step(equation, tuple(map(source, equation.invars)), numbers, order))
    outputs = tuple(map(source, bare.outvars))
    return Program(tuple(steps), outputs, types_of(bare.invars), types_of(bare.outvars))


def _unwrapped(x: Any) -> Any:
    """Older versions of JAX keep a jaxpr and its constants in a wrapper."""
    return getattr(x, "jaxpr", x) if hasattr(x, "consts") else x


def types_of(atoms: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(atom.aval for atom in atoms)


def _step(
    equation: core.JaxprEqn, inputs: tuple[Source, ...], numbers: list | None, order: int | None
) -> Step:
    kind, name, params = _operation(equation)
    if kind in ("plain", *WITH_RULES):  # these are bound as they are, so their numbers are fixed
        numbers = None
    bodies = []

    def parameter_key(x: Any) -> Hashable:
        if isinstance(_unwrapped(x), core.Jaxpr):
            bodies.append(translate(x, numbers, order))
            return core.Jaxpr  # a placeholder, since steps compare their bodies too
        if isinstance(x, tuple | list):
            return type(x), *map(parameter_key, x)
        if hasattr(x, "callback_func"):
            return callback_key(x.callback_func), strict_key(x.in_tree)
        return strict_key(x)

    settings = tuple((label, parameter_key(params[label])) for label in sorted(params))
    rule = _rule_key(equation, order) if kind in WITH_RULES and order != 0 else None
    return Step(
        kind,
        name,
        inputs,
        tuple(bodies),
        # JAX interns the context, which holds settings such as `threefry_partitionable`.
        key=(equation.primitive, equation.ctx, settings, rule),
        in_types=types_of(equation.invars),
        out_types=types_of(equation.outvars),
        has_effects=bool(equation.effects),
        group_sizes=_group_sizes(equation, kind, bodies),
        options=_options(equation, kind, params),
        bind=functools.partial(_bind, equation),
    )


def _operation(equation: core.JaxprEqn) -> tuple[Kind, str, dict[str, Any]]:
    """The kind, the name, and the parameters apart from custom derivatives."""
    name, params = equation.primitive.name, dict(equation.params)
    if params.get("branches_platforms"):  # only lowering may choose among these branches
        return "plain", name, params
    # Under the upgrade flags, one primitive stands for many operations, which are objects.
    if name == "call_hi_primitive" and type(params["_prim"]).__name__ in _KINDS:
        name, params = type(params["_prim"]).__name__, dict(params["_prim"].params)
    if isinstance(params.get("traced"), jax.stages.Traced):
        params["traced"] = params["traced"].jaxpr
        if len(params["traced"].in_avals) != len(equation.invars):  # extra inputs for the rule
            return "plain", name, params
    kind = _KINDS.get(name, "plain")
    if kind in WITH_RULES:
        params = {label: x for label, x in params.items() if label not in _RULES}
    return kind, name, params


def _rule_key(equation: core.JaxprEqn, order: int | None) -> Hashable:
    """A custom rule is compared by its program, which shows the values that it closes over."""
    if order is not None:
        with contextlib.suppress(Exception):  # it may lack a mode that the user never asks for
            return _derivative(equation, order - 1, equation.params.get("num_consts", 0))
    return object()


def _derivative(
    equation: core.JaxprEqn, order: int = 0, fixed: int = 0, forward: bool = False
) -> Program:
    """A custom rule as a program, with no derivative in the first `fixed` inputs.

    It maps the inputs and cotangents to the values and cotangents. `forward` takes tangents.
    """

    def call(*args: Array) -> list[Array]:
        return _bind(equation, *jax.lax.stop_gradient(args[:fixed]), *args[fixed:])

    def rule(args: list[Array], changes: list[Array]) -> Any:
        if forward:
            return jax.jvp(call, args, changes)
        values, backward = jax.vjp(call, *args)
        return values, backward(changes)

    changed = types_of(equation.invars if forward else equation.outvars)
    with equation.ctx.manager:
        types = list(types_of(equation.invars)), [x.to_tangent_aval() for x in changed]
        return translate(jax.make_jaxpr(rule)(*types), order=order)


def _group_sizes(equation: core.JaxprEqn, kind: Kind, bodies: Sequence[Program]) -> tuple[int, ...]:
    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(x.ndim == y.ndim for x, y in zip(types_of(outer), inner, strict=True))

    if kind == "scan":  # its parameters for this differ between versions of JAX
        carried = unstacked(equation.outvars, bodies[0].out_types)
        return unstacked(equation.invars, bodies[0].in_types) - carried, carried
    if kind == "while":
        return equation.params["cond_nconsts"], equation.params["body_nconsts"]
    return ()


def _options(equation: core.JaxprEqn, kind: Kind, params: dict[str, Any]) -> dict[str, Any]:
    """What other files need of the parameters. Those of control flow are keywords of JAX's call."""
    name = equation.primitive.name
    if kind == "scan":
        return {label: params[label] for label in ("length", "reverse", "unroll")}
    if kind == "checkpoint":
        return {"policy": params["policy"]}
    if kind in WITH_RULES:
        with equation.ctx.manager:
            mesh = jax.sharding.get_abstract_mesh()
        return {"mesh": mesh, "derivative": functools.partial(_derivative, equation)}
    if name in ("get", "swap", "addupdate"):
        return {"indices": functools.partial(_ref_indices, params["tree"])}
    return {"power": params["y"]} if name == "integer_pow" else {}


def _ref_indices(structure: Any, arrays: Sequence[Array]) -> list[tuple] | None:
    """`[i, j]` for an access to `ref.at[i][j]`, or None for another view, such as a reshape."""

    def as_index(x: Any) -> Any:
        if not hasattr(x, "stride"):
            return x
        if isinstance(x.start, int):
            return slice(x.start, x.start + x.size * x.stride, x.stride)
        return jax.ds(x.start, x.size, x.stride)

    views = structure.unflatten(arrays)
    if not all(hasattr(view, "indices") for view in views):
        return None
    return [tuple(map(as_index, view.indices)) for view in views]


def _bind(equation: core.JaxprEqn, *args: Array) -> list[Array]:
    """Apply an equation under the settings of its trace, but on the current mesh, if any."""
    primitive, params = equation.primitive, dict(equation.params)
    mesh = jax.sharding.get_abstract_mesh()
    for label, x in equation.params.items():
        if isinstance(x, NamedSharding) and not mesh.empty and x.mesh != mesh:
            params[label] = NamedSharding(mesh, PartitionSpec())
    on_mesh = contextlib.nullcontext() if mesh.empty else jax.sharding.use_abstract_mesh(mesh)
    with equation.ctx.manager, on_mesh:
        result = primitive.bind(*args, **primitive.get_bind_params(params))
    return list(result) if primitive.multiple_results else [result]
