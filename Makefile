PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Two workers fill two cores, and OpenBLAS's idle threads would spin against them.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2

.PHONY: demo test test-slow coverage examples lint docs package benchmark scaling paper accelerator

demo: $(VENV)/has-scipy  ## factor two matrices and print what happened
	$(BIN)/python examples/demo.py

test: $(VENV)/has-test  ## the test suite
	$(PYTEST) --dist loadfile -m "not example and not slow" $(ARGS)

test-slow: $(VENV)/has-test  ## the tests that compile large programs
	$(PYTEST) --dist loadfile -m slow $(ARGS)

coverage: $(VENV)/has-dev  ## both, with the branches that no test takes
	$(PYTEST) --dist loadfile --cov=jhodlr --cov-branch --cov-report=term-missing:skip-covered $(ARGS)

examples: $(VENV)/has-test  ## every example, and the code in the README, docs and docstrings
	$(BIN)/python -m pytest -n 2 -m example $(ARGS)

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/has-dev  ## build the manual into site/
	$(BIN)/mkdocs build --strict

package: $(VENV)/has-dev  ## build the source archive and the wheel into dist/
	$(BIN)/python -m build

benchmark: $(VENV)/has-benchmarks  ## rewrites the targets in benchmarks/README.md
	$(BIN)/python benchmarks/speed.py $(ARGS)

scaling: $(VENV)/has-benchmarks  ## rewrites the figures of docs/performance.md
	$(BIN)/python benchmarks/scaling.py $(ARGS)
	$(BIN)/python benchmarks/plane.py

# It installs nothing, so that it runs with the JAX that knows the device, and without a network.
accelerator: INSTALLED = PYTHONPATH=. $(firstword $(wildcard $(BIN)/python) $(PYTHON))
accelerator:  ## the core tests and a benchmark beside dense JAX, on whatever device JAX finds
	$(INSTALLED) -m pytest -m "not slow" tests/test_accelerator.py tests/test_hqr.py \
		tests/test_solvers.py::test_solve_is_backward_stable_and_slogdet_agrees
	$(INSTALLED) benchmarks/accelerator.py

paper: $(VENV)/has-paper  ## rewrites the figures of docs/paper.md
	$(BIN)/python benchmarks/paper.py $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
