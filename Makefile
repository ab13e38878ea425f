PYTHON ?= python3
BIN := .venv/bin
JAXCOV_NEWEST_PYTHON ?= python3.13
PYTEST_FLAGS := -q -n auto --maxprocesses 4 --dist worksteal
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest $(PYTEST_FLAGS)
KERNEL := $(wildcard $(addprefix jaxcov/linalg/kernel/,*.h *.cc build.py))

# Installs skip compiling bytecode, so Python must be free to write what it uses.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-all test-as-gpu test-ptx newest test-newest lint bench stress platforms
.PHONY: gpu-check gpu-check-newest gpu-report install-check dist docs

demo: .venv/has-core
	$(BIN)/jaxcov demo --out out/demo

test: .venv/has-test
	$(PYTEST) -m "not slow"

# All that `test` leaves out, the manual's examples and the notebooks among it.
test-slow: .venv/has-test
	$(PYTEST) -m slow

test-all: .venv/has-test
	$(PYTEST)

# The numerical tests, with a GPU's branches and chunk sizes, and its kernel built for the host.
test-as-gpu: .venv/has-test
	JAXCOV_AS_GPU=1 $(PYTEST) -m "not slow" tests/linalg/test_operations.py \
		$(addprefix tests/,core cuda estimators detection learning pipeline simulation)
	JAXCOV_AS_GPU=1 $(PYTEST) tests/linalg/test_platforms.py

# The newest JAX, which needs a newer Python. The editable install is copied, so that the kernel is
# not built again.
newest: .venv/has-test
	test -x .venv/newest/bin/pip || $(JAXCOV_NEWEST_PYTHON) -m venv .venv/newest
	.venv/newest/bin/pip install -q --no-compile --upgrade -r .venv/needs-test
	cp -r .venv/lib/*/site-packages/*jaxcov* .venv/newest/lib/python3.*/site-packages/

# The quick tests there. The two warnings let through are the peers' own.
test-newest: newest
	.venv/newest/bin/python -m jaxcov info
	OPENBLAS_NUM_THREADS=1 .venv/newest/bin/pytest $(PYTEST_FLAGS) -m "not slow" \
		-W error::DeprecationWarning -W error::PendingDeprecationWarning -W error::FutureWarning \
		-W 'ignore:`xpx.expand_dims` is deprecated:DeprecationWarning' \
		-W 'ignore:Importing from numpy.matlib:PendingDeprecationWarning'

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/has-core
	$(BIN)/pip install -q cvxpy xwr
	$(BIN)/pip install -q torch==2.13.0 || echo "PyTorch is not available: its columns are left out"
	$(BIN)/python -m benchmarks $(ONLY)

stress: .venv/has-test
	$(BIN)/python -m tests.stress

# NVIDIA's compilers go in folders of their own, where they cannot disturb the tests.
.venv/nvrtc12: | .venv/has-test
	$(BIN)/pip install -q --no-deps --target $@ nvidia-cuda-nvrtc-cu12 nvidia-cuda-nvcc-cu12

.venv/nvrtc13: | .venv/has-test
	$(BIN)/pip install -q --no-deps --target $@ "nvidia-cuda-nvrtc==13.*" "nvidia-cuda-nvcc==13.*"

# XLA's GPU compiler, at the version of that environment's JAX.
%/xla-gpu:
	$*/bin/pip install -q --no-deps --target $@ $$($*/bin/python -c \
		"from jaxlib.version import __version__ as v; print(f'jax-cuda12-plugin=={v} jax-cuda12-pjrt=={v}')")

# The quick part of gpu-check.
test-ptx: .venv/nvrtc12
	PYTHONPATH=.venv/nvrtc12 $(PYTEST) tests/cuda/test_ptx.py

gpu-check: .venv/nvrtc12 .venv/nvrtc13 .venv/xla-gpu
	PYTHONPATH=.venv/xla-gpu:.venv/nvrtc12 JAX_PLATFORMS=cpu $(BIN)/python -m tests.cuda.programs
	$(BIN)/python -m tests.cuda.evidence host
	PYTHONPATH=.venv/nvrtc12 $(BIN)/python -m tests.cuda.evidence ptx
	PYTHONPATH=.venv/nvrtc13 $(BIN)/python -m tests.cuda.evidence ptx

gpu-check-newest: .venv/nvrtc12 newest
	rm -rf .venv/newest/xla-gpu
	$(MAKE) --no-print-directory .venv/newest/xla-gpu
	PYTHONPATH=.venv/newest/xla-gpu:.venv/nvrtc12 JAX_PLATFORMS=cpu .venv/newest/bin/python -m tests.cuda.programs

# It installs nothing, and needs only a Python that has JAX for CUDA.
gpu-report:
	$(PYTHON) -m benchmarks.gpu_report $(FLAGS)

# Needs Debian's clang, g++-aarch64-linux-gnu and qemu-user.
platforms: .venv/has-test
	$(BIN)/python -m tests.platforms

docs: .venv/has-docs
	PATH="$(CURDIR)/$(BIN):$$PATH" mkdocs build --strict

dist: .venv/has-dist
	rm -rf dist
	$(BIN)/python -m build --outdir dist
	PATH="$(CURDIR)/$(BIN):$$PATH" auditwheel repair --wheel-dir dist dist/*-linux_*.whl
	rm dist/*-linux_*.whl
	$(BIN)/auditwheel show dist/*.whl
	$(BIN)/twine check --strict dist/*
	$(PYTHON) tests/install.py --from dist wheel sdist

install-check:
	$(PYTHON) tests/install.py $(ONLY)

# The kernel compiles while the requirements install, and once for all the extras.
.venv/has-%: pyproject.toml $(KERNEL)
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(MAKE) --no-print-directory -j2 .venv/built .venv/needs-$*
	touch $@

.venv/built: pyproject.toml $(KERNEL)
	$(BIN)/pip install -q --no-deps -e .
	touch $@

.venv/needs-%: pyproject.toml
	$(BIN)/python -c "import tomllib; p = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
		print(*p['dependencies'], *p['optional-dependencies'].get('$*', ()), sep='\n')" > $@.txt
	$(BIN)/pip install -q --no-compile -r $@.txt
	mv $@.txt $@
