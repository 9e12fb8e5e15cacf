"""What the steps of the core promise each other, where a later step could hide a breach."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import EPS, TALL, distance, draw, norm2, random_like, random_pair

from jhodlr._chain.chain import Chained, boundary_depths, states
from jhodlr._dense.householder import _pseudoinverse, basis
from jhodlr._hodlr.matrix import layout
from jhodlr._matrix.hermitian import hermitian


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


def test_a_basis_of_ill_conditioned_columns_moves_at_right_angles_to_itself():
    rng = np.random.default_rng(0)
    Q, mixing = (np.linalg.qr(draw(rng, shape, complex))[0] for shape in ((12, 4), (4, 4)))
    S = Q * np.logspace(0, -12, 4) @ mixing
    dS = Q @ draw(rng, (4, 4), complex) + 1e-12 * draw(rng, (12, 4), complex)
    E, dE = jax.jit(lambda S, dS: jax.jvp(lambda S: basis(S, 4), (S,), (dS,)))(S, dS)
    assert norm2(E.conj().T @ dE) < 20 * EPS * norm2(dE)


def test_the_pseudoinverse_has_its_derivative_where_both_null_spaces_turn():
    U, V, dU, dV = draw(np.random.default_rng(0), (4, 5, 2), complex)

    def slope(pinv):
        return jax.jvp(lambda U, V: pinv(U @ V.T), (U, V), (dU, dV))[1]

    assert distance(slope(_pseudoinverse), slope(jnp.linalg.pinv)) < 100 * EPS
