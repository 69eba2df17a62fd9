PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-all test-long test-lowest lint docs benchmarks calibration tables gpu-check

demo: $(VENV)/has-base
	$(BIN)/jaxrel analyze jaxrel/datasets/simulated_orders.csv --register jaxrel/datasets/simulated_assets.csv \
		--start 2021-01-01 --end 2025-12-31 --horizon 365 --planned-cost 500 --failure-cost 2300 --report demo.html
	@echo "These orders are simulated. The report is in demo.html."
	$(BIN)/jaxrel demo

test: lint
	@command -v chromium >/dev/null || { [ "$$CI" = true ] && apt-get update -qq && apt-get install -y -qq chromium >/dev/null; } || true
	$(BIN)/pytest -n 2 --dist loadfile

test-all: test docs
	$(BIN)/pytest -n 2 -m slow

# The derivative checks that take longest, or whose models share most of their code with one in test-all.
test-long: $(VENV)/has-test
	$(BIN)/pytest -n 2 -m long

# The oldest versions that pyproject.toml allows, in an environment of their own.
test-lowest: | $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(VENV)-lowest
	$(BIN)/uv pip install --quiet --python $(VENV)-lowest --resolution lowest-direct --editable '.[test]'
	$(VENV)-lowest/bin/pytest -n 2 --dist loadfile $(TESTS)

lint: $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/has-docs
	$(BIN)/mkdocs build --strict

benchmarks: $(VENV)/has-benchmarks
	missed=0; for name in markov lifetimes brown_proschan starts start_up decisions flexible_laws gradients reading scale \
		"bounds cost" "modes speed many starts" "forecasts cages fleet" "backtests cost" \
		"analyze speed" "confounders speed" "covariates speed snapshots" "warranty speed" \
		"priors samplers speed scale" "health scale speed heart_transplants" "plans speed speed_of_pms system_size" \
		"frailty pooled" "virtual_age fleet library starts"; do \
		set -- $$name; script=$$1; shift; $(BIN)/python benchmarks/$$script.py $$@ || missed=1; done; exit $$missed

calibration: $(VENV)/has-base
	$(BIN)/python benchmarks/bounds.py few_failures choice_of_method under_reporting
	$(BIN)/python benchmarks/calibration.py
	$(BIN)/python benchmarks/frailty.py cautions level coverage own_factors
	$(BIN)/python benchmarks/virtual_age.py coverage
	$(BIN)/python benchmarks/modes.py coverage level
	$(BIN)/python benchmarks/forecasts.py parts unreported units
	$(BIN)/python benchmarks/backtests.py simulated changing real
	$(BIN)/python benchmarks/analyze.py parts units
	$(BIN)/python benchmarks/confounders.py logs charts search ceiling
	$(BIN)/python benchmarks/covariates.py accelerated season unlike_units
	$(BIN)/python benchmarks/warranty.py coverage other_records seasons lagged alarms
	$(BIN)/python benchmarks/priors.py weibull brown_proschan markov pooling
	$(BIN)/python benchmarks/health.py coverage probabilities forecasts level
	$(BIN)/python benchmarks/plans.py parts repairable system_bounds series_bounds

# Compiles for a described A100, so it needs no card; but JAX's CUDA libraries take 6 GB for each version.
# The newest JAX needs a newer Python than the oldest that we support.
NEWEST_PYTHON ?= 3.12
PARTS ?= markov maintenance
gpu-check: | $(BIN)/uv
	$(BIN)/uv venv --quiet --allow-existing --python $(BIN)/python $(VENV)-cuda
	$(BIN)/uv pip install --quiet --python $(VENV)-cuda --editable '.[cuda]' 'jax==0.10.2'
	JAX_PLATFORMS=cpu $(VENV)-cuda/bin/python benchmarks/gpu_launches.py $(PARTS)
	$(BIN)/uv venv --quiet --allow-existing --python $(NEWEST_PYTHON) $(VENV)-cuda-newest
	$(BIN)/uv pip install --quiet --upgrade --python $(VENV)-cuda-newest --editable '.[cuda]'
	JAX_PLATFORMS=cpu $(VENV)-cuda-newest/bin/python benchmarks/gpu_launches.py $(PARTS)

tables: $(VENV)/has-base
	$(BIN)/python benchmarks/published_tables.py

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet uv

$(VENV)/has-%: pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(VENV) --editable '.$(if $(filter base,$*),,[$*])'
	$(BIN)/python -m compileall -q jaxrel
	touch $@
