"""The switch that gives a CPU the GPU's program, and batches larger than a chunk of either kind.

`make test-as-gpu` runs these, and the other numerical tests, with the switch on.
"""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcov
from jaxcov import linalg
from jaxcov.detection.sliding import WORKING_SET_FACTOR
from jaxcov.linalg import platforms
from jaxcov.pipeline import Pipeline
from tests import reference as ref


@pytest.fixture
def switch(monkeypatch):
    """Sets JAXCOV_AS_GPU. Tests must compile nothing under it that another test could use."""

    def set_to(setting):
        monkeypatch.setenv("JAXCOV_AS_GPU", setting)
        platforms.runs_as_gpu.cache_clear()

    yield set_to
    platforms.runs_as_gpu.cache_clear()


@pytest.mark.parametrize(("setting", "is_gpu"), [("0", False), ("", False), ("1", True)])
def test_the_switch_picks_the_branch_and_the_chunk(switch, setting, is_gpu):
    switch(setting)
    assert linalg.per_platform(cpu=lambda: False, default=lambda: True) == is_gpu
    assert linalg.if_needed(jnp.array(False), lambda count: count + 1, jnp.array(0)) == is_gpu
    assert ("JAXCOV_AS_GPU" in linalg.describe_backends()[1]) == is_gpu

    def chunk(like):
        return linalg.by_platform(lambda platform: linalg.chunk_length(2**10, platform), like)

    wanted = 2**14 if is_gpu else 2**10
    assert linalg.chunk_length(2**10) == wanted
    assert chunk(jnp.zeros(1)) == wanted
    assert jax.jit(chunk)(jnp.zeros(1)) == wanted


def test_a_setting_that_is_not_understood_is_refused(switch):
    switch("yes")
    with pytest.raises(ValueError, match="JAXCOV_AS_GPU=yes: use 1 or 0"):
        linalg.chunk_length(1)


# Prints a scan and its gradient, with K < N so that the second pass is there, as lowered for CUDA.
PRINT_PROGRAM = """
import jax

import jaxcov


def job(cube):
    return jaxcov.scan(cube, cube[0], jaxcov.FNE(1.0, 9.0), train=2, guard=0).sum()


traced = jax.jit(jax.grad(job)).trace(jax.ShapeDtypeStruct((600_000, 5), "c8"))
print(traced.lower(lowering_platforms=({!r},)).as_text())
"""


@pytest.mark.slow
def test_under_the_switch_a_cpu_gets_the_products_that_a_gpu_does():
    def products(platform, setting):
        """The shapes of each matrix product, which show both the branches and the chunks."""
        command = [sys.executable, "-c", PRINT_PROGRAM.format(platform)]
        variables = os.environ | {"JAXCOV_AS_GPU": setting}
        text = subprocess.check_output(command, env=variables, text=True)
        return set(re.findall(r"(?:dot_general|custom_call @jaxcov).* : (.*)", text))

    on_gpu = products("cuda", "0")
    assert any("tensor<300000x" in product for product in on_gpu)  # half of the cells at a time
    assert products("cpu", "1") == on_gpu


@pytest.mark.slow
def test_a_scan_of_more_cells_than_one_chunk(rng):
    train = 16
    dimension = 4
    length = linalg.chunk_length(WORKING_SET_FACTOR * train * dimension) + 1001
    cube = 3 * ref.normal(rng, (length, dimension), np.complex64)
    steering = ref.normal(rng, (3, dimension), np.complex64)
    got = np.asarray(jaxcov.scan(cube, steering, jaxcov.FNE(1.0, 2.0), train=train, guard=0))

    seam = range(length // 2 - 2, length // 2 + 3)
    for cell in (*seam, *rng.integers(train, length - train, 50)):
        snapshots = np.delete(cube[cell - train : cell + train + 1], train, axis=0)
        matrix = ref.frobenius(ref.covariance(snapshots), 1.0, 2.0)
        wanted, _, _ = ref.dense_statistics(matrix, cube[cell], steering, 2 * train)
        assert ref.error(got[cell], wanted) < 1e-4


@pytest.mark.slow
def test_a_receiver_on_more_frames_than_one_chunk(rng):
    distinct = ref.normal(rng, (3, 16, 4, 128), np.complex64)
    receiver = Pipeline().fit(distinct)
    # A frame's working set is several times its size, so these are more than one chunk.
    which = rng.integers(len(distinct), size=linalg.chunk_length(4 * distinct[0].size))
    wanted = np.asarray(receiver(distinct).level_db)[which]
    np.testing.assert_allclose(receiver(distinct[which]).level_db, wanted, atol=0.01)
