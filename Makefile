PYTHON ?= python3
BIN := .venv/bin
# Many tests start a process, which without bytecode would compile all that it imports.
PYTEST := PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -q -n auto

.PHONY: demo test test-slow lint types javascript bench

demo: .venv/base
	@$(BIN)/proofpress demo

test: .venv/dev
	$(PYTEST) -m 'not slow'

test-slow: .venv/dev
	$(PYTEST) -m slow

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy must see the five folders under the name that they install as.
types: .venv/dev
	mkdir -p .venv/typed/proofpress
	for part in common owner publisher subject scripts; do ln -sfn ../../../$$part .venv/typed/proofpress/$$part; done
	cd .venv/typed && ../bin/mypy --config-file ../../pyproject.toml -p proofpress

# The browser reader's types and style. Its tests run with the others.
javascript: node_modules/.package-lock.json
	npm run --silent check

node_modules/.package-lock.json: package-lock.json
	npm ci --silent --ignore-scripts

bench: .venv/dev
	$(BIN)/python -m proofpress.scripts.bench

.venv/base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e .
	touch $@

.venv/dev: .venv/base
	$(BIN)/pip install -q -e '.[dev]'
	touch $@
