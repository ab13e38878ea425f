"""`Pipeline`: one frame of samples to maps and detections."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxcov import checks, linalg
from jaxcov.covariance import Covariance
from jaxcov.detection import Detector, amf, normalise, peaks, scan
from jaxcov.detection.windows import check_window
from jaxcov.estimators import AutoFNE
from jaxcov.estimators.base import as_pytree
from jaxcov.pipeline.layout import MODES, Layout, arrange, doppler_bins
from jaxcov.pipeline.radar import TAPERS, Radar
from jaxcov.simulation import Scenario
from jaxcov.simulation.calibration import Tail

Frame = Inexact[np.ndarray, "pulse channel sample"]
QUANTILES = {"os": 0.6, "ca": None}


class Map(NamedTuple):
    """One detector's view of a frame. Doppler runs from -(pulses // 2) upward."""

    level_db: Float[np.ndarray, "doppler range"]  # the best angle's statistic, normalised
    angle_deg: Float[np.ndarray, "doppler range"]
    threshold_db: float
    detections: list[dict[str, Any]]  # strongest first


class Maps(NamedTuple):
    conventional: Map
    adaptive: Map


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Pipeline:
    """Range compression, Doppler filtering, adaptation, an angle search and a threshold.

    Attributes:
        adapt: Over "channels" (after a Doppler FFT), "pulses" (after fixed beams) or "both".
        train: Cells on each side; by default 2 N, kept between 8 and 20.
        pfa: The false-alarm rate per range-Doppler cell, with the angle search included.
        window: The taper of the range and Doppler FFTs.
        cfar: Normalise the map along range by an order statistic ("os"), the mean ("ca") or "none".
        angles: How many to search, evenly in sin(angle); by default 8 or 4 per channel.
    """

    estimator: Callable[[Array], Covariance] = AutoFNE()
    detector: Detector = amf
    radar: Radar = Radar()
    adapt: str = "channels"
    train: int | None = None
    guard: int = 3
    pfa: float = 1e-5
    window: str = "hann"
    cfar: str = "os"
    angles: int | None = None

    def __post_init__(self) -> None:
        checks.check_probability("pfa", self.pfa)
        for name, choices in ("adapt", MODES), ("window", TAPERS), ("cfar", [*QUANTILES, "none"]):
            if (value := getattr(self, name)) not in choices:
                raise ValueError(f"{name} must be one of {', '.join(choices)}; got {value!r}")
        if self.angles is not None:
            checks.as_count("angles", self.angles, 1)

    def __call__(self, frame: Frame, thresholds: tuple[float, float] | None = None) -> Maps:
        """Processes a frame, with `thresholds` from this frame unless they are given."""
        layout = self._layout(frame)
        steps = self.radar.units(len(frame), frame.shape[-1])
        limits = thresholds or self._thresholds(layout, len(frame))
        pairs = zip(self._levels(layout), limits, strict=True)
        return Maps(*(_found(*pair, limit, steps) for pair, limit in pairs))

    def thresholds(self, frame: Frame) -> tuple[float, float]:
        """The conventional and adaptive thresholds in dB, by processing target-free look-alikes.

        These are Gaussian, with each row's covariance over all ranges, and with the correlation
        along range that compression leaves. The seed is fixed.
        """
        return self._thresholds(self._layout(frame), len(frame))

    def _thresholds(self, layout: Layout, pulses: int) -> tuple[float, float]:
        rows, length, n = layout.cube.shape
        if length < 4 * n:  # too few cells for the sample covariance to stand for the true one
            scenes = Scenario(np.asarray(AutoFNE()(layout.cube).matrix()))
        else:
            scenes = Scenario(layout.cube.mT @ layout.cube.conj() / length)
        spread = np.sqrt(self.radar.range_spectrum(length, self.window))
        cells, k = pulses * length, 2 * self._train(layout)
        work = rows * length * n * min(n, k) * (len(layout.steering) + k)
        repeats = math.ceil(min(min(max(200 / self.pfa, 1e4), 4e5) / cells, 1e10 / work))
        tails = [Tail(self.pfa, repeats * cells) for _ in Maps._fields]
        for repeat in range(repeats):
            levels = self._levels(
                dataclasses.replace(layout, cube=_look_alike(scenes, spread, repeat))
            )
            for tail, (level, _) in zip(tails, levels, strict=True):
                tail.add(level)
        conventional, adaptive = (float(decibels(tail.threshold())) for tail in tails)
        return conventional, adaptive

    def _layout(self, frame: Frame) -> Layout:
        frame = np.asarray(frame)
        if frame.ndim != 3 or not frame.size:
            raise ValueError(f"a frame has the shape (pulse, channel, sample), got {frame.shape}")
        checks.check_finite(frame, "(pulse, channel, sample)")
        cells = self.radar.compress(frame.astype(np.result_type(frame, float)), self.window)
        layout = arrange(cells, self.adapt, self.window, self.angles, self.radar.spacing)
        check_window(layout.cube.shape[1], self._train(layout), self.guard)
        if jax.dtypes.canonicalize_dtype(float) == np.float32:
            _check_single_precision(layout.cube, 2 * self._train(layout))
        return layout

    def _room(self, layout: Layout) -> int:
        return (layout.cube.shape[1] - 1) // 2 - self.guard

    def _train(self, layout: Layout) -> int:
        fitting = max(8, min(2 * layout.cube.shape[2], 20, self._room(layout)))
        return fitting if self.train is None else self.train

    def _levels(self, layout: Layout) -> list[tuple[np.ndarray, np.ndarray]]:
        """The normalised level and its angle in each cell: conventional, then adaptive."""
        options = (
            self.detector,
            self._train(layout),
            self.guard,
            self.cfar,
            min(24, self._room(layout)),
        )
        finite, levels = jax.device_get(_levels(layout, as_pytree(self.estimator), *options))
        if not finite:
            raise ValueError(
                "the statistic is not finite; use double precision, or rescale the data"
            )
        return levels


