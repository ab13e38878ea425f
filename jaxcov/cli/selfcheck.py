"""The main jobs on the default device, in complex64, against double-precision NumPy."""

import functools
import statistics
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jaxcov import detection, estimators, simulation
from jaxcov._core import projection
from jaxcov.cli.textbook import KAPPA, SIGMA2, AnyArray, Textbook, bisect_floor, sample_covariance
from jaxcov.pipeline import TARGETS, Pipeline, example_frame

FNE = estimators.FNE(SIGMA2, KAPPA)

# The sizes of the jobs. cuSOLVER changes its method above N = 32, so each side of that has one.
PROJECTION_BATCHES = {8: 16384, 64: 256}  # matrices, for each N
HARD_DIMENSIONS = 8, 40
HARD_BASES = 64  # random eigenvectors for each hard spectrum
HARD_SCALES = 1e-20, 1e3, 1e20  # the squares of the first and last leave single precision's range
SOLVE_SHAPE = 16, 32, 224  # (batch, K, N), with K < N
SCAN_SHAPE = 64, 64, 8  # (batch, R, N)
SCAN_TRAIN = 8
SCAN_GUARD = 1
STEERING_COUNT = 16
SWEEP_SNAPSHOTS = 16
SWEEP_TRIALS = 40_000
DATA_SPAN_DB = 30  # of the true eigenvalues: more than KAPPA allows

# Tolerances on the relative error, with room for other devices' rounding.
MAX_PROJECTION_ERROR = 2e-5
MAX_SOLVE_ERROR = 1e-3  # and for the scan; an inverse magnifies errors by up to KAPPA
MAX_GRADIENT_ERROR = 3e-3
MAX_SWEEP_ERROR = 5e-3  # about five standard errors of SWEEP_TRIALS

DIFFERENCED_ELEMENTS = 16  # of a batch, whose gradient is checked by central differences
DIFFERENCE_STEP = 1e-7  # relative, and taken in double precision
TIMED_TURNS = 3


class Result(NamedTuple):
    """One job's outcome: a row of the table."""

    job: str
    error: float  # the worst over the batch, relatively
    allowed: float
    ms: float | None = None
    plain_ms: float | None = None  # of the same job in plain JAX

    @property
    def is_right(self) -> bool:
        return bool(self.error <= self.allowed)


class Job(NamedTuple):
    """One function of a batch of data, written twice."""

    name: str
    ours: Callable[[Array], Array]
    plain: Callable[[Textbook, AnyArray], AnyArray]
    data: np.ndarray
    allowed: float


def run() -> Iterator[Result]:
    """Runs the jobs, and yields each result as soon as it is known."""
    rng = np.random.default_rng(0)
    for dimension, batch in PROJECTION_BATCHES.items():
        yield from _compare(_projection_job(rng, batch, dimension))
    for dimension in HARD_DIMENSIONS:
        yield _check_hard_matrices(rng, dimension)
    vector = _white(rng, SOLVE_SHAPE[-1:]).astype(np.complex64)
    steering = _white(rng, (STEERING_COUNT, SCAN_SHAPE[-1])).astype(np.complex64)
    yield from _compare(_solve_job(rng, vector))
    yield from _compare(_scan_job(rng, steering))
    yield _check_sweep(steering[0])
    yield _check_receiver()


def _project(covariance: AnyArray) -> Array:
    return projection.project(covariance, sigma2=SIGMA2, kappa=KAPPA)


def _projection_job(rng: np.random.Generator, batch: int, dimension: int) -> Job:
    snapshots = coloured(rng, (batch, 2 * dimension, dimension))
    return Job(
        name=f"project, {batch} x {dimension} x {dimension}",
        ours=_project,
        plain=Textbook.project,
        data=np.asarray(sample_covariance(snapshots)),
        allowed=MAX_PROJECTION_ERROR,
    )


