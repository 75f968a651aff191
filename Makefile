PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready
PYTEST := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-slow tutorials paper docs lint bench clean

demo: $(READY)
	$(BIN)/python tutorials/sir.py demo.png

test: $(READY)
	$(PYTEST) -m "not slow"

test-slow: $(READY)
	$(PYTEST) -m slow

tutorials: $(READY)
	$(BIN)/python tutorials/run.py $(OPTIONS) tutorials/*.ipynb

paper: $(READY)
	REFERENCE_DRAWS=100000 $(BIN)/python tutorials/run.py --output build/paper.ipynb tutorials/3-*.ipynb

docs: $(READY)
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . build/site

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(READY)
	PYTHONPATH=. $(BIN)/python benchmarks/monte_carlo.py --figure docs/monte-carlo.png
	$(BIN)/python benchmarks/first_call.py
	PYTHONPATH=. $(BIN)/python benchmarks/scale.py
	$(BIN)/python benchmarks/fixed_step.py
	$(BIN)/python benchmarks/work_precision.py --figure docs/work-precision.png
	$(BIN)/python benchmarks/large_systems.py
	$(BIN)/python benchmarks/calibration.py
	PYTHONPATH=. $(BIN)/python benchmarks/quadrature.py
	PYTHONPATH=. $(BIN)/python benchmarks/inference.py
	$(BIN)/python benchmarks/posterior_coverage.py

clean:
	rm -rf $(VENV) build dist *.egg-info demo.png

$(READY): pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("pnup_ppl needs Python 3.11 or later; run make with PYTHON=python3.11 or newer")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@
