PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-slurm lint bench bench-accuracy bench-scaling paper sample-data clean

demo: $(VENV)/.core
	$(BIN)/mmtomo reconstruct-q sample_data/two_mode.h5 --plot demo.png --format table --force
	@echo "Saved demo.png"

test: $(VENV)/.test
	$(BIN)/python -m pytest -n 2

test-slurm: $(VENV)/.slurm
	$(BIN)/python -m benchmarks.slurm

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.core
	$(BIN)/python -m benchmarks.speed

bench-accuracy: $(VENV)/.core
	$(BIN)/python -m benchmarks.accuracy

bench-scaling: $(VENV)/.core
	$(BIN)/python -m benchmarks.scaling

paper: $(VENV)/.core
	$(BIN)/python -m benchmarks.paper

sample-data: $(VENV)/.core
	$(BIN)/python sample_data/remake.py
	$(BIN)/python sample_data/remake_capture.py

clean:
	rm -rf build demo.png

$(VENV)/.core: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.slurm: $(VENV)/.%: $(VENV)/.core
	$(BIN)/python -m pip install --quiet -e '.[$*]'
	touch $@
