# Each target sets up what it needs in $(VENV). For another Python: make test PYTHON=python3.13
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/uv pip install --quiet --python $(BIN)/python --editable

.PHONY: demo test lint versions lowest newest

demo: $(VENV)/installed
	$(BIN)/bbseg demo

test: $(VENV)/installed-test
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder --durations 15

lint: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The oldest libraries that pyproject.toml allows, and the newest Python, side by side.
versions: | $(BIN)/uv
	$(MAKE) --jobs 2 --output-sync lowest newest

lowest newest: | $(BIN)/uv
	UV=$(abspath $(BIN)/uv) .ci/versions $@

# pip alone takes many minutes to reconcile the versions of the S3 packages.
$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet uv

$(VENV)/installed: pyproject.toml | $(BIN)/uv
	$(INSTALL) .
	touch $@

$(VENV)/installed-test: pyproject.toml | $(BIN)/uv
	$(INSTALL) ".[test]"
	touch $@ $(VENV)/installed
