"""Integer samples whose sign was lost on the way into a file."""

import numpy as np

WIDTHS = 8, 10, 12, 14, 16
FEWEST = 128  # values, for their roughness to mean something


def mended(
    array: np.ndarray, signed: bool | None, unsigned: bool, bits: int | None, centre: bool
) -> np.ndarray:
    """Restores what the flags say, and refuses samples that look wrapped. See `Source`.

    `centre` takes the offset off unsigned samples that do not wrap.
    """
    if signed is False and not (unsigned or bits or centre):
        return array
    parts = np.stack([array.real, array.imag]) if np.iscomplexobj(array) else array[None]
    low, high = float(parts.min()), float(parts.max())
    restored: np.ndarray | None
    if unsigned or bits:
        restored = _as_told(parts, low, high, unsigned, bits)
    else:
        restored = None if signed is False else _as_found(parts, low, high, signed)
    if restored is None and centre and high:
        restored = parts - np.float32(2.0 ** round(np.log2(parts.mean())))
    if restored is None:
        return array
    return restored[0] + np.complex64(1j) * restored[1] if len(restored) == 2 else restored[0]


def _is_whole(parts: np.ndarray) -> bool:
    return parts.dtype.kind in "iu" or bool((parts == np.rint(parts)).all())


def _as_signed(parts: np.ndarray, bits: int) -> np.ndarray:
    half = 2.0 ** (bits - 1)
    exact: type = np.float32 if bits <= 16 and parts.itemsize <= 4 else np.float64
    return (parts.astype(exact) + half) % (2 * half) - half


def _as_offset(parts: np.ndarray, bits: int) -> np.ndarray:
    return _as_signed(_as_signed(parts, bits) + 2.0 ** (bits - 1), bits)


def _as_told(
    parts: np.ndarray, low: float, high: float, unsigned: bool, bits: int | None
) -> np.ndarray:
    bits = bits or next((b for b in (8, 16) if low >= -(2 ** (b - 1)) and high < 2**b), 32)
    if bits < 16 and 2**15 <= high < 2**16:  # sign-extended, and then saved as unsigned
        parts = _as_signed(parts, 16)
        low, high = float(parts.min()), float(parts.max())
    if not (_is_whole(parts) and low >= -(2 ** (bits - 1)) and high < 2**bits):
        raise ValueError(
            f"the samples run from {low:g} to {high:g}, and are not {bits}-bit integers; check "
            "--bits and --unsigned, or the configuration's adcCfg"
        )
    return _as_offset(parts, bits) if unsigned else _as_signed(parts, bits)


def _as_found(parts: np.ndarray, low: float, high: float, signed: bool | None) -> np.ndarray | None:
    own = 8 * parts.itemsize if parts.dtype.kind == "u" else 16
    bits = next((b for b in (*WIDTHS, own) if low >= 0 and 2 ** (b - 1) <= high < 2**b), 0)
    if bits and _is_whole(parts):
        restored = _as_signed(parts, bits)
        # Small negative samples became huge, so restoring them narrows the spread.
        wraps = restored.std() < parts.std() if bits == own else _is_smoother(restored, parts)
        if signed and (wraps or bits == own):
            return restored
        if wraps:
            raise ValueError(
                f"the samples look like signed {bits}-bit integers that lost their sign, so they "
                f"wrap at {2**bits}; pass {'--signed' if bits == own else f'--bits {bits}'} to "
                "restore them, or --no-signed to take them as they are"
            )
    for bits in 8, 16:
        half = 2 ** (bits - 1)
        both_ends = -half <= low < -half / 2 and half / 2 < high < half
        if both_ends and _is_whole(parts) and _is_smoother(_as_offset(parts, bits), parts):
            raise ValueError(
                f"the samples look like unsigned {bits}-bit integers that were read as signed, so "
                f"they jump at ±{half}; pass --unsigned to restore them, or --no-signed to take "
                "them as they are"
            )
    return None


def _is_smoother(restored: np.ndarray, parts: np.ndarray) -> bool:
    """A wrap adds jumps of the whole span, which make the samples harder to predict."""
    return parts.size >= FEWEST and _innovation(restored) < _innovation(parts) / 2


def _innovation(parts: np.ndarray) -> float:
    """The least power that linear prediction along one axis leaves: a spectrum's geometric mean.

    The variance alone would mistake a strong tone, which lingers at both ends, for a wrap.
    """
    least = float(parts.var())
    for axis in np.flatnonzero(np.array(parts.shape) >= 16):
        rows = np.moveaxis(parts, axis, -1)[..., :4096].reshape(-1, min(parts.shape[axis], 4096))
        rows, taper = rows[:: max(rows.size // 2**16, 1)], np.hanning(rows.shape[1])
        power = abs(np.fft.rfft((rows - rows.mean()) * taper)) ** 2 / (taper**2).sum()
        least = min(least, float(np.exp(np.log(power + 1 / 12).mean(1)).mean()))
    return least
