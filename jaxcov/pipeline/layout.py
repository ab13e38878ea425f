"""`Layout`: where a frame's cells lie in range and Doppler, and how wide an echo is among them."""

import dataclasses
import functools
import math

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxcov import checks
from jaxcov.detection.windows import training_cells
from jaxcov.pipeline import tapers
from jaxcov.pipeline.radar import Radar
from jaxcov.pipeline.tapers import Transform, Window

# The noise bandwidth of an unpadded Hann FFT, in bins. The receiver's windows are sized for that.
USUAL_WIDTH = 1.5
MAX_CORRELATION = 0.55  # of cells that count as independent; Hann's neighbours have 0.67
# Neighbours on each side that set a background. More would gain under 0.5 dB in noise, and would
# follow clutter less closely.
MAX_CFAR_REACH = 24
# Transmit leakage lies within a few cells of zero beat frequency, on either side. In a complex FFT
# the negative side is this last share of the range, which a receiver's IF filter cuts anyway.
LEAKAGE_SHARE = 1 / 32
MIN_FITTED_CELLS = 64  # in fewer, a person who walks about would fill the range as clutter does
MIN_PULSES_TO_REMOVE_STATIC = 3  # with fewer, the taper leaves no Doppler bin clear of the notch

NO_PHASE = (
    "this range-Doppler cube holds magnitudes or dB, and adaptation needs the phase; save the "
    "complex cube, before the magnitude is taken and the channels are summed"
)

Span = tuple[int, int]  # a first range cell, and the one after the last


