PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test examples lint docs package benchmark paper

demo: $(VENV)/has-scipy  ## factor two matrices and print what happened
	$(BIN)/python examples/demo.py

test: $(VENV)/has-test  ## the test suite
	$(BIN)/python -m pytest -n 2 --dist loadfile $(ARGS)

examples: $(VENV)/has-test  ## every example, and the code in the README and the docs
	$(BIN)/python -m pytest -n 2 -m example $(ARGS)

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/has-dev  ## build the manual into site/
	$(BIN)/mkdocs build --strict

package: $(VENV)/has-dev  ## build the source archive and the wheel into dist/
	$(BIN)/python -m build

benchmark: $(VENV)/has-benchmarks  ## rewrites the figures of docs/performance.md
	$(BIN)/python benchmarks/speed.py $(ARGS)

paper: $(VENV)/has-paper  ## rewrites the figures of docs/paper.md
	$(BIN)/python benchmarks/paper.py $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
