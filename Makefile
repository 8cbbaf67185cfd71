# Each target sets up what it needs in its own virtual environment. For another Python:
#   make test PYTHON=python3.12 VENV=.venv-3.12
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := python -m pytest -q -n auto --maxprocesses 4 --dist worksteal
COLAB := .venv-colab
COLAB_PYTHON ?= python3.13
COLAB_TESTS := tests/test_entry_points.py 'tests/test_docs.py::test_the_examples_run_without_a_warning[README.md]' \
	tests/test_notebooks.py \
	tests/api/test_disk_cache.py tests/cli/test_check.py tests/test_shell_examples.py::test_all_is_well_on_this_machine

.PHONY: demo test test-long studies test-colab lint check-install bench gpu-report reproduce docs notebooks picture clean

demo: $(VENV)/has-core
	$(BIN)/jaxmc demo $(ARGS)

# The tests' workers fill the cores already, and an idle thread of NumPy's would spin on one.
test test-long test-colab studies: export OPENBLAS_NUM_THREADS := 1

test: $(VENV)/has-test
	$(BIN)/$(PYTEST) -m 'not long' $(ARGS)

test-long: $(VENV)/has-test
	$(BIN)/$(PYTEST) -m long $(ARGS)

# Colab's own versions, in an environment that installing jaxmc must leave as it is.
test-colab: $(COLAB)/has-colab
	$(COLAB)/bin/$(PYTEST) $(COLAB_TESTS) $(ARGS)

studies: $(VENV)/has-test
	XLA_FLAGS= $(BIN)/$(PYTEST) -m study --full-studies $(ARGS)

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports

check-install:
	$(PYTHON) .ci/check_install.py

bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks $(ARGS)

# JAX's CUDA plugin takes about 6 GB.
gpu-report: $(VENV)-gpu/has-cuda
	$(VENV)-gpu/bin/python -m benchmarks.gpu_report $(ARGS)

reproduce: $(VENV)/has-core
	$(BIN)/python -m benchmarks.reproduce $(ARGS)

# The site, in build/docs. Any warning or broken link fails it.
docs: $(VENV)/has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees . build/docs
	cp build/docs/README.html build/docs/index.html

# Run the notebooks, and store their outputs.
notebooks: $(VENV)/has-test
	$(BIN)/python -m tests.notebooks $(ARGS)

picture: $(VENV)/has-plot
	$(BIN)/python -m benchmarks.picture docs/error-against-time.png

clean:
	rm -rf $(VENV) $(VENV)-gpu $(COLAB) build *.egg-info .jax_cache

$(VENV)/has-core: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxmc needs Python 3.11 or newer: set PYTHON")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)-gpu/has-cuda: pyproject.toml
	$(PYTHON) -m venv $(VENV)-gpu
	$(VENV)-gpu/bin/python -m pip install --quiet --editable '.[cuda]'
	touch $@

$(COLAB)/has-colab: pyproject.toml .ci/colab.txt
	$(COLAB_PYTHON) -m venv --clear $(COLAB)
	$(COLAB)/bin/python -m pip install --quiet --requirement .ci/colab.txt
	$(COLAB)/bin/python -m pip freeze > $(COLAB)/before
	$(COLAB)/bin/python -m pip install --quiet --editable .
	! $(COLAB)/bin/python -m pip freeze | grep --fixed-strings --line-regexp --invert-match --file - $(COLAB)/before
	touch $@

$(VENV)/has-%: $(VENV)/has-core
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
