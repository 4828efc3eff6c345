PYTHON ?= python3
BIN := .venv/bin
OLDEST := build/oldest
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
TESTS := -m pytest --numprocesses auto --maxprocesses 4 --dist loadgroup

.PHONY: demo test test-oldest test-warehouses test-cluster lint docs

.venv/has-package: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) .
	touch $@

.venv/has-extra-%: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) '.[$*]'
	touch $@

demo: .venv/has-package
	$(BIN)/lqs-scale generate build/demo.parquet --n 10000 --p 3 --overwrite
	$(BIN)/lqs-scale fit build/demo.parquet --method aggregate --out build/demo.json

# The kernels are compiled first, so that all processes run the same machine code and agree to the last bit.
test: .venv/has-extra-dev
	$(BIN)/python -m lqs_scale compile
	$(BIN)/python $(TESTS)

# Each dependency at the lowest version that pyproject.toml declares, in an environment of its own.
test-oldest:
	$(PYTHON) -m venv --clear $(OLDEST)
	sed -nE 's/^ +"([a-z0-9-]+)(\[.*\])?>=([0-9.]+).*/\1==\3/p' pyproject.toml > $(OLDEST)/lowest.txt
	$(OLDEST)/bin/python -m pip install --quiet --constraint $(OLDEST)/lowest.txt --editable '.[dev]'
	NUMBA_CACHE_DIR=$(abspath $(OLDEST))/kernels $(OLDEST)/bin/python -m lqs_scale compile
	NUMBA_CACHE_DIR=$(abspath $(OLDEST))/kernels $(OLDEST)/bin/python $(TESTS)

# The exported SQL on a PostgreSQL server and a Spark that the tests start. It needs PostgreSQL and Java installed.
test-warehouses: .venv/has-extra-dev
	$(BIN)/python -m pip install --quiet --constraint constraints.txt pyspark 'psycopg[binary]'
	LQS_SQL_ENGINES='postgres spark' SPARK_LOCAL_IP=127.0.0.1 $(BIN)/python -m pytest tests/sql

# Jobs on a head, two workers and an S3 server, each a host of its own, in namespaces that have no way out and end with
# the command. It needs Linux, iproute2 and SeaweedFS's `weed`.
test-cluster: .venv/has-extra-dev
	@command -v weed > /dev/null || { echo "error: SeaweedFS's weed is not on the PATH; install it" >&2; exit 1; }
	$(BIN)/python -m lqs_scale compile
	PATH="$(abspath $(BIN)):$$PATH:/usr/sbin" unshare --map-root-user --net --mount --pid --fork --kill-child --mount-proc \
		$(BIN)/python -m pytest tests/hosts --verbose --durations 0 $(PYTEST_ARGS)

lint: .venv/has-extra-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/has-extra-docs
	$(BIN)/zensical build --clean --strict
