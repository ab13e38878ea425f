"""Measured (docs/sensitivity.md) and simulated recordings, each with a way to add a target."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxcov import simulation
from jaxcov.files import Recording
from jaxcov.pipeline import Radar


class Case(NamedTuple):
    frames: np.ndarray  # (frame, pulse, channel, sample)
    radar: Radar
    adapt: str | None  # None leaves it to `fit`
    known: slice = slice(0)  # the gates of its real targets

    def echo(self, gate, doppler, sine):
        """A unit target through the radar's own waveform, written apart from the receiver."""
        _, pulses, channels, samples = self.frames.shape
        p, c, s = np.ix_(*map(np.arange, (pulses, channels, samples)))
        late = c // (channels // self.radar.transmitters) / self.radar.transmitters
        carrier = np.exp(2j * np.pi * (doppler * (p + late) / pulses + sine * c / 2))
        if self.radar.compressed:
            return carrier * (s == round(gate))
        if not self.radar.chirp_duration:
            return carrier * np.exp(2j * np.pi * gate * s / samples)
        length = round(self.radar.chirp_duration * self.radar.sample_rate)
        t = s - gate - (length - 1) / 2
        chirp = np.exp(1j * np.pi * self.radar.slope * (t / self.radar.sample_rate) ** 2)
        return carrier * chirp * (abs(t) < length / 2)


def data_folder():
    if not (name := os.environ.get("JAXCOV_TEST_DATA")):
        print("\nJAXCOV_TEST_DATA is not set: the measured recordings are left out")
        return None
    return Path(name)


def rooms_and_roads():
    """Recordings whose strong echoes are what the user came for."""
    if not (folder := data_folder()):
        return {}
    infineon = "frame,channel,pulse,sample"
    four_lanes = {"lanes": 4, "shape": (100, 6, 256, 4)}
    reflector = {"variable": "sessions/session_0/group_0/entry_0/result/frame"}
    sources = {
        "road": ("road/000012.mat", "sample,pulse,channel,tx", {"variable": "adcData"}),
        "two_movers": ("openradar/two_movers.npy", "pulse,channel,sample", {}),
        "simple_frame_1": ("openradar/simple_frame_1.npy", "pulse,sample", {"signed": True}),
        "walker": ("infineon/walker/radar.npy", infineon, {}),
        "still": ("infineon/still/radar.npy", infineon, {}),
        "AWR2243": ("awr2243/adc_data_1.bin", "frame,pulse,sample,channel", four_lanes),
        "corner reflector": ("acconeer/corner-reflector.h5", "frame,pulse,range", reflector),
    }
    cases = {}
    for name, (path, axes, options) in sources.items():
        recording = Recording(folder / path, axes, **options)
        frames = np.stack(list(recording))
        radar = Radar(transmitters=2) if name == "two_movers" else recording.radar
        cases[name] = Case(frames.astype("c8" if np.iscomplexobj(frames) else "f4"), radar, None)
    return cases


def measured():
    """Recordings of interference alone, but for Mountain Top's one known target."""
    if not (folder := data_folder()):
        return {}
    cases = {}
    for number in 30, 17:
        x = np.load(folder / f"ipix/ipix_{number}_clutter.npy").reshape(128, 64, 16)
        frames = x.transpose(1, 2, 0)[:, :, None]
        cases[f"IPIX {number}"] = Case(frames, Radar(compressed=True), None)
    path = folder / "mountaintop/t38pre01v1_cpi_6.mat"
    frames = Recording(path, "pulse,sample,channel", shape=(16, 403, 14))[0][None]
    radar = Radar(chirp_duration=100e-6, slope=5e9, sample_rate=1e6)
    cases["Mountain Top, channels"] = Case(frames, radar, "channels", slice(142, 151))
    cases["Mountain Top, STAP"] = Case(frames, radar, "both", slice(142, 151))
    return cases


def simulated(name, count, seed=0):
    """Frames of 128 cells with no target. The names are those of SCENES."""
    rng = np.random.default_rng(seed)
    shape = count, 16, 1 if name.startswith("sea") else 8, 128

    def normal(*shape):
        return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / 2**0.5

    def coloured(covariance, shape=shape):
        d, u = np.linalg.eigh(covariance)
        return ((u * np.sqrt(np.maximum(d, 0))) @ normal(count, len(d), 128)).reshape(shape)

    def texture(spikiness):
        return np.sqrt(rng.gamma(spikiness, 1 / spikiness, (count, 1, 1, 128)))

    cells, along = normal(*shape), np.linspace(0, 1, 128)
    pulse, channel = np.arange(16)[:, None, None], np.arange(8)[:, None]
    if "jammers" in name:
        cells += coloured(np.kron(np.eye(16), simulation.jammers(8, [-35, 20], [40, 30], 0.05)))
    if "ridge" in name:
        clutter = coloured(simulation.clutter_ridge(16, 8, 30.0, 0.5))
        if "spiky" in name:
            clutter *= texture(0.5)
        if "drifting" in name:  # it fades with range, has a shore, and turns in Doppler and angle
            turning = np.exp(2j * np.pi * along * (0.15 * pulse + 0.1 * channel))
            clutter *= turning * 10 ** (-0.75 * along) * np.where(along > 0.6, 4, 1)
        cells += clutter
    if "another radar" in name:  # its chirp crosses the IF band in 12 samples, in 2 chirps of 16
        toward = np.exp(1j * np.pi * channel * np.sin(np.radians(-42)))
        for frame in cells:
            for chirp in rng.choice(16, 2, replace=False):
                t = np.arange(128) - rng.uniform(0, 128)
                burst = np.exp(1j * np.pi * (t**2 / 12 + 2 * rng.uniform())) * (abs(t) < 6)
                frame[chirp] += 10 ** (35 / 20) * toward * burst
    if name.startswith("sea"):
        waves = coloured(simulation.sea_clutter(16, 20.0, 0.9, 0.1) + 0.1 * np.eye(16))
        drift = rng.normal(0, 0.02, (count, 1, 1, 128))
        cells += waves * np.exp(2j * np.pi * drift * pulse) * texture(0.3 if "spiky" in name else 5)
    adapt = "pulses" if name.startswith("sea") else "both" if "STAP" in name else "channels"
    if name in ("noise", "another radar"):
        return Case(cells, Radar(), adapt)
    return Case(cells, Radar(compressed=True), adapt)


SCENES = [
    *("noise", "jammers", "ridge", "spiky ridge", "drifting ridge", "ridge and jammers, STAP"),
    *("another radar", "sea, calm", "sea, spiky"),
]
