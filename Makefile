PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
STUDIES := $(filter-out tuning/common.py,$(wildcard tuning/*.py))

.PHONY: demo test test-oldest lint bench embedded studies docs

demo: $(VENV)/.core
	$(BIN)/jaxobs demo --force

test: $(VENV)/.test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist worksteal

test-oldest:
	$(PYTHON) -m venv .venv-oldest
	sed -n '/^dependencies/,/^]/s/^ *"\([a-z0-9-]*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > .venv-oldest/pins
	PIP_CONSTRAINT=.venv-oldest/pins $(MAKE) test VENV=.venv-oldest

lint: $(VENV)/.lint $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/pyright --pythonpath $(BIN)/python

studies: $(VENV)/.examples
	set -e; for study in $(STUDIES); do $(BIN)/python $$study; done

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/run.py

embedded: $(VENV)/.embedded
	$(BIN)/python benchmarks/embedded.py

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(addprefix $(VENV)/.,test lint bench embedded examples docs): $(VENV)/.%: $(VENV)/.core
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
