# Each target sets up what it needs in .venv. PYTHON chooses the interpreter: make test PYTHON=python3.13
PYTHON ?= python3
VENV ?= .venv
PYTHONS ?= python3.11 python3.13
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: demo test lint docs validate benchmark packaging setup

demo: $(VENV)/.core
	$(BIN)/smallarea demo

test: setup
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: setup
	$(BIN)/python scripts/reference.py
	PYTHONPATH=scripts $(BIN)/zensical build --clean --strict

validate: setup
	$(BIN)/python validation/run.py

benchmark: setup
	$(BIN)/python benchmarks/run.py

packaging:
	$(PYTHON) scripts/check_packaging.py $(PYTHONS)

setup: $(VENV)/.dev

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[dev]"
	touch $@
