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
CORE = project/test_layout project/test_docs project/test_plug_ins model/test_hashes model/test_unit_rules \
	physics/test_frequency scoring/test_scoring
check: lint $(VENV)/extras-test
	$(BIN)/python $(PYTEST) -q -m "not slow" $(CORE:%=tests/%.py)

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
	$(BIN)/python -m tools.results.write_reference --check
	$(BIN)/zensical build --strict --clean

leaderboards: $(VENV)/core
	$(BIN)/python -m tools.results.make_leaderboards
	$(BIN)/python -m tools.results.relay_assumptions

speed: $(VENV)/core
	$(PIP) rl4uc==0.1.2
	$(BIN)/python -m tools.speed.env_speed

egret: $(VENV)/core
	$(PIP) gridx-egret==0.6.2 'highspy>=1.16.1'
	$(BIN)/python -m tools.speed.beside_egret

mutate: $(VENV)/extras-test
	$(BIN)/python -m tools.checks.mutate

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
	.venv-lowest/bin/python -m pip install --quiet -e '.[test,cluster]' $$($(PYTHON) -m tools.checks.lowest_versions)
	.venv-lowest/bin/python $(PYTEST)

test-wheel:
	PYTHON=$(PYTHON) sh tools/checks/try_wheel.sh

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
