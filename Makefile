PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test accuracy lint examples notebooks benchmark

run: $(VENV)/.has-library
	$(BIN)/snntorchlite train

test: $(VENV)/.has-dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

accuracy: $(VENV)/.has-dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m accuracy

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

examples: $(VENV)/.has-dev
	$(BIN)/python -m pytest -q -n 2 -m examples

notebooks: $(VENV)/.has-dev
	$(BIN)/python scripts/renew_notebooks.py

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
