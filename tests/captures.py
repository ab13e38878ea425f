"""TI captures simulated from path lengths, and written word by word as TI's guides lay them out."""

import json

import numpy as np

LIGHT = 299_792_458.0
# Where the antennas are as someone facing the board sees them: (right, up), in half wavelengths.
LINE = [(0, 0), (1, 0), (2, 0), (3, 0)]
ANTENNAS = {
    "1642": ([(0, 0), (4, 0)], LINE, [1, 1, 1, 1]),
    "1843": ([(0, 0), (2, 1), (4, 0)], LINE, [1, 1, 1, 1]),
    "6843ods": ([(0, 2), (2, 2), (2, 0)], [(0, 1), (0, 0), (1, 0), (1, 1)], [1, -1, -1, 1]),
    "6843aop": ([(0, 2), (2, 0), (0, 0)], [(1, 0), (1, 1), (0, 0), (0, 1)], [1, -1, 1, -1]),
}
USUAL = {"start": 77, "idle": 100, "wait": 7, "ramp": 60, "slope": 60, "samples": 64, "rate": 2000}
USUAL |= {"tx": (0, 2), "rx": (0, 1, 2, 3), "loops": 32, "frames": 0, "bits": 16, "real": False}
USUAL |= {"q_first": True, "interleaved": False, "lanes": 2, "board": "1843", "extra": ""}
TARGET = {"range_m": 1.9, "velocity_m_s": 1.3, "angle_deg": -21.0, "elevation_deg": 0.0}


def profile(**changes):
    return USUAL | changes


def mask(bits):
    return sum(1 << bit for bit in set(bits))


def cfg(p):
    chirps = [f"chirpCfg {i} {i} 0 0 0 0 0 {1 << tx}" for i, tx in enumerate(p["tx"])]
    timing = "{start} {idle} {wait} {ramp} 0 0 {slope} 1 {samples} {rate}".format(**p)
    subframe = "-1 " * (p["lanes"] == 2)
    return "\n".join(
        [
            "% Range Resolution(m):99",
            "sensorStop\nflushCfg\ndfeDataOutputMode 1",
            f"channelCfg {mask(p['rx'])} {mask(p['tx'])} 0",
            f"adcCfg {(p['bits'] - 12) // 2} {1 - p['real']}",
            f"adcbufCfg {subframe}{p['real']:d} {p['q_first']:d} {1 - p['interleaved']} 1",
            f"profileCfg 0 {timing} 0 0 30",
            *chirps,
            f"frameCfg 0 {len(chirps) - 1} {p['loops']} {p['frames']} 100 1 0",
            p["extra"],
            "sensorStart\n",
        ]
    )


def studio(p, bare=False):
    """`bare` writes lists of one as MATLAB does."""
    timing = {"startFreqConst_GHz": "start", "idleTimeConst_usec": "idle"}
    timing |= {"adcStartTimeConst_usec": "wait", "rampEndTime_usec": "ramp"}
    timing |= {"freqSlopeConst_MHz_usec": "slope", "numAdcSamples": "samples"}
    timing |= {"digOutSampleRate": "rate"}

    def listed(items):
        return items[0] if bare and len(items) == 1 else items

    chirps = [
        {"chirpStartIdx": i, "chirpEndIdx": i, "profileId": 0, "txEnable": hex(1 << tx)}
        for i, tx in enumerate(p["tx"])
    ]
    rf = {
        "waveformType": "singleFrameChirp",
        "rlChanCfg_t": {"rxChannelEn": hex(mask(p["rx"])), "txChannelEn": hex(mask(p["tx"]))},
        "rlAdcOutCfg_t": {"fmt": {"b2AdcBits": p["bits"] // 2 - 6, "b2AdcOutFmt": 1 - p["real"]}},
        "rlProfiles": listed([{"rlProfileCfg_t": {k: p[name] for k, name in timing.items()}}]),
        "rlChirps": listed([{"rlChirpCfg_t": chirp} for chirp in chirps]),
        "rlFrameCfg_t": {"chirpStartIdx": 0, "chirpEndIdx": len(chirps) - 1}
        | {"numLoops": p["loops"], "numFrames": p["frames"], "framePeriodicity_msec": 100.0},
    }
    capture = {
        "rlDevDataFmtCfg_t": {"iqSwapSel": int(p["q_first"]), "chInterleave": 1 - p["interleaved"]},
        "rlDevLaneEnable_t": {"laneEn": hex(2 ** p["lanes"] - 1)},
    }
    devices = listed([{"rfConfig": rf, "rawDataCaptureConfig": capture}])
    return json.dumps({"mmWaveDevices": devices}, indent=2)


def simulate(p, frames=2, targets=(TARGET,), amplitude=300.0, noise=10.0, seed=0):
    """Whole numbers, (frame, loop, transmitter, receiver, sample)."""
    tx, rx, polarity = (np.array(part) for part in ANTENNAS[p["board"]])
    fast = (p["wait"] + 1e3 * np.arange(p["samples"]) / p["rate"]) * 1e-6
    frequency = p["start"] * 1e9 + p["slope"] * 1e12 * fast
    chirps = np.arange(p["loops"] * len(p["tx"])).reshape(p["loops"], -1, 1, 1)
    slow = (chirps - chirps.mean()) * (p["idle"] + p["ramp"]) * 1e-6
    places = (tx[list(p["tx"]), None] + rx[list(p["rx"])]) * LIGHT / frequency.mean() / 2
    echo = 0
    for target in targets:
        azimuth, elevation = np.radians([target["angle_deg"], target["elevation_deg"]])
        toward = [-np.sin(azimuth) * np.cos(elevation), np.sin(elevation)]  # its right is our left
        path = (
            2 * (target["range_m"] + target["velocity_m_s"] * slow) - (places @ toward)[..., None]
        )
        echo = echo + amplitude * np.exp(2j * np.pi * frequency * path / LIGHT)
    echo = echo * polarity[list(p["rx"]), None]
    shape = frames, *echo.shape, 2
    x = np.round(echo + noise * np.random.default_rng(seed).normal(size=shape) @ [1, 1j])
    return x.real if p["real"] else x


def words(p, x):
    if p["lanes"] == 4:  # lanes that are not in use hold zeros
        x = np.pad(x, [(0, 0)] * 3 + [(0, 4 - x.shape[3]), (0, 0)])
    x = (x.swapaxes(3, 4) if p["interleaved"] else x).ravel()
    if not p["real"]:
        parts = [x.imag, x.real] if p["q_first"] else [x.real, x.imag]
        x = np.hstack([part.reshape(-1, p["lanes"]) for part in parts]).ravel()
    return (x.astype(int) % 2 ** p["bits"]).astype("<u2").tobytes()


def as_frames(x):
    return x.reshape(*x.shape[:2], -1, x.shape[-1])


def write(folder, p, name="run_Raw_0.bin", **scene):
    """The capture's path, its configuration's, and the frames that it holds."""
    x = simulate(p, **scene)
    (folder / name).write_bytes(words(p, x))
    (folder / "profile.cfg").write_text(cfg(p))
    return folder / name, folder / "profile.cfg", as_frames(x)


def pairs(cube):
    return np.stack([cube.real, cube.imag], -1).astype("<i2")
