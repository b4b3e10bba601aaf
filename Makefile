# docs/developing.md gives plain commands for a machine with no make.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
PYTEST := $(BIN)/python -m pytest -n 2 --dist worksteal
STUDIES := $(filter-out tuning/common.py,$(wildcard tuning/*.py))

.PHONY: demo test test-slow test-oldest lint bench embedded studies docs

demo: $(VENV)/.core
	$(BIN)/jaxobs demo --force

test: $(VENV)/.test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.test
	$(PYTEST) -m slow

test-oldest:
	$(PYTHON) -m venv .venv-oldest
	$(PYTHON) tests/oldest_versions.py > .venv-oldest/pins
	PIP_CONSTRAINT=.venv-oldest/pins $(MAKE) test test-slow VENV=.venv-oldest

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
