PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Two workers on two cores: threads of the linear algebra would only wait on each other.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2

.PHONY: demo test test-slow test-docs lint bench

demo: $(VENV)/has-demo
	$(BIN)/python examples/demo.py

test: $(VENV)/has-test
	$(PYTEST) --dist loadfile -m "not slow and not docs"

test-slow: $(VENV)/has-test
	$(PYTEST) -m slow

# The manual's examples, the notebooks, the demo, and installation from a wheel and from git.
test-docs: $(VENV)/has-all
	$(PYTEST) -m docs

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/has-test
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
