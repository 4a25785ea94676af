# Needs only Python 3.11 or later. Without uv on the PATH, a private copy goes into .tools.
PYTHON ?= python3
UV := $(if $(shell command -v uv),uv,.tools/bin/uv)
NEEDS_UV := $(filter .tools/%,$(UV))
RUN := $(UV) run --no-sync

OLDEST := .tools/oldest

.PHONY: demo test test-stack test-oldest lint environment

demo: | $(NEEDS_UV)
	$(UV) run --frozen --no-dev dlfm demo

test: environment
	$(RUN) pytest -n 2 --dist loadfile

# On real servers: see docs/architecture.md.
test-stack: environment .tools/dbt
	PATH="$(CURDIR)/.tools/dbt/bin:$$PATH" $(RUN) pytest tests/stack

# On its own, since its pins would hold back our tools. From 1.12 on, it downloads a binary.
.tools/dbt: | $(NEEDS_UV)
	$(UV) venv --quiet $@ && $(UV) pip install --quiet --python $@ "dbt-core<1.12" dbt-postgres

# With each dependency at the floor that pyproject.toml gives it, and the test tools at their latest.
test-oldest: | $(NEEDS_UV)
	$(UV) venv --clear --python 3.11 $(OLDEST)
	$(UV) pip compile --quiet --python $(OLDEST) --all-extras --no-deps --resolution lowest-direct \
	  pyproject.toml --output-file $(OLDEST)/floors.txt
	$(UV) pip install --python $(OLDEST) --constraint $(OLDEST)/floors.txt --editable . --group dev
	NUMBA_CACHE_DIR=$(CURDIR)/$(OLDEST)/kernels $(OLDEST)/bin/pytest -n 2 --dist loadfile

lint: environment
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy
	$(RUN) lint-imports

environment: | $(NEEDS_UV)
	$(UV) sync --frozen

# Debian's Python may have either of venv and pip without the other.
.tools/bin/uv:
	($(PYTHON) -m venv .tools && .tools/bin/python -m pip install --quiet uv) \
	  || (rm -rf .tools && $(PYTHON) -m pip install --quiet --target .tools uv)
