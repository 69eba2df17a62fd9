PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint conformance benchmarks calibration tables

demo: $(VENV)/has-base
	$(BIN)/jaxrel demo

test: lint
	@command -v chromium >/dev/null || { [ "$$CI" = true ] && apt-get update -qq && apt-get install -y -qq chromium >/dev/null; } || true
	$(BIN)/pytest -n 2 --dist loadfile

lint: $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

conformance: $(VENV)/has-test
	$(BIN)/pytest -m "" tests/test_conformance.py

benchmarks: $(VENV)/has-benchmarks
	for name in markov lifetimes brown_proschan decisions flexible_laws gradients reading scale; do $(BIN)/python benchmarks/$$name.py || exit; done

calibration: $(VENV)/has-base
	$(BIN)/python benchmarks/calibration.py

tables: $(VENV)/has-base
	$(BIN)/python benchmarks/published_tables.py

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet uv

$(VENV)/has-%: pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(VENV) --editable '.$(if $(filter base,$*),,[$*])'
	touch $@
