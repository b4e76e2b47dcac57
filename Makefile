PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test check docs pictures

demo: .venv/installed
	$(BIN)/camsim demo

test: .venv/installed
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

check: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed
	$(BIN)/mkdocs build --strict

pictures: .venv/installed
	$(BIN)/python docs/tools/pictures.py

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -e '.[dev]'
	touch $@
