PYTHON ?= python3
VENV := .venv
BIN := $(CURDIR)/$(VENV)/bin
export PATH := $(BIN):$(PATH)

CPP := $(shell find cpp lammps_plugin -name '*.h' -o -name '*.cpp' -o -name '*.cu')
SOURCES := pyproject.toml CMakeLists.txt $(CPP) \
	$(shell find cmake cpp lammps_plugin examples python -type f ! -name '*.pyc' ! -name '*.so')

.PHONY: install demo test test-long lint bench

install: $(VENV)/.installed

# Building without isolation keeps the build folder valid, so a rebuild compiles only what changed.
$(VENV)/.tools: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['build-system']['requires'], sep='\n')" > $@.txt
	$(BIN)/pip install --quiet --upgrade "pip>=23.1"
	$(BIN)/pip install --quiet -r $@.txt cmake ninja
	touch $@

$(VENV)/.installed: $(VENV)/.tools $(SOURCES)
	$(BIN)/pip install --quiet --no-build-isolation -C build-dir=build \
		-C cmake.define.TRAJCAST_WERROR=$(if $(CI),ON,OFF) ".[test]"
	touch $@

demo: install
	mkdir -p demo
	$(BIN)/trajcast example quartz demo/quartz
	cd demo/quartz && $(BIN)/mpiexec -n 2 $(BIN)/lmp -in in.trajcast
	@echo "RDF and MSD are in demo/quartz/rdf.txt and demo/quartz/msd.txt"

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $(CPP)
	$(BIN)/mypy

test: lint
	$(BIN)/pytest

test-long: install
	$(BIN)/pytest -m long

bench: install
	$(BIN)/python -m benchmarks
