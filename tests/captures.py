"""TI captures simulated from path lengths, and written word by word as TI's guides lay them out.

Nothing here uses jaxcov, so that it is an independent check of the readers.
"""

import dataclasses
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

LIGHT = 299_792_458.0
PACKET_BYTES = 1456


class Antennas(NamedTuple):
    """Where they are as someone facing the board sees them: (right, up), in half wavelengths."""

    tx: list[tuple[int, int]]
    rx: list[tuple[int, int]]
    polarity: tuple[int, ...] = (1, 1, 1, 1)


LINE = [(0, 0), (1, 0), (2, 0), (3, 0)]
ANTENNAS = {
    "1642": Antennas(tx=[(0, 0), (4, 0)], rx=LINE),
    "1843": Antennas(tx=[(0, 0), (2, 1), (4, 0)], rx=LINE),
    "6843ods": Antennas(
        tx=[(0, 2), (2, 2), (2, 0)], rx=[(0, 1), (0, 0), (1, 0), (1, 1)], polarity=(1, -1, -1, 1)
    ),
    "6843aop": Antennas(
        tx=[(0, 2), (2, 0), (0, 0)], rx=[(1, 0), (1, 1), (0, 0), (0, 1)], polarity=(1, -1, 1, -1)
    ),
}
TARGET = {"range_m": 1.9, "velocity_m_s": 1.3, "angle_deg": -21.0, "elevation_deg": 0.0}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Profile:
    """A radar's settings, in the units of TI's configurations."""

    start: float = 77  # GHz
    idle: float = 100  # us
    adc_start: float = 7  # us
    ramp: float = 60  # us
    slope: float = 60  # MHz/us
    samples: int = 64
    rate: float = 2000  # ksps
    tx: tuple[int, ...] = (0, 2)  # in the order that they send
    rx: tuple[int, ...] = (0, 1, 2, 3)
    loops: int = 32
    frames: int = 0  # that the configuration asks for
    bits: int = 16
    real: bool = False
    q_first: bool = True
    interleaved: bool = False
    lanes: int = 2
    board: str = "1843"
    extra: str = ""  # more lines for a .cfg

    @property
    def bits_code(self):
        return (12, 14, 16).index(self.bits)


class Written(NamedTuple):
    capture: Path
    config: Path
    frames: np.ndarray  # what the capture holds, (frame, pulse, channel, sample)


def profile(**changes):
    """The usual settings, with these changes."""
    return Profile(**changes)


def mask(antennas):
    return sum(1 << antenna for antenna in set(antennas))


def cfg(settings):
    """The text of an SDK .cfg."""
    chirps = [f"chirpCfg {i} {i} 0 0 0 0 0 {1 << tx}" for i, tx in enumerate(settings.tx)]
    ramp = f"{settings.start} {settings.idle} {settings.adc_start} {settings.ramp}"
    subframe = "-1 " if settings.lanes == 2 else ""  # the xWR14xx's SDK has none
    order = f"{settings.real:d} {settings.q_first:d} {not settings.interleaved:d}"
    lines = [
        "% Range Resolution(m):99",
        "sensorStop",
        "flushCfg",
        "dfeDataOutputMode 1",
        f"channelCfg {mask(settings.rx)} {mask(settings.tx)} 0",
        f"adcCfg {settings.bits_code} {not settings.real:d}",
        f"adcbufCfg {subframe}{order} 1",
        f"profileCfg 0 {ramp} 0 0 {settings.slope} 1 {settings.samples} {settings.rate} 0 0 30",
        *chirps,
        f"frameCfg 0 {len(chirps) - 1} {settings.loops} {settings.frames} 100 1 0",
        settings.extra,
        "sensorStart",
    ]
    return "\n".join(lines) + "\n"


