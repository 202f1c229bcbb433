PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: compare test test-long test-lowest lint docs bench tables install

compare: $(INSTALLED)
	$(BIN)/bess compare configs/compare.toml

test: $(INSTALLED)
	$(BIN)/pytest -n 2

test-long: $(INSTALLED)
	$(BIN)/pytest -n 2 -m long

# The tests again, with every dependency at the lowest version that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv .venv-lowest
	sed -n 's/>=/==/gp' pyproject.toml | grep -oE '[a-z0-9-]+==[0-9.]+' | grep -v hatchling > .venv-lowest/lowest.txt
	.venv-lowest/bin/pip install -c .venv-lowest/lowest.txt -e ".[dev]"
	.venv-lowest/bin/pytest -n 2

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

docs: $(INSTALLED)
	$(BIN)/mkdocs build --strict

bench: $(INSTALLED)
	$(BIN)/bess bench

# The manual's result tables, from finished runs: make tables RUNS="runs/all-packs-1234abcd"
tables: $(INSTALLED)
	$(BIN)/python scripts/update_tables.py $(RUNS)

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -c constraints.txt -e ".[dev]"
	touch $@
