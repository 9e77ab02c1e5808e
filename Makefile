PYTHON ?= python3
VENV ?= .venv
# Empty where the pinned versions have no build, as on macOS 13.
PINS ?= constraints.txt
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed

.PHONY: demo install test test-slow lint benchmark

demo: install
	$(BIN)/lovcli run sample_data/synthetic_chain.csv --config configs/demo.yaml --run-dir runs/demo --force
	$(BIN)/lovcli price --run-dir runs/demo --contracts sample_data/contracts.csv
	$(BIN)/lovcli run sample_data/index_chain.csv --config configs/index_demo.yaml --run-dir runs/index \
		--history sample_data/index_closes.csv --vix-options sample_data/index_vix.csv
	$(BIN)/lovcli price --run-dir runs/index --contracts sample_data/index_note.csv \
		--hedge runs/hedge.csv --ladder runs/ladder.csv --cashflows runs/cashflows.csv
	$(BIN)/lovcli backtest sample_data/index_days.csv --run-dir runs/days \
		--contracts sample_data/index_note.csv --set model.sensitivity.kind=zero
	@echo "Open report.html in runs/index for an index, runs/demo for a stock, and runs/days for a week"

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet $(PINS:%=--constraint %) --editable '.[cluster,dev]'
	touch $@

# One thread a worker, so that they do not fight; a file a worker, so that its tests share runs.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 \
	$(BIN)/pytest --numprocesses 2 --dist loadfile

# Many tests start the command, which is slow to compile where Python may not cache its bytecode.
test: install
	$(BIN)/python -m compileall -q lovcli tests
	$(PYTEST) -m "not slow"

test-slow: install
	$(PYTEST) -m slow

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: install
	$(BIN)/python -m compileall -q lovcli
	$(BIN)/python -m benchmarks
