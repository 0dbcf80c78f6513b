PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Each target installs the extra of pyproject.toml that it needs. With EXTRA=all, one installation serves them all.
needs = $(VENV)/has-$(or $(EXTRA),$(1))

# Two workers on two cores: threads of the linear algebra would only wait on each other.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2
# ONLY=mark narrows test and test-slow to the tests that have that mark.
only = $(if $(ONLY), and $(ONLY))

.PHONY: demo site test test-slow test-all levels crossed test-portable test-docs lint bench gpu

demo: $(call needs,demo)
	$(BIN)/python examples/demo.py

site: $(call needs,site)
	NO_MKDOCS_2_WARNING=1 PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs build --strict

test: $(call needs,test)
	$(PYTEST) --dist loadfile -m "not slow and not docs$(only)"

test-slow: $(call needs,test)
	$(PYTEST) --dist worksteal -m "slow and not exhaustive$(only)"

test-all: $(call needs,test)
	$(PYTEST) --dist worksteal -m "not docs"

# The whole of the two suites of which test-slow has a share: simulated studies, and models that cross the features.
levels: $(call needs,test)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.levels

crossed: $(call needs,test)
	OPENBLAS_NUM_THREADS=1 PYTHONWARNINGS=ignore $(BIN)/python -m tests.crossed

# The reference tables and numpyro's contract, through the program that a GPU gets.
test-portable: $(call needs,test)
	COMJAX_PORTABLE=1 $(PYTEST) --dist worksteal -m portable

# The manual's examples, the notebooks, the demo, and installation from a wheel and from git.
test-docs: $(call needs,all)
	$(PYTEST) --dist worksteal tests/test_docs.py

lint: $(call needs,lint)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(call needs,test)
	$(BIN)/python -m benchmarks

# Tests and timings on the default device. JAX's CUDA libraries are installed if the machine has NVIDIA's driver.
gpu: $(call needs,$(if $(shell command -v nvidia-smi),cuda,test))
	$(BIN)/python -m benchmarks.gpu $(GPU_OPTIONS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