@functools.partial(jax.jit, static_argnums=(2, 3, 4, 5, 6))
def _levels(
    layout: Layout,
    estimator: Any,
    detector: Detector,
    train: int,
    guard: int,
    cfar: str,
    reach: int,
) -> Any:
    adaptive = scan(
        layout.cube, layout.steering, estimator, train=train, guard=guard, detector=detector
    )
    fixed = linalg.squared(linalg.matmul(layout.cube, layout.conventional.conj().T))
    statistics = [layout.as_map(values) for values in (fixed, adaptive)]
    levels = jnp.stack([statistic.max(-1) for statistic in statistics])
    finite = jnp.isfinite(adaptive).all()
    if cfar in QUANTILES:
        levels = normalise(levels, train=reach, guard=guard, quantile=QUANTILES[cfar])
    angles = (layout.angles_deg[statistic.argmax(-1)] for statistic in statistics)
    return finite, list(zip(levels, angles, strict=True))


@jax.jit
def _look_alike(scenes: Scenario, spread: Array, repeat: Array) -> Array:
    rows = len(scenes.noise)
    cells = scenes.draw(jax.random.key(0), repeat * rows + jnp.arange(rows), len(spread))
    return jnp.fft.ifft(cells * spread[None, :, None], axis=1, norm="ortho")


def decibels(power: Any) -> np.ndarray:
    return 10 * np.log10(np.maximum(np.asarray(power, float), 1e-30))


def _found(level: np.ndarray, angle: np.ndarray, limit: float, steps: dict[str, Any]) -> Map:
    level_db, detections = decibels(level), []
    for d, r in np.argwhere(peaks(level_db, limit)):
        row = {"range_bin": int(r), "doppler_bin": int(doppler_bins(len(level))[d])}
        physical = {name: row[key] * step for name, (key, step) in steps.items()}
        found = {"angle_deg": float(angle[d, r]), "level_db": float(level_db[d, r])}
        detections.append(row | found | physical)
    return Map(level_db, angle, limit, sorted(detections, key=lambda row: -row["level_db"]))


def _check_single_precision(cube: np.ndarray, k: int) -> None:
    if (peak := abs(cube).max()) and not 1e-14 < peak < 1e16:
        raise ValueError(
            f"samples near {peak:.0e} are outside what single precision can square; rescale them, "
            "or use double precision (--precision double, or jax_enable_x64)"
        )
    d = np.linalg.svd(cube, compute_uv=False) ** 2 / max(cube.shape[1:])
    top = np.maximum(d[:, 0], (abs(cube) ** 2).sum(-1).max(-1) / k)
    noise = d[:, (3 * d.shape[1]) // 4]
    limit = 100 if k < cube.shape[2] else 65  # dB below the top eigenvalue; K < N gets two passes
    live = noise > 1e-24 * top
    if (span := decibels((top[live] / noise[live]).max(initial=1))) > limit:
        warnings.warn(
            f"the data span over {5 * (span // 5):.0f} dB, and single precision resolves about "
            f"{limit}; use double precision (--precision double, or jax_enable_x64)",
            stacklevel=4,
        )
