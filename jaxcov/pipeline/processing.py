"""`Pipeline`: the settings, and `fit`, which makes a `Receiver` of them and some frames."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxcov import checks
from jaxcov._core.covariance import Covariance
from jaxcov.detection import Detector
from jaxcov.detection.windows import check_window
from jaxcov.estimators import FNE, AutoFNE
from jaxcov.estimators.base import as_pytree, parameters
from jaxcov.pipeline import calibration, layout, rows, training
from jaxcov.pipeline import frames as host
from jaxcov.pipeline.chain import FrameMaps
from jaxcov.pipeline.design import Design, check_choice
from jaxcov.pipeline.radar import Radar
from jaxcov.pipeline.receiver import Receiver, batch_length, run_batch

KAPPA = 1e10  # for a pooled floor: no ceiling, short of what rounding would swamp
MOST_CELLS = 5e5  # that `fit` takes from a recording


class Map(NamedTuple):
    """One detector's view of a frame. Doppler runs from -(pulses // 2) upward."""

    level_db: Float[np.ndarray, "doppler range"]  # the best angle's statistic, normalised
    angle_deg: Float[np.ndarray, "doppler range"]
    threshold_db: float
    detections: list[dict[str, Any]]  # strongest first


class Maps(NamedTuple):
    """What calling a `Pipeline` returns: the `Map` of the fixed beams, and the adaptive one."""

    conventional: Map
    adaptive: Map


