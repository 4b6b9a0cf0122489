# Every target installs what it needs into $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal
DATA_FOLDER := $(if $(DATA),--data "$(DATA)")

.PHONY: demo test test-all lint notebooks bench stress paper
.PRECIOUS: $(VENV)/%.installed

demo: $(VENV)/demo.installed
	@$(BIN)/python examples/demo.py $(if $(DATA),"$(DATA)")

test: $(VENV)/test.installed
	$(PYTEST) --quick

test-all: $(VENV)/test.installed
	$(PYTEST)

lint: $(VENV)/lint.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: $(VENV)/notebooks.installed
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --timeout 300 notebooks/*.ipynb

bench: $(VENV)/bench.installed
	$(BIN)/python -m benchmarks $(DATA_FOLDER) $(if $(ONLY),--only $(ONLY)) $(if $(CHART),--chart "$(CHART)")

stress: $(VENV)/test.installed
	$(BIN)/python -m benchmarks.raw_stress
	$(BIN)/python -m benchmarks.model_stress
	$(BIN)/python -m benchmarks.term_stress

paper: $(VENV)/plot.installed $(VENV)/demo.installed
	$(BIN)/python -m benchmarks.paper $(DATA_FOLDER)

$(VENV)/%.installed: pyproject.toml | $(BIN)/python
	@echo "Installing adasafe[$*] into $(VENV)"
	@$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "adasafe needs Python 3.11 or later; try make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)
