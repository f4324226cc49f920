PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test lint examples benchmark

run: $(VENV)/.has-library
	$(BIN)/snntorchlite train

test: $(VENV)/.has-dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

examples: $(VENV)/.has-dev
	$(BIN)/python -m pytest -q -n 2 -m examples

benchmark: $(VENV)/.has-bench
	$(BIN)/python scripts/benchmark.py

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-library: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -e .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -e ".[$*]"
	touch $@
