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
    """Where they are as someone facing the board sees them: (right, up), in pitches."""

    tx: list[tuple[float, float]]
    rx: list[tuple[int, int]]
    polarity: tuple[int, ...] = (1, 1, 1, 1)
    pitch_mm: float | None = None  # where it is not the usual one of its band
    tx_polarity: tuple[int, ...] = (1, 1, 1, 1)


LINE = [(0, 0), (1, 0), (2, 0), (3, 0)]
ANTENNAS = {
    "1642": Antennas(tx=[(0, 0), (4, 0)], rx=LINE),
    "1843": Antennas(tx=[(0, 0), (2, 1), (4, 0)], rx=LINE),
    "1843aop": Antennas(tx=[(0, 2), (0, 1), (0, 0)], rx=LINE[::-1]),
    "2944": Antennas(tx=[(0, 0), (2, 1.6), (4, 0), (8, 0)], rx=LINE),
    "6432": Antennas(
        tx=[(0, 0), (1, 0)],
        rx=[(0, 1), (1, 0), (2, 1)],
        polarity=(1, -1, 1),
        pitch_mm=2.418,
        tx_polarity=(1, -1),
    ),
    "6843isk": Antennas(tx=[(0, 0), (2, 1), (4, 0)], rx=LINE),
    "6843ods": Antennas(
        tx=[(0, 2), (2, 2), (2, 0)],
        rx=[(0, 1), (0, 0), (1, 0), (1, 1)],
        polarity=(1, -1, -1, 1),
        pitch_mm=2.426,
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
    platform: str = "xWR18xx"  # in the visualiser's header
    complex_2x: bool = False
    chirp_threshold: int = 1  # as adcbufCfg states it
    chirps_per_block: int = 1  # as the device then sends them
    reordered: bool = False  # by the card's command line
    extra: str = ""  # more lines for a .cfg

    @property
    def bits_code(self):
        return (12, 14, 16).index(self.bits)

    @property
    def format_code(self):
        return 2 if self.complex_2x else int(not self.real)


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
        f"% Platform:{settings.platform}  Range Resolution(m):99",
        "sensorStop",
        "flushCfg",
        "dfeDataOutputMode 1",
        f"channelCfg {mask(settings.rx)} {mask(settings.tx)} 0",
        f"adcCfg {settings.bits_code} {settings.format_code}",
        f"adcbufCfg {subframe}{order} {settings.chirp_threshold}",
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
            "fmt": {"b2AdcBits": settings.bits_code, "b2AdcOutFmt": settings.format_code}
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


def log(settings):
    """The text of a _LogFile.txt, in the device's units."""
    is_60_ghz = settings.start < 70
    hz_per_count = 40.233135 if is_60_ghz else 53.644180
    khz_per_us_per_count = 36.209821 if is_60_ghz else 48.279762
    ramp = [
        round(settings.start * 1e9 / hz_per_count),
        *(round(100 * time) for time in (settings.idle, settings.adc_start, settings.ramp)),
    ]
    slope = round(settings.slope * 1e3 / khz_per_us_per_count)
    order = [int(settings.q_first), int(not settings.interleaved)]
    last = len(settings.tx) - 1
    calls = [
        ["select_chip_version", "IWR6843" if is_60_ghz else "XWR1843"],
        ["ChannelConfig", mask(settings.tx), mask(settings.rx)],
        ["AdcOutConfig", settings.bits_code, settings.format_code],
        ["DataFmtConfig", mask(settings.rx), settings.bits_code, settings.format_code, *order],
        ["DataPathConfig", 1, 1, 0, 2],
        ["LaneConfig", mask(range(settings.lanes))],
        ["ProfileConfig", 0, *ramp, 0, 0, slope, 0, settings.samples, settings.rate, 0, 0, 30],
        *(["ChirpConfig", i, i, 0, 0, 0, 0, 0, 1 << tx] for i, tx in enumerate(settings.tx)),
        ["FrameConfig", 0, last, settings.frames, settings.loops, 20_000_000, 0, 128],
        ["AdvancedFrameConfig", 1, 0, 0, 0, last + 1, settings.loops, 20_000_000],
        ["SensorStart"],
    ]
    return "".join(f"01-Feb-2024 10:00:00: API:{','.join(map(str, call))},0,\n" for call in calls)


def lua(settings):
    """The text of a script for mmWave Studio, with variables and checks as people write them."""

    def switches(enabled, count):
        return ", ".join(str(int(antenna in enabled)) for antenna in range(count))

    antennas = f"{switches(settings.tx, 3)}, {switches(settings.rx, 4)}"
    sample_format = f"{settings.bits_code}, {settings.format_code}, {settings.q_first:d}"
    chirps = [
        f"ar1.ChirpConfig({i}, {i}, 0, 0, 0, 0, 0, {switches([tx], 3)})"
        for i, tx in enumerate(settings.tx)
    ]
    lines = [
        f"SLOPE = {settings.slope} -- MHz/us",
        f"local SAMPLES, RATE = {settings.samples}, {settings.rate / 1000} * 10^3",
        f"if (ar1.ChanNAdcConfig({antennas}, {sample_format}) == 0) then",
        '    WriteToLog("ChanNAdcConfig -- done\\n", "green")',
        "end",
        "ar1.DataPathConfig(513, 1216644097, 0)",
        f"ar1.LVDSLaneConfig(0, {switches(range(settings.lanes), 4)}, 1, 0, 0)",
        f"ar1.ProfileConfig(0, {settings.start}, {settings.idle}, {settings.adc_start},",
        f"    {settings.ramp}, 0, 0, 0, 0, 0, 0, SLOPE, 0, SAMPLES, RATE, 0, 0, gain())",
        *chirps,
        f"ar1.FrameConfig(0, {len(chirps) - 1}, {settings.frames}, {settings.loops}, 100, 0, 0, 1)",
        settings.extra,
        "ar1.StartFrame()",
    ]
    return "\n".join(lines) + "\n"


def card_settings(reordered, prefix="run", toggled=False):
    """The text of the JSON that the DCA1000's command line takes."""
    settings = {
        "lvdsMode": 2,
        "captureConfig": {"filePrefix": prefix, "sequenceNumberEnable": 1},
        "dataFormatConfig": {"MSBToggle": int(toggled), "reorderEnable": int(reordered)},
    }
    return json.dumps({"DCA1000Config": settings}, indent=2)


def simulate(
    settings, frames=2, targets=(TARGET,), amplitude=300.0, noise=10.0, seed=0, chirp_times_us=None
):
    """Whole numbers, (frame, loop, transmitter, receiver, sample).

    An echo's phase is 2 pi times its path, in wavelengths of the frequency being sent. The
    chirps follow one another, unless `chirp_times_us` gives a time for each (loop, transmitter).
    """
    fast_time = (settings.adc_start + 1e3 * np.arange(settings.samples) / settings.rate) * 1e-6
    frequency = settings.start * 1e9 + settings.slope * 1e12 * fast_time
    chirps = np.arange(settings.loops * len(settings.tx)).reshape(settings.loops, -1, 1, 1)
    times_us = chirps * (settings.idle + settings.ramp)
    if chirp_times_us is not None:
        times_us = np.reshape(chirp_times_us, chirps.shape)
    slow_time = (times_us - times_us.mean()) * 1e-6

    antennas = ANTENNAS[settings.board]
    tx = np.array(antennas.tx)[list(settings.tx)]
    rx = np.array(antennas.rx)[list(settings.rx)]
    pitch_mm = antennas.pitch_mm or (2.5 if settings.start < 70 else 1.9)
    places = (tx[:, None] + rx) * pitch_mm / 1e3

    echo = 0
    for target in targets:
        azimuth, elevation = np.radians([target["angle_deg"], target["elevation_deg"]])
        toward = [-np.sin(azimuth) * np.cos(elevation), np.sin(elevation)]  # its right is our left
        distance = target["range_m"] + target["velocity_m_s"] * slow_time
        path = 2 * distance - (places @ toward)[..., None]
        echo = echo + amplitude * np.exp(2j * np.pi * frequency * path / LIGHT)
    echo = echo * np.array(antennas.polarity)[list(settings.rx), None]
    echo = echo * np.array(antennas.tx_polarity)[list(settings.tx), None, None]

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
    elif settings.chirps_per_block > 1:
        samples = samples.reshape(-1, settings.chirps_per_block, *samples.shape[3:]).swapaxes(1, 2)
    values = samples.ravel()
    if not settings.real:
        parts = [values.imag, values.real] if settings.q_first else [values.real, values.imag]
        values = np.hstack([part.reshape(-1, settings.lanes) for part in parts]).ravel()
    if settings.reordered:
        values = reordered(values, settings.lanes)
    return (values.astype(int) % 2**settings.bits).astype("<u2").tobytes()


def reordered(values, lanes):
    """As the card's command line moves each word of a group, whatever the words hold."""
    groups = values.reshape(-1, 2 * lanes)
    moved = np.empty_like(groups)
    for place in range(2 * lanes):
        moved[:, 2 * (place % lanes) + place // lanes] = groups[:, place]
    return moved.ravel()


def rdif_words(values):
    """Each lane takes every fourth bit of a run of 12-bit samples, the highest bits first."""
    digits = "".join(f"{value % 4096:012b}" for value in values.astype(int).ravel().tolist())
    groups = (digits[start : start + 48] for start in range(0, len(digits), 48))
    return np.array([int(group[3 - lane :: 4], 2) for group in groups for lane in range(4)], "<u2")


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
