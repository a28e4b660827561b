PYTHON ?= python3
VENV ?= .venv
OUT ?= _build/book
PROFILE ?= quick
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: book test lint record check-install check-oldest pin

book: $(VENV)/.installed
	$(BIN)/fee-econ book --out "$(OUT)" --profile $(PROFILE) $(ARGS)

test: $(VENV)/.installed-dev
	FEE_ECON_BOOK="$(OUT)" OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 \
		$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

record: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks $(STUDIES)

check-install: $(VENV)/.installed-dev
	.ci/check-install $(BIN)/python

check-oldest:
	.ci/check-oldest $(PYTHON)

pin: $(VENV)/.installed-dev
	{ head -n 1 constraints.txt; $(BIN)/python -m pip freeze --exclude-editable | sed 's/+cpu//'; } \
		> constraints.new && mv constraints.new constraints.txt

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "fee_econ needs Python 3.11 or newer. Try: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into $(VENV). The first time takes a few minutes."
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing the test tools into $(VENV). The first time takes a few minutes."
	$(INSTALL) --editable '.[dev]'
	@touch $@ $(VENV)/.installed
