import gc
import os
import re
import shutil
import tempfile
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import settings

# The tests mostly wait for the compiler. So the workers, notebooks and commands of one run share
# what any of them has compiled, and XLA's older code generator takes half the time.
jax.config.update("jax_num_cpu_devices", 4)
if owns_cache := "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxcov-tests-")
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
if jax.__version_info__ < (0, 11):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
gc.set_threshold(100_000, 20, 100)  # tracing makes many objects, and little garbage
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


# Slow cases that have quicker siblings, picked out of parametrised families by their ids.
SLOW = re.compile(
    r"test_page\[(?!README)|gradients\w*\[(RegularizedTyler|LRE|FPE)"
    r"|test_transformations.*nuclear|test_derivatives_at_ties\w+\[\w+-7"
    r"|test_finite_results_and_gradients\[(?!(Auto)?FNE|SCM)|test_one_integer_snapshot\[(Reg|LRE)"
    r"|test_(forward_and_reverse|single_precision_at|other_norms)\w+\[.*(Schatten|KyFan|blend)"
    r"|test_derivatives_at_ties\w+\[SCM|test_fpe_against_pyriemann\[20|test_project\[False-xla"
    r"|test_vmap_matches\w+\[.*xla|test_a_weight_of_zero\w+\[AutoFNE-1"
)


def pytest_configure(config):
    if config.option.markexpr == "not slow":  # these programs are too small to repay optimising
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = f"{flags} --xla_backend_optimization_level=0".strip()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if SLOW.search(item.nodeid):
            item.add_marker(pytest.mark.slow)


def pytest_unconfigure():
    if owns_cache:
        shutil.rmtree(os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)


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
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture(scope="session")
def data():
    if not (folder := os.environ.get("JAXCOV_TEST_DATA")):
        pytest.skip("JAXCOV_TEST_DATA does not name the folder of measured data (docs/data.md)")
    return Path(folder)
