PYTHON ?= python3
BIN := .venv/bin
PACKAGES := models bounds synthesis pipeline

.PHONY: demo test lint

demo: .venv/.installed
	$(BIN)/nnsbf run robot --require 0.999

# Each process takes its own half of the tests, so that one seldom compiles what the other is compiling.
test: .venv/.developing
	$(BIN)/pytest -n 2 --dist worksteal

# mypy and import-linter read folders, not setuptools' package-dir, so they get the installed layout as links.
lint: .venv/.developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p build/layout/nnsbf
	for package in $(PACKAGES); do ln -sfn ../../../$$package build/layout/nnsbf/$$package; done
	cd build/layout && ../../$(BIN)/mypy --config-file ../../pyproject.toml $(PACKAGES:%=-p nnsbf.%)
	cd build/layout && ../../$(BIN)/lint-imports ../../pyproject.toml --no-cache

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	$(BIN)/python -m compileall -q $(PACKAGES)
	touch $@

.venv/.developing: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[dev]"
	$(BIN)/python -m compileall -q $(PACKAGES)
	touch $@ .venv/.installed
