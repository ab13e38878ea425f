"""Signs in an FMCW frame that its file was read in the wrong layout."""

import numpy as np
from jaxtyping import Complex, Inexact

from jaxcov.files.formats.raw import unpacked

RECEIVERS = 4
LAYOUTS = {  # lanes, and whether the receivers alternate
    (2, False): "--lanes 2, with --axes that end in channel,sample",
    (2, True): "--lanes 2, with --axes that end in sample,channel",
    (4, True): "--lanes 4, with --axes that end in sample,channel",
    (1, False): "--dtype int16, with --axes that end in channel,sample,iq",
}


def looks_mirrored(frame: Complex[np.ndarray, "P C S"]) -> bool:
    """Echoes weaken with range, so nearly all of them in the far half suggests swapped I and Q."""
    frame = frame - frame.mean(-1, keepdims=True)
    spectra = np.fft.fft(np.fft.fft(frame * np.hanning(frame.shape[-1])), axis=0)
    power = (abs(spectra) ** 2).mean(1)
    noise = np.median(power) * (2 + 30 / frame.shape[1])
    echoes = np.maximum(power - noise, 0).sum(0)
    half = len(echoes) // 2
    near, far = echoes[2:half].sum(), echoes[half + 1 : -1].sum()
    return bool(far > 4 * near + noise)


def focus(frame: Inexact[np.ndarray, "P C S"]) -> float:
    """How few cells of range, angle and Doppler hold the energy: 0 for noise.

    Every layout of the same words has the same energy, and a wrong one splits each echo up.
    Padding to twice the length makes the measure the same on the bins and between them.
    """
    frame = frame - frame.mean()
    power = abs(np.fft.fftn(frame, [2 * n for n in frame.shape], (0, 1, 2))) ** 2
    return float((power**2).mean() / power.mean() ** 2 - 2) if power.any() else 0.0


def arranged(
    words: np.ndarray, lanes: int, interleaved: bool, shape: tuple[int, ...]
) -> Complex[np.ndarray, "P C S"]:
    samples = unpacked(words[: len(words) // (2 * lanes) * 2 * lanes], lanes, False)
    pulses = min(len(samples) // (shape[1] * shape[2]), shape[0])
    samples = samples[: pulses * shape[1] * shape[2]]
    if interleaved:
        receivers = RECEIVERS if shape[1] % RECEIVERS == 0 else shape[1]
        samples = samples.reshape(-1, shape[2], receivers).mT
    return samples.reshape(pulses, *shape[1:])


def better_layout(frame: Complex[np.ndarray, "P C S"], words: np.ndarray) -> str | None:
    """The flags of a layout that focuses the frame's words clearly better, if there is one."""
    frame = frame[: max(2**17 // frame[0].size, 2)]
    if len(words) < frame.size * 2 or frame.size % 4:
        return None
    scores = {flags: focus(arranged(words, *key, frame.shape)) for key, flags in LAYOUTS.items()}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] > 1.15 * focus(frame) + 0.5 else None
