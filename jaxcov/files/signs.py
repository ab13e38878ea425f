"""Integer samples whose sign was lost on the way into a file.

There are two such faults, here for 8 bits:

    the true sample                           -2    -1      0      1
    two's complement, read as unsigned       254   255      0      1     mended by --signed, --bits
    offset binary, read as signed            126   127   -128   -127     mended by --unsigned

Either adds a jump of the whole span wherever the signal crosses zero, which is how it is noticed.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Num, Real

from jaxcov.files.errors import Remedy, WrappedSamplesError

ADC_WIDTHS = (8, 10, 12, 14, 16)  # in bits
STORAGE_WIDTHS = (8, 16)  # the integers that samples are usually saved in
USUAL_WIDTH = 16
MAX_WIDTH = 32

# The test for jumps. These are choices, which `test_sound_integers_are_not_suspected` holds
# against false alarms and the tests beside it against misses.
MIN_TESTED_VALUES = 128
MIN_TESTED_AXIS_LENGTH = 16
MIN_SMOOTHING_FACTOR = 2  # by which restoring the samples must lower their prediction error
# These two only bound the time that it takes.
MAX_SPECTRUM_LENGTH = 4096
TESTED_VALUES_PER_AXIS = 2**16
ROUNDING_POWER = 1 / 12  # of rounding to whole numbers: the variance of a uniform error

Parts = Real[np.ndarray, "part ..."]  # the real part, and the imaginary part if there is one


class _Span(NamedTuple):
    low: float
    high: float

    @classmethod
    def of(cls, parts: Parts) -> "_Span":
        return cls(float(parts.min()), float(parts.max()))

    def fits(self, bits: int) -> bool:
        """Whether these could be integers of this width, signed or not."""
        return self.low >= -_half_range(bits) and self.high < 2**bits

    def uses_top_bit(self, bits: int) -> bool:
        """Whether the largest value, as an unsigned integer, is exactly this wide."""
        return _half_range(bits) <= self.high < 2**bits

    def nears_both_ends(self, bits: int) -> bool:
        """Whether signed integers of this width reach into both outer quarters of their range."""
        half = _half_range(bits)
        return -half <= self.low < -half / 2 and half / 2 < self.high < half


def mended(
    array: Num[np.ndarray, "*shape"],
    *,
    signed: bool | None,
    unsigned: bool,
    bits: int | None,
    centre: bool,
) -> Num[np.ndarray, "*shape"]:
    """Restores the samples' signs as the options say, and refuses samples that look wrapped.

    Args:
        array: The samples as they were stored.
        signed: As for `Source`.
        unsigned: As for `Source`.
        bits: As for `Source`.
        centre: If the samples do not wrap, take off the power of two that is nearest their mean.

    Raises:
        WrappedSamplesError: If they look wrapped, and no option says what to do.
        ValueError: If they cannot be integers of the stated width.
    """
    if signed is False and not (unsigned or bits or centre):
        return array
    parts = np.stack([array.real, array.imag]) if np.iscomplexobj(array) else array[None]
    span = _Span.of(parts)

    restored: Parts | None = None
    if unsigned or bits:
        restored = _restored_as_stated(parts, span, unsigned, bits)
    elif signed is not False:
        restored = _restored_if_wrapped(parts, span, may_restore=bool(signed))
        if restored is None:
            _refuse_offset_binary(parts, span)
    if restored is None and centre and span.high:
        restored = parts - np.float32(2.0 ** round(np.log2(parts.mean())))

    if restored is None:
        return array
    if np.iscomplexobj(array):
        real, imaginary = restored
        return real + np.complex64(1j) * imaginary
    return restored[0]


def are_integers(values: Num[np.ndarray, "..."]) -> bool:
    """Whether all are whole numbers, whatever their type."""
    return values.dtype.kind in "iu" or bool((values == np.rint(values)).all())


def _half_range(bits: int) -> int:
    return 2 ** (bits - 1)


def _from_twos_complement(parts: Parts, bits: int) -> Float[np.ndarray, "part ..."]:
    half = float(_half_range(bits))
    single_is_exact = bits <= USUAL_WIDTH and parts.itemsize <= np.dtype(np.float32).itemsize
    exact_type: type = np.float32 if single_is_exact else np.float64
    return (parts.astype(exact_type) + half) % (2 * half) - half


def _from_offset_binary(parts: Parts, bits: int) -> Float[np.ndarray, "part ..."]:
    """Offset binary is two's complement with its top bit inverted."""
    top_bit_inverted = _from_twos_complement(parts, bits) + float(_half_range(bits))
    return _from_twos_complement(top_bit_inverted, bits)


