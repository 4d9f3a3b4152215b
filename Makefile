PYTHON ?= python3
BIN = .venv/bin
# pip compiles nothing, so each module is compiled at its first import. Every worker would repeat that.
unexport PYTHONDONTWRITEBYTECODE
# Two test workers share two cores, so numpy's own threads would only get in each other's way.
SINGLE = OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1
MAIN = -n 2 --dist loadfile --ignore tests/dask_awkward --ignore tests/xrootd --ignore tests/legacy
# The tests that depend on the release of coffea. Older ones warn of much that is not ours to mend.
ON_OLDER = -n 2 --dist loadfile -m "not new_coffea and not slow" -o filterwarnings= --disable-warnings \
	--ignore tests/processors/test_regions.py tests/processors tests/categorizer tests/cli \
	tests/export tests/execution/test_bad_files.py \
	tests/samples/test_input.py::test_parquet_with_text_gaps_records_and_row_groups
# XRootD's client would wait for minutes for a server that is down.
IMPATIENT = XRD_CONNECTIONRETRY=1 XRD_CONNECTIONWINDOW=2 XRD_STREAMERRORWINDOW=0 XRD_TIMEOUTRESOLUTION=1

.PHONY: demo example docs test lint test-main test-slow test-dask-awkward test-xrootd test-legacy test-2025 figures bench study peers combine

# The manual's examples read example_data, so the demo writes that too.
demo: .venv/installed example_data
	$(SINGLE) $(BIN)/thickbrick-coffea demo --overwrite

example: .venv/installed example_data
	$(BIN)/python -m example_processor

example_data: | .venv/installed
	$(BIN)/python -c 'import pathlib, thickbrick_coffea.demo.synthetic as s; s.write_samples(pathlib.Path())'

docs: .venv/installed
	$(BIN)/pip install --quiet --editable '.[docs]'
	$(BIN)/python tests/reference.py > docs/reference.md
	$(BIN)/mkdocs build --strict

test: .venv/installed-test
	$(MAKE) -j2 lint test-main

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-main: .venv/installed-test
	$(SINGLE) $(BIN)/pytest $(MAIN) -m "not slow"

test-slow: .venv/installed-test
	$(SINGLE) $(BIN)/pytest $(MAIN) -m slow --dist load

test-dask-awkward: .venv-dask-awkward/installed
	.venv-dask-awkward/bin/pytest tests/dask_awkward

# Needs root, and Debian's xrootd-server and iproute2. The server listens on every address, so it
# gets a network of its own that holds only lo.
test-xrootd: .venv/installed-test
	$(BIN)/pip install --quiet --editable '.[xrootd]'
	$(IMPATIENT) unshare --net sh -c 'ip link set lo up && $(BIN)/pytest tests/xrootd'

# coffea 0.7, beside PocketCoffea. Some tests compare with the newest coffea, in .venv.
test-legacy: .venv-legacy/installed .venv/installed
	$(SINGLE) .venv-legacy/bin/pytest $(ON_OLDER) tests/legacy

test-2025: .venv-2025/installed
	$(SINGLE) .venv-2025/bin/pytest $(ON_OLDER)

figures: study bench peers combine

bench: .venv/installed-test
	$(BIN)/pip install --quiet --prefer-binary scikit-learn
	$(SINGLE) $(BIN)/python -m benchmarks.speed
	$(SINGLE) $(BIN)/python -m benchmarks.cards

study: .venv/installed-test
	$(BIN)/pip install --quiet --prefer-binary --editable '.[study]'
	$(SINGLE) $(BIN)/python -m benchmarks.gains
	$(SINGLE) $(BIN)/python -m benchmarks.statistics

# ScoreQuant needs Python 3.12. pip finds no versions that suit both it and gato-hep.
peers: .venv-peer-scorequant/installed .venv-peer-gato-hep/installed
	$(SINGLE) .venv-peer-scorequant/bin/python -m benchmarks.scorequant_peer
	$(SINGLE) .venv-peer-gato-hep/bin/python -m benchmarks.gato
	$(SINGLE) .venv-peer-gato-hep/bin/python -m benchmarks.gato_classes

.venv-peer-%/installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --no-compile --prefer-binary $* --editable .
	touch $@

# Needs CMS's Combine on the PATH.
combine: .venv/installed
	$(SINGLE) $(BIN)/python -m benchmarks.combine

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --editable .
	touch $@

.venv/installed-test: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --editable '.[test]'
	touch $@ .venv/installed

.venv-dask-awkward/installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --no-compile --editable '.[dask-awkward]' pytest
	touch $@

.venv-legacy/installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --no-compile pocket-coffea==0.9.13 --editable '.[fit]' pytest
	touch $@

.venv-2025/installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --no-compile coffea==2025.12.0 --editable '.[fit]' pytest pytest-xdist
	touch $@
