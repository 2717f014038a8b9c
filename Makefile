PYTHON ?= python3
BIN := .venv/bin

.PHONY: verify test lint bench figures docs

verify: .venv/.installed
	$(BIN)/aoii verify

test: .venv/.installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not optimised"
	XLA_FLAGS= $(BIN)/pytest -q -n 2 --dist worksteal -m optimised

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict aoii_jax

bench: .venv/.installed-bench
	$(BIN)/python -m bench $(if $(QUICK),--quick) $(ONLY)

figures: .venv/.installed
	$(BIN)/aoii figures --out plots

docs: .venv/.installed-docs
	$(BIN)/mkdocs build --strict

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: run make PYTHON=/path/to/python3.11")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q --disable-pip-version-check -e .
	@touch $@

.venv/.installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q --disable-pip-version-check -e '.[$*]'
	@touch $@ .venv/.installed
