"""The cases of the speed benchmark for matrix functions and equations, on second differences."""

import functools
import multiprocessing
import time

import numpy as np
import scipy.linalg
from measure import Compiled, Row, peak_memory, race, seconds

import jhodlr

CAP = 32
PATIENCE = 240  # seconds. SciPy's Sylvester solver takes several times as long


def second_differences(n):
    return jhodlr.from_banded((1, 1), np.outer([-1.0, 2, -1], np.ones(n)))


def timed(function, *arrays):
    start = time.perf_counter()
    return function(*arrays), time.perf_counter() - start


def against_scipy(name, operands):
    """A whole call stands for a step, which errs against us: a larger matrix takes no fewer."""
    function = functools.partial(getattr(jhodlr, name), max_rank=CAP)
    small, large = (Compiled(function, *operands(n)) for n in (4_096, 32_768))
    ours, later = race(small, lambda: jhodlr.check(large()))
    arrays, peer = [np.asarray(A.to_dense()) for A in small.args], f"SciPy {scipy.__version__}"
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        pool.apply(timed, (int,))  # so that its imports are done
        try:
            X, theirs = pool.apply_async(timed, (getattr(scipy.linalg, name), *arrays)).get(
                PATIENCE
            )
            assert np.linalg.norm(small().to_dense() - X) < 1e-6 * np.linalg.norm(X)
        except multiprocessing.TimeoutError:
            theirs, peer = PATIENCE, f"{peer}, stopped after {PATIENCE} s"
    case = f"`{name}`, n = "
    yield Row(f"{case}4,096", peer, ours / theirs, 1 / 3, ours, small.compile_time, small.memory)
    yield Row(
        f"{case}32,768", "n = 4,096", later / ours, 12, later, large.compile_time, large.memory
    )


def expm():
    yield from against_scipy("expm", lambda n: [-second_differences(n)])


def sqrtm():
    yield from against_scipy("sqrtm", lambda n: [second_differences(n)])


def sylvester():
    def operands(n):
        A = second_differences(n)
        return A, 2 * A, jhodlr.from_toeplitz(np.exp(-np.linspace(0, 10, n)), max_rank=1)

    yield from against_scipy("solve_sylvester", operands)


def toeplitz():
    c = (1.0 + np.arange(262_144)) ** -3
    ours = Compiled(functools.partial(jhodlr.from_toeplitz, max_rank=20), c)
    run = seconds(lambda: jhodlr.check(ours()))
    case = "peak of a process that calls `from_toeplitz`, n = 262,144"
    yield Row(case, "3 GB", peak_memory() / 3e9, 1, run, ours.compile_time, ours.memory)


CASES = {case.__name__: case for case in (expm, sqrtm, sylvester, toeplitz)}
