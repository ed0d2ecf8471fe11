PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
KERNEL := $(wildcard shared/codedcache/coding/kernel/*.[ch])

# Every node and test process would otherwise compile the sources anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: setup demo test test-slow test-compose test-extra chaos bench check lock clean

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

test-compose: $(READY)
	$(BIN)/pytest -q -rs -m compose --timeout 1800

test-extra: $(READY)
	$(BIN)/pytest -q -m extra --timeout 1800 --numprocesses 2 --dist loadfile

chaos: $(READY)
	$(BIN)/python -m tests.trust.chaos --faults 200 --seed $(or $(SEED),1)

# Needs root, iproute2, nginx and curl. ONLY="kernel shaped" runs some of the benchmarks.
# ONLY=arrivals is a group, whose parts take REPEATS=1 and TRACE=reads.csv.
bench: $(READY)
	$(BIN)/python -m benchmarks $(ONLY) $(if $(REPEATS),--repeats $(REPEATS)) \
	  $(if $(TRACE),--trace "$(TRACE)")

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
