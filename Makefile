# `make setup`, `make demo` and `make test` need no other step. PYTHON=... chooses the interpreter.
BIN := .venv/bin
READY := .venv/.ready
PYTEST_FLAGS ?= -n 2 --dist loadfile

.PHONY: demo setup test lint docs bench paper

demo: $(READY)
	@$(BIN)/aposteriori demo

setup: $(READY)

test: $(READY)
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest $(PYTEST_FLAGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(READY)
	$(BIN)/mkdocs build --strict --quiet

# Each prints its table; a missed target does not keep the next from running.
bench: $(READY)
	-$(BIN)/python benchmarks/speed.py
	-$(BIN)/python benchmarks/scaling.py
	-$(BIN)/python benchmarks/modflow.py
	-$(BIN)/python benchmarks/reservoir.py --flow --ranks --only SPE10_L85 BLACKOIL_3D

# QUICK=1 takes smaller meshes and decks.
paper: $(READY)
	$(BIN)/python benchmarks/paper.py $(if $(QUICK),--quick)

$(READY): pyproject.toml scripts/setup.sh
	@PYTHON="$(PYTHON)" bash scripts/setup.sh
	@touch $@
