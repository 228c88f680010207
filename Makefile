# Each target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo demo-kafka kernels test test-slow lint bench clean

demo: .venv/has-package
	$(BIN)/stream-adjust demo

demo-kafka: .venv/has-package
	PATH="$(CURDIR)/$(BIN):$$PATH" deploy/demo-kafka

# On all cores and once, so that the processes of the tests do not each compile the same code.
kernels: .venv/has-package
	$(BIN)/stream-adjust compile

# Three of the processes begin with the tests of Kafka, which mostly wait.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 4 --dist loadgroup --no-loadscope-reorder

test: .venv/has-test kernels
	$(PYTEST) -m "not slow"

test-slow: .venv/has-test kernels
	$(PYTEST) -m slow

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

bench: .venv/has-bench kernels
	$(BIN)/python -m benchmarks.speed

clean:
	rm -rf .venv .mypy_cache .pytest_cache .ruff_cache

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	$(BIN)/python -m compileall -q stream_adjust
	touch $@

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	$(BIN)/python -m compileall -q stream_adjust
	touch $@ .venv/has-package
