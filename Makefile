PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Two workers on two cores: threads of the linear algebra would only wait on each other.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2

.PHONY: demo site test test-slow test-all levels crossed test-portable test-docs lint bench

demo: $(VENV)/has-demo
	$(BIN)/python examples/demo.py

site: $(VENV)/has-site
	NO_MKDOCS_2_WARNING=1 PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs build --strict

test: $(VENV)/has-test
	$(PYTEST) --dist loadfile -m "not slow and not docs"

test-slow: $(VENV)/has-test
	$(PYTEST) --dist worksteal -m "slow and not exhaustive"

test-all: $(VENV)/has-test
	$(PYTEST) --dist worksteal -m "not docs"

# The whole of the two suites of which test-slow has a share: simulated studies, and models that cross the features.
levels: $(VENV)/has-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.levels

crossed: $(VENV)/has-test
	OPENBLAS_NUM_THREADS=1 PYTHONWARNINGS=ignore $(BIN)/python -m tests.crossed

# The reference tables and numpyro's contract, through the program that a GPU gets.
test-portable: $(VENV)/has-test
	COMJAX_PORTABLE=1 $(PYTEST) --dist worksteal tests/test_accuracy.py tests/distributions/test_contract.py \
		-m "not exhaustive" -k "(jax or vmapped_gradients) and not negative and not validation"

# The manual's examples, the notebooks, the demo, and installation from a wheel and from git.
test-docs: $(VENV)/has-all
	$(PYTEST) --dist worksteal -m docs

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
	touch $@ $(if $(filter all,$*),$(addprefix $(VENV)/has-,demo site test lint))
