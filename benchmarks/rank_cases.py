"""The cases of the speed benchmark without caps, at high ranks, and on an accelerator's path."""

import contextlib
import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from measure import Compiled, Row, race, seconds, versus
from plane import dense_loss, george_loss, loss, loss_of, points_in_plane
from scaling_cases import compressed, likelihood, points

import jhodlr
from jhodlr._dense import lapack
from jhodlr._jax.platform import shaped_for


def no_cap():
    logs, x, y = points(32_000)
    covariance, cauchy = compressed(logs, x), jhodlr.gallery.cauchy(0, len(x), leaf_size=125)
    cauchy = jhodlr.truncate(cauchy, max_rank=32)

    def by_cholesky(A, b, **cap):
        return loss_of(jhodlr.cho_factor(A, **cap), b)

    for case, A, work, cap in (
        ("`solve` with no cap, Cauchy", cauchy, jhodlr.solve, 40),
        ("`solve` with no cap, covariance", covariance, jhodlr.solve, 24),
        ("`cho_factor` with no cap, covariance", covariance, by_cholesky, 16),
    ):
        best = Compiled(functools.partial(work, max_rank=cap), A, y)
        yield versus(f"{case}, n = 32,000", Compiled(work, A, y), f"a cap of {cap}", best, 1.6)
    ours = Compiled(lambda A, b: loss_of(jhodlr.hqr(A, max_rank=32), b), covariance, y)
    alone = Compiled(functools.partial(jhodlr.solve, max_rank=32), covariance, y)
    yield versus("`hqr`, its `solve` and `slogdet`, n = 32,000", ours, "`solve` alone", alone, 1.5)


def plane():
    x, y = points_in_plane(8_192)
    first = seconds(lambda: loss(x, y))
    ours = Compiled(functools.partial(loss, max_rank=(257, 139, 137, 83, 75, 46)), x, y)
    dense, case = Compiled(dense_loss, x, y), "likelihood in the plane, n = 8,192"
    np.testing.assert_allclose(ours(), dense(), rtol=1e-7)
    yield (row := versus(case, ours, "dense Cholesky", dense, 0.5))
    ratio = first / row.run * row.ratio
    yield Row("its first eager call, with no caps", "dense Cholesky", ratio, 5, first)
    theirs = seconds(lambda: np.testing.assert_allclose(george_loss(x, y), ours(), rtol=1e-3))
    yield Row(case, "george", row.run / theirs, None, row.run)


def quasi_periodic():
    t = np.sort(np.random.default_rng(0).uniform(0, 300, 3_000))

    def kernel(period, s, t):
        return jnp.exp(-(((s - t) / 40) ** 2) / 2 - 1.5 * jnp.sin(jnp.pi * (s - t) / period) ** 2)

    def build(period, **cap):
        periodic = functools.partial(kernel, period)
        return jhodlr.from_kernel(periodic, t, diag=0.04, hermitian=True, **cap)

    def by_blocks(period):
        return loss_of(jhodlr.cho_factor(build(period, max_rank=128)), np.sin(t))

    def whole(period):
        L = jnp.linalg.cholesky(kernel(period, t[:, None], t) + 0.04 * jnp.eye(len(t)))
        z = jax.scipy.linalg.solve_triangular(L, np.sin(t), lower=True)
        return z @ z + 2 * jnp.log(L.diagonal()).sum()

    ours, dense = (Compiled(jax.value_and_grad(f), 7.3) for f in (by_blocks, whole))
    np.testing.assert_allclose(ours(), dense(), rtol=1e-4)
    case = "quasi-periodic likelihood and gradient, n = 3,000"
    yield versus(case, ours, "dense Cholesky", dense, 0.5)
    A = build(7.3)
    calls = functools.partial(jhodlr.inv, A, tol=1e-10), functools.partial(jhodlr.cho_factor, A)
    first, (run, factoring) = seconds(calls[0]), race(*calls)
    case = "`inv(A, tol=1e-10)` of that matrix"
    yield Row(case, "its `cho_factor`", run / factoring, 10, run, first - run)


def lapack_calls():
    """Each call of a batch counts once, as an accelerator would make it."""
    made = []

    def counting(call, weight):
        def counted(*args, **options):
            jax.debug.callback(lambda: made.append(weight))
            return call(*args, **options)

        return counted

    calls = dict.fromkeys(["packed_qr", "svd", "cholesky", "triangular_solve", "packed_lu"], 1)
    with contextlib.ExitStack() as stack, shaped_for("gpu"):
        for name, weight in (calls | {"qr": 2}).items():
            stack.enter_context(
                mock.patch.object(lapack, name, counting(getattr(lapack, name), weight))
            )
        assert np.isfinite(jax.jit(likelihood)(*points(65_536)))
    jax.effects_barrier()
    case = "LAPACK calls in a row on an accelerator's path, likelihood, n = 65,536"
    yield Row(case, "one call", sum(made), 600)


CASES = {case.__name__: case for case in (no_cap, plane, quasi_periodic, lapack_calls)}
