"""`hermitian=True` is proved from the trace, or checked on the entries that are read."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from support import DTYPES, distance, eps, kernel_matrix

import jhodlr
from jhodlr._construct.kernel.points import trace_kernel
from jhodlr._construct.kernel.traces import is_symmetric

N = 301
X = np.linspace(0, 10, N)
OPTIONS = {"hermitian": True, "leaf_size": 80, "max_rank": 24}
REFUSED = "`hermitian=True` is false"


def with_defect(size, rows, cols):
    """A Gaussian with something added between two ranges of points, on one side alone."""

    def kernel(s, t):
        inside = (rows[0] <= s) & (s <= rows[1]) & (cols[0] <= t) & (t <= cols[1])
        return jnp.exp(-((s - t) ** 2)) + size * inside

    return kernel


def near(i):
    return X[i] - 0.01, X[i] + 0.01


@pytest.mark.parametrize("above", [False, True])
@pytest.mark.parametrize(
    ("verify", "rows", "cols"),
    [
        ("all", near(3), near(9)),
        ("all", near(222), near(47)),
        ("sample", near(3), near(9)),
        ("sample", (7.0, 8.0), (2.0, 3.0)),
        ("sample", near(300), near(0)),
        ("sample", near(153), near(148)),
        ("sample", near(222), (0.0, 4.0)),
    ],
)
def test_a_defect_in_a_leaf_or_between_far_points_is_refused(verify, rows, cols, above):
    ranges = (cols, rows) if above else (rows, cols)
    with pytest.raises(ValueError, match=REFUSED):
        jhodlr.from_kernel(with_defect(1e-6, *ranges), X, verify=verify, **OPTIONS)


def test_an_asymmetry_within_tol_passes_and_counts_as_error():
    kernel = with_defect(1e-11, (0.0, 5.0), (4.0, 10.0))
    A = jhodlr.from_kernel(kernel, X, **OPTIONS)
    np.testing.assert_allclose(A.to_dense(), A.to_dense().T, rtol=0, atol=4 * eps(float))
    assert distance(A, kernel_matrix(kernel, X)) < 2 * A.error < 4e-10


def test_a_nan_above_the_leaves_is_a_failure():
    def entry(i, j):
        return jnp.where((i == 2) & (j == 7), np.nan, 1.0)

    with pytest.raises(ValueError, match="not finite"):
        jhodlr.from_entries(entry, 8, hermitian=True, leaf_size=4, max_rank=2)


@pytest.mark.parametrize("dtype", DTYPES)
def test_roundoff_passes_and_a_missing_conjugate_does_not(dtype):
    x = X.astype(np.finfo(dtype).dtype) / 2

    def kernel(sign):
        def entry(s, t):
            phase = 1j if np.dtype(dtype).kind == "c" else 0.1
            wave = jnp.exp(phase * s) * jnp.exp(sign * phase * t)
            return jnp.exp(-(s * s - 2 * s * t + t * t)) * wave

        return entry

    true = -1.0 if np.dtype(dtype).kind == "c" else 1.0
    A = jhodlr.from_kernel(kernel(true), x, **OPTIONS)
    assert A.dtype == dtype
    assert distance(A, kernel_matrix(kernel(true), x)) < max(2e-10, 200 * eps(dtype))
    with pytest.raises(ValueError, match=REFUSED):
        jhodlr.from_kernel(kernel(-true), x, **OPTIONS)


def test_a_matrix_valued_kernel_is_compared_with_its_adjoint_and_diag_is_free():
    def kernel(turn):
        return lambda s, t: jnp.array([[1.0, turn(s - t)], [t - s, 2]]) * jnp.exp(-((s - t) ** 2))

    x, options = X[::10], {"hermitian": True, "leaf_size": 16, "max_rank": 16, "diag": 1j}
    true = kernel(lambda r: 1.0 * r)
    M = kernel_matrix(true, x).transpose(0, 2, 1, 3).reshape(62, 62) + 1j * np.eye(62)
    assert distance(jhodlr.from_kernel(true, x, **options), M) < 2e-10
    with pytest.raises(ValueError, match=REFUSED):
        jhodlr.from_kernel(kernel(lambda r: -1.0 * r), x, **options)


@pytest.mark.parametrize("spread", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_each_member_of_a_batch_is_checked_while_traced(spread):
    mesh = jax.make_mesh((2,), ("parts",)) if spread else None

    def build(size, rows, cols):
        kernel = with_defect(size, rows, cols)
        return jhodlr.from_kernel(kernel, X, verify="sample", strict=False, mesh=mesh, **OPTIONS)

    rows, cols = np.array([[[0, 9], [0, 9]], [[1, 2], [8, 9]], [[5.5, 6.5], [8, 9]]]).swapaxes(0, 1)
    batch = jax.jit(jax.vmap(build))(np.array([0, 1e-5, 1e-5]), rows, cols)
    assert batch.ok.tolist() == [True, False, False]
    with pytest.raises(ValueError, match=REFUSED):
        jhodlr.check(batch)


def mutating(s, t):
    cell = jax.new_ref(s[0] + t[0])
    cell[...] *= s[1]
    return cell[...]


@pytest.mark.parametrize(
    ("proved", "kernel"),
    [
        (True, lambda s, t: jnp.exp(-jnp.sum(((s - t) / 3) ** 2) / 2)),
        (True, lambda s, t: jnp.cos(2 * (s[0] - t[0])) / (1 + jnp.linalg.norm(t - s))),
        (True, lambda s, t: (1 + s @ t) ** 3 + jnp.minimum(s[1], t[1]) + jnp.all(s == t)),
        (
            True,
            lambda s, t: (
                jax.nn.relu(1 - abs(s - t).max()) * (s - t).sum() * (t - s)[0] ** 2 * (s - t)[1]
            ),
        ),
        (True, lambda s, t: 2 * jnp.exp(s[1]) * abs(s[0] - t[0]) * jnp.exp(t[1])),
        (False, lambda s, t: s[0] * s[0] * t[0]),
        (False, lambda s, t: (s[0] - t[0]) * s[1] * t[1]),
        (False, lambda s, t: odeint(lambda y, _: -s[0] * y, t[0], jnp.arange(2.0))[1]),
        (False, lambda s, t: (s - t).sum() ** 3),
        (False, lambda s, t: jnp.sin(s[0] - t[0])),
        (False, lambda s, t: (s[0] - t[1]) ** 2),
        (False, lambda s, t: (s[0] - 2 * t[0]) ** 2),
        (False, lambda s, t: (s[0] - t[0] + 1) ** 2),
        (False, lambda s, t: (s[0] - t[0] + s[1] + t[1]) ** 2),
        (False, lambda s, t: s[0] / t[0]),
        (False, lambda s, t: jnp.maximum(s[0] - t[0], 0)),
        (False, lambda s, t: jnp.prod(s - t, where=s > t)),
        (False, lambda s, t: s @ np.tri(2) @ t),
        (False, lambda s, t: 1j * (s @ t)),
        (False, lambda s, t: abs(s[0].astype(np.uint32) - t[0].astype(np.uint32))),
        (False, jax.jit(mutating)),
    ],
)
def test_the_trace_proves_symmetry_only_where_it_holds(proved, kernel):
    x = jnp.zeros((3, 2))
    assert is_symmetric(trace_kernel(kernel, "kernel", x, x)) == proved
