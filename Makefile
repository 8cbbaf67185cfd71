# Each target sets up what it needs in its own virtual environment. For another Python:
#   make test PYTHON=python3.12 VENV=.venv-3.12
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-long studies lint check-install bench reproduce clean

demo: $(VENV)/has-core
	$(BIN)/jaxmc demo $(ARGS)

test: $(VENV)/has-test
	$(PYTEST) -m 'not long' $(ARGS)

test-long: $(VENV)/has-test
	$(PYTEST) -m long $(ARGS)

studies: $(VENV)/has-test
	XLA_FLAGS= $(PYTEST) -m study --full-studies $(ARGS)

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports

check-install:
	$(PYTHON) .ci/check_install.py

bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks $(ARGS)

reproduce: $(VENV)/has-core
	$(BIN)/python -m benchmarks.reproduce $(ARGS)

clean:
	rm -rf $(VENV) build *.egg-info .jax_cache

$(VENV)/has-core: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxmc needs Python 3.11 or newer: set PYTHON")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/has-%: $(VENV)/has-core
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
