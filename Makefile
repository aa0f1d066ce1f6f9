PYTHON ?= python3
BIN := .venv/bin
KERNELS := $(wildcard pyro_clpf/kernels/*.cpp pyro_clpf/kernels/*.h)

.PHONY: demo test test-plain sanitize lint docs

demo: .venv/.examples
	$(BIN)/python examples/learn_a_cycle.py
	$(BIN)/python examples/demo.py

# glibc would hand each large array's memory back, and fault it in again for the next.
test test-plain: export MALLOC_TOP_PAD_ := 268435456

test: .venv/.dev
	$(BIN)/python -m pytest -n 2 -q

test-plain: .venv/.dev
	PYRO_CLPF_KERNELS=off $(BIN)/python -m pytest -n 2 -q -m "not slow" tests/kernels tests/latent tests/observation tests/test_storage.py

# Python and torch are not instrumented, so the runtime is preloaded, and their leaks are not ours to report.
sanitize: .venv/.dev
	mkdir -p build
	g++ -std=c++17 -O1 -g -shared -fPIC -pthread -Wno-psabi -fno-strict-aliasing -fsanitize=address,undefined \
		-fno-sanitize-recover=all $(filter-out %/module.cpp,$(filter %.cpp,$(KERNELS))) -o build/sanitized.so
	LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" ASAN_OPTIONS=detect_leaks=0 \
		PYRO_CLPF_KERNELS=build/sanitized.so $(BIN)/python -m pytest -q --capture=sys tests/kernels

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.dev
	$(BIN)/mkdocs build --strict

# One stamp file per extra of setup.cfg. Development pins torch; users get the range in setup.cfg.
# The install also compiles the kernels.
.venv/.%: setup.cfg setup.py $(KERNELS)
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install -q torch==2.13.0
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
