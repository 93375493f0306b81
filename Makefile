# Each target works alone: it first makes a virtual environment from the pinned versions.
# PYTHON=python3.13 make test  uses an environment of its own.
PYTHON ?= python3
VENV ?= .venv$(if $(filter python3,$(PYTHON)),,-$(shell $(PYTHON) -c "import sys; print('%d.%d' % sys.version_info[:2])"))
BIN = $(VENV)/bin
# Idle BLAS threads spin, and would take the cores from the other workers.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-slow test-long test-core test-docs test-lowest lint format bench notebooks docs

$(VENV)/.core: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -c constraints.txt -e .
	touch $@

$(VENV)/.dev: $(VENV)/.core
	$(BIN)/pip install -q -c constraints.txt -e ".[dev]"
	touch $@

demo: $(VENV)/.core
	$(BIN)/fode fit inference/studies/lynx_hare.toml --out results/demo --force

test: $(VENV)/.dev
	$(PYTEST) -m "not slow and not long and not docs and not wheel and not lowest" $(ARGS)

test-slow: $(VENV)/.dev
	$(PYTEST) --dist load -m slow $(ARGS)

test-long: $(VENV)/.dev
	$(PYTEST) --dist load -m long $(ARGS)

test-core: $(VENV)/.dev
	$(PYTEST) --dist load -m "not slow and not long" tests/inference/test_lynx_hare.py \
		tests/inference/test_storage.py tests/solver/test_transformations.py \
		tests/inference/test_filter.py -k "linear_model or references or hessian or constant or caputo_posterior or format_version"

test-docs: $(VENV)/.dev
	$(PYTEST) --dist load -m "docs or wheel"

# Needs Python 3.11: the oldest releases have no wheels for later ones.
test-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) .ci/lowest.py > .venv-lowest/pins.txt
	.venv-lowest/bin/pip install -q --no-compile -c .venv-lowest/pins.txt -e . pytest openpyxl
	.venv-lowest/bin/pytest -q --noconftest tests/test_lowest.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PYTHONPATH=.:inference $(BIN)/lint-imports

format: $(VENV)/.dev
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

bench: $(VENV)/.dev $(if $(ARGS),,test-long)
	$(BIN)/python -m benchmarks $(ARGS)

docs: $(VENV)/.dev
	$(BIN)/mkdocs build

notebooks: $(VENV)/.dev
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb
