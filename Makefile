PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check --constraint constraints.txt
BUILT_FROM := pyproject.toml constraints.txt $(wildcard controller/dapctl/practical/*/*.[ch])

# Modules are compiled when they are first used. That must be kept, as the tests start hundreds of processes.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow lint pytest

demo: .venv/.core
	$(BIN)/dapctl-sim demo --picture dapctl-demo.png

test: lint pytest

# Many tests wait for other processes, so there are more workers than the two cores that CI has.
pytest: .venv/.dev
	$(BIN)/pytest --numprocesses 3 --dist worksteal -m "not slow"

test-slow: .venv/.dev
	$(BIN)/pytest --numprocesses 3 --dist worksteal -m slow

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: $(BUILT_FROM) | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

.venv/.dev: $(BUILT_FROM) | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	@touch $@ .venv/.core
