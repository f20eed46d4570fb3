# Every target sets up its own environment. Another interpreter: make test PYTHON=python3.13 VENV=.venv313
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
READY := $(VENV)/.ready
STAGE := build/stage

.PHONY: demo test test-slow lint

demo: $(READY)
	$(BIN)/calsolve validate

test: $(READY)
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile -m "not slow"

test-slow: $(READY)
	$(BIN)/pytest -n auto --maxprocesses 4 -m slow

# mypy does not follow the package-dir mapping, so it reads an installed copy.
lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf $(STAGE) build/lib
	$(BIN)/pip install --quiet --no-deps --target $(STAGE) .
	cd $(STAGE) && $(BIN)/mypy --config-file $(CURDIR)/pyproject.toml --cache-dir $(CURDIR)/.mypy_cache -p calsolve

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
