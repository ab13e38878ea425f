"""How JAX is set up for the tests, and the fixtures that they share.

A slow test, or a slow case of a parametrised one, is marked `pytest.mark.slow` where it is written.
"""

import gc
import itertools
import os
import shutil
import tempfile
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import settings

jax.config.update("jax_num_cpu_devices", 4)  # for the tests of sharding

# The tests mostly wait for the compiler. So the workers, notebooks and commands of one run share
# what any of them has compiled, and XLA's older code generator takes half the time.
OWNS_CACHE = "JAX_COMPILATION_CACHE_DIR" not in os.environ
if OWNS_CACHE:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxcov-tests-")
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
if jax.__version_info__ < (0, 11):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
TESTS_RUN = itertools.count()
gc.set_threshold(100_000, 20, 100)  # tracing makes many objects, and little garbage
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    if os.environ.get("JAXCOV_AS_GPU") == "1":  # then the CUDA kernel's source takes its calls
        from jaxcov.linalg.cuda import backend
        from tests.cuda import host

        host.stand_in()
        backend.setting = lambda: "on"
    if config.option.markexpr == "not slow":  # these programs are too small to repay optimising
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = f"{flags} --xla_backend_optimization_level=0".strip()


def pytest_collection_modifyitems(items):
    """The tests here are slow to compile, and work on so little that they need no optimising."""
    places = (
        *("tests/core/", "tests/test_export", "tests/compatibility/", "tests/cli/test_cli"),
        *("tests/learning/test_other_libraries", "tests/linalg/test_backward"),
        *(f"tests/estimators/test_{name}" for name in ("matrices", "wrappers", "own_rules")),
        *(f"tests/pipeline/test_{name}" for name in ("cells", "cubes", "receiver")),
        *(f"tests/simulation/test_{name}" for name in ("studies", "traced_scenes")),
    )
    for item in items:
        if item.nodeid.startswith(places) and "unoptimised" not in item.fixturenames:
            item.fixturenames.append("unoptimised")


def pytest_unconfigure():
    if OWNS_CACHE:
        shutil.rmtree(os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)


@pytest.fixture(autouse=True)
def room_to_compile():
    """Each compiled program maps its own pages, and Linux allows a process only 65,530 mappings."""
    maps = Path("/proc/self/maps")
    if next(TESTS_RUN) % 5 == 0 and maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def double_precision():
    """Both precisions are available, so any silent promotion to double shows in a dtype."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def single_precision():
    """JAX as it comes."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def unoptimised():
    """For tests of many small programs, which take far longer to optimise than to run."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def strict():
    """JAX refuses to promote a dtype or a rank silently."""
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture(scope="session")
def data():
    """The folder of measured data."""
    folder = os.environ.get("JAXCOV_TEST_DATA")
    if not folder:
        pytest.skip(
            "JAXCOV_TEST_DATA does not name the folder of measured data (docs/sensitivity.md)"
        )
    return Path(folder)
