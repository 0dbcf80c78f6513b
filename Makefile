PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Two workers on two cores: threads of the linear algebra would only wait on each other.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2

.PHONY: demo site test test-slow test-portable test-docs lint bench

demo: $(VENV)/has-demo
	$(BIN)/python examples/demo.py

site: $(VENV)/has-site
	NO_MKDOCS_2_WARNING=1 PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs build --strict

test: $(VENV)/has-test
	$(PYTEST) --dist loadfile -m "not slow and not docs"

test-slow: $(VENV)/has-test
	$(PYTEST) -m slow

# The reference tables and numpyro's contract, through the program that a GPU gets.
test-portable: $(VENV)/has-test
	COMJAX_PORTABLE=1 $(PYTEST) tests/test_accuracy.py tests/distributions/test_contract.py tests/distributions/test_modes.py \
		-k "(jax and not negative and not poisson-) or vmapped_gradients or pytree_mask"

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
