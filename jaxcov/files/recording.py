"""`Recording`: the frames of a file, one at a time."""

import copy
import dataclasses
import math
import os
import warnings
from collections.abc import Iterator
from typing import NamedTuple, Unpack, overload

import numpy as np
from jaxtyping import Bool, Num, Shaped

from jaxcov import checks
from jaxcov.files.arrays import Source, SourceOptions
from jaxcov.files.axes import in_order, parse_axes
from jaxcov.files.configured import plans
from jaxcov.files.configured.reading import read_config
from jaxcov.files.descriptions import limits_in_words
from jaxcov.files.errors import Remedy, with_path
from jaxcov.files.formats.stored import GIB
from jaxcov.files.ti import bursts, gaps, symptoms
from jaxcov.files.ti.config import Config
from jaxcov.files.ti.lanes import FOUR_LANES, first_words
from jaxcov.pipeline import Radar
from jaxcov.pipeline.fitting import beams
from jaxcov.pipeline.layout import NO_PHASE

AXIS_ORDER = ("frame", "pulse", "tx", "channel", "sample")
AXIS_NAMES = (*AXIS_ORDER, "range", "doppler", "angle", "iq")
BEFORE_FFT = {"range": "sample", "doppler": "pulse", "angle": "channel"}
MAX_LISTED_LOSSES = 20  # frames that are warned of; one more warning says that the list ends
MIN_SAMPLES_FOR_SYMPTOMS = 16  # a shorter chirp has too few range cells to judge a scene by
MAX_FRAMES = 2_000_000  # over five hours at 100 frames a second
# Over twice a four-chip cascade's frame, of 255 loops x 192 channels x 512 samples.
MAX_FRAME_SAMPLES = 2**26
BYTES_ALLOWED_PER_SAMPLE = int(Source.max_gib * GIB) // MAX_FRAME_SAMPLES  # for a higher `max_gib`

Frame = Num[np.ndarray, "pulse channel sample"]


class Doubt(NamedTuple):
    """A sign that a recording is being read wrongly."""

    message: str
    remedy: Remedy | None = None  # if one option would mend it