def studio(settings, bare=False):
    """The text of a .mmwave.json. `bare` writes lists of one as MATLAB does."""

    def listed(items):
        return items[0] if bare and len(items) == 1 else items

    ramp = {
        "startFreqConst_GHz": settings.start,
        "idleTimeConst_usec": settings.idle,
        "adcStartTimeConst_usec": settings.adc_start,
        "rampEndTime_usec": settings.ramp,
        "freqSlopeConst_MHz_usec": settings.slope,
        "numAdcSamples": settings.samples,
        "digOutSampleRate": settings.rate,
    }
    chirps = [
        {"chirpStartIdx": i, "chirpEndIdx": i, "profileId": 0, "txEnable": hex(1 << tx)}
        for i, tx in enumerate(settings.tx)
    ]
    rf = {
        "waveformType": "singleFrameChirp",
        "rlChanCfg_t": {
            "rxChannelEn": hex(mask(settings.rx)),
            "txChannelEn": hex(mask(settings.tx)),
        },
        "rlAdcOutCfg_t": {
            "fmt": {"b2AdcBits": settings.bits_code, "b2AdcOutFmt": int(not settings.real)}
        },
        "rlProfiles": listed([{"rlProfileCfg_t": ramp}]),
        "rlChirps": listed([{"rlChirpCfg_t": chirp} for chirp in chirps]),
        "rlFrameCfg_t": {
            "chirpStartIdx": 0,
            "chirpEndIdx": len(chirps) - 1,
            "numLoops": settings.loops,
            "numFrames": settings.frames,
            "framePeriodicity_msec": 100.0,
        },
    }
    capture = {
        "rlDevDataFmtCfg_t": {
            "iqSwapSel": int(settings.q_first),
            "chInterleave": int(not settings.interleaved),
        },
        "rlDevLaneEnable_t": {"laneEn": hex(mask(range(settings.lanes)))},
    }
    devices = listed([{"rfConfig": rf, "rawDataCaptureConfig": capture}])
    return json.dumps({"mmWaveDevices": devices}, indent=2)


def simulate(settings, frames=2, targets=(TARGET,), amplitude=300.0, noise=10.0, seed=0):
    """Whole numbers, (frame, loop, transmitter, receiver, sample).

    An echo's phase is 2 pi times its path, in wavelengths of the frequency being sent.
    """
    fast_time = (settings.adc_start + 1e3 * np.arange(settings.samples) / settings.rate) * 1e-6
    frequency = settings.start * 1e9 + settings.slope * 1e12 * fast_time
    chirps = np.arange(settings.loops * len(settings.tx)).reshape(settings.loops, -1, 1, 1)
    slow_time = (chirps - chirps.mean()) * (settings.idle + settings.ramp) * 1e-6

    antennas = ANTENNAS[settings.board]
    tx = np.array(antennas.tx)[list(settings.tx)]
    rx = np.array(antennas.rx)[list(settings.rx)]
    places = (tx[:, None] + rx) * LIGHT / frequency.mean() / 2  # in metres

    echo = 0
    for target in targets:
        azimuth, elevation = np.radians([target["angle_deg"], target["elevation_deg"]])
        toward = [-np.sin(azimuth) * np.cos(elevation), np.sin(elevation)]  # its right is our left
        distance = target["range_m"] + target["velocity_m_s"] * slow_time
        path = 2 * distance - (places @ toward)[..., None]
        echo = echo + amplitude * np.exp(2j * np.pi * frequency * path / LIGHT)
    echo = echo * np.array(antennas.polarity)[list(settings.rx), None]

    noise_parts = noise * np.random.default_rng(seed).normal(size=(frames, *echo.shape, 2))
    samples = np.round(echo + noise_parts @ [1, 1j])
    return samples.real if settings.real else samples


def words(settings, samples):
    """The bytes that a DCA1000 stores for what `simulate` gave."""
    if settings.lanes == 4:  # lanes that are not in use hold zeros
        unused = 4 - samples.shape[3]
        samples = np.pad(samples, [(0, 0), (0, 0), (0, 0), (0, unused), (0, 0)])
    if settings.interleaved:
        samples = samples.swapaxes(3, 4)
    values = samples.ravel()
    if not settings.real:
        parts = [values.imag, values.real] if settings.q_first else [values.real, values.imag]
        values = np.hstack([part.reshape(-1, settings.lanes) for part in parts]).ravel()
    return (values.astype(int) % 2**settings.bits).astype("<u2").tobytes()


def as_frames(samples):
    """With the transmitters and receivers joined into channels."""
    frames, loops, transmitters, receivers, count = samples.shape
    return samples.reshape(frames, loops, transmitters * receivers, count)


def write(folder, settings, name="run_Raw_0.bin", **scene):
    """Writes a capture and its configuration. `scene` is for `simulate`."""
    samples = simulate(settings, **scene)
    written = Written(folder / name, folder / "profile.cfg", as_frames(samples))
    written.capture.write_bytes(words(settings, samples))
    written.config.write_text(cfg(settings))
    return written


def pairs(cube):
    """Complex samples as 16-bit integers, with I and Q on a new last axis."""
    return np.stack([cube.real, cube.imag], -1).astype("<i2")
