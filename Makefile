PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# The extra with the tools: `test`, or `dev` for the linters too.
TOOLS ?= dev
# Each test process has a core to itself, so BLAS threads would only compete.
TEST = OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal $(TESTS)

.PHONY: demo test test-slow lint bench

demo: $(VENV)/.installed
	$(BIN)/fadeout check two-cities --seed 1 --out out/demo

test: $(VENV)/.installed-$(TOOLS)
	$(TEST)

test-slow: $(VENV)/.installed-$(TOOLS)
	$(TEST) -m slow

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.installed
	$(BIN)/pip install -q -e '.[bench]'
	$(BIN)/fadeout bench all

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Fadeout needs Python 3.11 or later. Try: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	@touch $@

$(VENV)/.installed-dev $(VENV)/.installed-test: $(VENV)/.installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q $(PIP_OPTIONS) -e '.[$*,cluster,viz]'
	@touch $@ $(VENV)/.installed
