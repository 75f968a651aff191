PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile
# Compiling every module to bytecode takes pip longer than installing, and few are ever imported.
INSTALL := $(BIN)/python -m pip install --quiet --no-compile $(PIP_OPTIONS) --editable

.PHONY: demo test test-slow test-versions test-lowest tutorials paper docs lint bench clean

# Each target installs the package, and only the extra that it needs.
demo: $(VENV)/.installed
	$(BIN)/python tutorials/sir.py demo.png

test: $(VENV)/.with-test
	$(PYTEST) -m "not slow"

# One slow test fits the tutorials' theophylline data.
test-slow: $(VENV)/.with-test $(VENV)/.with-tutorials
	$(PYTEST) -m slow

test-versions: $(VENV)/.with-test
	$(PYTEST) -m "not slow or version_dependent"

# Each lower bound in pyproject.toml becomes an exact version. The oldest need Python 3.11.
test-lowest:
	mkdir -p build
	sed -nE '/^dependencies/,/^\[tool/ s/.*"([a-z0-9]+)>=([0-9.]+)[",].*/\1==\2/p' pyproject.toml >build/lowest.txt
	$(MAKE) test VENV=build/lowest PIP_OPTIONS="--constraint build/lowest.txt"

tutorials: $(VENV)/.with-tutorials
	$(BIN)/python tutorials/run.py $(OPTIONS) tutorials/*.ipynb

paper: $(VENV)/.with-tutorials
	REFERENCE_DRAWS=100000 $(BIN)/python tutorials/run.py --output build/paper.ipynb tutorials/3-*.ipynb

docs: $(VENV)/.with-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . build/site

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# MODELS names a folder of PEtab models. Without it, their table is skipped.
bench: $(VENV)/.with-test $(VENV)/.with-bench
	$(BIN)/python benchmarks/one_solve.py $(if $(MODELS),--models "$(MODELS)")
	$(BIN)/python benchmarks/whole_job.py $(if $(MODELS),--models "$(MODELS)")
	$(BIN)/python benchmarks/whole_job.py --table petab --solver Classical $(if $(MODELS),--models "$(MODELS)")
	$(BIN)/python benchmarks/monte_carlo.py --figure docs/monte-carlo.png
	$(BIN)/python benchmarks/quantities.py $(if $(MODELS),--models "$(MODELS)")
	$(BIN)/python benchmarks/first_call.py
	$(BIN)/python benchmarks/sbml_scale.py $(if $(MODELS),--models "$(MODELS)")
	$(if $(MODELS),$(BIN)/python benchmarks/petab_problems.py "$(MODELS)")
	$(BIN)/python benchmarks/dosing_scenarios.py
	PYTHONPATH=. $(BIN)/python benchmarks/scale.py
	$(BIN)/python benchmarks/fixed_step.py
	$(BIN)/python benchmarks/work_precision.py --figure docs/work-precision.png
	$(BIN)/python benchmarks/large_systems.py
	$(BIN)/python benchmarks/calibration.py $(if $(MODELS),--models "$(MODELS)")
	PYTHONPATH=. $(BIN)/python benchmarks/quadrature.py
	PYTHONPATH=. $(BIN)/python benchmarks/inference.py $(if $(MODELS),--models "$(MODELS)")
	$(BIN)/python benchmarks/first_draw.py
	$(BIN)/python benchmarks/posterior_coverage.py

# The tests keep what they have compiled in build/compilation-cache.
clean:
	rm -rf $(VENV) build dist *.egg-info demo.png

$(VENV)/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("pnup_ppl needs Python 3.11 or later; run make with PYTHON=python3.11 or newer")'
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) .
	touch $@

$(VENV)/.with-%: $(VENV)/.installed
	$(INSTALL) '.[$*]'
	touch $@