def _solve_job(rng: np.random.Generator, vector: Complex[np.ndarray, " N"]) -> Job:
    _, snapshot_count, dimension = SOLVE_SHAPE
    return Job(
        name=f"solve, N = {dimension}, K = {snapshot_count}",
        ours=lambda snapshots: FNE(snapshots).solve(vector),
        plain=lambda textbook, snapshots: textbook.solve(snapshots, vector),
        data=coloured(rng, SOLVE_SHAPE),
        allowed=MAX_SOLVE_ERROR,
    )


def _scan_job(rng: np.random.Generator, steering: Complex[np.ndarray, "A N"]) -> Job:
    return Job(
        name=f"scan, {' x '.join(map(str, SCAN_SHAPE))}",
        ours=lambda cube: detection.scan(cube, steering, FNE, train=SCAN_TRAIN, guard=SCAN_GUARD),
        plain=lambda textbook, cube: textbook.scan(cube, steering, SCAN_TRAIN, SCAN_GUARD),
        data=coloured(rng, SCAN_SHAPE),
        allowed=MAX_SOLVE_ERROR,
    )


def _check_hard_matrices(rng: np.random.Generator, dimension: int) -> Result:
    matrices = hard_matrices(rng, dimension).astype(np.complex64)
    error = _worst_error(_project(matrices), Textbook().project(matrices.astype(complex)))
    return Result(f"project, hard matrices, N = {dimension}", error, MAX_PROJECTION_ERROR)


def _check_sweep(steering: Complex[np.ndarray, " N"]) -> Result:
    """Reed, Mallett and Brennan: the sample covariance keeps (K - N + 2) / (K + 1) of the SINR."""
    dimension = len(steering)
    scenario = simulation.Scenario(simulation.jammers(dimension), noise=1.0)
    result = simulation.sweep(
        scenario,
        {"SCM": estimators.SCM()},
        steering,
        snapshots=[SWEEP_SNAPSHOTS],
        trials=SWEEP_TRIALS,
    )
    expected = (SWEEP_SNAPSHOTS - dimension + 2) / (SWEEP_SNAPSHOTS + 1)
    error = abs(result.loss.mean.item() / expected - 1)
    return Result("sweep, against the closed form", error, MAX_SWEEP_ERROR)


def _check_receiver() -> Result:
    frame = example_frame().astype(np.complex64)
    receiver = Pipeline().fit(frame)
    found = {(row["range_bin"], row["doppler_bin"]) for row in receiver.rows(receiver(frame))}
    missed = [target for target in TARGETS if (target.range_bin, target.doppler_bin) not in found]
    (ms,) = median_ms(functools.partial(receiver, jnp.asarray(frame)))
    return Result("receiver, share of targets missed", len(missed) / len(TARGETS), allowed=0, ms=ms)


def _compare(job: Job) -> Iterator[Result]:
    """Checks and times the job's value, and then the gradient of its sum of squares."""
    on_device = jnp.asarray(job.data.astype(np.complex64))
    on_host = np.asarray(on_device, complex)  # the same numbers, in double precision
    wanted, floor = _answer_and_floor(job, on_host)

    # Plain JAX is handed the right floor, so its time includes no search.
    in_jax = Textbook(jnp, find_floor=lambda _: floor.astype(np.float32))

    def plain(data: Array) -> AnyArray:
        with jax.default_matmul_precision("highest"):  # or a GPU would round to TF32
            return job.plain(in_jax, data)

    def compiled(function: Callable[[Array], AnyArray]) -> Callable[[], Array]:
        return functools.partial(jax.jit(function), on_device)

    def compiled_gradient(function: Callable[[Array], AnyArray]) -> Callable[[], Array]:
        return compiled(jax.grad(lambda data: _energy(function(data)).sum()))

    our_value = compiled(job.ours)
    error = _worst_error(our_value(), wanted)
    ms, plain_ms = median_ms(our_value, compiled(plain))
    yield Result(job.name, error, job.allowed, ms, plain_ms)

    our_gradient = compiled_gradient(job.ours)
    error = _gradient_error(job, on_host, np.asarray(our_gradient()))
    ms, plain_ms = median_ms(our_gradient, compiled_gradient(plain))
    yield Result("its gradient", error, MAX_GRADIENT_ERROR, ms, plain_ms)


