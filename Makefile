PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
KERNEL := $(wildcard shared/codedcache/coding/kernel/*.[ch])

# Every node and test process would otherwise compile the sources anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: setup demo test test-slow test-compose test-kubernetes test-chart test-extra test-oldest chaos bench check lock clean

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

# Needs micromamba. It lints and renders the chart, and starts no cluster.
test-chart: $(READY)
	tests/kubernetes/install build/kubernetes --no-cluster
	build/kubernetes/bin/helm lint --strict --set image.repository=codedcache deploy/chart
	$(BIN)/pytest -q -m kubernetes tests/kubernetes/test_chart.py

# Also needs root and a Docker engine.
test-kubernetes: test-chart
	tests/kubernetes/install build/kubernetes
	$(BIN)/pytest -q -m kubernetes --timeout 1800 --durations 10 tests/kubernetes/test_cluster.py

test-extra: $(READY)
	$(BIN)/pytest -q -m 'extra and not slow' --timeout 1800 --numprocesses 2 --dist loadfile

# The oldest release of each library that pyproject.toml admits. Needs uv.
test-oldest:
	uv venv --quiet --clear --python $(PYTHON) build/oldest
	uv pip compile --quiet --resolution lowest-direct --no-deps --no-annotate pyproject.toml \
	  --output-file build/oldest/pins.txt
	uv pip install --quiet --python build/oldest --constraint build/oldest/pins.txt -e '.[dev]'
	build/oldest/bin/pytest -q --numprocesses 2 --dist loadfile -W default

# Needs root, loop devices and iproute2.
chaos: $(READY)
	$(BIN)/python -m tests.trust.chaos --faults $(or $(FAULTS),200) --seed $(or $(SEED),1) \
	  --jobs $(or $(JOBS),2)

# Needs root, iproute2, nginx and curl. ONLY="kernel shaped" runs some of the benchmarks.
# ONLY=line, ONLY=arrivals and ONLY=neighbours are groups, and take REPEATS=1. The first two also
# take TRACE=reads.csv, and the first needs a C compiler. ONLY=life takes TRACE too, and needs none
# of those programs, nor root.
bench: $(READY)
	@$(BIN)/python -c 'import libtorrent' 2> /dev/null || \
	  $(BIN)/python -m pip install --quiet --constraint requirements.lock --editable '.[bench]'
	$(BIN)/python -m benchmarks $(ONLY) $(if $(REPEATS),--repeats $(REPEATS)) \
	  $(if $(TRACE),--trace "$(TRACE)")

check: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Pins names and versions only, so that the lock works with any package index. Needs uv.
lock:
	uv pip compile --quiet --universal --python-version 3.11 --extra dev \
	  --no-header --no-annotate pyproject.toml --output-file requirements.lock

clean:
	rm -rf .venv build dist .*_cache .hypothesis *.egg-info
