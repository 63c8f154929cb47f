PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal
# A machine with a GPU usually has its own torch, so checks there install nothing.
OWN_PYTHON := $(if $(wildcard .venv/installed),$(BIN)/python,$(PYTHON))

.PHONY: demo test test-slow gpu-check lint notebooks results

demo: .venv/installed
	$(BIN)/python examples/demo.py -o out/demo.png

ifdef DEVICE
test:
	$(OWN_PYTHON) -m pytest -q -m "not slow" --device $(DEVICE)
else
test: .venv/installed
	$(PYTEST) -m "not slow"
endif

gpu-check:
	$(OWN_PYTHON) benchmarks/gpu_check.py $(if $(DEVICE),--device $(DEVICE))

test-slow: .venv/installed
	$(PYTEST) -m slow

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: .venv/installed
	STEPS=20 OMP_NUM_THREADS=1 PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python -m pytest -q -n 2 --nbmake notebooks

results: .venv/installed
	@test -n "$(DATA)" || { echo "name the data folder: make results DATA=folder (see docs/data.md)" >&2; exit 1; }
	$(BIN)/python -m pip install --quiet --editable ".[peers]"
	$(BIN)/python benchmarks/run.py "$(DATA)" $(if $(ONLY),--only $(ONLY))

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
