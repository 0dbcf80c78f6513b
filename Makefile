PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-docs lint bench

demo: $(VENV)/has-demo
	$(BIN)/python examples/demo.py

test: $(VENV)/has-test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m "not slow and not docs"

test-slow: $(VENV)/has-test
	$(BIN)/python -m pytest -q -n 2 -m slow

# The manual's examples, the notebooks, the demo, and installation from a wheel and from git.
test-docs: $(VENV)/has-all
	$(BIN)/python -m pytest -q -n 2 -m docs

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
