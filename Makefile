PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint wheel benchmark

demo: .venv/installed
	$(BIN)/python -m torchconformal.recipes.quickstart

test: .venv/installed
	$(BIN)/python -m pytest -n 2

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: .venv/installed
	$(BIN)/python .ci/check_wheel.py

benchmark: .venv/installed
	$(BIN)/python -m pip install --quiet mapie cvxpy
	$(BIN)/python -m benchmarks

# torch and torchvision are resolved in one command, since each torchvision works with one torch only.
.venv/installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --editable ".[recipes,dev]"
	touch $@
