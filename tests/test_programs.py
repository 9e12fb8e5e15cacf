"""The size of programs, which stands for compile time without its noise."""

import re
from pathlib import Path

import catalogue
import jax
import numpy as np
import pytest
from support import count_equations, run

import jhodlr
from jhodlr._jax.platform import shaped_for

CALLS = [
    "truncate(A, max_rank=12)",
    "tuple(hqr(A, max_rank=32))",
    "solve(A, b, max_rank=32)",
    "cholesky(A, max_rank=32)",
    "matmul(A, A, max_rank=32)",
    "jax.grad(lambda A: slogdet(A, max_rank=32)[1])(A)",
]


@pytest.mark.slow
@pytest.mark.parametrize("call", CALLS)
def test_xla_compiles_hardly_more_for_a_deeper_matrix(call):
    printed = run(f"""
        import jax, numpy as np
        from jhodlr import *
        jax.config.update("jax_enable_x64", True)
        jax.config.update("jax_disable_most_optimizations", True)  # those of LLVM, after fusing
        for n in 4096, 131072:  # both deep enough for the same way to truncate a product
            A = jax.eval_shape(lambda: gallery.random(0, n, rank=16, leaf_size=128))
            program = jax.jit(lambda A, b: {call}).lower(A, np.ones(n)).compile()
            print(program.as_text().count(" fusion("))
    """)
    small, large = map(int, printed.split())
    assert 0 < large <= 1.15 * small


@pytest.mark.slow
@pytest.mark.parametrize("function", ["build", "jax.value_and_grad(loss)"])
def test_so_it_does_for_a_kernel_and_the_gradient_of_its_likelihood(function):
    printed = run(f"""
        import jax, jax.numpy as jnp
        from jhodlr import *
        jax.config.update("jax_enable_x64", True)
        jax.config.update("jax_disable_most_optimizations", True)  # those of LLVM, after fusing

        def build(scale, x):
            kernel = lambda s, t: jnp.exp(-(((s - t) / scale) ** 2) / 2)
            return from_kernel(kernel, x, diag=0.1, leaf_size=128, max_rank=16)

        def loss(scale, x):
            qr = hqr(build(scale, x), max_rank=32)
            return x @ qr.solve(x) + qr.slogdet()[1]

        for n in 8192, 65536:
            print(jax.jit({function}).lower(1.0, jnp.ones(n)).compile().as_text().count(" fusion("))
    """)
    small, large = map(int, printed.split())
    assert 0 < large <= 1.15 * small


def equations(function, depth):
    n = 64 * 2**depth - 1
    A = jax.eval_shape(lambda: jhodlr.gallery.random(0, n, leaf_size=64))
    return count_equations(function, A, np.ones(n))


@pytest.mark.parametrize(
    "function",
    [
        lambda A, b: b @ (A + A.H) @ (A @ b) + jhodlr.norm(A) + jhodlr.norm(A, "fro"),
        lambda A, b: b @ jhodlr.truncate(A @ A, max_rank=3) @ b,
        lambda A, b: b @ jhodlr.hqr(A, max_rank=4).R @ jhodlr.lstsq(A, b, damp=1, max_rank=4),
        lambda A, b: b @ jhodlr.inv(A) @ jhodlr.solve_triangular(jhodlr.cholesky(A), b),
        lambda A, b: b @ (F := jhodlr.cho_factor(A)).solve(F.whiten(b)) + F.slogdet()[1],
        lambda A, b: b @ (F := jhodlr.parallel_qr(A, 4, max_rank=2)).solve(b) + F.slogdet()[1],
    ],
    ids=[
        "products and norms",
        "truncate",
        "hqr and lstsq",
        "inv and cholesky",
        "cho_factor",
        "parts",
    ],
)
def test_values_and_gradients_have_no_loop_over_the_depths(function):
    both = jax.value_and_grad(function)
    assert equations(both, 13) <= 1.02 * equations(both, 9)  # from 9 on, both chains are sketched


@pytest.mark.slow
@pytest.mark.parametrize("hermitian", [False, True])
def test_a_kernel_is_sampled_and_differentiated_without_a_loop_over_the_depths(hermitian):
    def total(scale, x):
        options = {"hermitian": hermitian, "leaf_size": 64, "max_rank": 8}
        return x @ jhodlr.from_kernel(lambda s, t: scale / (s + t), x, **options) @ x

    sizes = {count_equations(jax.grad(total), 1.0, np.ones(64 * 2**d - 1)) for d in (7, 10)}
    assert len(sizes) == 1


def test_a_random_matrix_is_drawn_without_a_loop_over_the_depths():
    def size(depth):
        return count_equations(lambda: jhodlr.gallery.random(0, 64 * 2**depth - 1, leaf_size=64))

    assert size(9) == size(3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        lambda A, b: jhodlr.expm(A, max_rank=1),
        lambda A, b: jhodlr.solve_sylvester(A, A, A, max_rank=1),
        lambda A, b: jhodlr.sqrtm(A, hermitian=True, max_rank=1),
        lambda A, b: jhodlr.from_toeplitz(b, leaf_size=64, max_rank=8),
        lambda A, b: jhodlr.solve(jhodlr.lu(A, max_rank=1)[2], A, max_rank=1),
        lambda A, b: jhodlr.hadamard(A, jhodlr.tril(A, 1))[3],
    ],
    ids=["expm", "sylvester", "root by polar", "toeplitz", "lu and solve", "entries"],
)
def test_matrix_functions_and_the_other_tools_have_no_loop_over_the_depths(function):
    assert equations(function, 13) <= 1.02 * equations(function, 11)


def test_a_higher_power_has_no_larger_program():
    small, large = (
        equations(lambda A, _, p=p: jhodlr.matrix_power(A, p, max_rank=1), 3) for p in (5, 10**6)
    )
    assert large == small


def test_algorithm_2_grows_with_the_depth_and_not_with_the_leaves():
    def solve(A, b):
        return jhodlr.hqr(A, method="recursive").solve(b)

    assert equations(solve, 6) < 3 * equations(solve, 3)  # eight times the leaves


def test_one_file_reads_jaxprs():
    fields = r"\.(eqns|invars|outvars|constvars|consts|aval|params|primitive)\b|extend import"
    sources = Path(jhodlr.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if re.search(fields, path.read_text())] == ["jaxprs.py"]


@pytest.mark.parametrize("name", ["entries", "hqr", "inv", "cho_factor", "from_kernel"])
def test_on_an_accelerator_no_strided_slice_can_be_fused_into_a_product(name):
    """The compiler for GPUs would abort the process, which no run on a CPU shows."""

    def guarded(jaxpr):
        barred = [e.invars[0] for e in jaxpr.eqns if e.primitive.name == "optimization_barrier"]
        for e in jaxpr.eqns:
            stride = max(e.params.get("strides") or [1])
            if e.primitive.name == "slice" and stride > 1 and e.outvars[0].aval.dtype.kind == "f":
                yield any(x is e.outvars[0] for x in barred)
            for inner in jax.extend.core.jaxprs_in_params(e.params):
                yield from guarded(inner)

    def call(A, x):
        return catalogue.CALLS[name](A, x, max_rank=2), A.diagonal()

    with shaped_for("gpu"):
        A, x, _ = catalogue.operands(((5, 1, 7, 4, 2, 6, 3, 3),) * 2)
        assert set(guarded(jax.make_jaxpr(call)(A, x).jaxpr)) == {True}
