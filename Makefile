# `make demo`, `make test` and `make lint` each set up .venv first if they need to.
PYTHON ?= python3
TORCH ?= torch==2.13.0
BIN := .venv/bin
OUT ?= runs/demo-$(shell date +%Y%m%d-%H%M%S)

.PHONY: demo test lint benchmark

demo: .venv/installed
	$(BIN)/torchpmc run configs/eight_schools.yaml --out $(OUT)

test: .venv/installed
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadgroup

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: .venv/installed
	$(BIN)/pip install -q -e ".[peers]"
	$(BIN)/python scripts/benchmark.py $(if $(POSTERIORDB),--posteriordb $(POSTERIORDB))

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q "$(TORCH)" -e ".[dev]"
	touch $@
