"""No call of ours waits on XLA's threads, so none can take part in jaxlib's deadlock."""

import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxcov
from jaxcov import linalg
from jaxcov.linalg import polar
from tests import reference as ref

# Far above the few seconds that it takes, as a deadlock never ends.
TIME_LIMIT_S = 240

# With batched LAPACK calls, jaxlib 0.10.2 never returns from this.
FOUR_INDEPENDENT_CALLS = """
import os

if hasattr(os, "sched_setaffinity"):  # XLA starts a thread for each core
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])

import jax
import numpy as np

import jaxcov

x = np.random.default_rng(0).standard_normal((4, 400, 20, 32), "f4").view("c8")
batches = list(x.mT @ x.conj())
four = jax.jit(lambda batches: [jaxcov.project(S, 1.0, 100.0, backend={!r}) for S in batches])
for _ in range(5):
    projected = np.array(four(batches))
values = np.linalg.eigvalsh(projected)
assert (values[..., -1] / values[..., 0]).max() < 100.1
"""


@pytest.mark.parametrize(
    ("backend", "variables"),
    [
        ("xla", {}),
        pytest.param("auto", {"JAXCOV_SIMD": "off"}, marks=pytest.mark.slow),
        pytest.param("auto", {"JAXCOV_AS_GPU": "1"}, marks=pytest.mark.slow),
    ],
    ids=["xla", "no kernel", "as a GPU"],
)
def test_four_independent_calls_return_on_two_cores(backend, variables):
    command = [sys.executable, "-c", FOUR_INDEPENDENT_CALLS.format(backend)]
    subprocess.run(command, env=os.environ | variables, timeout=TIME_LIMIT_S, check=True)


def energy(x):
    return abs(jaxcov.project(jaxcov.sample_covariance(x), 1.0, 9.0)).sum()


@pytest.mark.parametrize(
    "function",
    [
        jax.grad(energy),
        lambda x: jaxcov.AutoFNE()(x[:, :5]).eigenvalues,
        jax.vmap(linalg.polar_factor),
        pytest.param(
            jax.grad(lambda x: jaxcov.LRE(1.0, 2)(x).logdet().sum()), marks=pytest.mark.slow
        ),
    ],
    ids=["gradient", "second pass", "vmap", "LRE"],
)
def test_lapack_only_ever_gets_one_matrix(function):
    with linalg.exporting(True):  # which keeps the kernel out
        text = jax.jit(function).lower(jax.ShapeDtypeStruct((400, 12, 16), "c8")).as_text()
    first_operands = re.findall(r"custom_call @lapack.* : \(tensor<([\dx]+)x", text)
    assert first_operands
    assert all(re.fullmatch(r"\d+x\d+", shape) for shape in first_operands)


def test_a_gpu_solves_the_whole_batch_with_no_loop():
    shapes = jax.ShapeDtypeStruct((400, 8, 8), "c8"), jax.ShapeDtypeStruct((400, 2, 8), "c8")
    text = jax.export.export(jax.jit(linalg.solve), platforms=["cuda"])(*shapes).mlir_module()
    assert re.search(r"custom_call @cusolver_getrf.* : \(tensor<400x8x8x", text)
    assert "stablehlo.while" not in text


@pytest.mark.parametrize(("dtype", "span"), [("c8", 1e4), ("f8", 1e10)])
def test_a_gpus_svd_of_long_rows(rng, dtype, span):
    mixed = ref.with_eigenvalues(rng, np.tile(np.geomspace(1, span, 5), (20, 1)), dtype)
    rows = mixed @ np.linalg.qr(ref.normal(rng, (20, 40, 5), dtype)).Q.mT
    left, _, right = np.linalg.svd(ref.widen(rows), full_matrices=False)
    own_left, _, own_right = jax.jit(polar._svd_in_span)(rows)
    factor = np.asarray(own_left) @ np.asarray(own_right)
    assert ref.error(factor, left @ right) < 3 * span * np.finfo(dtype).eps
    assert abs(factor @ ref.adjoint(factor) - np.eye(5)).max() < 100 * np.finfo(dtype).eps


def test_a_gpu_gets_the_whole_batch_with_no_loop():
    matrices = jax.ShapeDtypeStruct((400, 16, 16), "c8")
    project = jax.jit(lambda S: jaxcov.project(S, 1.0, 9.0))
    text = jax.export.export(project, platforms=["cuda"])(matrices).mlir_module()
    assert re.search(r"custom_call @cusolver_syevd.* : \(tensor<400x16x16x", text)
    assert "stablehlo.while" not in text
