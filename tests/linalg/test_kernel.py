"""A quick slice of `make stress`, and the kernel's copies of the eigenvalue rules."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcov import linalg, rules
from jaxcov.linalg.kernel.build import compile_kernel
from jaxcov.simulation import random
from tests import hard_matrices
from tests import reference as ref

pytestmark = ref.needs_kernel

PORTABLE_ONLY = {"portable": ["-DVECTOR_BYTES=16"]}


def test_hard_matrices():
    total, worst = hard_matrices.check_families(20_000, sizes=(3, 8, 21))
    assert total >= 20_000
    assert worst.max() < 10  # in units of N machine epsilons


@pytest.mark.parametrize("likelihood", [False, True])
def test_the_rules_match_their_definitions(rng, likelihood):
    # Few distinct values and some zeros, so that there are ties. Some of the bounds are not valid.
    powers = 10 ** (rng.integers(-6, 12, (3000, 6)).astype("f4") / 2)
    eigenvalues = np.sort(powers * (rng.uniform(size=(3000, 6)) > 0.2))
    kappa = rng.choice([1, 7, 5e4, np.inf, 0.5], 3000)
    sigma2 = rng.choice([1e-20, 1, 3e2, -1], 3000)
    point = eigenvalues, sigma2.astype("f4"), kappa.astype("f4")
    rule = jax.jit(rules.balanced, static_argnames="likelihood")
    with linalg.using("xla"):
        wanted = rule(*point, likelihood=likelihood).values
    np.testing.assert_allclose(rule(*point, likelihood=likelihood).values, wanted, rtol=1e-5)


@pytest.mark.slow
def test_a_matrix_that_does_not_converge_is_nan_never_wrong(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCOV_TEST_KERNEL", str(tmp_path))
    starved = "-O0", "-DSWEEPS_PER_EIGENVALUE=1"
    compile_kernel(tmp_path / "libjaxcov.so", flags=starved, builds=PORTABLE_ONLY)
    program = (
        "from tests.hard_matrices import *\n"
        "rng = np.random.default_rng(0)\n"
        "a = rng.permutation(np.concatenate([hard(rng, f, 50, 6, 'c8') for f in FAMILIES]))\n"
        "assert 0 < (lost := check_eigh(a)[0].mean()) < 0.9, lost"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_the_gaussian_numbers_match_their_definition_into_the_tails():
    key = jnp.array([0x7FA00001, 1], "u4")  # a NaN's bits
    trials = jnp.arange(3000, dtype="u4")
    with linalg.using("xla"):
        wanted = random.complex_normal(key, trials, 7, 41)
    assert abs(wanted.real).max() > 3
    np.testing.assert_allclose(random.complex_normal(key, trials, 7, 41), wanted, atol=5e-5)


@pytest.mark.slow
def test_a_kernel_that_jaxlib_rejects_falls_back_with_one_warning(tmp_path, monkeypatch):
    shutil.copytree(Path(jax.ffi.include_dir(), "xla/ffi"), tmp_path / "xla/ffi")
    header = tmp_path / "xla/ffi/api/c_api.h"
    text, changed = re.subn(r"(#define XLA_FFI_API_MAJOR) \d+", r"\1 99", header.read_text())
    assert changed
    header.write_text(text)
    flags = "-O0", f"-I{tmp_path}"
    compile_kernel(tmp_path / "libjaxcov.so", flags=flags, builds=PORTABLE_ONLY)
    monkeypatch.setenv("JAXCOV_TEST_KERNEL", str(tmp_path))
    # JAX's back end has not started when the kernel is first wanted, and that is under tracing.
    program = (
        "import tests, jax, jaxcov, numpy as np\n"
        "top = jax.jit(lambda s: jaxcov.project(s, 1.0, 9.0)[0, 0, 0])\n"
        "print(top(np.zeros((16, 3, 3))), jaxcov.FML(2)(np.zeros((16, 4, 3))).eigenvalues[0, 0])\n"
        "print(jax.numpy.linalg.eigh(np.eye(2))[0].sum(), jaxcov.linalg.describe_backends()[0])"
    )
    done = subprocess.run(
        [sys.executable, "-c", program], check=True, capture_output=True, text=True
    )
    assert done.stdout.startswith("1.0 2.0\n2.0 kernel: none: it does not run with JAX")
    assert done.stderr.count("Warning: jaxcov runs on XLA") == 1
