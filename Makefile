# Every target sets up its own environment. Another interpreter: make test PYTHON=python3.13 VENV=.venv313
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
READY := $(VENV)/.ready
PETSC_VENV ?= .venv-petsc
PETSC_PYTHON ?= $(shell for python in python3.13 python3.12 $(wildcard $(HOME)/.pyenv/versions/3.1[23].*/bin/python); \
	do $$python -c "" 2>/dev/null && echo $$python && break; done)
# Most modules are never imported, so each is compiled on its first import, and then kept.
unexport PYTHONDONTWRITEBYTECODE
INSTALL := pip install --quiet --no-compile --constraint constraints.txt
# Each worker has a core to itself, and a second thread of BLAS would only spin on another's.
BLAS_THREADS ?= 1
PYTEST := OPENBLAS_NUM_THREADS=$(BLAS_THREADS) $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo docs test test-petsc test-slow test-torch lint

demo: $(READY)
	$(BIN)/calsolve validate --priors null_scale,joint_scale,energy,spectral,probes

test: $(READY)
	$(PYTEST) -m "not slow"

test-slow: docs
	$(PYTEST) -m slow

# constraints.txt asks for PyTorch's CPU build, since the default one on Linux takes several GB.
test-torch: $(VENV)/.torch
	$(BIN)/pytest tests/pytorch

# The wheel with PETSc, MPICH and DOLFINx needs Python 3.12 or later, so it has its own environment.
test-petsc: $(PETSC_VENV)/.ready
	$(PETSC_VENV)/bin/pytest --noconftest tests/petsc

$(PETSC_VENV)/.ready: pyproject.toml constraints.txt
	@test -n "$(PETSC_PYTHON)" || { echo "Name a Python 3.12 or 3.13: make test-petsc PETSC_PYTHON=..."; exit 1; }
	$(PETSC_PYTHON) -m venv $(PETSC_VENV)
	$(PETSC_VENV)/bin/$(INSTALL) dolfinx-solver-real pytest --editable .
	touch $@

# The pages are gathered as they lie in the repository, so that their links work in both places.
# MyST-NB leaves its scratch files beside the output, so that is made in build/ too.
docs: $(VENV)/.docs
	rm -rf build/manual build/site site
	mkdir -p build/manual
	cp -R docs examples notebooks CITATION.cff CONTRIBUTING.md build/manual
	cp README.md build/manual/index.md
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs --doctree-dir build/manual/.trees build/manual build/site
	mv build/site site

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p calsolve

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/$(INSTALL) --editable ".[dev]"
	touch $@

$(VENV)/.docs: $(READY)
	$(BIN)/$(INSTALL) --editable ".[docs]"
	touch $@

$(VENV)/.torch: $(READY)
	$(BIN)/$(INSTALL) torch
	touch $@
