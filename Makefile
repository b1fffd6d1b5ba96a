PYTHON ?= python3
BIN := .venv/bin
FOLDERS := adapters cli config design runtime simulator
# Threads only slow our small matrices; the loopwright command sets this for itself.
export OPENBLAS_NUM_THREADS ?= 1

.PHONY: demo test lint format docs bench soak golden-record release-record clean

demo: .venv/installed
	$(BIN)/loopwright demo

test: .venv/installed-dev
	$(BIN)/pytest -n 3 --dist loadfile

lint: .venv/installed-dev build/src/loopwright
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	MYPYPATH=build/src $(BIN)/mypy --strict -p loopwright
	$(BIN)/lint-imports

format: .venv/installed-dev
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

# Rewrites the generated reference pages, then builds the site. Any warning fails the build.
docs: .venv/installed-dev
	$(BIN)/python docs/generate.py
	rm -rf build/docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs build/docs

bench: .venv/installed-dev
	set -e; for script in benchmarks/bench_*.py; do PYTHONPATH=tests $(BIN)/python $$script; done

soak: .venv/installed-dev
	$(BIN)/pytest -m soak --timeout 0 -s

golden-record: .venv/installed-dev
	PYTHONPATH=tests $(BIN)/python -m golden.traces

release-record: .venv/installed-dev
	PYTHONPATH=tests $(BIN)/python -m release.record

clean:
	rm -rf .venv build dist *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ .venv/installed

# mypy and editors cannot follow the package-dir map of pyproject.toml, so give them a plain tree.
build/src/loopwright:
	mkdir -p $@
	for folder in $(FOLDERS); do ln -s ../../../$$folder $@/$$folder; done