def _restored_as_stated(parts: Parts, span: _Span, unsigned: bool, bits: int | None) -> Parts:
    if not bits:
        bits = next((width for width in STORAGE_WIDTHS if span.fits(width)), MAX_WIDTH)
    if bits < USUAL_WIDTH and span.uses_top_bit(USUAL_WIDTH):
        # Their sign was extended to 16 bits, and then they were saved as unsigned.
        parts = _from_twos_complement(parts, USUAL_WIDTH)
        span = _Span.of(parts)
    if not (are_integers(parts) and span.fits(bits)):
        raise ValueError(
            f"the samples run from {span.low:g} to {span.high:g}, and are not {bits}-bit integers; "
            "check --bits and --unsigned, or the configuration's adcCfg"
        )
    return _from_offset_binary(parts, bits) if unsigned else _from_twos_complement(parts, bits)


def _restored_if_wrapped(parts: Parts, span: _Span, may_restore: bool) -> Parts | None:
    """Looks for two's complement that was read as unsigned. None if there is no sign of it."""
    stored_bits = 8 * parts.itemsize if parts.dtype.kind == "u" else USUAL_WIDTH
    bits = next((width for width in (*ADC_WIDTHS, stored_bits) if span.uses_top_bit(width)), None)
    if bits is None or span.low < 0 or not are_integers(parts):
        return None

    restored = _from_twos_complement(parts, bits)
    fills_its_type = bits == stored_bits
    wraps = _is_narrower(restored, parts) if fills_its_type else _is_smoother(restored, parts)
    if may_restore and (wraps or fills_its_type):
        return restored
    if wraps:
        remedy = Remedy("signed") if fills_its_type else Remedy("bits", bits)
        raise WrappedSamplesError(
            f"the samples look like signed {bits}-bit integers that lost their sign, so they wrap "
            f"at {2**bits}; pass {remedy.flag} to restore them, or --no-signed to take them as "
            "they are",
            remedy,
        )
    return None


def _refuse_offset_binary(parts: Parts, span: _Span) -> None:
    for bits in STORAGE_WIDTHS:
        is_possible = span.nears_both_ends(bits) and are_integers(parts)
        if is_possible and _is_smoother(_from_offset_binary(parts, bits), parts):
            remedy = Remedy("unsigned")
            raise WrappedSamplesError(
                f"the samples look like unsigned {bits}-bit integers that were read as signed, so "
                f"they jump at ±{_half_range(bits)}; pass {remedy.flag} to restore them, or "
                "--no-signed to take them as they are",
                remedy,
            )


def _is_narrower(restored: Parts, stored: Parts) -> bool:
    """A wrap makes small negative samples huge, which widens the spread."""
    return bool(restored.std() < stored.std())


def _is_smoother(restored: Parts, stored: Parts) -> bool:
    """The jumps of a wrap make the samples harder to predict."""
    if stored.size < MIN_TESTED_VALUES:
        return False
    return MIN_SMOOTHING_FACTOR * _prediction_error(restored) < _prediction_error(stored)


def _prediction_error(parts: Parts) -> float:
    """The least power that linear prediction along one axis leaves: a spectrum's geometric mean.

    The variance alone would mistake a strong tone, which lingers at both ends, for a wrap.
    """
    least_error = float(parts.var())
    for axis, axis_length in enumerate(parts.shape):
        if axis_length < MIN_TESTED_AXIS_LENGTH:
            continue
        length = min(axis_length, MAX_SPECTRUM_LENGTH)
        signals = np.moveaxis(parts, axis, -1)[..., :length].reshape(-1, length)
        stride = max(signals.size // TESTED_VALUES_PER_AXIS, 1)
        signals = signals[::stride]

        taper = np.hanning(length)
        spectra = abs(np.fft.rfft((signals - signals.mean()) * taper)) ** 2 / (taper**2).sum()
        geometric_means = np.exp(np.log(spectra + ROUNDING_POWER).mean(axis=1))
        least_error = min(least_error, float(geometric_means.mean()))
    return least_error
