PYTHON ?= python3
BIN := .venv/bin
C_SOURCES := $(wildcard solvers/kernels/c/*.c)
C_HEADERS := $(wildcard solvers/kernels/c/*.h)
C_WARNINGS := -Wall -Wextra -Wshadow -Wconversion -Wno-psabi -Werror
C_TARGETS := "" $(if $(filter x86_64,$(shell uname -m)),"-mavx2 -mfma" -march=skylake-avx512)
SANITISERS := -fsanitize=address,undefined -fno-sanitize-recover=all

.PHONY: demo test gpu check sanitise docs pictures

demo: .venv/installed
	$(BIN)/camsim demo

test: .venv/installed
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

# For a machine with a CUDA card. It writes gpu.md.
gpu: .venv/installed
	$(BIN)/pytest -q -m gpu -n 4
	$(BIN)/python benchmarks/gpu.py

check: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	clang-format --dry-run --Werror $(C_SOURCES) $(C_HEADERS)
	for target in $(C_TARGETS); do for source in $(C_SOURCES); do \
		$(CC) -O2 -std=gnu11 $$target $(C_WARNINGS) -c $$source -o /dev/null || exit 1; done; done

# The kernels' tests, on a build that stops at any access out of bounds or undefined behaviour.
sanitise: .venv/installed
	rm -rf build/sanitised && mkdir -p build/sanitised
	cp -r camsim solvers training tests pyproject.toml setup.py README.md configs build/sanitised
	cd build/sanitised && CFLAGS="-g $(SANITISERS)" LDFLAGS="$(SANITISERS)" ../../$(BIN)/python setup.py -q build_ext -if
	cd build/sanitised && ASAN_OPTIONS=detect_leaks=0 LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so)" \
		../../$(BIN)/python -m pytest -q -s tests/test_solvers/kernels/test_kernels.py -k "not triton and not interpreter and not compile"

docs: .venv/installed
	$(BIN)/mkdocs build --strict

pictures: .venv/installed
	$(BIN)/python docs/tools/pictures.py

.venv/installed: pyproject.toml setup.py $(C_SOURCES) $(C_HEADERS)
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -e '.[dev]'
	$(BIN)/python -m compileall -q camsim solvers training
	touch $@
