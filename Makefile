PYTHON ?= python3
BIN := .venv/bin
# Tests run side by side, so each keeps to one thread.
PYTEST = OMP_NUM_THREADS=1 MPLBACKEND=agg $(1)/python -m pytest -n auto --maxprocesses 4 --dist worksteal
# Without bytecode, each of the many processes of a check would compile all that it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all frameworks lint docs test-install test-oldest peers models

demo: .venv/installed
	$(BIN)/python tutorials/demo.py output

test: .venv/installed
	$(call PYTEST,$(BIN)) -m 'not slow'

test-all: .venv/installed
	$(call PYTEST,$(BIN))

# The tests of JAX and PyTorch models skip without these. On Linux, PyTorch may bring GBs of CUDA.
frameworks: .venv/installed
	$(BIN)/pip install -q $(PIP_FLAGS) jax torch==2.13.0

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy xda

# This runs the tutorials and checks their claims. -E does so even if only the library has changed.
docs: .venv/installed
	OMP_NUM_THREADS=1 $(BIN)/sphinx-build -q -E -W --keep-going docs docs/_build

test-install:
	PYTHON=$(PYTHON) bash .ci/install-check

test-oldest:
	$(PYTHON) -m venv .venv-oldest
	sed -n '/^dependencies/,/^dev/p' pyproject.toml | grep -oE '"[^"]+>=[^"]+"' \
		| sed -E 's/"//g; s/\[.*\]//; s/>=/==/' > .venv-oldest/constraints.txt
	.venv-oldest/bin/pip install -q -c .venv-oldest/constraints.txt -e '.[dev]'
	$(call PYTEST,.venv-oldest/bin)

# The programs that benchmarks/ compares against. They are no dependency of xda.
peers:
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install -q dapper==1.7.1 geocat-comp==2026.4.0 gridpp==0.8.0 gsw \
		iterative_ensemble_smoother==1.2.0 nedas==1.3.2 netCDF4 numba pyqg-jax==0.8.1 titanlib==0.4.0 \
		xroms==0.6.2 xwrf==0.0.5

# The models that benchmarks/untuned.py cycles, with xda beside them.
models:
	$(PYTHON) -m venv .venv-models
	.venv-models/bin/pip install -q -e . netCDF4 dinosaur==1.5.1 jcm==3.0.0 veros==1.7.0

.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit("xda needs Python 3.11 or later: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q $(PIP_FLAGS) -e '.[dev]'
	touch $@
