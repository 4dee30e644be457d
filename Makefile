PYTHON ?= python3
BIN := .venv/bin
OLDEST := torch==2.8.0 torchvision==0.23.0 lightning==2.5.3 pytorch-lightning==2.5.3
OLDEST += onnx==1.17.0 onnxruntime==1.20.0 onnxscript==0.6.1

.PHONY: demo test test-quick test-oldest test-integrations test-pretrained lint docs notebook wheel benchmark

demo: .venv/installed
	$(BIN)/python -m torchconformal.recipes.quickstart

test: .venv/installed
	$(BIN)/python -m pytest -n 2

# Without the simulations, sweeps, training runs, subprocesses and export.
test-quick: .venv/installed
	$(BIN)/python -m pytest -n 2 -m "not slow"

# On the lower bounds of torch, Lightning and the ONNX packages in pyproject.toml, in an environment of its own.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install --editable ".[recipes,dev]" $(OLDEST)
	.venv-oldest/bin/python -m pytest -n 2

# Against real third-party libraries, in an environment of their own.
test-integrations: .venv-integrations/installed
	.venv-integrations/bin/python -m pytest -n 2 tests/integrations

# On small real models, which it downloads by name from Hugging Face.
test-pretrained: .venv/installed
	$(BIN)/python -m pytest tests/pretrained

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build

notebook: .venv/installed
	$(BIN)/python -m tests.pages

wheel: .venv/installed
	$(BIN)/python .ci/check_wheel.py

benchmark: .venv/installed
	$(BIN)/python -m pip install --quiet mapie crepes cvxpy
	$(BIN)/python -m pip install --quiet --no-deps torchcp
	$(BIN)/python -m benchmarks

# torch and torchvision are resolved in one command, since each torchvision works with one torch only.
.venv/installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --editable ".[recipes,dev]"
	touch $@

.venv-integrations/installed: pyproject.toml tests/integrations/requirements.txt
	$(PYTHON) -m venv .venv-integrations
	.venv-integrations/bin/python -m pip install --editable ".[recipes,dev]" -r tests/integrations/requirements.txt
	touch $@
