"""`Pipeline`: a receiver's settings, from which `fit` makes a `Receiver`."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcov import checks
from jaxcov.pipeline import tapers
from jaxcov.pipeline.chain import FrameMaps, run_batch
from jaxcov.pipeline.fitting import choosing, fitter, sampling
from jaxcov.pipeline.frames import FRAME_AXES, Frame, Frames, as_frames, batches, warn_of_layout
from jaxcov.pipeline.receiver import Receiver, calibrated, with_threshold
from jaxcov.pipeline.report.detections import Row
from jaxcov.pipeline.settings import Settings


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
class Pipeline(Settings):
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
        guard: Cells on each side that are left out: 3, or more in a padded range and fewer in a
            very short one.
        pfa: The false-alarm rate per range-Doppler cell, with the angle search included.
        threshold_db: Exactly this threshold on `level_db`, in place of one from `pfa`.
        clutter: With "gaussian" a heavy tail of levels is targets, and is reported. With "spiky" it
            is interference, and the threshold rises until the rate holds.
        range_limits: Only ranges between these two are fitted and reported: in metres if the radar
            gives them, else in bins.
        window: The taper of the Doppler and range FFTs: "hann", "hamming", "blackman", "none" or an
            array of weights; or a pair of those, with Doppler's first. For an FFT that the frames
            have had already, `fit` measures it unless it is given.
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

    def fit(
        self, frames: Frames | ArrayLike, *, background: Frames | ArrayLike | None = None
    ) -> Receiver:
        """Checks the frames, chooses what was left open, and sets the thresholds.

        It warns of clipping, and of channels that are dead or have low gain.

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
        fitted = fitter.fit(self._within_band_of(frames), as_frames(frames), empty)
        receiver = calibrated(fitted, self.pfa)
        if self.threshold_db is None:
            return receiver
        return with_threshold(receiver, float(self.threshold_db))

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
            return self.fit(frame)
        conventional_db, threshold_db = map(float, thresholds)
        receiver = dataclasses.replace(self, threshold_db=threshold_db).fit(frame)
        return with_threshold(receiver, threshold_db, conventional_db)

    def _allows(self, receiver: Receiver, frame: Frame) -> bool:
        """Whether these settings could have given `receiver`, for such a frame."""
        design = receiver.design
        radar = self.radar
        if radar.holds_cells and design.radar.range_doppler == radar.range_doppler:
            radar = dataclasses.replace(
                radar,
                range_padding=radar.range_padding or design.radar.range_padding,
                doppler_padding=radar.doppler_padding or design.radar.doppler_padding,
            )
        is_measured = radar.holds_cells and tapers.is_left_open(self.window)
        window = design.window if is_measured and frame.shape == design.shape else self.window
        adapt = self.adapt or design.adapt
        settings = dataclasses.replace(self, adapt=adapt, radar=radar, window=window)
        wanted = choosing.first_design(settings, frame)
        chosen = ["scale_free", "image", "blanked", "in_moving_clutter"]
        if self.train is None:
            chosen += ["train", "block", "stride", "censor", "steps"]
        wanted = dataclasses.replace(wanted, **{name: getattr(design, name) for name in chosen})
        estimator = getattr(receiver.estimator, "func", receiver.estimator)
        return wanted == design and (self.estimator is None or self.estimator is estimator)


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
