"""The receiver with no flags beside a plain FFT and CFAR chain, each at its own threshold.

The plain chain is NumPy, and shares no code with the receiver: Hann FFTs, the best of 32 beams,
and the median of 32 neighbours in range. Its threshold is where white noise passes at the rate.
"""

import re
import sys
import warnings
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from benchmarks.harness import row, table
from benchmarks.recordings import measured, rooms_and_roads
from jaxcov.pipeline import Pipeline

PFA = 1e-5
BEAMS = 32
NEIGHBOURS = 16  # on each side, beyond the guard cells
GUARD = 2
NOISE_CELLS = 2e6  # for the plain chain's threshold: 20 alarms
STRONG_DB = 20  # a moving peak this far over the plain chain's background must be found
UNEXPLAINED_DB = 3  # a detection is unexplained if the plain chain is this far under its threshold
NEAR = 1, 5, 5  # frames, Doppler bins and range cells within which two detections are one
RUNGS_DB = np.arange(0, 44, 2.0)  # the added targets' powers, over the median at their range
TARGETS = 96


class PlainChain:
    def __init__(self, case):
        self.radar = case.radar
        self.threshold_db = self._threshold_db(case.frames)

    def power(self, frames):
        """(frame, Doppler, range), in the best beam."""
        cells = self._compressed(frames)
        _, pulses, channels, _ = cells.shape
        taper = signal.windows.hann(pulses + 2)[1:-1, None, None]
        spectra = np.fft.fft(cells * taper.astype("f4"), axis=1)
        turn = np.arange(channels) // (channels // self.radar.transmitters)
        lags = np.outer(np.fft.fftfreq(pulses), turn / self.radar.transmitters)
        spectra *= np.exp(-2j * np.pi * lags)[..., None]
        beams = np.fft.fft(spectra, BEAMS if channels > 1 else 1, axis=2)
        return np.fft.fftshift(abs(beams).max(2) ** 2, 1)

    def level_db(self, frames):
        power = self.power(frames)
        cells = range(power.shape[-1])
        windows = [
            sorted((c for c in cells if abs(c - cell) > GUARD), key=lambda c: abs(c - cell))
            for cell in cells
        ]
        window = np.array([each[: 2 * NEIGHBOURS] for each in windows])
        return 10 * np.log10(power / np.median(power[..., window], -1) + 1e-30)

    def _compressed(self, frames):
        samples = frames.shape[-1]
        if self.radar.compressed:
            return frames
        if self.radar.chirp_duration:
            length = round(self.radar.chirp_duration * self.radar.sample_rate)
            seconds = (np.arange(length) - (length - 1) / 2) / self.radar.sample_rate
            chirp = np.exp(1j * np.pi * self.radar.slope * seconds**2)
            return signal.fftconvolve(frames, chirp[None, None, None, ::-1].conj(), "valid", -1)
        taper = signal.windows.hann(samples + 2)[1:-1].astype("f4")
        cells = np.fft.fft(signal.detrend(frames, type="constant") * taper)
        return cells if np.iscomplexobj(frames) else cells[..., : samples // 2]

    def _threshold_db(self, frames):
        rng = np.random.default_rng(0)
        shape = frames.shape[1:]
        count = max(2**15 // (shape[0] * shape[2]), 1)
        levels = []
        while sum(map(np.size, levels)) < NOISE_CELLS:
            noise = rng.standard_normal((count, *shape, 2), "f4").view("c8")[..., 0]
            levels.append(self.level_db(noise if np.iscomplexobj(frames) else noise.real))
        return np.quantile(levels, 1 - PFA)


class Verdict(NamedTuple):
    ahead_db: float  # how much weaker an added target may be than the plain chain needs
    strong_found: float  # of the plain chain's strong moving peaks; NaN if there are under ten
    unexplained: float  # detections in a frame
    detections: float
    plain_detections: float


def judge(case, receiver):
    plain = PlainChain(case)
    level_db = plain.level_db(case.frames)
    power = plain.power(case.frames)
    detected = np.asarray(receiver(case.frames).detected)
    is_peak = power == ndimage.maximum_filter(power, (1, 3, 3))
    pulses = power.shape[1]
    moves = abs(np.arange(pulses) - pulses // 2)[:, None] > 1
    strong = (is_peak & moves & (level_db > STRONG_DB))[..., 3:-3]
    found = ndimage.maximum_filter(detected, NEAR)[..., 3:-3][strong]
    explained = ndimage.maximum_filter(level_db, NEAR) > plain.threshold_db - UNEXPLAINED_DB
    is_over = level_db > plain.threshold_db
    counts = [(detected & ~explained).sum(), detected.sum(), (is_peak & is_over).sum()]
    return Verdict(
        ahead_db(case, receiver, plain, power, is_over),
        found.mean() if found.size >= 10 else np.nan,
        *np.divide(counts, len(power)),
    )


def ahead_db(case, receiver, plain, power, is_over):
    """The area between the two curves of detection against power, for targets in quiet cells."""
    rng = np.random.default_rng(1)
    _, pulses, cells = power.shape
    usual = np.median(power, (0, 1))
    is_quiet = ~ndimage.maximum_filter(is_over, (1, 7, 13))
    is_quiet &= np.median(power / usual, (0, 2))[:, None] < 1.3  # no clutter in that Doppler bin
    is_quiet[..., : cells // 10] = is_quiet[..., -cells // 5 :] = False  # the IF filter's skirts
    centred = case.echo(cells // 4, 0, 0)[None]
    gain = plain.power(centred if np.iscomplexobj(case.frames) else centred.real).max()

    together = min(max(pulses // 8, 1), 8)  # in one frame, in Doppler bins that are far apart
    differences = []
    for frame in rng.choice(np.flatnonzero(is_quiet.any((1, 2))), TARGETS // together):
        rows = (rng.integers(pulses) + np.arange(together) * pulses // together) % pulses
        places = [(d, np.flatnonzero(is_quiet[frame, d])) for d in rows]
        places = [(d, rng.choice(free)) for d, free in places if len(free)]
        echoes = 0j
        for d, r in places:
            off_range, off_doppler, phase = rng.uniform(-0.5, 0.5, 3)
            echo = case.echo(r + off_range, d - pulses // 2 + off_doppler, rng.uniform(-0.8, 0.8))
            echoes = echoes + np.sqrt(usual[r] / gain) * np.exp(2j * np.pi * phase) * echo
        added = 10 ** (RUNGS_DB[:, None, None, None] / 20) * echoes
        ladder = case.frames[frame] + (added if np.iscomplexobj(case.frames) else added.real)
        ladder = ladder.astype(case.frames.dtype)
        ours, theirs = (
            ndimage.maximum_filter(mask, (1, 3, 3), mode="wrap").sum(0)
            for mask in (receiver(ladder).detected, plain.level_db(ladder) > plain.threshold_db)
        )
        differences += [ours[place] - theirs[place] for place in places]
    return np.mean(differences) * (RUNGS_DB[1] - RUNGS_DB[0])


def main(only=""):
    warnings.simplefilter("ignore")
    columns = "dB ahead", "strong found", "unexplained", "detections", "the plain chain's"
    table("Each at its own threshold, per frame", "recording", "clutter", *columns)
    for name, case in (rooms_and_roads() | measured()).items():
        if re.search(only, name) and case.adapt != "both":
            receiver = Pipeline(radar=case.radar, pfa=PFA).fit(case.frames)
            row(name, receiver.design.adapt + ", " + receiver.clutter, *judge(case, receiver))


if __name__ == "__main__":  # python -m benchmarks.own_threshold walker
    main(*sys.argv[1:])
