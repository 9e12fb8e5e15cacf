"""The shape of the package itself."""

import ast
import re
from pathlib import Path

import pytest

import jhodlr

PACKAGE = Path(jhodlr.__file__).parent
SOURCES = {path.relative_to(PACKAGE): path.read_text() for path in PACKAGE.rglob("*.py")}
CORE = [
    "_jax",
    "_arguments",
    "_limits",
    "_causes",
    "_dense",
    "_partition",
    "_ranks",
    "_accuracy",
    "_matrix",
    "_chain",
    "_call",
    "_hodlr",
    "_construct",
    "_factor",
    "_functions",
]


def test_imports_point_down():
    def layer(name):
        return CORE.index(name) if name in CORE else len(CORE)

    for path, source in SOURCES.items():
        in_core = Path(path.parts[0]).stem in CORE
        assert not (in_core and f"from {'.' * len(path.parts)} import" in source), path
        for node in ast.walk(ast.parse(source)):
            if (
                isinstance(node, ast.ImportFrom)
                and node.level == len(path.parts)
                and node.module  # the exports are for what stands on the core
                and path != Path("__init__.py")
            ):
                assert layer(node.module.split(".")[0]) < layer(Path(path.parts[0]).stem), path


@pytest.mark.parametrize(
    ("call", "module"),
    [
        (r"\.linalg\.[a-z_]+\(", "_dense/lapack.py"),
        (r"(jnp|lax)\.(concat|concatenate|[hv]stack|block)\b", "_jax/arrays.py"),
        (r"version_info", "_jax/tracing.py"),
        (r"optimization_barrier", "_jax/arrays.py"),
    ],
)
def test_one_module_makes_the_calls_that_need_a_guard(call, module):
    assert [path for path, source in SOURCES.items() if re.search(call, source)] == [Path(module)]


def test_what_exists_only_for_jax_stays_in_its_folder():
    habits = r"OLD_JAX|jax\.custom_|custom_vmap|jax\.extend|jax\.interpreters|_ordering_token"
    assert {path.parts[0] for path, source in SOURCES.items() if re.search(habits, source)} == {
        "_jax"
    }


def test_the_exports_are_what_the_reference_documents():
    reference = (Path(__file__).parents[1] / "docs" / "reference.md").read_text()
    documented = set(re.findall(r"^::: jhodlr\.(\S+)$", reference, re.MULTILINE))
    adapters = {"lineax", "scipy", "tinygp"}  # `import *` must not need their packages
    assert set(jhodlr.__all__) == documented - adapters
    assert all(getattr(jhodlr, name).__doc__ for name in documented)


def test_each_public_function_and_class_has_an_example():
    modules = jhodlr, jhodlr.baselines, jhodlr.gallery, jhodlr.lineax, jhodlr.scipy, jhodlr.tinygp
    public = [getattr(module, name) for module in modules for name in module.__all__]
    without = [x for x in public if callable(x) and ">>>" not in x.__doc__]
    assert without == [jhodlr.RankOverflowError]  # which that of `check` shows


def test_the_changelog_begins_with_this_version():
    changelog = (Path(__file__).parents[1] / "CHANGELOG.md").read_text()
    assert re.findall(r"^## (.*)$", changelog, re.MULTILINE)[0] == jhodlr.__version__
