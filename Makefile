PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
KERNEL := $(wildcard shared/codedcache/coding/kernel/*.[ch])

.PHONY: setup demo test test-slow check lock clean

setup: $(READY)

$(READY): pyproject.toml setup.py requirements.lock $(KERNEL)
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
	  "codedcache needs Python 3.11 or later; name one with make PYTHON=...")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --requirement requirements.lock --editable .
	@touch $@

demo: $(READY)
	$(BIN)/codedcache demo

test: $(READY)
	$(BIN)/pytest -q --numprocesses 2 --dist loadfile

test-slow: $(READY)
	$(BIN)/pytest -q -m slow --timeout 3600

check: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Pins names and versions only, so that the lock works with any package index. Needs uv.
lock:
	uv pip compile --quiet --universal --python-version 3.11 --all-extras \
	  --no-header --no-annotate pyproject.toml --output-file requirements.lock

clean:
	rm -rf .venv build dist .*_cache .hypothesis *.egg-info
