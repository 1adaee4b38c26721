PYTHON ?= python3
BIN := .venv/bin
KERNEL_SOURCES := $(wildcard gpu/pygnep/backends/kernels/*.h gpu/pygnep/backends/kernels/cpu/*)
# AiiDA spends much of a test waiting for jobs, so even two cores keep four workers busy.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 4 --dist loadfile --no-loadscope-reorder

.PHONY: install demo docs test test-quick test-promises lint

install: .venv/installed

# Python sources are used in place; the C++ kernels and the entry points need a new install when they change.
.venv/installed: pyproject.toml CMakeLists.txt $(KERNEL_SOURCES)
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

demo: install
	AIIDA_PATH="$(CURDIR)/.demo" $(BIN)/aiida-gnep run examples/sbte/campaign.yaml --out .demo/results

# Writes the manual's tables of keys and commands from the code.
docs: install
	$(BIN)/python scripts/generate_tables.py

# Every layer, without the tests that tests/quick.py leaves out.
test-quick: install
	OMP_NUM_THREADS=1 $(BIN)/pytest -p tests.quick --numprocesses 2 --dist loadfile tests/aiida_gnep tests/pygnep

test: install
	$(PYTEST) tests/aiida_gnep tests/pygnep

# The manual's commands, and what users of a release rely on.
test-promises: install
	$(PYTEST) tests/docs tests/released

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
