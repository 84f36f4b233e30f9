PYTHON ?= python3
BIN := .venv/bin
LAB := .venv-experiments/bin
OLD := .venv-oldest/bin

# Packages are installed uncompiled. Without saved bytecode, each process of the tests would compile torch anew.
unexport PYTHONDONTWRITEBYTECODE

# The two environments have different numbas, which would keep discarding each other's compiled kernels.
IN_LAB := NUMBA_CACHE_DIR=.venv-experiments/numba MPLBACKEND=agg $(LAB)/python
DATA_FLAG := $(if $(DATA),--data $(DATA))
SUITES := wheels wheels-mean wheels-hard wheels-authors gutentag groups skab tep exathlon
STUDIES := real plants textbook seizure alarms convergence speed scaling orbit5k supervised classification graphs

.PHONY: demo test test-oldest lint test-experiments results $(SUITES) $(STUDIES)

demo: .venv/.ready
	$(BIN)/tada demo $(if $(WHEELS),--wheels)

test: .venv/.ready
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

test-oldest: .venv-oldest/.ready
	OMP_NUM_THREADS=1 NUMBA_CACHE_DIR=$(CURDIR)/.venv-oldest/numba $(OLD)/pytest -q -n 2 --dist worksteal $(TESTS)

lint: .venv/.ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-experiments: .venv-experiments/.ready
	OMP_NUM_THREADS=1 $(IN_LAB) -m pytest -q experiments/tests

$(SUITES): .venv-experiments/.ready
	$(IN_LAB) -m experiments.accuracy configs/experiments/$@.yaml $(DATA_FLAG)

$(STUDIES): .venv-experiments/.ready
	$(IN_LAB) -m experiments.$@ configs/experiments/$@.yaml $(DATA_FLAG)

results: .venv-experiments/.ready
	$(IN_LAB) -m experiments.publish

.venv/.ready: requirements.txt pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile -r requirements.txt -e .
	touch $@

# tdaad 1.6.0 asks for Python 3.12 and pins its dependencies, but runs with these.
.venv-experiments/.ready: experiments/requirements.txt pyproject.toml
	$(PYTHON) -m venv .venv-experiments
	$(LAB)/pip install --quiet --no-compile -r experiments/requirements.txt -e .
	$(LAB)/pip install --quiet --no-deps --ignore-requires-python tdaad==1.6.0
	touch $@

# Each `name>=version` of pyproject.toml's dependencies and extras becomes the constraint `name==version`.
.venv-oldest/.ready: pyproject.toml
	$(PYTHON) -m venv .venv-oldest
	sed -n '/^dependencies/,/^\[project.scripts/p' pyproject.toml | grep -o '"[^"]*>=[0-9.]*' \
		| sed 's/"//; s/\[.*\]//; s/>=/==/' > .venv-oldest/floors.txt
	$(OLD)/pip install --quiet -c .venv-oldest/floors.txt -e '.[edf,notify,onnx]' \
		pytest pytest-xdist ruptures import-linter polars prometheus_client aiosmtpd
	touch $@
