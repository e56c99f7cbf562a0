# Each target makes the environment that it needs, in $(VENV), with only venv and pip.
PYTHON ?= python3
VENV ?= .venv
OLDEST ?= $(VENV)-oldest
PYTEST_ARGS ?= -n 2

BIN = $(VENV)/bin
PIP = -m pip install --quiet --disable-pip-version-check

.PHONY: demo test lint docs vignettes refresh test-anndata test-oldest

# Fit 200 x 2,000 simulated data, print the summary and save the component plot.
demo: $(VENV)/has-plam
	$(BIN)/python -m scripts.demo

test: $(VENV)/has-test
	$(BIN)/python -m pytest $(PYTEST_ARGS)

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy plam

# Build the manual as a site, in build/site. A warning or a broken link fails it.
docs: $(VENV)/has-docs
	rm -rf build/site build/doctrees docs/api
	$(BIN)/python -m sphinx -q -W --keep-going -c docs -d build/doctrees . build/site

# Execute the vignettes, and change no file.
vignettes: $(VENV)/has-dev
	$(BIN)/python -m scripts.vignettes

# Rewrite the vignettes' output, and the summaries and the figure of the README and the manual.
refresh: $(VENV)/has-dev
	$(BIN)/python -m scripts.summaries
	$(BIN)/python -m scripts.vignettes --write

# anndata may hold pandas at an older version, so it is kept out of $(VENV) and laid over it for these tests.
test-anndata: $(VENV)/has-test
	$(BIN)/python $(PIP) --upgrade --target $(VENV)/anndata anndata
	PYTHONPATH=$(abspath $(VENV))/anndata $(BIN)/python -m pytest tests/design -k anndata

# Test with every ">=" of setup.cfg read as "==". Those releases need an old Python: PYTHON=python3.10.
test-oldest:
	$(PYTHON) -m venv --clear $(OLDEST)
	sed -nE 's/^ +([A-Za-z0-9_-]+)(\[.*\])?>=/\1==/p' setup.cfg > $(OLDEST)/floors.txt
	$(OLDEST)/bin/python $(PIP) --constraint $(OLDEST)/floors.txt --editable ".[test]"
	$(OLDEST)/bin/python -m pytest $(PYTEST_ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-plam: setup.cfg | $(BIN)/python
	$(BIN)/python $(PIP) --editable .
	touch $@

# Every extra includes plam, and dev includes the other two.
$(VENV)/has-test $(VENV)/has-docs: $(VENV)/has-%: setup.cfg | $(BIN)/python
	$(BIN)/python $(PIP) --editable ".[$*]"
	touch $@ $(VENV)/has-plam

$(VENV)/has-dev: setup.cfg | $(BIN)/python
	$(BIN)/python $(PIP) --editable ".[dev]"
	touch $@ $(VENV)/has-test $(VENV)/has-docs $(VENV)/has-plam