@dataclasses.dataclass(frozen=True, kw_only=True)
class Layout:
    """The part of a `Design` that describes the frames.

    Padding an FFT adds cells and no information. So each axis has a *stretch*, the number of its
    cells that stand for one of an unpadded FFT's, and every window and reach is that much longer.

    Attributes:
        shape: Of one frame, (pulse, channel, sample).
        real: The samples are real.
        offset_per_chirp: The ADC's offset is taken from each chirp, not from the whole frame.
        reported: The range cells that are reported; None for all.
        blanked: The runs of range cells that the radar has switched off, or nearly so.
    """

    shape: tuple[int, int, int]
    real: bool = False
    radar: Radar = Radar()
    window: Window = "hann"
    guard: int = 3
    remove_static: bool = False
    offset_per_chirp: bool = False
    reported: Span | None = None
    blanked: tuple[Span, ...] = ()

    def __post_init__(self) -> None:
        vars(self)["window"] = tapers.as_window(self.window)
        vars(self)["guard"] = checks.as_count("guard", self.guard, 0)
        vars(self)["blanked"] = tuple(_as_span("blanked", span) for span in self.blanked)
        if self.reported is not None:
            vars(self)["reported"] = _as_span("reported", self.reported)
        if self.radar.range_doppler and self.real:
            raise ValueError(NO_PHASE)
        self.radar.check_channels(self.channels)
        self._check_transforms()
        if self.remove_static and self.pulses < MIN_PULSES_TO_REMOVE_STATIC:
            raise ValueError(
                f"removing static clutter needs {MIN_PULSES_TO_REMOVE_STATIC} pulses or more, got "
                f"{self.pulses}"
            )

    def _check_transforms(self) -> None:
        radar = self.radar
        if radar.range_fft and radar.first_range_bin + self.cells > radar.range_fft:
            raise ValueError(
                f"{self.cells} range cells from bin {radar.first_range_bin} on do not fit in an "
                f"FFT of {radar.range_fft}; check range_fft, first_range_bin and the axis order"
            )
        transforms = {"Doppler": self.doppler_transform, "range": self.range_transform}
        stated = tapers.stated_lengths(self.window)
        for (axis, transform), length in zip(transforms.items(), stated, strict=True):
            if length not in (None, transform.length):
                raise ValueError(
                    f"the {axis} taper has {length} weights, and that FFT takes {transform.length} "
                    "samples; give window as the Doppler taper and then the range taper"
                )

    # The frame

    @property
    def dopplers(self) -> int:
        """How many Doppler bins there are, which are the rows of a map."""
        return self.shape[0]

    @property
    def pulses(self) -> int:
        """One for each Doppler bin, or fewer in a padded cube."""
        return self.doppler_transform.length

    @property
    def channels(self) -> int:
        return self.shape[1]

    @property
    def samples(self) -> int:
        return self.shape[2]

    @property
    def cells(self) -> int:
        """How many range cells there are."""
        return self.radar.cells(self.samples, self.real)

    @property
    def is_fmcw(self) -> bool:
        """The receiver takes the range FFT of raw samples, or is given a cube of one."""
        return not (self.radar.compressed or self.radar.chirp_duration)

    @property
    def has_range_fft(self) -> bool:
        """The range cells are an FFT's bins, and not a pulsed radar's gates."""
        radar = self.radar
        return self.is_fmcw or (radar.compressed and bool(radar.slope or radar.range_fft))

    @property
    def has_offset_cell(self) -> bool:
        """The first range cell is at zero beat frequency, where the ADC's offset lies."""
        return self.is_fmcw and not self.radar.first_range_bin

    @property
    def range_wraps(self) -> bool:
        """The cells are a whole complex FFT, so the last is next to the first."""
        return self.has_range_fft and not self.real and self.cells == self.range_transform.size

    # An echo's shape

    @functools.cached_property
    def doppler_transform(self) -> Transform:
        shape, _ = tapers.on_each_axis(self.window)
        stated, _ = tapers.stated_lengths(self.window)
        length = _length(
            self.dopplers, self.radar.doppler_padding, stated, self.radar.range_doppler
        )
        return Transform(shape, length, self.dopplers)

    @functools.cached_property
    def range_transform(self) -> Transform:
        """For a pulsed radar's compressed gates, the FFT whose bins are correlated as they are."""
        _, shape = tapers.on_each_axis(self.window)
        _, stated = tapers.stated_lengths(self.window)
        size = self.radar.range_fft or self.samples
        length = _length(size, self.radar.range_padding, stated, self.radar.holds_cells)
        return Transform(shape, length, size)

    @property
    def has_independent_cells(self) -> bool:
        """They came compressed, and `fit` found no correlation between them."""
        return self.radar.compressed and self.radar.range_padding is None

    def range_response(self, offsets: Float[np.ndarray, " O"]) -> Float[np.ndarray, "O lag"]:
        """The amplitude that a unit echo at each offset from a cell leaves round it.

        Lags are in an FFT's order. They are enough that only a range that wraps sees them repeat.
        """
        fft = self.range_transform
        if self.radar.chirp_duration:
            return self.radar.range_response(self.samples, fft.shape, offsets)
        response = fft.response(offsets) / (fft.weights.sum() if self.radar.compressed else 1)
        if self.has_range_fft:
            return response
        after, before = np.array_split(response, 2, axis=1)
        return np.concatenate([after, np.zeros_like(response), before], axis=1)

    @functools.cached_property
    def range_stretch(self) -> int:
        return _stretch(self.range_response(np.zeros(1))[0])

    @functools.cached_property
    def doppler_stretch(self) -> int:
        return _stretch(self.doppler_transform.response(np.zeros(1))[0])

    @functools.cached_property
    def decorrelation(self) -> int:
        """How many range cells apart the noise is nearly independent."""
        if self.has_independent_cells:
            return 1
        fft = self.range_transform
        if self.radar.chirp_duration:
            correlation = self.range_response(np.zeros(1))[0]  # as for any matched filter
        else:
            correlation = abs(np.fft.fft(fft.weights**2, fft.size))
        return max(int((correlation < MAX_CORRELATION * correlation[0]).argmax()), 1)

    @property
    def doppler_taper(self) -> Float[np.ndarray, " pulse"]:
        return self.doppler_transform.weights

    @functools.cached_property
    def range_gain(self) -> float:
        """What compression multiplies the power of an echo in the middle of a cell by."""
        peak = self.range_response(np.zeros(1))[0, 0]
        if self.real and not self.radar.compressed:  # half goes to the negative frequency
            return float(peak**2 / 2)
        return float(peak**2)

    @functools.cached_property
    def spectrum_gain(self) -> float:
        """The same for compression and the Doppler FFT together."""
        return self.range_gain * float(self.doppler_taper.sum()) ** 2

    def tones(self, bins: Float[np.ndarray, " tone"]) -> Complex[np.ndarray, "tone pulse"]:
        """Echoes at these Doppler bins, as they are once static clutter has been removed."""
        tones = self.doppler_transform.tones(bins)
        weights = self.doppler_taper / self.doppler_taper.sum()
        return tones - (tones @ weights)[:, None] if self.remove_static else tones

    # A cell's neighbours

    @property
    def cfar_guard(self) -> int:
        """The guard cells on each side, counted in stretches."""
        return math.ceil(self.guard / self.range_stretch)

    @property
    def reach(self) -> int:
        """How many neighbours on each side set a cell's background. They lie a stretch apart."""
        room = (self.cells // self.range_stretch - 1) // 2 - self.cfar_guard
        return min(MAX_CFAR_REACH, room)

    def neighbours(self, cell: Int[np.ndarray, " cell"]) -> Int[np.ndarray, "cell 2*reach"]:
        """Such neighbours of these range cells."""
        return training_cells(cell, self.cells, self.reach, self.guard, stride=self.range_stretch)

    # Coordinates

    def units(self) -> dict[str, tuple[str, float]]:
        return self.radar.units(self.dopplers, self.samples)

    @property
    def has_metres(self) -> bool:
        return "range_m" in self.units()

    @property
    def range_bins(self) -> Int[np.ndarray, " range"]:
        return self.radar.first_range_bin + np.arange(self.cells)

    @property
    def ranges(self) -> Float[np.ndarray, " range"]:
        """Of the middle of each cell: in metres if the radar gives them, else in bins."""
        if not self.has_metres:
            return self.range_bins.astype(float)
        _, step = self.units()["range_m"]
        return step * self.range_bins - self.radar.range_bias

    @property
    def doppler_bins(self) -> Int[np.ndarray, " doppler"]:
        return np.arange(self.dopplers) - self.dopplers // 2

    # Kinds of cell

    @property
    def is_moving(self) -> Bool[np.ndarray, " doppler"]:
        """The Doppler bins outside the taper's main lobe round an echo at rest."""
        return abs(self.doppler_bins) >= 2 * self.doppler_stretch

    @property
    def is_reported(self) -> Bool[np.ndarray, " range"]:
        """The range cells within the user's limits."""
        return self._within(self.reported or (0, self.cells))

    @property
    def is_blanked(self) -> Bool[np.ndarray, " range"]:
        return self._within(*self.blanked)

    @property
    def is_fitted(self) -> Bool[np.ndarray, " range"]:
        """The reported range cells and, if they are few, enough of those round them."""
        start, stop = self.reported or (0, self.cells)
        length = min(max(stop - start, MIN_FITTED_CELLS * self.range_stretch), self.cells)
        start = int(np.clip((start + stop - length) // 2, 0, self.cells - length))
        is_near = self._within((start, start + length))
        is_live = is_near & ~self.is_blanked
        return is_live if is_live.any() else is_near

    @property
    def can_hold_target(self) -> Bool[np.ndarray, "doppler range"]:
        """The reported cells that are clear of the radar's own signals."""
        return self.is_clear & self.is_reported

    @property
    def is_clear(self) -> Bool[np.ndarray, "doppler range"]:
        """Of the ADC's offset and the transmit leakage."""
        allowed = np.ones((self.dopplers, self.cells), bool)
        if self.has_offset_cell:
            allowed[:, 0] = False
        if self.is_fmcw and not self.real:
            size = self.range_transform.size
            is_leakage = self.range_bins >= size - max(round(LEAKAGE_SHARE * size), 1)
            is_at_rest = abs(self.doppler_bins) <= self.doppler_stretch // 2
            allowed[np.ix_(is_at_rest, is_leakage)] = False
        return allowed

    def _within(self, *spans: Span) -> Bool[np.ndarray, " range"]:
        is_inside = np.zeros(self.cells, bool)
        for start, stop in spans:
            is_inside[start:stop] = True
        return is_inside


def _as_span(name: str, span: Span) -> Span:
    start, stop = (checks.as_count(name, end, 0) for end in span)
    return start, stop


def _length(size: int, padding: float | None, stated: int | None, may_be_padded: bool) -> int:
    """How many samples an FFT of this size took: by its padding, or else by its taper's weights."""
    if padding:
        return max(round(size / padding), 1)
    return min(stated, size) if stated and may_be_padded else size


def _stretch(response: Float[np.ndarray, " lag"]) -> int:
    width = (response**2).sum() / response[0] ** 2
    return max(math.floor(width / USUAL_WIDTH + 0.5), 1)
