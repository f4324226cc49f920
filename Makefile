PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test test-slow test-toolchains test-cuda-route test-oldest test-arm accuracy lint examples docs notebooks benchmark

run: $(VENV)/.has-library
	$(BIN)/snntorchlite train

test: $(VENV)/.has-dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

test-slow: $(VENV)/.has-dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m slow

test-toolchains: $(VENV)/.has-dev $(VENV)/.has-web
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m toolchains

test-cuda-route: $(VENV)/.has-dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m triton
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not triton" tests/test_contract.py --route triton
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not triton" tests/test_contract.py --route no-triton

test-oldest:
	$(MAKE) test test-slow test-cuda-route VENV=$(VENV)-oldest PINS="-c tests/oldest.txt"

test-arm: | $(BIN)/pip
	scripts/test_arm.sh $(VENV)-arm $(BIN)/python

accuracy: $(VENV)/.has-dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m accuracy

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

examples: $(VENV)/.has-dev
	$(BIN)/python -m pytest -q -n 2 -m examples

docs: $(VENV)/.has-docs
	rm -rf build/site docs/api
	$(BIN)/sphinx-build -q --fail-on-warning --fresh-env -c docs -d build/doctrees . build/site
	@echo "The site is in build/site/index.html"

notebooks: $(VENV)/.has-dev
	$(BIN)/python -m scripts.renew_notebooks
	$(BIN)/python -m scripts.renew_pictures

benchmark: $(VENV)/.has-bench
	$(BIN)/python scripts/benchmark.py

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-library: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -e .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install $(PINS) -e ".[$*]"
	touch $@
