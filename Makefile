# Every target but gpu-report sets up what it needs, in .venv.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install -q --no-compile --disable-pip-version-check
PYTEST := -m pytest -n 2 --dist worksteal
CSRC := $(shell find csrc tests -name '*.cpp' -o -name '*.h' -o -name '*.cu' -o -name '*.cuh')

# To save minutes, pip leaves bytecode to the first import, which must be allowed to keep it.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: build demo test test-all lint format bench gpu-report docs sanitize clean
.PHONY: test-newest-triton test-oldest test-clang test-arm test-windows

# The kernels compile while pip fetches the rest.
.venv/ready: pyproject.toml requirements-dev.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(PIP) -c requirements-dev.txt setuptools pybind11 ninja
	$(BIN)/python setup.py -q build_ext --inplace & kernels=$$!; \
	  $(PIP) -r requirements-dev.txt && wait $$kernels
	$(PIP) --no-build-isolation -e .
	touch $@

# The optional extras, which only the tests need.
.venv/extras: .venv/ready
	$(PIP) -c requirements-dev.txt --no-build-isolation -e ".[ray,neuralforecast,onnx]"
	touch $@

build: .venv/ready
	$(BIN)/python setup.py -q build_ext --inplace

# The demo installs no development tools, and builds only the kernels that this CPU runs.
# While they compile, a first import of the large libraries writes their bytecode.
THIS_CPU := TSFAST_BUILD_ISA=native TSFAST_CUDA=0
.venv/demo: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(PIP) -c requirements-dev.txt setuptools pybind11 ninja
	$(THIS_CPU) $(BIN)/python setup.py -q build_ext --inplace & kernels=$$!; \
	  $(PIP) -c requirements-dev.txt torch pandas pyarrow matplotlib safetensors tqdm && \
	  $(BIN)/python -c "import torch._dynamo, pandas, matplotlib.figure" && wait $$kernels
	$(THIS_CPU) $(PIP) --no-build-isolation --no-deps -e .
	touch $@

demo: $(if $(wildcard .venv/ready),build,.venv/demo)
	$(if $(filter %.xlsx,$(DATA)),$(PIP) openpyxl)
	$(BIN)/tsfast demo $(if $(DATA),"$(DATA)")

test: build .venv/extras
	$(BIN)/python $(PYTEST) -m "not slow" $(ARGS)

test-all: build .venv/extras
	$(PIP) -c requirements-dev.txt peft darts gluonts pytorch-forecasting chronos-forecasting
	$(BIN)/python $(PYTEST) $(ARGS)

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(CSRC)

docs: .venv/ready
	$(BIN)/mkdocs build

format: .venv/ready
	$(BIN)/ruff format -q .
	$(BIN)/ruff check -q --fix .
	$(BIN)/clang-format -i $(CSRC)

bench: build
	$(BIN)/python -m pytest benchmarks -v --benchmark-columns=median,iqr,rounds $(ARGS)

# All that ten minutes of a GPU can tell: see docs/gpu.md. It installs nothing, and works offline.
gpu-report:
	$(if $(OUT),,$(error name a folder for the results: make gpu-report OUT=folder))
	$(if $(wildcard $(BIN)/python),$(BIN)/python,$(PYTHON)) benchmarks/gpu_report.py --out "$(OUT)" $(ARGS)

# The op tests on the C++ kernels, built with AddressSanitizer and UBSan.
SANITIZE := -fsanitize=address,undefined -fno-sanitize-recover=all
sanitize: build
	TSFAST_CUDA=0 TSFAST_BUILD_DIR=build/sanitize CXXFLAGS="$(SANITIZE) -O1 -g1" \
	  LDFLAGS="$(SANITIZE)" $(BIN)/python setup.py -q build_ext --build-lib build/sanitize/lib
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	  ASAN_OPTIONS=detect_leaks=0 TSFAST_LIBRARY_DIR=build/sanitize/lib/tsfast/backends \
	  $(BIN)/python $(PYTEST) tests/ops -k "(avx or baseline) and not compil" $(ARGS)

# The kernel tests on the newest triton, installed beside the pinned one.
test-newest-triton: build
	$(PIP) --upgrade --no-deps --target build/newest-triton triton
	PYTHONPATH=build/newest-triton $(BIN)/python $(PYTEST) tests/ops tests/backends -k triton $(ARGS)

# The op and layer tests on the lowest versions. The kernels link no torch, so they are the same.
# On Linux, PIP_EXTRA_INDEX_URL can name an index with torch's small CPU builds.
test-oldest: build
	test -x build/oldest/bin/python || $(PYTHON) -m venv build/oldest
	build/oldest/bin/pip install -q --no-compile -r requirements-oldest.txt
	CXX=false build/oldest/bin/pip install -q --no-deps -e .
	build/oldest/bin/python $(PYTEST) tests/ops tests/models $(ARGS)

# The C++ tests on kernels that clang built. They use torch's threads, whatever the compiler.
test-clang: build
	CXX=clang++ TSFAST_CUDA=0 TSFAST_BUILD_DIR=build/clang \
	  $(BIN)/python setup.py -q build_ext --build-lib build/clang/lib
	TSFAST_LIBRARY_DIR=build/clang/lib/tsfast/backends \
	  $(BIN)/python $(PYTEST) tests/ops -k "(avx or baseline or threads) and not compil" $(ARGS)

# The op tests on cross-compiled kernels, which a library for this host passes each call to.
CROSS_FLAGS := -std=c++17 -O2 -funswitch-loops -fno-math-errno -ffp-contract=fast -Icsrc -DSERVER
CROSS_SOURCES := $(wildcard csrc/ops/*.cpp csrc/serving/*.cpp csrc/simd/*.cpp) tests/backends/emulated.cpp
define emulate
	$(CXX) -std=c++17 -shared -fPIC -fvisibility=hidden -Icsrc tests/backends/emulated.cpp \
	  -o build/$(1)/libtsfast_baseline.so
	TSFAST_EMULATED="$(2)" TSFAST_LIBRARY_DIR=build/$(1) \
	  $(BIN)/python $(PYTEST) tests/ops/test_promises.py -k "baseline and not compil" $(ARGS)
endef

# Needs g++-aarch64-linux-gnu and qemu-user.
ARM := aarch64-linux-gnu
build/arm/%.o: %.cpp $(filter %.h,$(CSRC))
	mkdir -p $(@D) && $(ARM)-g++ $(CROSS_FLAGS) -c $< -o $@

test-arm: build $(CROSS_SOURCES:%.cpp=build/arm/%.o)
	$(ARM)-g++ -static $(filter %.o,$^) -o build/arm/kernels
	for name in simd/gemm simd/fft ops/spectral ops/attention_heads ops/feed_forward; do \
	  $(ARM)-objdump -d build/arm/csrc/$$name.o | grep -cE 'fml[as]\s+v[0-9]+\.4s' || exit 1; done
	$(call emulate,arm,qemu-aarch64 build/arm/kernels)

# Needs g++-mingw-w64-x86-64-posix and wine. As SSE2: there GCC misaligns wider vectors on the stack.
MINGW := x86_64-w64-mingw32-g++-posix
build/windows/%.o: %.cpp $(filter %.h,$(CSRC))
	mkdir -p $(@D) && $(MINGW) $(CROSS_FLAGS) -c $< -o $@

test-windows: build $(CROSS_SOURCES:%.cpp=build/windows/%.o)
	$(MINGW) -static $(filter %.o,$^) -o build/windows/kernels.exe
	$(call emulate,windows,wine build/windows/kernels.exe)

clean:
	rm -rf build dist tsfast/backends/*.so
