PYTHON ?= python3
PORT ?= 9092
WORKERS ?= logical
BIN := .venv/bin
PIP := $(BIN)/python -m pip --disable-pip-version-check
PYTEST := $(BIN)/pytest --numprocesses $(WORKERS) --maxprocesses 4 --dist worksteal
LOWEST := build/lowest
LOWEST_TESTS := tests/cli/test_dependencies.py tests/cli/test_unit_tests.py tests/cli/test_replay.py \
  tests/events/formats/test_avro.py tests/events/formats/test_protobuf.py tests/serve/test_exposition.py \
  tests/serve/page/test_render.py

# Python compiles a module when it is first imported. Without the cache, every process that a test starts would do so anew.
unexport PYTHONDONTWRITEBYTECODE

# Tests and runs the demo with each dependency at the lowest version that pyproject.toml allows. The packages in $(1)
# are installed as they are pinned.
define at_lowest_versions
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	grep -E '^($(1))==' requirements-dev.txt | $(BIN)/uv pip install --quiet --python $(LOWEST) \
	  --resolution lowest-direct --all-extras --requirements pyproject.toml --requirements -
	PYTHONPATH=$(CURDIR)/daemon $(LOWEST)/bin/python -m sketchd demo --listen 127.0.0.1:0 --duration 2s > /dev/null
	PYTHONPATH=$(CURDIR)/daemon $(LOWEST)/bin/pytest --quiet $(LOWEST_TESTS) $(2)
endef

.DEFAULT_GOAL := help
.PHONY: help .venv demo quick test test-fallback test-lowest lint kafka bench calibrate dashboards check-deploy soak soak-simulation soak-fuzz soak-bounds soak-lowest soak-memory soak-time soak-cluster

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z.-]+:.*## / {printf "  make %-13s %s\n", $$1, $$2}' $(MAKEFILE_LIST)

demo: .venv/runtime.stamp ## Run the daemon on an embedded broker, with generated traffic; it prints the status page's address
	$(BIN)/sketchd demo $(ARGS)

quick: .venv ## Run the tests that need no server and are not slow, with few seeds; ARGS go to pytest
	SKETCHD_SEED_SHARE=0.1 $(PYTEST) -m "not server and not slow" $(ARGS)

test: .venv ## Run the tests on all cores; ARGS go to pytest
	$(PYTEST) $(ARGS)

test-fallback: .venv ## Run the tests that read Kafka on the fallback, confluent-kafka's Python messages
	SKETCHD_FETCH=python $(PYTEST) $(ARGS) tests/kafka tests/runtime tests/cluster tests/events/test_on_kafka.py

# Numba and NumPy stay as they are pinned, because another version of either would compile every kernel anew.
test-lowest: .venv ## Run a few tests at the lowest versions of the dependencies
	$(call at_lowest_versions,psutil|pytest|llvmlite|numba|numpy)

lint: .venv ## Check style, types and the layering of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

kafka: .venv ## Run Apache Kafka on 127.0.0.1 until Ctrl-C; PORT=9092 (needs Java 17 and Maven)
	@$(BIN)/python -m tests.support.broker --port $(PORT)

bench: .venv ## Run the benchmarks; ARGS=--help lists the options (needs Java 17 and Maven)
	@$(BIN)/python -m tests.benchmarks $(ARGS)

calibrate: .venv ## Measure how well every interval holds, into docs/accuracy.md; ARGS=--help lists the options
	@$(BIN)/python -m tests.sketches.contract.calibrate $(ARGS)
	@$(if $(ARGS),,$(BIN)/python -m tests.sketches.contract.calibrate_windows)
	@$(if $(ARGS),,$(BIN)/python -m tests.history.calibrate)
	@$(if $(ARGS),,$(BIN)/python -m tests.sketches.moments.noise_grid)
	@$(if $(ARGS),,$(BIN)/python -m tests.sketches.moments.spread_grid)
	@$(if $(ARGS),,$(BIN)/python -m tests.sketches.sampling.calibrate_differences)

soak: soak-simulation soak-fuzz soak-bounds soak-lowest soak-memory soak-time soak-cluster ## Run the long checks, which take several hours on two cores

soak-simulation: .venv
	$(BIN)/python -m tests.simulation one-process 10000
	$(BIN)/python -m tests.simulation cluster 5000
	$(BIN)/python -m tests.simulation incomplete 2000
	$(BIN)/python -m tests.simulation table 2000
	$(BIN)/python -m tests.simulation edits 1000
	$(BIN)/python -m tests.simulation history 300
	$(BIN)/python -m tests.simulation time 1000
	$(BIN)/python -m tests.simulation cluster-time 300

soak-fuzz: .venv
	$(BIN)/python -m tests.snapshots.fuzz 20000
	$(BIN)/python -m tests.snapshots.fuzz 5000 5

soak-bounds: .venv
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest $(ARGS) tests/events tests/sketches tests/columnar tests/engine \
	  tests/kafka/test_value_buffer.py tests/kafka/test_fetch_paths.py

# An older Numba may lack a flag of the cache key, which does no harm.
soak-lowest: .venv
	$(call at_lowest_versions,psutil|pytest,tests/columnar/test_jit.py -k 'not every_flag_of_the_key')

soak-memory: .venv
	$(BIN)/python -m tests.benchmarks.memory_loads $(if $(LOADS),--loads $(LOADS))
	$(if $(LOADS),,$(BIN)/python -m tests.benchmarks.endurance 10)

soak-time: .venv
	$(BIN)/pytest --capture=no tests/runtime/slow_checks.py

soak-cluster: .venv
	SKETCHD_SOAK_FAULTS=50 $(BIN)/pytest --capture=no tests/cluster/test_faults.py tests/cluster/test_acls.py \
	  tests/cluster/slow_checks.py

dashboards: .venv ## Write the shipped Grafana dashboards anew
	$(BIN)/sketchd dashboard --health > deploy/grafana/dashboards/health.json
	$(BIN)/sketchd dashboard config/web.yaml > deploy/grafana/dashboards/web.json

check-deploy: .venv ## Check the Dockerfile's commands, the Kustomization, the Helm chart and the tutorial (needs Go)
	$(BIN)/pytest tests/deploy/slow_checks.py tests/deploy/slow_helm_checks.py tests/deploy/slow_tutorial_checks.py

.venv: .venv/development.stamp ## Install sketchd and the pinned development tools into .venv

.venv/development.stamp: pyproject.toml requirements-dev.txt | .venv/bin/pip
	$(PIP) install --quiet --constraint requirements-dev.txt uv
	$(BIN)/uv pip install --quiet --python .venv --requirements requirements-dev.txt
	$(PIP) install --quiet --no-deps --no-build-isolation --editable .
	$(PIP) check
	@touch .venv/runtime.stamp $@

.venv/runtime.stamp: pyproject.toml requirements-dev.txt | .venv/bin/pip
	$(PIP) install --quiet --constraint requirements-dev.txt --editable .
	@touch $@

.venv/bin/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || { \
	  echo "sketchd needs Python 3.11 or newer. '$(PYTHON) --version' says: $$($(PYTHON) --version 2>&1)"; \
	  echo "Name another interpreter like this: make $(MAKECMDGOALS) PYTHON=python3.12"; exit 1; } >&2
	$(PYTHON) -m venv .venv