def _answer_and_floor(job: Job, data: np.ndarray) -> tuple[AnyArray, np.ndarray]:
    """The job's answer in NumPy, and the floor that was found on the way."""
    floors = []

    def find_and_keep(eigenvalues: np.ndarray) -> np.ndarray:
        floors.append(bisect_floor(eigenvalues))
        return floors[-1]

    answer = job.plain(Textbook(np, find_and_keep), data)
    (floor,) = floors
    return answer, floor


def _gradient_error(job: Job, data: np.ndarray, gradient: np.ndarray) -> float:
    """Against central differences in NumPy. Each element moves along its neighbour's data."""
    data = data[:DIFFERENCED_ELEMENTS]
    step = DIFFERENCE_STEP * np.roll(data, 1, axis=0)
    ahead = _energy(job.plain(Textbook(), data + step))
    behind = _energy(job.plain(Textbook(), data - step))
    predicted = _by_element((gradient[:DIFFERENCED_ELEMENTS] * step).real).sum(-1)
    # Judged as one vector, since a single element's change may be near zero.
    return _worst_error(predicted[None], (ahead - behind)[None] / 2)


def _by_element(batch: AnyArray) -> AnyArray:
    return batch.reshape(len(batch), -1)


def _energy(batch: AnyArray) -> AnyArray:
    """Each element's sum of squares."""
    return _by_element((batch * batch.conj()).real).sum(-1)


def _worst_error(got: AnyArray, wanted: AnyArray) -> float:
    """The largest over the batch of ||got - wanted|| / ||wanted||."""
    distance = np.linalg.norm(_by_element(np.asarray(got) - wanted), axis=-1)
    size = np.linalg.norm(_by_element(wanted), axis=-1)
    return float((distance / size).max())


def median_ms(*calls: Callable[[], object]) -> list[float]:
    """The median milliseconds of each call. They take turns, so a busy machine slows all alike."""
    for call in calls:
        jax.block_until_ready(call())  # compiles it
    times_ms: list[list[float]] = [[] for _ in calls]
    for _ in range(TIMED_TURNS):
        for call, own_times_ms in zip(calls, times_ms, strict=True):
            start = time.perf_counter()
            jax.block_until_ready(call())
            own_times_ms.append(1e3 * (time.perf_counter() - start))
    return [statistics.median(own_times_ms) for own_times_ms in times_ms]


def _white(rng: np.random.Generator, shape: tuple[int, ...]) -> Complex[np.ndarray, "..."]:
    """Circular Gaussian noise of unit power."""
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / 2**0.5


def coloured(rng: np.random.Generator, shape: tuple[int, ...]) -> Complex[np.ndarray, "... N"]:
    """Snapshots whose true eigenvalues lie evenly in dB, with the DFT's vectors as eigenvectors."""
    amplitudes = np.logspace(0, DATA_SPAN_DB / 20, shape[-1])
    return np.fft.fft(_white(rng, shape) * amplitudes, norm="ortho")


def hard_matrices(rng: np.random.Generator, dimension: int) -> Complex[np.ndarray, "batch N N"]:
    """The kinds of matrix on which an eigensolver goes wrong, at each of the `HARD_SCALES`."""
    index = np.arange(dimension)
    spectra = {
        "zero": np.zeros(dimension),
        "rank one": index == 0,
        "tied": index % 2,
        "clustered": 1 + 1e-6 * index,
        "graded": 1e-12 ** (index / dimension),
        "indefinite": index - dimension / 2,
    }
    bases = np.linalg.qr(_white(rng, (HARD_BASES, dimension, dimension))).Q
    kinds = [(bases * values) @ bases.mT.conj() for values in spectra.values()]
    # Wilkinson's tridiagonal matrix, whose eigenvalues come in very close pairs.
    diagonal = np.diag(abs(index - (dimension - 1) / 2))
    wilkinson = diagonal + np.eye(dimension, k=1) + np.eye(dimension, k=-1)
    kinds.append(wilkinson[None])

    scaled = []
    for matrices in kinds:
        scaled += [scale * matrices for scale in HARD_SCALES]
    return np.concatenate(scaled)
