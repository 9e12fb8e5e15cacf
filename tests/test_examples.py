"""Examples, docstrings and pages run, and the Matrix Market example reads real files."""

import codecs
import gzip
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from factor_matrix_market import read
from support import HASTY

ROOT = Path(__file__).parents[1]
ARGUMENTS = {
    "demo.py": ["--n", "8000"],
    "spectral_projector.py": ["--m", "1000"],
    "integral_equation.py": ["--n", "1024"],
    "matrix_equation.py": ["--n", "200"],
    "factor_matrix_market.py": ["small.mtx"],
}
IN_PROCESSES = "distributed.py", "parameter_study.py"  # which test_processes.py runs
SCRIPTS = [path for path in sorted(ROOT.glob("examples/*.py")) if path.name not in IN_PROCESSES]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]
SMALL = (
    "%%MatrixMarket matrix coordinate real general\n% Šušnjara\n2 2 3\n1 1 1.5e3\n2 1 -2\n2 2 4\n"
)


def settings_for(path):
    """What a newcomer runs first is run with JAX's default settings."""
    return {} if path.name == "README.md" else HASTY


def run(settings, folder, *arguments):
    command, settings = [sys.executable, *arguments], os.environ | settings
    done = subprocess.run(
        command, cwd=folder, env=settings, capture_output=True, text=True, timeout=1200
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.example
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.name)
def test_an_example_runs(script, tmp_path):
    (tmp_path / "small.mtx").write_text(SMALL)
    printed = run(settings_for(script), tmp_path, script, *ARGUMENTS.get(script.name, []))
    assert printed and not re.search(r"\b(nan|inf)\b", printed)
    if script.name == "demo.py":
        ranks = re.findall(
            r"\((\d+), (\d+), (\d+)\), in the paper \((\d+), (\d+), (\d+)\)", printed
        )
        ours, reported = np.hsplit(np.array(ranks, int), 2)
        assert len(ranks) == 2 and np.all((reported - 4 <= ours) & (ours <= reported))


@pytest.mark.example
@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_the_code_of_a_page_runs(page, tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    run(settings_for(page), tmp_path, "-c", "\n".join(blocks))


@pytest.mark.example
@pytest.mark.parametrize(
    "x64",
    ["0", pytest.param("1", marks=pytest.mark.thorough)],
    ids=["single precision", "double precision"],
)
def test_the_examples_of_the_docstrings_hold(x64):
    arguments = "-m", "pytest", "-p", "no:cacheprovider", "--doctest-modules", "jhodlr"
    assert " passed" in run(HASTY | {"JAX_ENABLE_X64": x64, "MPLBACKEND": "agg"}, ROOT, *arguments)


def parsed(tmp_path, content):
    (tmp_path / "file").write_bytes(content)
    return scipy.sparse.csr_array(read(tmp_path / "file")).toarray().tolist()


@pytest.mark.parametrize(
    "content",
    [
        SMALL.replace("\n", "\r\n").encode(),
        SMALL.replace("\n", "\r").encode(),
        codecs.BOM_UTF8 + SMALL.encode(),
        SMALL.encode("cp1250"),
        ("\n" + SMALL.replace("\n", "\n \n")).encode(),
        SMALL.upper().encode(),
        SMALL.replace(" ", "\t").rstrip().encode(),
        SMALL.replace("1.5e3", "+1.5D+03").encode(),
        gzip.compress(SMALL.encode(), mtime=0),
    ],
    ids=range(9),
)
def test_matrix_market_files_are_read_as_people_save_them(tmp_path, content):
    assert parsed(tmp_path, content) == [[1500, 0], [-2, 4]]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("coordinate real symmetric\n2 2 2\n1 1 1\n2 1 3", [[1, 3], [3, 0]]),
        ("coordinate integer skew-symmetric\n2 2 1\n2 1 3", [[0, -3], [3, 0]]),
        ("coordinate complex hermitian\n2 2 1\n2 1 0 1", [[0, -1j], [1j, 0]]),
        ("coordinate pattern general\n1 2 1\n1 2", [[0, 1]]),
        ("array real general\n2 2\n1\n2\n3\n4", [[1, 3], [2, 4]]),
    ],
)
def test_every_form_of_matrix_market_is_read(tmp_path, text, expected):
    np.testing.assert_array_equal(
        parsed(tmp_path, f"%%MatrixMarket matrix {text}".encode()), expected
    )


@pytest.mark.parametrize(
    "text", ["", "1,2\n3,4", SMALL.replace("1.5", "1,5"), SMALL[:-6], SMALL[:-3]], ids=range(5)
)
def test_a_damaged_matrix_market_file_is_refused(tmp_path, text):
    with pytest.raises(ValueError, match=r"first line|entry|Truncated"):
        parsed(tmp_path, text.encode())


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_the_refusal_of_a_matrix_market_file_names_its_encoding_as_a_cause(tmp_path, encoding):
    with pytest.raises(ValueError, match="must be ASCII or UTF-8"):
        parsed(tmp_path, SMALL.encode(encoding))
