PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal $(if $(DEVICE),--device $(DEVICE))

.PHONY: demo test test-slow lint notebooks results

demo: .venv/installed
	$(BIN)/python examples/demo.py -o out/demo.png

test: .venv/installed
	$(PYTEST) -m "not slow"

test-slow: .venv/installed
	$(PYTEST) -m slow

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: .venv/installed
	OMP_NUM_THREADS=1 PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python -m pytest -q -n 2 --nbmake notebooks

results: .venv/installed
	@test -n "$(DATA)" || { echo "name the data folder: make results DATA=folder (see docs/data.md)" >&2; exit 1; }
	$(BIN)/python -m pip install --quiet --editable ".[peers]"
	$(BIN)/python benchmarks/everything.py "$(DATA)" $(if $(ONLY),--only $(ONLY))

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
