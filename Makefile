# Each target sets up what it needs in .venv. docs/architecture.md has the same steps for Windows.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
LOWEST = $(VENV)/lowest
PYTEST = pytest -n 4 --dist loadfile $(ARGS)

.PHONY: demo test test-lowest lint bench

demo: $(VENV)/run.installed
	$(BIN)/opmd demo $(ARGS)

test: $(VENV)/test.installed $(VENV)/peers
	$(BIN)/$(PYTEST)

# The tests, with each dependency at the lowest version that pyproject.toml allows.
test-lowest: $(LOWEST)/pinned $(LOWEST)/peers
	$(LOWEST)/bin/$(PYTEST)

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/pyright --pythonpath $(BIN)/python --pythonplatform Windows
	$(BIN)/lint-imports
	npm install --no-package-lock --no-audit --no-fund
	npm run check

bench: $(VENV)/bench.installed
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/delivery.py $(ARGS)

$(BIN)/python $(LOWEST)/bin/python: %/bin/python:
	$(PYTHON) -m venv $*

$(LOWEST)/pinned: pyproject.toml .ci/lowest.py | $(LOWEST)/bin/python
	$(LOWEST)/bin/python .ci/lowest.py > $@.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $@.txt --editable ".[test]"
	touch $@

$(VENV)/run.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

# Other people's FieldTrip buffer and client, for the tests. They need none of their dependencies.
$(VENV)/peers $(LOWEST)/peers: %/peers: | %/bin/python
	$*/bin/python -m pip install --quiet --no-deps --target $@ eegsynth==0.8.1 mne-realtime==0.3.0
