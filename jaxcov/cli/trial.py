"""The child that `proving` starts: `python -m jaxcov.cli.trial N ...`.

For each N it holds the CUDA kernel to double-precision NumPy, and races it with cuSOLVER. cuSOLVER
is no judge of the answers, as one of its releases gives wrong eigenvectors.
"""

import functools
import json
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, PyTree

from jaxcov import linalg, project
from jaxcov.cli import selfcheck
from jaxcov.cli.proving import LAUNCH_MARK, RESULT_MARK
from jaxcov.cli.textbook import KAPPA, SIGMA2, Textbook, sample_covariance
from jaxcov.detection.maps import background
from jaxcov.detection.windows import training_cells
from jaxcov.linalg.cuda import compiler, launch
from jaxcov.linalg.cuda.proofs import Proof

Matrices = Complex[np.ndarray, "batch N N"]

# Enough to fill a large GPU at small N. It is odd, so that the last warp is not full.
BATCH = 32767
COVARIANCES = 256
CFAR_WINDOW = (
    24,
    3,
    125,
)  # the receiver's training and guard cells, in a row that fills no whole warp
MAX_EIGH_ERROR_EPSILONS = 10  # for each of the N dimensions; the CPU kernel's worst is about 4


def main(dimensions: Sequence[int]) -> None:
    with ThreadPoolExecutor() as pool:  # later sizes compile while the first are tried
        compiled = [pool.submit(_compile, dimension) for dimension in dimensions]
        for dimension, future in zip(dimensions, compiled, strict=True):
            fault = future.result()
            proof = Proof(fault, {}) if fault else trial(dimension)
            print(RESULT_MARK + json.dumps(proof), flush=True)


def _compile(dimension: int) -> str:
    """What went wrong, if anything."""
    try:
        for kernel in compiler.KERNELS:
            compiler.ptx(kernel, dimension)
    except compiler.KernelError as error:
        return str(error)
    return ""


def trial(dimension: int) -> Proof:
    rng = np.random.default_rng(dimension)
    covariances = sample_covariance(
        selfcheck.coloured(rng, (COVARIANCES, 2 * dimension, dimension))
    )
    not_finite = covariances[:2] * np.array([np.nan, np.inf])[:, None, None]
    distinct = np.concatenate([not_finite, covariances, selfcheck.hard_matrices(rng, dimension)])
    distinct = distinct.astype(np.complex64)
    checked = jnp.asarray(np.resize(distinct, (BATCH, dimension, dimension)))
    timed = jnp.asarray(np.resize(covariances.astype(np.complex64), checked.shape))

    programs = []
    for job, _ in _JOBS:
        ours, theirs = (jax.jit(functools.partial(job, backend)) for backend in ("cuda", "xla"))
        launch.check_is_in(ours.lower(checked))
        jax.block_until_ready(theirs(timed))
        programs.append((ours, theirs))

    print(LAUNCH_MARK, flush=True)
    speed_ups = {}
    for kernel, (ours, theirs), (_, is_right) in zip(_MATRIX_KERNELS, programs, _JOBS, strict=True):
        if not _holds_for_all(is_right, distinct, jax.device_get(ours(checked))):
            return Proof(f"its {kernel} gave a wrong answer", {})
        ms, their_ms = selfcheck.median_ms(
            functools.partial(ours, timed), functools.partial(theirs, timed)
        )
        speed_ups[kernel] = their_ms / ms
    speed_up = _order_statistic_speed_up(rng)
    if speed_up is None:
        return Proof("its order_statistic gave a wrong answer", {})
    return Proof("", speed_ups | {"order_statistic": speed_up})


def _order_statistic_speed_up(rng: np.random.Generator) -> float | None:
    """None if it is wrong. The map has ties, and zeros that are to be skipped."""
    train, guard, cells = CFAR_WINDOW
    power = rng.exponential(size=(BATCH // cells, cells)).round(1).astype(np.float32)

    def level(backend: str, power: Array) -> Array:
        with linalg.using(backend):
            return background(power, train, guard, 0.5, skips_zeros=True)

    ours, theirs = (jax.jit(functools.partial(level, backend)) for backend in ("cuda", "xla"))
    launch.check_is_in(ours.lower(power))
    windows = np.sort(power[:, training_cells(np.arange(cells), cells, train, guard)])
    zeros = (windows == 0).sum(-1, keepdims=True)
    rank = zeros + (2 * train - 1) * (2 * train - zeros) // (4 * train)
    if not np.array_equal(ours(power), np.take_along_axis(windows, rank, -1)[..., 0]):
        return None
    timed = jnp.asarray(power)
    ms, their_ms = selfcheck.median_ms(
        functools.partial(ours, timed), functools.partial(theirs, timed)
    )
    return their_ms / ms


def _holds_for_all(is_right: Callable[..., bool], distinct: Matrices, results: PyTree) -> bool:
    """The batch repeats the distinct matrices. Its two ends are checked in full."""
    leaves = jax.tree.leaves(results)
    which = np.arange(BATCH) % len(distinct)
    is_finite = np.isfinite(distinct).all((1, 2))[which]
    for leaf in leaves:
        if not (np.isfinite(leaf[is_finite]).all() and np.isnan(leaf[~is_finite]).all()):
            return False
    at_an_end = np.minimum(np.arange(BATCH), np.arange(BATCH)[::-1]) < len(distinct)
    chosen = is_finite & at_an_end
    return is_right(distinct[which[chosen]].astype(complex), *(leaf[chosen] for leaf in leaves))


def _eigh(backend: str, matrices: Array) -> linalg.Eigenpairs:
    with linalg.using(backend):
        return linalg.eigh(matrices)


def _are_eigenpairs(matrices: Matrices, values: np.ndarray, rows: Matrices) -> bool:
    matrices = (matrices + matrices.mT.conj()) / 2
    exact = np.linalg.eigvalsh(matrices)
    size = abs(exact).max(-1, keepdims=True)
    columns = rows.mT.astype(complex)
    dimension = matrices.shape[-1]
    allowed = MAX_EIGH_ERROR_EPSILONS * dimension * float(np.finfo(np.float32).eps)
    residuals = abs(matrices @ columns - columns * values[:, None]).max(1)
    overlaps = columns.mT.conj() @ columns - np.eye(dimension)
    is_near = (abs(values - exact) <= allowed * size) & (residuals <= allowed * size)
    return bool(is_near.all() and (abs(overlaps) <= allowed).all())


def _project(backend: linalg.Backend, matrices: Array) -> Array:
    return project(matrices, SIGMA2, KAPPA, backend=backend)


def _are_projections(matrices: Matrices, projected: Matrices) -> bool:
    wanted = Textbook().project(matrices)
    errors, *sizes = (
        np.linalg.norm(each, axis=(1, 2)) for each in (projected - wanted, wanted, matrices)
    )
    return bool((errors <= selfcheck.MAX_PROJECTION_ERROR * np.maximum(*sizes)).all())


_MATRIX_KERNELS = "eigh", "frobenius_projection"
_JOBS: list[tuple[Callable[..., PyTree], Callable[..., bool]]] = [
    (_eigh, _are_eigenpairs),
    (_project, _are_projections),
]

if __name__ == "__main__":
    main([int(word) for word in sys.argv[1:]])
