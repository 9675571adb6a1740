# `make setup`, `make demo` and `make test` need no other step. PYTHON=... chooses the interpreter.
BIN := .venv/bin
READY := .venv/.ready
PYTEST_FLAGS ?= -n 2 --dist loadfile

.PHONY: demo setup test lint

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

$(READY): pyproject.toml scripts/setup.sh
	@PYTHON="$(PYTHON)" bash scripts/setup.sh
	@touch $@
