"""The main jobs on the default device, in complex64, against double-precision NumPy."""

import functools
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcov import detection, estimators, simulation
from jaxcov._core import projection
from jaxcov.detection.windows import training_cells
from jaxcov.pipeline import TARGETS, Pipeline, example_frame

KAPPA = 100.0
FNE = estimators.FNE(1.0, KAPPA)


class Result(NamedTuple):
    job: str
    error: float  # the worst over the batch, relatively
    allowed: float
    ms: float | None = None
    plain_ms: float | None = None

    @property
    def is_right(self) -> bool:
        return bool(self.error <= self.allowed)


def run() -> Iterator[Result]:
    rng = np.random.default_rng(0)

    def normal(*shape: int) -> np.ndarray:
        return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / 2**0.5

    def coloured(*shape: int) -> np.ndarray:
        return np.fft.fft(normal(*shape) * np.logspace(0, 1.5, shape[-1]), norm="ortho")

    project = functools.partial(projection.project, sigma2=1.0, kappa=KAPPA)
    for batch, n in (16384, 8), (256, 64):  # cuSOLVER changes its method above N = 32
        s = _covariance(coloured(batch, 2 * n, n))
        yield from _compare(f"project, {batch} x {n} x {n}", project, _project, s, 2e-5)
    for n in 8, 40:
        hard = _hard_matrices(normal(64, n, n)).astype("c8")
        error = _error(project(hard), _project(np, hard.astype(complex), _floor))
        yield Result(f"project, hard matrices, N = {n}", error, 2e-5)

    v, steering = normal(224).astype("c8"), normal(16, 8).astype("c8")

    def solve(xp: Any, x: Any, floor: Any) -> Any:
        d, u = _clipped(xp, _covariance(x), floor)
        return (u @ ((v @ u.conj()) / d)[..., None])[..., 0]

    def scan(xp: Any, cube: Any, floor: Any) -> Any:
        d, u = _clipped(xp, _covariance(cube[:, training_cells(np.arange(64), 64, 8, 1)]), floor)
        s, x = ((rows @ u.conj()) / d[..., None, :] ** 0.5 for rows in (steering, cube[:, :, None]))
        return abs((s.conj() * x).sum(-1)) ** 2 / (abs(s) ** 2).sum(-1)

    def our_scan(cube: Any) -> Any:
        return detection.scan(cube, steering, FNE, train=8, guard=1)

    x = coloured(16, 32, 224)
    yield from _compare("solve, N = 224, K = 32", lambda x: FNE(x).solve(v), solve, x, 1e-3)
    yield from _compare("scan, 64 x 64 x 8", our_scan, scan, coloured(64, 64, 8), 1e-3)

    # Reed, Mallett and Brennan: the sample covariance keeps (K - N + 2) / (K + 1) of the SINR.
    scene = simulation.Scenario(simulation.jammers(8), 1.0)
    swept = simulation.sweep(
        scene, {"": estimators.SCM()}, steering[0], snapshots=[16], trials=40_000
    )
    yield Result("sweep, against the closed form", abs(swept.loss.mean.item() * 1.7 - 1), 5e-3)
    yield _receiver()


def _receiver() -> Result:
    frame = example_frame().astype("c8")
    receiver = Pipeline().fit(frame)
    found = {(row["range_bin"], row["doppler_bin"]) for row in receiver.rows(receiver(frame))}
    missed = sum((target.range_bin, target.doppler_bin) not in found for target in TARGETS)
    (ms,) = _race(functools.partial(receiver, jnp.asarray(frame)))
    return Result("receiver, share of targets missed", missed / len(TARGETS), 0, ms)


def _compare(job: str, ours: Any, plain: Any, x: np.ndarray, allowed: float) -> Iterator[Result]:
    """The value, and the gradient of each element's sum of squares along a random direction."""
    single, floors = jnp.asarray(x.astype("c8")), []

    def recorded(d: np.ndarray) -> np.ndarray:
        floors.append(_floor(d))
        return floors[0]

    def peer(x: Any) -> Any:  # handed the right floor, so that it does no search
        return plain(jnp, x, lambda d: floors[0].astype("f4"))

    def energy(y: Any) -> Any:
        return (y * y.conj()).real.reshape(len(y), -1).sum(-1)

    x = np.asarray(single, complex)
    wanted = plain(np, x, recorded)
    pair = [functools.partial(jax.jit(f), single) for f in (ours, peer)]
    yield Result(job, _error(pair[0](), wanted), allowed, *_race(*pair))

    gradients = (jax.grad(lambda x, f=f: energy(f(x)).sum()) for f in (ours, peer))
    pair = [functools.partial(jax.jit(f), single) for f in gradients]
    x, step = x[:16], 1e-7 * np.roll(x[:16], 1, 0)
    up, down = (energy(plain(np, x + sign * step, _floor)) for sign in (1, -1))
    got = (np.asarray(pair[0]())[:16] * step).real.reshape(16, -1).sum(-1)
    error = _error(got[None], (up - down)[None] / 2)
    yield Result("its gradient", error, 3e-3, *_race(*pair))


def _hard_matrices(noise: np.ndarray) -> np.ndarray:
    """Zero, rank one, tied, clustered, graded, indefinite and Wilkinson's, small and large."""
    index, u = np.arange(n := noise.shape[-1]), np.linalg.qr(noise)[0]
    spectra = (
        0 * index,
        index == 0,
        index % 2,
        1 + 1e-6 * index,
        1e-12 ** (index / n),
        index - n / 2,
    )
    matrices = [(u * d) @ u.mT.conj() for d in spectra]
    matrices.append((np.diag(abs(index - (n - 1) / 2)) + np.eye(n, k=1) + np.eye(n, k=-1))[None])
    return np.concatenate([size * m for m in matrices for size in (1e-20, 1e3, 1e20)])


def _covariance(x: Any) -> Any:
    return x.mT @ x.conj() / x.shape[-2]


def _floor(d: np.ndarray) -> np.ndarray:
    low, high = np.ones_like(d[..., :1]), np.maximum(d[..., -1:], 1)
    for _ in range(60):
        u = np.sqrt(low * high)
        slope = np.maximum(u - d, 0) - KAPPA * np.maximum(d - KAPPA * u, 0)
        low, high = np.where(slope.sum(-1, keepdims=True) < 0, (u, high), (low, u))
    return high


def _clipped(xp: Any, s: Any, floor: Callable[[Any], Any]) -> Any:
    d, u = xp.linalg.eigh((s + s.mT.conj()) / 2 if xp is np else s)
    return xp.clip(d, lowest := floor(d), KAPPA * lowest), u


def _project(xp: Any, s: Any, floor: Callable[[Any], Any]) -> Any:
    d, u = _clipped(xp, s, floor)
    return (u * d[..., None, :]) @ u.mT.conj()


def _error(got: Any, wanted: np.ndarray) -> float:
    parts = (a.reshape(len(a), -1) for a in (np.asarray(got) - wanted, wanted))
    difference, size = (np.linalg.norm(a, axis=-1) for a in parts)
    return float((difference / size).max())


def _race(*runs: Callable[[], Any]) -> list[float]:
    """The median milliseconds of each, in turns, after one call that compiles it."""

    def timed(run: Callable[[], Any]) -> float:
        start = time.perf_counter()
        jax.block_until_ready(run())
        return 1e3 * (time.perf_counter() - start)

    turns = [[timed(run) for run in runs] for _ in range(4)]
    return [statistics.median(times) for times in zip(*turns[1:], strict=True)]
