PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCES := pyproject.toml setup.py $(wildcard pyx/*.* pyx/*/* qcore/_kernels/*.pxd)
# Lists an extra's requirements, so that adding one does not rebuild the kernels.
REQUIREMENTS := import sys, tomllib; \
	print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"][sys.argv[1]], sep="\n")
BUILD_REQUIREMENTS := import tomllib; \
	print(*tomllib.load(open("pyproject.toml", "rb"))["build-system"]["requires"], sep="\n")

.PHONY: demo test test-slow test-checked lint docs bench accuracy clean
.PRECIOUS: $(VENV)/.extra-%

demo: $(VENV)/.built
	$(BIN)/qcore example feedback --output $(VENV)/feedback.toml
	$(BIN)/qcore solve $(VENV)/feedback.toml

# Every core has a process, so BLAS's own threads would only get in their way.
test: $(VENV)/.extra-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto

test-slow: $(VENV)/.extra-test
	$(BIN)/python -m pytest -q -m slow

# The tests again, on a copy built with bounds checks and the address and undefined-behaviour
# sanitizers. Needs gcc on Linux. Capturing file descriptors would swallow their reports.
test-checked: $(VENV)/.extra-test
	$(BIN)/python -c '$(BUILD_REQUIREMENTS)' > $(VENV)/build.txt
	$(BIN)/python -m pip install -q -r $(VENV)/build.txt
	rm -rf build/checked-tree && mkdir -p build/checked-tree
	tar -c --exclude='*.so' qcore pyx tests benchmarks docs README.md LICENSE pyproject.toml setup.py \
		| tar -x -C build/checked-tree
	cd build/checked-tree && QCORE_CHECKED=1 $(abspath $(BIN))/python setup.py -q build_ext --inplace
	cd build/checked-tree && QCORE_CHECKED=1 PYTHONPATH=$$PWD ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1:malloc_context_size=2 \
		LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
		$(abspath $(BIN))/python -m pytest -q -n auto --capture=sys --ignore tests/designer

lint: $(VENV)/.extra-lint $(VENV)/.extra-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PATH="$(abspath $(BIN)):$$PATH" cython-lint pyx/*.pxd pyx/*/*.pyx pyx/*/*.pxd qcore/_kernels/*.pxd
	$(BIN)/lint-imports

# The site opens from build/docs/html/index.html. A warning, such as a broken link, fails the build.
docs: $(VENV)/.extra-docs
	rm -rf build/docs
	$(BIN)/python -m docs.site.pages build/docs/source
	$(BIN)/python -m sphinx -q -W -c docs/site -d build/docs/cache build/docs/source build/docs/html

bench: $(VENV)/.extra-test $(VENV)/.extra-peers
	$(BIN)/python -m pytest -q benchmarks --write-page docs/performance.md

accuracy: $(VENV)/.built
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.cluster_networks

clean:
	rm -rf $(VENV) build dist *.egg-info qcore/_kernels/*.so

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.built: $(SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.extra-%: pyproject.toml | $(VENV)/.built
	$(BIN)/python -c '$(REQUIREMENTS)' $* > $@.txt
	$(BIN)/python -m pip install -q -r $@.txt
	touch $@
