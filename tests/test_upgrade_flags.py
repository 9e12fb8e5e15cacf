"""Derivatives, keys, labels and symmetry under the flags that will become JAX's defaults."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import kernel_matrix
from test_compile_once import nothing_compiles

import jhodlr
from jhodlr._construct.kernel.points import trace_kernel
from jhodlr._construct.kernel.traces import ROW, is_symmetric, labels, largest_table

X = np.linspace(0, 4, 12)
Y = np.sin(3 * X)
REMAT, JVP, VJP = "jax_remat3", "jax_custom_jvp3", "jax_custom_vjp3"
BOTH = f"{REMAT} {JVP}"


@pytest.fixture
def flags(request):
    names = request.param.split()
    if not all(hasattr(jax.config, name) for name in names):
        pytest.skip(f"this JAX lacks one of {names}")
    before = {name: getattr(jax.config, name) for name in names}
    for name in names:
        jax.config.update(name, True)
    yield
    for name, value in before.items():
        jax.config.update(name, value)


def with_slope(slope, reverse, factor=1.0):
    """A product with `factor`, whose custom rule claims another slope."""
    if reverse:
        f = jax.custom_vjp(lambda r: factor * r)
        f.defvjp(lambda r: (factor * r, None), lambda _, dr: (slope * dr,))
    else:
        f = jax.custom_jvp(lambda r: factor * r)
        f.defjvp(lambda r, dr: (f(*r), slope * dr[0]))
    return f


def make_kernel(scale, reverse=True):
    def kernel(s, t):
        r = with_slope(2.0, reverse)(abs(s - t) / scale)
        return jnp.logaddexp(scale, 0.0) * jax.checkpoint(lambda r: jnp.exp(-jax.nn.relu(r)))(r)

    return kernel


def forward(function):
    return lambda scale: jax.jvp(function, (scale,), (1.0,))


def compiled_reverse(function):
    return jax.jit(jax.value_and_grad(function))


@pytest.mark.parametrize(
    ("flags", "factor", "mode"),
    [
        (REMAT, jhodlr.cho_factor, jax.value_and_grad),
        (JVP, jhodlr.cho_factor, forward),
        (BOTH, jhodlr.hqr, compiled_reverse),
    ],
    indirect=["flags"],
)
def test_a_likelihood_has_the_dense_derivative_and_compiles_once(flags, factor, mode):
    reverse = mode is not forward

    def ours(scale):
        options = {"diag": 0.09, "hermitian": True, "leaf_size": 6, "max_rank": 2}
        f = factor(jhodlr.from_kernel(make_kernel(scale, reverse), X, **options), max_rank=2)
        return Y @ f.solve(Y) + f.slogdet()[1]

    def dense(scale):
        M = kernel_matrix(make_kernel(scale, reverse), X) + 0.09 * np.eye(len(X))
        return Y @ jnp.linalg.solve(M, Y) + jnp.linalg.slogdet(M)[1]

    differentiated = mode(ours)
    differentiated(1.0)
    with nothing_compiles():
        found = differentiated(1.3)
    np.testing.assert_allclose(found, jax.jit(mode(dense))(1.3), rtol=1e-10)


@pytest.mark.parametrize("flags", ["", REMAT, JVP, BOTH, VJP], indirect=True)
@pytest.mark.parametrize("reverse", [False, True])
def test_kernels_share_a_program_only_if_their_rules_agree(flags, reverse):
    def slope(claimed, c):
        def entry(w):
            f = jax.checkpoint(lambda r: c * with_slope(claimed, reverse)(jax.nn.relu(r)))
            return trace_kernel(lambda s, t: f(w * s * t), "kernel", X, X)(1.0, 1.0)[0, 0]

        return float(jax.grad(entry)(1.0))

    assert (slope(2.0, 1.0), slope(5.0, 1.0)) == (2, 5)
    with nothing_compiles():
        assert slope(2.0, 3.0) == 6


@pytest.mark.parametrize("flags", ["", BOTH], indirect=True)
@pytest.mark.parametrize("reverse", [False, True])
def test_a_custom_function_that_closes_over_an_array_compiles_once(flags, reverse):
    def slope(factor):
        def entry(w):
            f = with_slope(2.0, reverse, factor)
            return trace_kernel(lambda s, t: f(w * s * t) ** 2, "kernel", X, X)(1.0, 1.0)[0, 0]

        return float(jax.grad(entry)(1.0))

    three = jnp.asarray(3.0)
    slope(three)
    with nothing_compiles():
        assert slope(three) == 12


@pytest.mark.parametrize("flags", [REMAT, JVP, BOTH, VJP], indirect=True)
@pytest.mark.parametrize("reverse", [False, True])
def test_labels_and_symmetry_are_seen_through_checkpoints_and_rules(flags, reverse):
    table, index = jnp.zeros(12).at[7].set(1), jnp.arange(12)
    product = (jax.custom_vjp if reverse else jax.custom_jvp)(lambda i, j: table[i] * table[j])
    if reverse:
        product.defvjp(lambda i, j: (product(i, j), None), lambda *_: (None, None))
    else:
        product.defjvp(lambda x, _: (product(*x), 0.0))

    entry = trace_kernel(jax.checkpoint(product), "entry", index, index)
    found = jax.jit(lambda: labels(entry, index, index, ROW))()
    assert largest_table(entry) == 12 and any(np.array_equal(x[:, 0], table) for x in found)

    kernel = make_kernel(1.3, reverse)
    assert is_symmetric(trace_kernel(kernel, "kernel", X, X))
    assert not is_symmetric(trace_kernel(lambda s, t: kernel(s, 2 * t), "kernel", X, X))
