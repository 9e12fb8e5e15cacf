"""Copies and pickles of matrices and factorizations."""

import copy
import pickle

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh
from support import EPS, distance, random_pair

import jhodlr

DUPLICATES = pytest.mark.parametrize(
    "duplicate",
    [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))],
    ids=["copy", "deepcopy", "pickle"],
)

b = np.arange(17.0)


@DUPLICATES
def test_a_duplicate_works_as_the_original_does(duplicate):
    A, M = random_pair(0, shift=12)
    A, M = A + A.H, M + M.T
    qr = jhodlr.hqr(A)
    assert distance(duplicate(A) @ b, M @ b) < 10 * EPS
    assert distance(duplicate(qr.Q) @ (duplicate(qr.R) @ b), M @ b) < 20 * EPS
    for factor in qr, jhodlr.cho_factor(A), jhodlr.parallel_qr(A, 1), jhodlr.parallel_qr(A, 2):
        twin = duplicate(factor)
        assert jax.tree.structure(twin) == jax.tree.structure(factor)
        assert distance(twin.solve(b), np.linalg.solve(M, b)) < 20 * EPS
        assert distance(twin.slogdet(), np.linalg.slogdet(M)) < 10 * EPS


@DUPLICATES
@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
def test_a_factorization_on_a_mesh_can_be_duplicated(duplicate, axis_type):
    A, M = random_pair(0, shift=12)
    qr = jhodlr.parallel_qr(A, Mesh(jax.devices()[:2], "parts", axis_types=(axis_type,)))
    assert distance(duplicate(qr).solve(b), np.linalg.solve(M, b)) < 20 * EPS
    assert distance(duplicate(qr._A) @ b, M @ b) < 10 * EPS
