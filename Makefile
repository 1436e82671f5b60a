PYTHON ?= python3
BIN := .venv/bin
BUILT_FROM := pyproject.toml setup.py $(wildcard cpd_atds/numerics/*.[ch])

.PHONY: demo test lint docs notebooks check-notebooks check-install bench

demo: .venv/.base
	$(BIN)/cpd-atds decompose data/fluorescence.npz --rank 3 --out results/demo --force

test: .venv/.dev
	$(BIN)/python -m pytest -q

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

docs: .venv/.docs
	$(BIN)/python -m sphinx --fail-on-warning --fresh-env --quiet --conf-dir docs . build/docs
	@echo "Open build/docs/index.html"

notebooks: .venv/.dev
	$(BIN)/python examples/run.py

check-notebooks: .venv/.dev
	$(BIN)/python examples/run.py --check

check-install: .venv/.dev
	bash .ci/check-install $(BIN)/python

bench: .venv/.bench
	$(BIN)/python benchmarks/run.py $(SUITES)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: $(BUILT_FROM) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.dev .venv/.bench .venv/.docs: .venv/.%: $(BUILT_FROM) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