class Thresholds(tuple[float, float]):
    """Two thresholds that remember their receiver, as they hold only for what it chose."""

    receiver: Receiver


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Pipeline:
    """Range compression, Doppler filtering, adaptation, an angle search and a threshold.

    What is left as None, `fit` chooses from the data.

    Attributes:
        estimator: Without one, `AutoFNE` or, where K < N, `FNE` with a floor pooled over the frame.
        detector: `amf`, `kelly`, `ace` or a function like them. Without one, the statistic lies
            between the AMF and ACE, according to how spiky the interference is.
        adapt: Over "channels" (after a Doppler FFT), "pulses" (after fixed beams) or "both".
        train: Cells on each side. Giving it selects the plain `scan`: each cell has its own
            estimate from all of its window, and is searched at the Doppler bins.
        guard: Cells on each side that are left out.
        pfa: The false-alarm rate per range-Doppler cell, with the angle search included.
        window: The taper of the range and Doppler FFTs.
        cfar: Normalise the map along range by an order statistic ("os"), the mean ("ca") or "none".
        angles: How many azimuths to search; by default 8 or 4 to a beamwidth.
        remove_static: Subtract what does not change from pulse to pulse.
    """

    estimator: Callable[[Array], Covariance] | None = None
    detector: Detector | None = None
    radar: Radar = Radar()
    adapt: str = "channels"
    train: int | None = None
    guard: int = 3
    pfa: float = 1e-5
    window: str = "hann"
    cfar: str | None = None
    angles: int | None = None
    remove_static: bool = False

    def __post_init__(self) -> None:
        checks.check_probability("pfa", self.pfa)
        check_choice("adapt", self.adapt)
        check_choice("window", self.window)
        check_choice("cfar", "os" if self.cfar is None else self.cfar)
        if self.detector is not None:
            checks.check_detector(self.detector)
        if self.angles is not None:
            checks.as_count("angles", self.angles, 1)

    def fit(self, frames: Any) -> Receiver:
        """Checks the frames, chooses what was left open, and sets the thresholds.

        Args:
            frames: One frame (pulse, channel, sample), a stack of them, or a `Recording`. Of many
                frames, it reads some that are spread over the whole. They may hold targets.
        """
        host.warn_of_layout(frames, self.radar)
        return self._fit(frames, None)

    def __call__(self, frame: host.Frame, thresholds: tuple[float, float] | None = None) -> Maps:
        """Fits to one frame and processes it, or uses what `thresholds` gave for another."""
        if np.ndim(frame) != 3:
            raise ValueError(
                f"a frame has the shape (pulse, channel, sample), got {np.shape(frame)}; "
                "for a stack, call the receiver that fit gives"
            )
        frame = np.asarray(frame)
        checks.check_finite(frame, "(pulse, channel, sample)")
        host.check_range(frame)
        ((_, stack),) = host.batches([frame], 1)
        receiver = getattr(thresholds, "receiver", None)
        if receiver is None or not self._gave(receiver, stack):
            receiver = self._fit(frame, thresholds)
        maps = run_batch(receiver.tuning, receiver.design, stack)[0]
        limits = receiver.conventional_db, receiver.threshold_db
        return Maps(*(_as_map(maps, receiver.design, i == 0, limits[i]) for i in range(2)))

    def thresholds(self, frame: host.Frame) -> tuple[float, float]:
        """The conventional and adaptive thresholds in dB that `fit` sets for this frame."""
        receiver = self.fit(frame)
        limits = Thresholds((receiver.conventional_db, receiver.threshold_db))
        limits.receiver = receiver
        return limits

    def _gave(self, receiver: Receiver, stack: np.ndarray) -> bool:
        """Whether `receiver` is one that these settings allow for such frames."""
        wanted, design = self._design(stack), receiver.design
        chosen = ("train", "block", "stride", "censor", "steps") if self.train is None else ()
        wanted = dataclasses.replace(wanted, **{name: getattr(design, name) for name in chosen})
        given = getattr(receiver.estimator, "func", receiver.estimator)
        return wanted == design and (self.estimator is None or self.estimator is given)

    def _design(self, frames: np.ndarray) -> Design:
        shared = "radar", "adapt", "window", "angles", "remove_static", "detector", "guard"
        design = Design(
            shape=frames.shape[1:],  # type: ignore[arg-type]
            real=not np.iscomplexobj(frames),
            cfar=self.cfar or "os",
            **{name: getattr(self, name) for name in shared},
        )
        train = training.default_train(design) if self.train is None else self.train
        check_window(design.cells, train, self.guard)
        return dataclasses.replace(design, train=train)

    def _fit(self, frames: Any, thresholds: tuple[float, float] | None) -> Receiver:
        frames, estimator = host.as_sequence(frames), as_pytree(self.estimator or AutoFNE())
        design = self._design(np.asarray(frames[0])[None])
        chosen = host.sample(frames, max(int(MOST_CELLS / (design.pulses * design.cells)), 1))
        host.check_range(chosen)
        cells = calibration.some_cells(chosen, design)
        cube = layout.snapshots(cells, design).reshape(-1, design.cells, design.dimension)
        if self.train is None:
            clear = training.without_targets(cube, cells, design)
            shared, stride = not _varies_by_cell(estimator), training.decorrelation(cube)
            design = training.choose_window(clear, design, shared, stride)
            if self.estimator is None and design.snapshots < design.dimension:
                estimator = FNE(
                    training.pooled_floor(cube if clear is None else clear, design), KAPPA
                )
        host.check_span(cube, design.snapshots)
        chosen = host.thinned(chosen, calibration.affordable(design, MOST_CELLS))

        size = host.batch_size(len(frames), batch_length(design))
        receiver = Receiver(estimator=estimator, design=design, pfa=self.pfa)
        pooled, quick = self.cfar is None, thresholds is not None
        receiver = calibration.calibrate(receiver, chosen, size, pooled, quick)
        if thresholds is None:
            return receiver
        fixed, adaptive = map(float, thresholds)
        return dataclasses.replace(
            receiver, conventional_db=fixed, threshold_db=adaptive, confirm_db=fixed + 2
        )


def _varies_by_cell(estimator: Any) -> bool:
    fields = parameters(estimator).values()
    return any(np.shape(value)[-1:] > (1,) for value in fields)


def _as_map(maps: FrameMaps, design: Design, conventional: bool, threshold_db: float) -> Map:
    view = maps.conventional if conventional else maps
    found = rows.tabulate(maps, design, conventional)
    level_db, angle_deg = (np.asarray(values, float)[0] for values in view[:2])
    detections = [{k: value for k, value in row.items() if k != "frame"} for row in found]
    return Map(level_db, angle_deg, threshold_db, detections)
