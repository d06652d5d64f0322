PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint docs bench

demo: .venv/.product
	$(BIN)/ecflow demo

# One BLAS thread each, since the tests already run side by side.
test test-slow: export OPENBLAS_NUM_THREADS = 1

test: .venv/.development
	$(BIN)/python -m compileall -q ecflow
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m "not slow"

test-slow: .venv/.development
	$(BIN)/pytest -m slow

lint: .venv/.development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.development
	$(BIN)/sphinx-build -W --keep-going -q docs build/site

# RECORD=--record rewrites the tables in docs/.
bench: .venv/.development
	for name in $$($(BIN)/python -m benchmarks); do $(BIN)/python -m benchmarks.$$name $(RECORD) || exit; done

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/.development: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	touch $@ .venv/.product
