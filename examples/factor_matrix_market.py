"""Factor the matrix in a Matrix Market file (.mtx or .mtx.gz), and solve with it."""

import argparse
import gzip
import io
import re
import sys
import zlib
from pathlib import Path

import jax
import numpy as np
import scipy.io
import scipy.sparse
from demo import DENSE_LIMIT, errors, timed

import jhodlr

NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf|infinity)", re.ASCII)


def read(path):
    """The matrix in a file as people save it. SciPy reads it once its text is made plain."""
    raw = Path(path).read_bytes()
    raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    text = raw.decode("utf-8-sig", "replace").lower()  # a comment may be in a legacy encoding
    header, *lines = [line for line in re.split("[\r\n]+", text) if line.strip()] or [""]
    banner, *kind = header.split() or [""]
    if banner.lstrip("%") != "matrixmarket" or len(kind) != 4:
        raise ValueError(
            "its first line is not `%%MatrixMarket matrix <format> <field> <symmetry>`. "
            "If it looks right, check the encoding: the file must be ASCII or UTF-8, not UTF-16."
        )

    # SciPy would read 1.5D+03 and 1,5 as far as it understands them, and drop the rest in silence.
    fields = [line.split("%")[0].replace("d", "e").replace("\x1a", "").split() for line in lines]
    size, *entries = [line for line in fields if line] or [[]]
    width = 2 * (kind[1] == "coordinate") + {"pattern": 0, "complex": 2}.get(kind[2], 1)
    for line in entries:
        if len(line) != width or not all(map(NUMBER.fullmatch, line)):
            raise ValueError(f"the entry `{' '.join(line)}` is not {width} number(s)")
    kind[2] = "real" if kind[2] == "integer" else kind[2]
    plain = "\n".join(" ".join(line) for line in [["%%MatrixMarket", *kind], size, *entries])
    return scipy.io.mmread(io.StringIO(re.sub(r"(?<!e)\+", "", plain) + "\n"))


def read_or_exit(path):
    try:
        return read(path)
    except (OSError, EOFError, OverflowError, ValueError, zlib.error) as error:
        sys.exit(f"Cannot read {path}: {error}")


def main(arguments):
    S = scipy.sparse.csr_array(read_or_exit(arguments.file))
    m, n = S.shape
    b = S @ np.ones(n) if arguments.rhs is None else read_or_exit(arguments.rhs)
    b = b.toarray() if scipy.sparse.issparse(b) else b
    if len(b) != m:
        sys.exit(f"The right-hand side has shape {b.shape}, but the matrix has shape {S.shape}.")

    A = jhodlr.from_sparse(S, leaf_size=arguments.leaf_size)
    print(f"{Path(arguments.file).name}: {S.nnz} nonzeros\n  {A}")
    tall, norm = A.H if m < n else A, float(jhodlr.norm(A))
    qr, compiling, running = timed(lambda A: jhodlr.hqr(A, max_rank=arguments.max_rank), tall)
    jhodlr.check(qr)
    for name, factor in zip("YTR", qr, strict=True):
        print(f"  {name}: ranks {factor.ranks.tolist()}, {factor.nbytes / 1e6:.1f} MB")
    print(
        f"  hqr{' of the adjoint' * (m < n)}: {running:.2f} s (+{compiling:.1f} s to compile), ",
        end="",
    )
    print(errors(tall, qr.Q, qr.R, norm))
    if max(m, n) <= DENSE_LIMIT:
        M = tall.to_dense()
        (Q, R), _, running = timed(jax.numpy.linalg.qr, M)
        print(f"  dense QR: {running:.2f} s, {errors(M, Q, R, norm)}")

    if m == n:
        sign, log = qr.slogdet()
        print(f"  determinant: sign {sign.item():.8g}, log abs {log:.7f}")
    if m < n or arguments.damp:
        x = jhodlr.lstsq(A, b, damp=arguments.damp, max_rank=arguments.max_rank)
    else:
        x = qr.solve(b) if m == n else qr.lstsq(b)
    residual, size = np.linalg.norm(S @ np.asarray(x) - b), np.linalg.norm(x)
    source = Path(arguments.rhs).name if arguments.rhs else "b = A @ ones"
    print(f"  solved with {source}: ", end="")
    print(f"residual norm {residual:.11g}, solution norm {size:.11g}")
    if m == n:
        print(f"  backward error {residual / (norm * size + np.linalg.norm(b) or 1):.1e}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="the matrix")
    parser.add_argument("rhs", nargs="?", help="the right-hand side (default: A times ones)")
    parser.add_argument("--leaf-size", type=int, default=250)
    parser.add_argument("--max-rank", type=int, help="the cap on the factors (default: lossless)")
    parser.add_argument("--damp", type=float, default=0, help="regularize a singular matrix")
    jax.config.update("jax_enable_x64", True)
    try:
        main(parser.parse_args())
    except ValueError as error:  # the library's messages name the cause and the remedy
        sys.exit(str(error))
