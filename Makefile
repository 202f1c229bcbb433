PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: compare test test-long lint bench install

compare: $(INSTALLED)
	$(BIN)/bess compare configs/compare.toml

test: $(INSTALLED)
	$(BIN)/pytest -n 2

test-long: $(INSTALLED)
	$(BIN)/pytest -n 2 -m long

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(INSTALLED)
	$(BIN)/bess bench

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -c constraints.txt -e ".[dev]"
	touch $@
