"""`Pipeline`: a receiver's settings, from which `fit` makes a `Receiver`."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxcov import checks
from jaxcov._core.covariance import Covariance
from jaxcov.detection import Detector
from jaxcov.pipeline.chain import FrameMaps
from jaxcov.pipeline.design import CHOICES, check_choice
from jaxcov.pipeline.fitting import sampling, steps, threshold
from jaxcov.pipeline.frames import FRAME_AXES, Frame, Frames, as_frames, batches, warn_of_layout
from jaxcov.pipeline.geometry import MAX_DIRECTIONS
from jaxcov.pipeline.radar import Radar
from jaxcov.pipeline.receiver import Receiver, run_batch
from jaxcov.pipeline.report.detections import Row


class Map(NamedTuple):
    """One detector's view of a frame. Doppler runs from -(pulses // 2) upward.

    Attributes:
        level_db: The statistic in the best direction, over its background.
        angle_deg: The azimuth of that direction.
        threshold_db: For `level_db`.
        detections: A row for each target, the highest level first.
    """

    level_db: Float[np.ndarray, "doppler range"]
    angle_deg: Float[np.ndarray, "doppler range"]
    threshold_db: float
    detections: list[Row]


class Maps(NamedTuple):
    """What calling a `Pipeline` returns.

    Attributes:
        conventional: The conventional beamformer's view.
        adaptive: The receiver's.
    """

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
        detector: `amf`, `kelly`, `ace` or a function like them. Without one, the statistic is the
            AMF or, in spiky clutter, lies between that and ACE.
        radar: The waveform and the array.
        adapt: Across "channels" (after a Doppler FFT), "pulses" (after conventional beams) or
            "both". Without it, pulses for one channel in moving clutter, and otherwise channels.
        train: Cells on each side. Giving it selects the plain `scan`: each cell has its own
            estimate from all of its window, and is searched at the Doppler bins.
        guard: Cells on each side that are left out: 3, or fewer on a very short range axis.
        pfa: The false-alarm rate per range-Doppler cell, with the angle search included.
        threshold_db: Exactly this threshold on `level_db`, in place of one from `pfa`.
        clutter: With "gaussian" a heavy tail of levels is targets, and is reported. With "spiky" it
            is interference, and the threshold rises until the rate holds.
        range_limits: Only ranges between these two are fitted and reported: in metres if the radar
            gives them, else in bins.
        window: The taper of the range and Doppler FFTs.
        cfar: A cell's background: its neighbours in range and in Doppler ("cross"), an order
            statistic ("os") or the mean ("ca") of those in range, or "none".
        angles: How many azimuths to search; by default 8 or 4 to a beamwidth.
        remove_static: Subtract what does not change from pulse to pulse.

    Raises:
        ValueError: If a setting is outside its range.

    Examples:
        >>> Pipeline(range_limits=(80, 25))
        Traceback (most recent call last):
        ValueError: range_limits must be two numbers, the nearer first, ...
    """

    estimator: Callable[[Array], Covariance] | None = None
    detector: Detector | None = None
    radar: Radar = Radar()
    adapt: str | None = None
    train: int | None = None
    guard: int | None = None
    pfa: float = 1e-5
    threshold_db: float | None = None
    clutter: str | None = None
    range_limits: tuple[float, float] | None = None
    window: str = "hann"
    cfar: str | None = None
    angles: int | None = None
    remove_static: bool = False

    def __post_init__(self) -> None:
        checks.check_probability("pfa", self.pfa)
        for name in CHOICES:
            if getattr(self, name) is not None or name == "window":
                check_choice(name, getattr(self, name))
        if self.detector is not None:
            checks.check_detector(self.detector)
        if self.angles is not None and checks.as_count("angles", self.angles, 1) > MAX_DIRECTIONS:
            raise ValueError(
                f"angles is {self.angles:,}, over the limit of {MAX_DIRECTIONS:,}. Angles are "
                "interpolated between those searched, so a few to a beamwidth are enough"
            )
        if self.threshold_db is not None and not math.isfinite(self.threshold_db):
            raise ValueError(f"threshold_db must be a finite number of dB, got {self.threshold_db}")
        if self.range_limits is not None:
            vars(self)["range_limits"] = _as_limits(self.range_limits)

    def fit(
        self, frames: Frames | ArrayLike, *, background: Frames | ArrayLike | None = None
    ) -> Receiver:
        """Checks the frames, chooses what was left open, and sets the thresholds.

        It warns of clipping, and of dead or deaf channels.

        Args:
            frames: One frame (pulse, channel, sample), a stack of them, or a `Recording`. Of many
                frames, it reads some that are spread over the whole. They may hold targets.
            background: Frames of the same radar with no target of interest. The choices and the
                thresholds then come from these.

        Returns:
            The receiver, whose `describe` says what was chosen.

        Raises:
            ValueError: If the frames do not suit the radar or the settings, or none is finite.
        """
        warn_of_layout(frames, self.radar)
        empty = None if background is None else as_frames(background)
        return steps.fit(self._within_band_of(frames), as_frames(frames), empty)

    def __call__(self, frame: Frame, thresholds: tuple[float, float] | None = None) -> Maps:
        """Fits to one frame and processes it.

        Args:
            frame: (pulse, channel, sample).
            thresholds: What `thresholds` gave for another frame, or any two in dB.

        Returns:
            The two detectors' maps and detections, on the host.

        Raises:
            ValueError: As `fit` does, and if there is more than one frame.
        """
        if np.ndim(frame) != 3:
            raise ValueError(
                f"a frame has the shape {FRAME_AXES}, got {np.shape(frame)}; "
                "for a stack, call the receiver that fit gives"
            )
        checks.check_unmasked(frame)
        frame = np.asarray(frame)
        checks.check_finite(frame, FRAME_AXES)
        sampling.check_scale(frame)
        receiver = getattr(thresholds, "receiver", None)
        if receiver is None or not self._allows(receiver, frame):
            receiver = self._fit_with(frame, thresholds)
        _, stack = next(batches([frame], 1))
        maps, _ = run_batch(receiver.tuning, receiver.design, stack)
        return Maps(
            conventional=_as_map(receiver, maps, conventional=True),
            adaptive=_as_map(receiver, maps, conventional=False),
        )

    def thresholds(self, frame: Frame) -> tuple[float, float]:
        """The conventional and the adaptive threshold, in dB, that `fit` sets for this frame."""
        receiver = self.fit(frame)
        limits = Thresholds((receiver.conventional_db, receiver.threshold_db))
        limits.receiver = receiver
        return limits

    def _within_band_of(self, frames: object) -> "Pipeline":
        """A `Recording` may know that its far ranges are an image band, which holds no echo."""
        band = frames.range_limits(self.radar) if hasattr(frames, "range_limits") else None
        if band is None:
            return self
        near, far = self.range_limits or band
        if near > band[1]:
            raise ValueError(
                f"range_limits start at {near:g} m, and the ranges past {band[1]:.4g} m are this "
                "capture's image band; give nearer limits"
            )
        return dataclasses.replace(self, range_limits=(near, min(far, band[1])))

    def _fit_with(self, frame: Frame, thresholds: tuple[float, float] | None) -> Receiver:
        if thresholds is None:
            return steps.fit(self, frame[None], None)
        conventional_db, threshold_db = map(float, thresholds)
        settings = dataclasses.replace(self, threshold_db=threshold_db)
        receiver = steps.fit(settings, frame[None], None)
        return threshold.given(receiver, threshold_db, conventional_db)

    def _allows(self, receiver: Receiver, frame: Frame) -> bool:
        """Whether these settings could have given `receiver`, for such a frame."""
        design = receiver.design
        settings = dataclasses.replace(self, adapt=self.adapt or design.adapt)
        wanted = steps.first_design(settings, frame)
        chosen = ["scale_free", "image"]
        if self.train is None:
            chosen += ["train", "block", "stride", "censor", "steps"]
        wanted = dataclasses.replace(wanted, **{name: getattr(design, name) for name in chosen})
        estimator = getattr(receiver.estimator, "func", receiver.estimator)
        return wanted == design and (self.estimator is None or self.estimator is estimator)


def _as_limits(given: ArrayLike) -> tuple[float, float]:
    limits = np.asarray(given)
    if limits.shape != (2,) or limits.dtype.kind not in "iuf" or not limits[0] <= limits[1]:
        raise ValueError(
            f"range_limits must be two numbers, the nearer first, such as 25,80; got {given!r}"
        )
    return float(limits[0]), float(limits[1])


def _as_map(receiver: Receiver, maps: FrameMaps, conventional: bool) -> Map:
    view = maps.conventional if conventional else maps
    assert view is not None
    rows = receiver.rows(maps, conventional=conventional)
    return Map(
        level_db=np.asarray(view.level_db[0], float),
        angle_deg=np.asarray(view.angle_deg[0], float),
        threshold_db=receiver.conventional_db if conventional else receiver.threshold_db,
        detections=[{key: row[key] for key in row if key != "frame"} for row in rows],
    )
