PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Each worker takes a run of neighbouring tests, which share their fits.
PYTEST := pytest -q -n auto --dist worksteal

.PHONY: demo test test-long sweep coverage lint vignettes r-docs r-check docs bench studies

demo: $(VENV)/.package
	$(BIN)/bundlereg demo

test: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/$(PYTEST) -m "not long"

test-long: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/$(PYTEST) -m long

sweep: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/$(PYTEST) tests/sweep --whole-sweep

coverage: $(VENV)/.dev
	$(BIN)/coverage erase
	OPENBLAS_NUM_THREADS=1 $(BIN)/coverage run -m $(PYTEST)
	$(BIN)/coverage combine --quiet
	$(BIN)/coverage report
	$(BIN)/coverage html

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

vignettes: $(VENV)/.dev
	set -e; for script in vignettes/*.py; do echo "== $$script"; MPLBACKEND=Agg $(BIN)/python $$script; done

r-docs:
	Rscript -e 'roxygen2::roxygenise("r", load_code = "source")'

r-check: $(VENV)/.package
	set -e; folder=$$(mktemp -d); trap 'rm -rf $$folder' EXIT; cd $$folder; \
		export RETICULATE_PYTHON=$(abspath $(BIN)/python) OPENBLAS_NUM_THREADS=1; \
		R CMD build $(CURDIR)/r; R CMD check --no-manual --no-build-vignettes bundlereg_*.tar.gz; \
		! grep -E "^Status:.*(WARNING|ERROR)" bundlereg.Rcheck/00check.log

docs: $(VENV)/.dev
	MPLBACKEND=Agg $(BIN)/mkdocs build --strict

bench: $(VENV)/.dev
	set -e; for name in closed_form large_fits bundles joint mergers release baskets counts bounds flexible workers every_call cliffs raw_tables from_r; do \
		OPENBLAS_NUM_THREADS=1 $(BIN)/python benchmarks/$$name.py; done

studies: $(VENV)/.dev
	set -e; for script in studies/*.py; do echo "== $$script"; PYTHONPATH=. $(BIN)/python $$script; done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.package
