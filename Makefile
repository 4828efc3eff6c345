PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready
OLDEST := build/oldest
TESTS := -m pytest --numprocesses auto --maxprocesses 4 --dist loadgroup

.PHONY: demo test test-oldest lint

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: $(READY)
	$(BIN)/python -m lqs_scale generate build/demo.parquet --n 10000 --p 3 --overwrite
	$(BIN)/python -m lqs_scale fit build/demo.parquet --method aggregate --out build/demo.json

# The kernels are compiled first, so that all processes run the same machine code and agree to the last bit.
test: $(READY)
	$(BIN)/python -m lqs_scale compile
	$(BIN)/python $(TESTS)

# Each dependency at the lowest version that pyproject.toml declares, in an environment of its own.
test-oldest:
	$(PYTHON) -m venv --clear $(OLDEST)
	sed -nE 's/^ +"([a-z0-9-]+)(\[.*\])?>=([0-9.]+).*/\1==\3/p' pyproject.toml > $(OLDEST)/lowest.txt
	$(OLDEST)/bin/python -m pip install --quiet --constraint $(OLDEST)/lowest.txt --editable '.[dev]'
	NUMBA_CACHE_DIR=$(abspath $(OLDEST))/kernels $(OLDEST)/bin/python -m lqs_scale compile
	NUMBA_CACHE_DIR=$(abspath $(OLDEST))/kernels $(OLDEST)/bin/python $(TESTS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
