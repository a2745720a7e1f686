# Each target sets up what it needs in .venv. To choose the interpreter: make demo PYTHON=/path/to/python
PYTHON ?= $(shell for python in python3 python3.13 python3.12 python3.11; do \
	$$python -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$python && break; done)
BIN := .venv/bin

.PHONY: demo test lint

demo: .venv/.installed
	$(BIN)/gridmend demo

# A test that needs Mosquitto, tshark, Chromium or a public feeder says so, and is skipped where that is absent.
test: .venv/.installed-dev
	$(BIN)/pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile -ra $(PYTEST_ARGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform=win32 --cache-dir=.mypy_cache/win32
	$(BIN)/mypy --platform=darwin --cache-dir=.mypy_cache/darwin
	$(BIN)/lint-imports

$(BIN)/pip:
	$(or $(PYTHON),$(error Gridmend needs Python 3.11 or later)) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --disable-pip-version-check --editable .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --disable-pip-version-check --editable '.[dev]'
	touch $@ .venv/.installed
