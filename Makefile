# Each target works alone: it first makes a virtual environment from the pinned versions.
# PYTHON=python3.13 make test  uses an environment of its own.
PYTHON ?= python3
VENV ?= .venv$(if $(filter python3,$(PYTHON)),,-$(shell $(PYTHON) -c "import sys; print('%d.%d' % sys.version_info[:2])"))
BIN = $(VENV)/bin
PYTEST = $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-slow test-core test-docs lint format bench notebooks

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
	$(PYTEST) -m "not slow and not docs and not wheel" $(ARGS)

test-slow: $(VENV)/.dev
	$(PYTEST) --dist load -m slow $(ARGS)

test-core: $(VENV)/.dev
	$(PYTEST) --dist load -m "not slow" tests/inference/test_lynx_hare.py \
		tests/inference/test_storage.py tests/solver/test_transformations.py \
		-k "references or hessian or constant or caputo_posterior or format_version"

test-docs: $(VENV)/.dev
	$(PYTEST) --dist load -m "docs or wheel"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PYTHONPATH=.:inference $(BIN)/lint-imports

format: $(VENV)/.dev
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks $(ARGS)

notebooks: $(VENV)/.dev
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb
