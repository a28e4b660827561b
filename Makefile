# PYTHON and TORCH (default, cpu or none) are remembered by the environment that they made.
PYTHON ?=
TORCH ?=
TORCH_INDEX ?= https://download.pytorch.org/whl/cpu
VENV ?= .venv
OUT ?= _build/book
PROFILE ?= quick
BIN := $(VENV)/bin
INSTALL := "$(or $(PYTHON),python3)" .ci/install.py "$(VENV)" $(if $(PYTHON),--this-python) \
	$(if $(TORCH),--torch "$(TORCH)") --torch-index "$(TORCH_INDEX)" --extras
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

.PHONY: book test test-all lint record pin install install-dev
.PHONY: check-install check-oldest check-pins check-release check-released-notebooks
.NOTPARALLEL:

book: install
	$(BIN)/fee-econ book --out "$(OUT)" --profile $(PROFILE) $(ARGS)

install:
	@$(INSTALL) datasets

install-dev:
	@$(INSTALL) datasets dev

test: SELECT = -m "not slow"
test test-all: install-dev
	FEE_ECON_BOOK="$(OUT)" $(ONE_THREAD) \
		$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile \
		$(SELECT) $(ARGS)

lint: install-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy

record:
	@$(INSTALL) datasets dev benchmarks
	$(BIN)/python -m benchmarks $(STUDIES)

check-install: install-dev
	.ci/check-install $(BIN)/python $(OLDEST_PYTHON)

check-oldest:
	.ci/check-oldest $(PYTHON)

check-pins: install-dev
	$(BIN)/python .ci/pins.py check

check-release: install-dev
	$(BIN)/python -m pytest tests/release

check-released-notebooks: install
	RELEASES="$(RELEASES)" .ci/check-released-notebooks $(BIN)/fee-econ $(ARGS)

pin: install-dev
	$(BIN)/python .ci/pins.py write $(ARGS)
