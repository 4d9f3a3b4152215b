PYTHON ?= python3
BIN = .venv/bin
# Two test workers share two cores, so numpy's own threads would only get in each other's way.
SINGLE = OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1
MAIN = -n 2 --dist loadfile --ignore tests/dask_awkward --ignore tests/xrootd
# XRootD's client would wait for minutes for a server that is down.
IMPATIENT = XRD_CONNECTIONRETRY=1 XRD_CONNECTIONWINDOW=2 XRD_STREAMERRORWINDOW=0 XRD_TIMEOUTRESOLUTION=1

.PHONY: demo test lint test-main test-dask-awkward test-xrootd test-oldest bench study

demo: .venv/installed
	$(BIN)/python -m example_processor

test:
	$(MAKE) -j2 .venv/installed-test .venv-dask-awkward/installed
	$(MAKE) lint test-main test-dask-awkward

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-main: .venv/installed-test
	$(SINGLE) $(BIN)/pytest $(MAIN)

test-dask-awkward: .venv-dask-awkward/installed
	.venv-dask-awkward/bin/pytest tests/dask_awkward

# Needs root, and Debian's xrootd-server and iproute2. The server listens on every address, so it
# gets a network of its own that holds only lo.
test-xrootd: .venv/installed-test
	$(BIN)/pip install --quiet --editable '.[xrootd]'
	$(IMPATIENT) unshare --net sh -c 'ip link set lo up && $(BIN)/pytest tests/xrootd'

# The whole suite on the oldest coffea that pyproject.toml admits.
test-oldest: .venv-oldest/installed
	$(SINGLE) .venv-oldest/bin/pytest $(MAIN)

bench: .venv/installed-test
	$(SINGLE) $(BIN)/python -m benchmarks.speed

study: .venv/installed-test
	$(SINGLE) $(BIN)/python -m benchmarks.statistics

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-test: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[test]'
	touch $@ .venv/installed

.venv-dask-awkward/installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --no-compile --editable '.[dask-awkward]' pytest
	touch $@

.venv-oldest/installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --editable '.[test]' 'coffea==2026.7.0'
	touch $@
