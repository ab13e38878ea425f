"""`Recording`: the frames of a file, one at a time."""

import os
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Num

from jaxcov import checks
from jaxcov.files.arrays import Source, in_order, parse_axes
from jaxcov.files.diagnose import symptoms
from jaxcov.files.ti import configured, gaps
from jaxcov.files.ti.config import Config, read_config
from jaxcov.pipeline import Radar

ORDER = "frame", "pulse", "tx", "channel", "sample"
MOST_WARNINGS = 20


class Recording:
    """The frames of a file, each as (pulse, channel, sample), loaded one at a time.

    Args:
        axes: The stored axes in order, such as "frame,pulse,channel,sample,iq". Only `sample` is
            required; call it `range` if it is compressed already. A `tx` axis joins the channels.
        config: A TI configuration, or its path. It gives the axes and every option left out.
        options: Those of `Source`.

    Attributes:
        shape: Of one frame.
        radar: What the configuration and the axes say of the radar, for `Pipeline`.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        axes: str | None = None,
        *,
        config: Config | str | os.PathLike[str] | None = None,
        **options: Any,
    ) -> None:
        names = parse_axes(axes or "", (*ORDER, "range", "iq"))
        if not names and config is None:
            raise ValueError("give --axes or --config; `jaxcov inspect FILE` suggests them")
        if names and ("sample" in names) == ("range" in names):
            raise ValueError(f"--axes must name either sample or range, got {axes}")
        self.compressed = "range" in names
        names = ["sample" if name == "range" else name for name in names]
        self.config = config if isinstance(config, Config | None) else read_config(config)
        source, self._lanes = Source(path, **options), None
        self._order_known = self.config is not None and source.q_first is None
        self._warned: set[int] = set()
        with source.blamed():
            if self.config is not None:
                source, names, self._lanes = configured.settings(source, names, self.config)
            self._source = source
            self._name, self._stored, self._axes = source.locate(names)
            self._sizes = dict(zip(self._axes, self._stored.shape, strict=True))
            self._settle(manual=self.config is None or options.get("shape") is not None)

    def _settle(self, manual: bool) -> None:
        """Sets `shape` and `radar`, and checks them against the layout and the configuration."""
        pulses, turns, receivers, samples = (self._sizes.get(name, 1) for name in ORDER[1:])
        four = self._source.lanes == 4
        if four and manual and (self._axes[-1] != "channel" or receivers != 4):
            raise ValueError(
                "four lanes interleave the receivers: end --shape with 4 and --axes with channel"
            )
        receivers = receivers if self._lanes is None else len(self._lanes)
        self.shape = pulses, turns * receivers, samples
        self.radar = Radar(compressed=self.compressed, transmitters=turns)
        if (config := self.config) is None:
            return
        self.radar = Radar(**vars(config.radar) | {"compressed": self.compressed})
        turns = config.radar.transmitters
        if self.shape[1] == config.receivers and pulses % turns == 0:  # a pulse for each chirp
            self.shape = pulses // turns, config.shape[1], samples
        if not manual and self.shape[1:] != config.shape[1:]:
            raise ValueError(
                f"its frames are (pulse, channel, sample) = {self.shape}, and the configuration's "
                f"are {config.shape}; check --axes, or give the configuration that made it"
            )
        if not manual and self._source.lanes:
            configured.check_count(self._source, len(self), config)

    def __len__(self) -> int:
        return self._sizes.get("frame", 1)

    def __getitem__(self, frame: int) -> Num[np.ndarray, "pulse channel sample"]:
        frame, source = range(len(self))[frame], self._source
        where: Any = (self._axes.index("frame"), slice(frame, frame + 1)) if len(self) > 1 else ()
        with source.blamed():
            stored = self._stored.read(source.max_gib, *where)
            stored = stored if self._lanes is None else stored[..., self._lanes]
            array = np.ascontiguousarray(source.decode(stored, self._axes, ORDER))
            array = array.reshape(self.shape)
            if source.lanes and (lost := np.isnan(stored)).any():
                axes = [name for name in self._axes if name != "iq"]
                lost = lost.any(self._axes.index("iq")) if "iq" in self._axes else lost
                array = self._mend(frame, array, in_order(lost, axes, ORDER).reshape(self.shape))
            checks.check_finite(array, f"frame {frame}, (pulse, channel, sample)")
        return array

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self.__getitem__, range(len(self)))

    def _mend(self, frame: int, array: np.ndarray, lost: np.ndarray) -> np.ndarray:
        if array.any() and len(array) > 1:
            lost = lost & array.any((0, 2), keepdims=True)  # a dead channel has lost nothing
        if not lost.any():
            return array
        mended = gaps.filled(array, lost)
        done = "it is left blank" if mended is None else "they are filled in from the other chirps"
        message = f"frame {frame} lost {lost.sum():,} samples with a dropped packet; {done}"
        if frame not in self._warned and len(self._warned) <= MOST_WARNINGS:
            self._warned.add(frame)
            more = "; later losses are not listed" * (len(self._warned) > MOST_WARNINGS)
            warnings.warn(f"{os.fspath(self._source.path)}: {message}{more}", stacklevel=3)
        return np.zeros_like(array) if mended is None else mended

    def doubts(self, radar: Radar) -> list[str]:
        """Signs that the layout or the order of I and Q is wrong. `Pipeline.fit` warns of them."""
        source, path = self._source, os.fspath(self._source.path)
        joined = source.lanes or source.dtype is not None or "iq" in self._axes
        if not joined or radar.compressed or radar.chirp_duration or self.shape[2] < 16:
            return []
        if not np.iscomplexobj(frame := self[0]):
            return []
        if source.lanes and not source.real and self._lanes is None:
            stream = source.stream()
            words = stream.read(0, min(4 * frame.size, stream.size // 2 * 2)).view("<i2")
            if flags := symptoms.better_layout(frame, source.decode(words, (), ())):
                return [f"{path}: the samples look scrambled; they make more sense with {flags}"]
        falls = (radar.slope or 0) < 0
        if self._order_known or not symptoms.looks_mirrored(frame.conj() if falls else frame):
            return []
        flag = "--no-q-first" if source.q_first else "--q-first"
        return [
            f"{path}: the scene looks mirrored, with its echoes in the far half of the range; if "
            f"they are nearer, I and Q are swapped, so pass {flag}"
        ]

    def describe(self, radar: Radar | None = None) -> str:
        """What was understood, in a line, and the resolution and limits in another if known."""
        radar, source, (pulses, channels, samples) = radar or self.radar, self._source, self.shape
        real = self._stored.dtype.kind != "c" and "iq" not in self._axes
        turns = radar.transmitters
        split = f" ({turns} TX x {channels // turns} RX)" * (turns > 1)
        notes = [self._name] * self._stored.series + [f"{source.lanes} lanes"] * bool(source.lanes)
        notes += [f"{source.bits} bits"] * bool(source.bits)
        notes += ["Q first" if source.q_first else "I first"] * (bool(source.lanes) and not real)
        text = (
            f"{len(self):,} frame{'s' * (len(self) > 1)} of {pulses} "
            f"{'chirps' if self.config else 'pulses'} x {channels} channels{split} x {samples} "
            f"{'real' if real else 'complex'} {'range cells' if self.compressed else 'samples'}"
        )
        text = "; ".join(filter(None, [text, ", ".join(notes)]))
        return f"{text}\n{limits_in_words(radar, self.shape, real, self.config)}".strip()


def limits_in_words(radar: Radar, shape: tuple[int, ...], real: bool, config: Config | None) -> str:
    pulses, _, samples = shape
    steps, limits = {name: step for name, (_, step) in radar.units(pulses, samples).items()}, []
    if step := steps.get("range_m"):
        farthest = step * radar.cells(samples, real)
        limits += [f"range resolution {step:.3g} m, up to {farthest:,.{2 * (farthest < 1e3)}f} m"]
    if step := steps.get("velocity_m_s"):
        limits += [f"velocity resolution {step:.3g} m/s, within ±{step * pulses / 2:.3g} m/s"]
    if config and radar.positions == config.radar.positions:
        limits += [f"antennas {config.antennas}"]
    return "; ".join(limits)
