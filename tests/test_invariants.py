"""What the steps of the core promise each other, where a later step could hide a breach."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from support import EPS, EVEN, TALL, distance, draw, norm2, random_like, random_pair

from jhodlr._accuracy.loss import Loss, Scale
from jhodlr._chain import algebra
from jhodlr._chain.chain import Chained, boundary_depths, states
from jhodlr._chain.compression import compress
from jhodlr._chain.triangular import chain_cholesky
from jhodlr._dense.householder import _pseudoinverse, basis
from jhodlr._factor.lu import _eliminate
from jhodlr._factor.qr.sweep import sweep
from jhodlr._hodlr.matrix import layout
from jhodlr._jax.loops import iterate
from jhodlr._matrix.hermitian import hermitian
from jhodlr._ranks import Widths


@pytest.mark.parametrize("form", [lambda A: A, Chained.view], ids=["blocks", "chains"])
def test_products_have_zeros_in_their_padding_whatever_the_storage_has_there(form):
    A = form(random_like(1, layout(random_pair(0, TALL)[0])))
    for apply, source, target in (A.apply, A.cols, A.rows), (A.apply_adjoint, A.rows, A.cols):
        product = np.asarray(
            jax.jit(lambda x, f=apply: f(x))(source.pad(np.ones((source.size, 2))))
        )
        assert product[target.mask].all() and not product[~target.mask].any()


def test_a_lower_triangle_s_hermitian_matrix_has_the_dense_adjoint():
    A, M = random_pair(0, dtype=complex)
    A, half = layout(A), np.tril(M) - np.diag(np.diag(M)) / 2
    whole = jax.jit(lambda A: hermitian(A).H @ np.eye(17, dtype=complex))(A)
    assert distance(whole, half + half.conj().T) < 10 * EPS


def test_a_chain_s_state_is_zero_where_it_is_not_live():
    A = layout(random_pair(0, ((3,) * 8,) * 2)[0])
    chain, x = Chained.view(A).upper, draw(np.random.default_rng(0), (8, 3, 1))
    live = np.array(chain.since) <= boundary_depths(8)[1:, None]
    np.testing.assert_array_equal(states(chain, x)[:-1, :, 0] != 0, live)
    np.testing.assert_array_equal(states(chain, x, adjoint=True)[1:, :, 0] != 0, live)


def test_a_matrix_is_its_leaves_and_its_two_dense_chains():
    A, M = random_pair(0, EVEN, dtype=complex)
    A = Chained.view(layout(A))
    upper, lower = (chain.read().to_dense() for chain in (A.upper, A.lower))
    assert distance(A.to_dense(), M) < 10 * EPS
    assert distance(scipy.linalg.block_diag(*A.leaves) + upper + lower.conj().T, M) < 10 * EPS


@pytest.mark.parametrize("factor", [sweep, chain_cholesky, lambda A: _eliminate(A, A.rows)])
def test_a_factorization_takes_only_a_chain_that_is_known_to_be_orthonormal(factor):
    def trace(change):
        jax.eval_shape(
            lambda A: factor(change(compress(A, Widths())[0])), layout(random_pair(0)[0])
        )

    trace(lambda A: algebra.shift(2.0, A))
    for change in lambda A: A.H, lambda A: algebra.multiply(A, A):
        with pytest.raises(TypeError, match="orthonormal"):
            trace(change)


def test_losses_of_different_matrices_add_up_relative_to_their_own_norms():
    def loss(size, norm, rest, at_cap=True):
        return Loss(jnp.array(size), jnp.array(at_cap), Scale(jnp.array(norm), jnp.array(rest)))

    plain, graded = loss(2e-6, 2.0, 2.0, at_cap=False), loss(0.1, 1e12, 1.0)
    assert graded.ruinous and not plain.ruinous
    for a, b in (plain, graded), (graded, plain):
        assert a.plus(b).error == pytest.approx(1e-6 + 1e-13, rel=1e-12)
        assert a.worst(b).error == pytest.approx(1e-6, rel=1e-12) and a.worst(b).ruinous
    with pytest.raises(AttributeError):
        _ = Loss(plain.size, plain.at_cap).error


def test_a_basis_of_ill_conditioned_columns_moves_at_right_angles_to_itself():
    rng = np.random.default_rng(0)
    Q, mixing = (np.linalg.qr(draw(rng, shape, complex))[0] for shape in ((12, 4), (4, 4)))
    S = Q * np.logspace(0, -12, 4) @ mixing
    dS = Q @ draw(rng, (4, 4), complex) + 1e-12 * draw(rng, (12, 4), complex)
    E, dE = jax.jit(lambda S, dS: jax.jvp(lambda S: basis(S, 4)[0], (S,), (dS,)))(S, dS)
    assert norm2(E.conj().T @ dE) < 20 * EPS * norm2(dE)


def test_reverse_mode_keeps_an_iterate_s_basis_though_roundoff_would_choose_another():
    roundoff = itertools.cycle([1e-30, -1e-30])  # which decides the sign of a reflector

    def step(_, state):
        S = state[0] @ state[1]
        S += jax.pure_callback(lambda x: 0 * x + next(roundoff), S, jax.lax.stop_gradient(S))
        return basis(S, 1)

    def total(c):
        start = jnp.array([[0.0], [0.6], [0.8]]), c * jnp.ones((1, 1))
        return jnp.matmul(*iterate(step, start, 1, lambda number, _: number < 1)).sum()

    assert jax.jit(jax.value_and_grad(total))(2.0) == pytest.approx((2.8, 1.4), rel=10 * EPS)


def test_the_pseudoinverse_has_its_derivative_where_both_null_spaces_turn():
    U, V, dU, dV = draw(np.random.default_rng(0), (4, 5, 2), complex)

    def slope(pinv):
        return jax.jvp(lambda U, V: pinv(U @ V.T), (U, V), (dU, dV))[1]

    assert distance(slope(_pseudoinverse), slope(jnp.linalg.pinv)) < 100 * EPS
