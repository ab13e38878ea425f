"""The quick part of `make gpu-check`: the PTX that a program would launch, in an interpreter."""

import re

import jax
import numpy as np
import pytest

import jaxcov
from jaxcov.linalg import platforms
from jaxcov.linalg.cuda import compiler, launch
from tests.cuda import ptx

pytestmark = [
    pytest.mark.skipif(bool(ptx.what_is_missing()), reason=ptx.what_is_missing()),
    pytest.mark.skipif(platforms.runs_as_gpu(), reason="the host's build stands in for the PTX"),
    pytest.mark.usefixtures("single_precision"),
]


@pytest.mark.parametrize("n", [4, 9])
def test_it_is_right_on_ragged_batches_with_bad_values(n):
    assert ptx.check_projection(n) < ptx.MAX_ERROR
    assert ptx.check_eigh(n) < 10


def test_the_order_statistic():
    ptx.check_order_statistic()
    assert [ptx.assemble("order_statistic", 2, each)[0] for each in ptx.ARCHITECTURES] == 4 * [0]


@pytest.mark.parametrize(
    ("pattern", "fault"),
    [
        (r"bar\.warp\.sync\s+-1;", ""),
        (r"sqrt\.approx\.ftz\.f32", "rcp.approx.ftz.f32"),
        (r"setp\.ge\.u32", "setp.gt.u32"),
        (r"(shfl\.sync\.bfly\.b32\s+\S+ \S+) \S+", r"\1 2,"),
        (r"st\.global[^;]*;", ""),
    ],
    ids=["no barrier", "wrong function", "past the end", "wrong lane", "no store"],
)
def test_a_planted_fault_is_caught(pattern, fault):
    assert re.search(pattern, compiler.ptx("frobenius_projection", 9))
    with pytest.raises((AssertionError, ptx.interpreter().Fault)):
        ptx.check_projection(9, lambda code: re.sub(pattern, fault, code))


def test_it_assembles_within_its_budgets():
    assert ptx.instructions_per_matrix(4) <= ptx.MAX_INSTRUCTIONS[4]
    assert [ptx.assemble("frobenius_projection", 4, each)[0] for each in ptx.ARCHITECTURES] == 4 * [
        0
    ]


@pytest.mark.parametrize(
    ("shape", "dtype", "platform", "is_launched"),
    [
        ((5, 4, 4), "c8", "cuda", True),
        ((0, 4, 4), "c8", "cuda", False),
        ((5, 1, 1), "c8", "cuda", False),
        ((5, 33, 33), "c8", "cuda", False),
        ((5, 4, 4), "f4", "cuda", False),
        ((5, 4, 4), "c8", "rocm", False),
        ((5, 4, 4), "c8", "tpu", False),
    ],
)
def test_everything_else_stays_on_xla(shape, dtype, platform, is_launched):
    job = jax.jit(lambda s: jaxcov.project(s, 1.0, 9.0, backend="cuda"))
    matrices = np.zeros(shape, dtype)
    text = job.trace(matrices).lower(lowering_platforms=(platform,)).as_text()
    assert (launch.TARGET in text) == is_launched
    assert launch.TARGET not in jax.export.export(job, platforms=[platform])(matrices).mlir_module()


def test_a_compile_error_is_one_warning_and_cusolver(monkeypatch):
    monkeypatch.setenv("JAXCOV_CACHE", "off")
    monkeypatch.setattr(compiler, "OPTIONS", (*compiler.OPTIONS, "-DINLINE=?", "-DWARP=?"))
    job = jax.jit(lambda s: jaxcov.project(s, 1.0, 9.0, backend="cuda"))
    with pytest.warns(UserWarning, match="NVRTC could not compile it for N = 5") as said:
        text = job.trace(np.zeros((3, 5, 5), "c8")).lower(lowering_platforms=("cuda",)).as_text()
    assert len(said) == 1 and "cusolver" in text
