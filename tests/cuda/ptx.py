"""The kernel's PTX, taken from a program that is lowered for CUDA and run in an interpreter.

JAXCOV_PTXRUN names the interpreter's file, and NVIDIA's wheels must be on the path.
"""

import functools
import importlib.util
import os
import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxcov
from jaxcov import linalg
from jaxcov.detection.maps import order_statistic
from jaxcov.linalg.cuda import compiler, launch
from tests import hard_matrices
from tests import reference as ref

ARCHITECTURES = "sm_80", "sm_89", "sm_90", "sm_120"
MAX_ERROR = 5e-6
# For the projection at each N: the warp instructions for a matrix, and the bytes of stack on sm_90.
MAX_INSTRUCTIONS = {4: 110, 8: 600, 16: 6000, 32: 60000}
MAX_STACK_BYTES = {4: 0, 8: 0, 16: 0, 32: 128}


def what_is_missing():
    try:
        compiler._nvrtc()
    except compiler.KernelError as error:
        return str(error)
    if not Path(os.environ.get("JAXCOV_PTXRUN", "")).is_file():
        return "JAXCOV_PTXRUN does not name the PTX interpreter (docs/gpu.md)"
    return ""


@functools.cache
def interpreter():
    spec = importlib.util.spec_from_file_location("ptxrun", os.environ["JAXCOV_PTXRUN"])
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


class Launch(NamedTuple):
    code: str
    grid: int
    operands: list
    result_types: list

    def run(self):
        """The results, and the warp instructions that made them."""
        results = [np.zeros(*each) for each in self.result_types]
        counts = interpreter().Run(self.code, self.grid, self.operands, results).counts
        return results, sum(count for name, count in counts.items() if not name.startswith("#"))


def launch_of(function, *arguments):
    """The program's one launch. The arguments must be its operands, apart from constants."""
    module = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).compiler_ir()
    blocks = [each.regions[0].blocks[0] for each in module.body.operations]
    (call,) = [
        op for block in blocks for op in block.operations if op.name == "stablehlo.custom_call"
    ]
    settings = call.attributes["mhlo.backend_config"]
    assert call.attributes["call_target_name"].value == launch.TARGET
    assert f".entry {settings['name'].value}(" in settings["kernel_data"].value
    others = "grid_y", "grid_z", "block_x", "block_y", "block_z"
    assert [settings[name].value for name in others] == [1, 1, compiler.WARP, 1, 1]

    given, operands = iter(arguments), []
    for operand in call.operands:
        is_constant = getattr(operand.owner, "name", "") == "stablehlo.constant"
        value = np.array(operand.owner.attributes["value"]) if is_constant else next(given)
        operands.append(np.broadcast_to(value, operand.type.shape).copy())
    types = [
        (each.type.shape, "c8" if "complex" in str(each.type) else "f4") for each in call.results
    ]
    return Launch(settings["kernel_data"].value, settings["grid_x"].value, operands, types)


def project(matrices, sigma2, kappa):
    return jaxcov.project(matrices, sigma2, kappa, backend="cuda")


def eigh(matrices):
    with linalg.using("cuda"):
        return linalg.eigh(matrices)


def jammed(rng, count, n):
    """Sample covariances of 2N snapshots, with jammers of 40 and 30 dB."""
    jammers = np.exp(1j * np.pi * np.outer([0.3, -0.5], np.arange(n))) * [[100], [30]]
    x = ref.normal(rng, (count, 2 * n, n)) + ref.normal(rng, (count, 2 * n, 2)) @ jammers
    return ref.covariance(x).astype("c8")


def check_projection(n, spoil=lambda code: code):
    """On a ragged batch with bad matrices and bounds. Returns the worst error."""
    rng = np.random.default_rng(n)
    count = 6 * compiler.WARP // compiler.lanes(n) - 1
    matrices = jammed(rng, count, n)
    matrices[5:7] *= np.float32([1e-20, 1e20])[:, None, None]
    kappa = rng.choice([1, 30, 1e3, 1e5, np.inf], count).astype("f4")
    matrices[1, 0, 1], matrices[3, -1, -1], kappa[4] = np.nan, np.inf, 0.5
    is_bad = np.isin(np.arange(count), [1, 3, 4])

    found = launch_of(project, matrices, np.float32(1), kappa)
    (projected,), _ = found._replace(code=spoil(found.code)).run()
    assert np.isnan(projected[is_bad].real).all()
    good = projected[~is_bad]
    np.testing.assert_array_equal(good, ref.adjoint(good))
    error = ref.error(good, ref.frobenius(matrices[~is_bad], 1, kappa[~is_bad]), (1, 2))
    assert error < MAX_ERROR, error
    return error


def check_eigh(n):
    """On each family of hard matrices. Returns the worst error, in N machine epsilons."""
    rng = np.random.default_rng(n)
    families = [hard_matrices.hard(rng, each, 3, n, "c8") for each in hard_matrices.FAMILIES]
    matrices = np.concatenate(families)
    lost, worst = hard_matrices.check_eigh(matrices, lambda a: launch_of(eigh, a).run()[0])
    assert not lost.any()
    return worst.max()


def check_order_statistic():
    """Against the definition, with ties, zeros, negative numbers and NaN."""
    rng = np.random.default_rng(0)
    for skips_zeros, train, guard, wanted in (True, 6, 2, 19), (False, 9, 0, 1), (False, 2, 7, 19):
        power = rng.normal(size=(5, 19)).round(1).astype("f4")
        power = np.maximum(power, 0) if skips_zeros else power
        power[1, ::2], power[2, 3], power[3] = np.nan, np.inf, 0
        settings = {"train": train, "guard": guard, "rank": train, "wanted": wanted}

        def job(power, backend="cuda", settings=settings | {"skips_zeros": skips_zeros}):  # noqa: B008
            with linalg.using(backend):
                return order_statistic(power, **settings)

        np.testing.assert_array_equal(launch_of(job, power).run()[0][0], job(power, "xla"))


def instructions_per_matrix(n):
    matrices = jammed(np.random.default_rng(n), 8 * compiler.WARP // compiler.lanes(n), n)
    _, count = launch_of(project, matrices, np.float32(1), np.float32(1e3)).run()
    return count / len(matrices)


def assemble(kernel, n, architecture):
    """ptxas's count of the bytes of stack, and of registers. It raises if the code is refused."""
    roots = importlib.util.find_spec("nvidia").submodule_search_locations
    ptxas = next(path for root in roots for path in Path(root).glob("*/bin/ptxas"))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(compiler.ptx(kernel, n))
        command = [ptxas, "-v", f"-arch={architecture}", "kernel.ptx"]
        said = subprocess.run(
            command, cwd=folder, check=True, capture_output=True, text=True
        ).stderr
    return [int(re.search(rf"(\d+) {what}", said)[1]) for what in ("bytes stack", "registers")]
