PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-slurm lint docs reference bench bench-accuracy bench-honesty bench-scaling figures paper sample-data clean

demo: $(VENV)/.core
	$(BIN)/mmtomo reconstruct-q mmtomo_cli/sample_data/cat.h5 --method ml --s wigner --plot demo.png --format table --force
	@echo "Saved demo.png"

test: $(VENV)/.test
	$(BIN)/python -m pytest -n 2

test-slurm: $(VENV)/.slurm
	$(BIN)/python -m benchmarks.slurm

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Strict: a broken link, a page outside the navigation or a formula that cannot be drawn fails it.
docs: $(VENV)/.docs
	rm -rf build/docs build/doctrees
	$(BIN)/python -m sphinx -W --keep-going -q -b html -d build/doctrees docs build/docs
	@echo "Open build/docs/index.html"

reference: $(VENV)/.core
	$(BIN)/python -m docs.generate

# Every table is printed, and any missed target fails the whole.
bench: $(VENV)/.core
	status=0; for part in speed likelihood_speed sampling_speed gaussian_speed traces trace_files; do \
		$(BIN)/python -m benchmarks.$$part || status=1; \
	done; exit $$status

bench-accuracy: $(VENV)/.test
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.traces_accuracy
	$(BIN)/python -m benchmarks.random_benches
	$(BIN)/python -m benchmarks.random_scans

bench-honesty: $(VENV)/.test
	$(BIN)/python -m benchmarks.honesty

bench-scaling: $(VENV)/.core
	$(BIN)/python -m benchmarks.scaling

figures: $(VENV)/.core
	$(BIN)/python -m benchmarks.figures

paper: $(VENV)/.core
	$(BIN)/python -m benchmarks.paper

sample-data: $(VENV)/.core
	$(BIN)/python -m benchmarks.sample_records
	$(BIN)/python -m benchmarks.sample_capture
	$(BIN)/python -m benchmarks.sample_analyser

clean:
	rm -rf build demo.png

$(VENV)/.core: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs $(VENV)/.slurm: $(VENV)/.%: $(VENV)/.core
	$(BIN)/python -m pip install --quiet -e '.[$*]'
	touch $@