class Recording:
    """The frames of a file, each as (pulse, channel, sample), loaded one at a time.

    It has a length, and can be indexed, sliced and iterated over. The samples of a capture's lost
    packets are filled in, with a warning.

    Args:
        path: A file that `read_array` can read.
        axes: The stored axes in order, such as "frame,pulse,channel,sample,iq". Only `sample` is
            required; call it `range` if it is compressed already. A `tx` axis joins the channels.
            A range-Doppler cube has `doppler` in place of `pulse`, and `range`. An `angle` axis, in
            place of `channel`, is a centred FFT over a uniform line, and is undone.
        config: A `Config`, or the path of one. It gives the axes and every option left out.
        **options: Those of `Source`.

    Attributes:
        shape: Of one frame.
        numbers: Of its frames in the file, which a slice keeps.
        radar: What the configuration and the axes say of the radar, for `Pipeline`.
        config: The configuration, if one was given.
        compressed: The last axis holds range cells, and not samples.

    Raises:
        ValueError: If the file is damaged, or does not fit the axes, options or configuration; or
            if it has over 2,000,000 frames, or over 2^26 samples in one.
        OSError: If the file cannot be opened.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "cube.npy")
        ...     np.save(path, np.ones((3, 64, 16, 4), np.complex64))
        ...     recording = Recording(path, axes="frame,sample,pulse,channel")
        ...     len(recording), recording[0].shape
        (3, (16, 4, 64))
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        axes: str | None = None,
        *,
        config: Config | str | os.PathLike[str] | None = None,
        **options: Unpack[SourceOptions],
    ) -> None:
        names = parse_axes(axes or "", AXIS_NAMES)
        if not names and config is None:
            raise ValueError("give --axes or --config; `jaxcov inspect FILE` suggests them")
        if names and ("sample" in names) == ("range" in names):
            raise ValueError(f"--axes must name either sample or range, got {axes}")
        self.compressed = "range" in names
        self._is_cube = "doppler" in names
        if self._is_cube and ("pulse" in names or not self.compressed):
            raise ValueError(
                "a range-Doppler cube has the axes doppler and range, in place of pulse and "
                f"sample; got {axes}"
            )
        has_angles = "angle" in names
        if has_angles and {"channel", "tx"} & set(names):
            raise ValueError(f"an angle axis takes the place of channel and tx; got {axes}")
        self._antennas: beams.Antennas | None = None
        names = [BEFORE_FFT.get(name, name) for name in names]
        self.config = config if isinstance(config, Config | None) else read_config(config)

        stated = Source(path, **options)
        is_stated_by_config = self.config is not None and not self.config.format_doubt
        self._iq_order_is_configured = is_stated_by_config and stated.q_first is None
        self._frames_warned_of: set[int] = set()
        with stated.blamed():
            if self.config is None:
                plan = plans.Plan(stated, names)
            else:
                plan = plans.plan_for(stated, names, self.config)
            self._source = plan.source
            self._live_lanes = plan.live_lanes
            self._chirps_per_block = plan.chirps_per_block
            self._name, self._stored, self._axes = plan.source.locate(plan.axes)
            self.numbers = range(self._length("frame"))

            self.shape = self._frame_shape()
            self._check_size()
            if has_angles:
                self._find_antennas()
            if self.config is not None and stated.shape is None:
                self._check_against(self.config)
            else:
                self._check_lanes()
            self.radar = self._known_radar()

    def __len__(self) -> int:
        """How many frames there are."""
        return len(self.numbers)

    @overload
    def __getitem__(self, frame: int) -> Frame: ...

    @overload
    def __getitem__(self, frame: slice) -> "Recording": ...

    def __getitem__(self, frame: int | slice) -> "Frame | Recording":
        """Loads one frame. A slice loads nothing, and gives a recording of those frames.

        Args:
            frame: Its number from 0, or from the end if it is negative.

        Returns:
            Its samples. If it lost too many packets for them to be filled in, zeros.

        Raises:
            IndexError: If there is no such frame.
            ValueError: If its samples look wrapped, are not finite, or are over `max_gib`; or if
                a slice is empty.
        """
        if isinstance(frame, slice):
            return self._part(frame)
        frame = self.numbers[frame]
        with self._source.blamed():
            stored = self._read_stored(frame)
            samples = self._source.decode(stored, self._axes, AXIS_ORDER)
            samples = self._as_frame(np.ascontiguousarray(samples))
            if self._source.lanes and np.isnan(stored).any():
                samples = self._fill_losses(frame, samples, self._lost_samples(stored))
            checks.check_finite(samples, f"frame {frame}, (pulse, channel, sample)")
            config = self.config
            if config is not None and config.second_chirp_delay is not None:
                samples = bursts.simultaneous(samples, config.second_chirp_delay, config.bpm)
        return samples if self._antennas is None else self._antennas.of(samples)

    def __iter__(self) -> Iterator[Frame]:
        """Loads each frame in turn."""
        return map(self.__getitem__, range(len(self)))

    def doubts(self, radar: Radar) -> list[str]:
        """Looks for signs that the layout or the order of I and Q is wrong, in the first frame.

        `Pipeline.fit` warns of them.

        Args:
            radar: What is known of the radar. Only raw FMCW samples show such signs.

        Returns:
            A message for each sign, with the flags that would mend it.
        """
        doubt = layout_doubt(self, radar)
        return [] if doubt is None else [with_path(self._source.path, doubt.message)]

    def range_limits(self, radar: Radar | None = None) -> tuple[float, float] | None:
        """The ranges that can hold an echo, if some cannot: complex 2x ends in its image band.

        Args:
            radar: In place of `self.radar`, if more is known.

        Returns:
            The nearest and the farthest, as `Pipeline` takes them; or None if every cell can.
        """
        if self.config is None or not self.config.image_band:
            return None
        radar = radar or self.radar
        pulses, _, samples = self.shape
        _, step = radar.units(pulses, samples).get("range_m", ("range_bin", 1.0))
        last_cell = (samples - 1) // 2
        return 0.0, (last_cell + 0.5) * step - radar.range_bias

    def describe(self, radar: Radar | None = None) -> str:
        """Says how the file was understood.

        Args:
            radar: In place of `self.radar`, if more is known.

        Returns:
            A line on the frames; and another on the resolution and limits, if they are known.
        """
        radar = radar or self.radar
        real = not self._stored.is_complex and "iq" not in self._axes
        is_resampled = self.config is not None and self.config.second_chirp_delay is not None
        transmitters = bursts.TX_PER_DEVICE if is_resampled else radar.transmitters
        summary = self._frames_in_words(transmitters, real)
        storage = self._storage_in_words(real)
        if storage:
            summary += f"; {storage}"
        limits = limits_in_words(radar, self.shape, real, self.config)
        return f"{summary}\n{limits}".strip()

    def _part(self, frames: slice) -> "Recording":
        part = copy.copy(self)
        part.numbers = self.numbers[frames]
        if not part.numbers:
            raise ValueError(
                f"no frame lies in that span; there are {len(self):,}, so give --frames within "
                f"0:{len(self)}"
            )
        return part

    def _find_antennas(self) -> None:
        """From the first frame that is not blank."""
        frame = next((frame for frame in self if frame.any()), None)
        if frame is None:
            raise ValueError("every frame is zero, so the angle axis shows no antennas")
        if not np.iscomplexobj(frame) or not frame.imag.any():
            raise ValueError(NO_PHASE)
        self._antennas = beams.antennas_behind(beams.lines_along(frame, 1))
        self.shape = self.shape[0], len(self._antennas.samples), self.shape[2]

    def _length(self, axis: str) -> int:
        """Of a stored axis; 1 if there is none of that name."""
        return self._stored.shape[self._axes.index(axis)] if axis in self._axes else 1

    def _frame_shape(self) -> tuple[int, int, int]:
        pulses = self._length("pulse")
        receivers = self._length("channel") if self._live_lanes is None else len(self._live_lanes)
        channels = self._length("tx") * receivers
        if self.config is not None:
            transmitters = self.config.transmitters
            each_chirp_is_a_pulse = channels == self.config.receivers and pulses % transmitters == 0
            if each_chirp_is_a_pulse:  # so gather each loop's chirps into one
                pulses //= transmitters
                channels *= transmitters
        return pulses, channels, self._length("sample")

    def _known_radar(self) -> Radar:
        radar = Radar(transmitters=self._length("tx")) if self.config is None else self.config.radar
        return dataclasses.replace(radar, compressed=self.compressed, range_doppler=self._is_cube)

    def _check_size(self) -> None:
        if len(self) > MAX_FRAMES:
            raise ValueError(
                f"it has {len(self):,} frames, over the limit of {MAX_FRAMES:,}; check --axes, or "
                "split the recording"
            )
        samples = math.prod(self.shape)
        limit = max(MAX_FRAME_SAMPLES, self._source.max_gib * GIB / BYTES_ALLOWED_PER_SAMPLE)
        if samples > limit:
            needed_gib = math.ceil(samples * BYTES_ALLOWED_PER_SAMPLE / GIB)
            raise ValueError(
                f"one frame has {samples:,} samples, as (pulse, channel, sample) = {self.shape}, "
                f"over the limit of {limit:,.0f}; name a frame axis with --axes and --shape, or "
                f"pass --max-gib {needed_gib} if the memory is there"
            )

    def _check_against(self, config: Config) -> None:
        """The number of pulses is free, as someone may have kept only some."""
        if self.shape[1:] != config.shape[1:]:
            raise ValueError(
                f"its frames are (pulse, channel, sample) = {self.shape}, and the configuration's "
                f"are {config.shape}; check --axes, or give the configuration that made it"
            )
        if self._source.lanes:
            plans.check_frame_count(self._source, len(self), config)

    def _check_lanes(self) -> None:
        ends_in_four_channels = self._axes[-1] == "channel" and self._stored.shape[-1] == FOUR_LANES
        has_lane_per_receiver = self._source.lanes == FOUR_LANES and not self._source.rdif
        if has_lane_per_receiver and not ends_in_four_channels:
            raise ValueError(
                "four lanes interleave the receivers: end --shape with 4 and --axes with channel"
            )

    def _read_stored(self, frame: int) -> Num[np.ndarray, "..."]:
        max_gib = self._source.max_gib
        if self._length("frame") > 1:
            stored = self._stored.read(max_gib, self._axes.index("frame"), slice(frame, frame + 1))
        else:
            stored = self._stored.read(max_gib)
        return stored if self._live_lanes is None else stored[..., self._live_lanes]

    def _lost_samples(self, stored: np.ndarray) -> Bool[np.ndarray, "pulse channel sample"]:
        lost = np.isnan(stored)
        axes = list(self._axes)
        if "iq" in axes:
            lost = lost.any(axis=axes.index("iq"))
            axes.remove("iq")
        return self._as_frame(in_order(lost, axes, AXIS_ORDER))

    def _as_frame(self, in_axis_order: np.ndarray) -> Shaped[np.ndarray, "pulse channel sample"]:
        frame = in_axis_order.reshape(self._frame_shape())
        if self.config is None or self._chirps_per_block == 1:
            return frame
        return symptoms.in_chirp_order(frame, self.config.receivers, self._chirps_per_block)

    def _fill_losses(
        self, frame: int, samples: Frame, lost: Bool[np.ndarray, "pulse channel sample"]
    ) -> Frame:
        if samples.any() and len(samples) > 1:
            # A dead channel is zeros too, but has lost nothing.
            is_live_channel = samples.any(axis=(0, 2), keepdims=True)
            lost = lost & is_live_channel
        if not lost.any():
            return samples
        mended = gaps.filled(samples, lost)
        if mended is None:
            self._warn_of_loss(frame, int(lost.sum()), "it is left blank")
            return np.zeros_like(samples)
        self._warn_of_loss(frame, int(lost.sum()), "they are filled in from the other chirps")
        return mended

    def _warn_of_loss(self, frame: int, count: int, outcome: str) -> None:
        if frame in self._frames_warned_of or len(self._frames_warned_of) > MAX_LISTED_LOSSES:
            return
        self._frames_warned_of.add(frame)
        message = f"frame {frame} lost {count:,} samples with a dropped packet; {outcome}"
        if len(self._frames_warned_of) > MAX_LISTED_LOSSES:
            message += "; later losses are not listed"
        warnings.warn(with_path(self._source.path, message), stacklevel=4)

    def _frames_in_words(self, transmitters: int, real: bool) -> str:
        pulses, channels, samples = self.shape
        frames = "frames" if len(self) > 1 else "frame"
        slow_time = "chirps" if self.config else "pulses"
        if self._is_cube:
            slow_time = "Doppler bins"
        text = f"{len(self):,} {frames} of {pulses} {slow_time}"
        text += f" x {channels} channels"
        if transmitters > 1:
            text += f" ({transmitters} TX x {channels // transmitters} RX)"
        cells = "range cells" if self.compressed else "samples"
        return f"{text} x {samples} {'real' if real else 'complex'} {cells}"

    def _storage_in_words(self, real: bool) -> str:
        source = self._source
        notes = []
        if self._antennas is not None:
            taper = ", and its taper" if self._antennas.weights.min() < 1 else ""
            notes.append(f"an FFT to {self._length('channel')} angles was undone{taper}")
        if self._stored.series:
            notes.append(self._name)
        if source.lanes:
            notes.append(f"{source.lanes} lanes")
        if source.rdif:
            notes.append("RDIF")
        if source.reordered:
            notes.append("reordered by the card")
        if self._chirps_per_block > 1:
            notes.append(f"blocks of {self._chirps_per_block} chirps")
        if self.config is not None and self.config.bpm:
            notes.append("BPM")
        if source.bits:
            notes.append(f"{source.bits} bits")
        if source.lanes and not real:
            notes.append("Q first" if source.q_first else "I first")
        return ", ".join(notes)


def layout_doubt(recording: Recording, radar: Radar) -> Doubt | None:
    """What `Recording.doubts` puts in words, for a caller that acts on the remedy."""
    source = recording._source
    _, _, samples = recording.shape
    # A file that stores complex numbers as such leaves no room for these mistakes.
    is_joined_here = source.lanes or source.dtype is not None or "iq" in recording._axes
    is_raw_fmcw = not (radar.compressed or radar.chirp_duration or radar.range_doppler)
    if not is_joined_here or not is_raw_fmcw or samples < MIN_SAMPLES_FOR_SYMPTOMS:
        return None
    frame = recording[0]
    if not np.iscomplexobj(frame):
        return None

    is_comparable = recording._live_lanes is None and recording._chirps_per_block == 1
    if source.lanes and not source.real and is_comparable:
        words = source.decode(first_words(source.stream(), 2 * frame.size), axes=(), order=())
        present = symptoms.Layout(source.packing, interleaved=recording._axes[-1] == "channel")
        flags = symptoms.better_layout(frame, words, present)
        if flags:
            return Doubt(f"the samples look scrambled; they make more sense with {flags}")

    if recording._iq_order_is_configured:
        return None
    chirp_falls = radar.slope is not None and radar.slope < 0  # which mirrors the scene rightly
    if not symptoms.looks_mirrored(frame.conj() if chirp_falls else frame):
        return None
    remedy = Remedy("q_first", not source.q_first)
    return Doubt(
        "the scene looks mirrored, with its echoes in the far half of the range; if they are "
        f"nearer, I and Q are swapped, so pass {remedy.flag}",
        remedy,
    )
