PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PIP = $(BIN)/python -m pip install --quiet --constraint constraints.txt
PYTEST = -m pytest -n 2 --dist worksteal

.PHONY: run check test test-slow lint docs leaderboards speed egret mutate lock test-latest test-lowest test-wheel

run: $(VENV)/core
	$(BIN)/fcuc bench --track trade-off --shedding both --jobs 2
	$(BIN)/fcuc report fcuc-results --scenario la-palma/day-200

# Lint, types and a core of tests, in about a minute once the kernels are compiled.
CORE = layout hashes scoring frequency unit_rules plug_ins docs
check: lint $(VENV)/extras-test
	$(BIN)/python $(PYTEST) -q -m "not slow" $(CORE:%=tests/test_%.py)

# Tests of the optional extras skip unless they are installed: make test EXTRAS=test,cluster,rl,test-rl
EXTRAS ?= test,cluster
test: $(VENV)/extras-$(EXTRAS)
	$(BIN)/python $(PYTEST) -m "not slow"

test-slow: $(VENV)/extras-$(EXTRAS)
	$(BIN)/python $(PYTEST) -m slow

lint: $(VENV)/extras-lint,docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy tools examples
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/extras-docs
	$(BIN)/python tools/write_reference.py --check
	$(BIN)/zensical build --strict --clean

leaderboards: $(VENV)/core
	$(BIN)/python tools/make_leaderboards.py
	$(BIN)/python tools/relay_assumptions.py

speed: $(VENV)/core
	$(PIP) rl4uc==0.1.2
	$(BIN)/python tools/env_speed.py

egret: $(VENV)/core
	$(PIP) gridx-egret==0.6.2 'highspy>=1.16.1'
	$(BIN)/python tools/beside_egret.py

mutate: $(VENV)/extras-test
	$(BIN)/python tools/mutate.py

# Renews constraints.txt, the exact versions that every other target installs, for all Pythons and platforms at once.
lock: | $(BIN)/python
	$(PIP) uv
	$(BIN)/uv pip compile pyproject.toml --all-extras --group pinned --universal --python-version 3.11 --upgrade \
		--no-annotate --custom-compile-command 'make lock' --quiet --output-file constraints.txt

test-latest:
	$(PYTHON) -m venv --clear .venv-latest
	.venv-latest/bin/python -m pip install --quiet -e '.[test,cluster]'
	.venv-latest/bin/python $(PYTEST) -m "not slow"

test-lowest:
	$(PYTHON) -m venv .venv-lowest
	.venv-lowest/bin/python -m pip install --quiet -e '.[test,cluster]' $$($(PYTHON) tools/lowest_versions.py)
	.venv-lowest/bin/python $(PYTEST)

test-wheel:
	PYTHON=$(PYTHON) sh tools/try_wheel.sh

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# An isolated build would take the newest setuptools, whatever the constraints say.
$(VENV)/setuptools: constraints.txt | $(BIN)/python
	$(PIP) setuptools
	@touch $@

$(VENV)/core: pyproject.toml $(VENV)/setuptools
	$(PIP) --no-build-isolation -e .
	@touch $@

$(VENV)/extras-%: pyproject.toml $(VENV)/setuptools
	$(PIP) --no-build-isolation -e '.[$*]'
	@touch $@
