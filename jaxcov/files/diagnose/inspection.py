"""What a file holds, what is suspicious in it, and the flags that would probably read it."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxcov.files.arrays import Source
from jaxcov.files.diagnose import symptoms
from jaxcov.files.formats import choosing, containers
from jaxcov.files.formats.stored import Stored
from jaxcov.files.recording import Recording
from jaxcov.files.ti import streams
from jaxcov.files.ti.config import read_quietly

MOST_LISTED = 30


class Report(NamedTuple):
    contents: list[str]
    suspicions: list[str]
    flags: dict[str, Any]  # for `detect`; empty if nothing looks like a recording
    guesses: dict[str, str]  # what each guessed flag rests on


def inspect(path: Path, max_gib: float, **flags: Any) -> Report:
    """`flags` are the ones that are known: `config`, `board` and `variable`."""
    report = Report([], [], {name: value for name, value in flags.items() if value}, {})
    with Source(path).blamed(), _noting(report):
        if (kind := containers.format_of(path)) == containers.RAW:
            _capture(path, report)
        else:
            _container(path, kind, max_gib, report)
    if "axes" in report.flags or "config" in report.flags:
        with _noting(report):
            _try_out(path, max_gib, report)
    notes = dict.fromkeys(note.removeprefix(f"{path}: ") for note in report.suspicions)
    return report._replace(suspicions=list(notes))


@contextlib.contextmanager
def _noting(report: Report) -> Iterator[None]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    report.suspicions.extend(str(warning.message) for warning in caught)


def _container(path: Path, kind: str, max_gib: float, report: Report) -> None:
    arrays, members = choosing.with_series(containers.contents(path, max_gib), max_gib)
    shown = {name: a for name, a in arrays.items() if name not in members}
    names = sorted(shown, key=lambda name: -shown[name].size)
    report.contents.append(f"{kind}, {path.stat().st_size:,} bytes")
    for name in names[:MOST_LISTED]:
        if (a := shown[name]).shape:
            apart = f", {a.shape[0]:,} arrays stored apart" * a.series
            report.contents.append(f"  {name}: {_type(a, max_gib)} {a.shape}{apart}")
    if len(names) > MOST_LISTED:
        report.contents.append(f"  and {len(names) - MOST_LISTED} smaller")
    report.suspicions.extend(a.fault for a in shown.values() if a.fault)
    usable = [name for name in names if not shown[name].fault and shown[name].size >= 16]
    if not usable:
        report.suspicions.append("no array in it can be read as a recording")
        report.flags.clear()
        return
    if "variable" not in report.flags and len(shown) > 1:
        twins = [name for name in usable if shown[name].shape == shown[usable[0]].shape]
        pair = sorted(twins, key=lambda name: bool(re.search(r"(?i)(q|im|imag)[^a-z]*$|^q", name)))
        both = len(twins) == 2 and all(_type(shown[n], max_gib)[0] != "c" for n in twins)
        report.flags["variable"] = ",".join(pair) if both else usable[0]
        report.guesses["variable"] = "two real arrays as I and Q" if both else "the largest array"
    if "config" not in report.flags:
        _, stored = choosing.choose(arrays, report.flags.get("variable"), None, None, max_gib)
        if axes := _axes(stored, _type(stored, max_gib)[0] == "c"):
            report.flags["axes"] = ",".join(axes)
            report.guesses["axes"] = "from the lengths; write range for sample if it is compressed"
        else:
            report.suspicions.append(f"its shape {stored.shape} needs --shape and --axes")
            report.flags.clear()
            try:
                Source(path).decode(stored.read(max_gib, 0, slice(2**16)), (), ())
            except ValueError as error:
                report.suspicions.append(str(error))


def _type(stored: Stored, max_gib: float) -> str:
    """A MATLAB header does not say whether an array is complex."""
    with contextlib.suppress(ValueError):
        if stored.matlab and not stored.sliceable and stored.size > 1:
            return stored.read(max_gib).dtype.name
    return stored.dtype.name


def _axes(stored: Stored, is_complex: bool) -> list[str] | None:
    """The shortest axis is usually the channels, and the innermost of the others the samples."""
    shape, left = stored.shape, list(range(len(stored.shape)))
    names = {left.pop(0): "frame"} if stored.series else {}
    pairs = [i for i in left if shape[i] == 2 and (i == left[-1] or len(left) > 3)]
    if pairs and not is_complex:
        names[left.pop(left.index(pairs[-1]))] = "iq"
    if len(left) > 3 and not stored.series:
        names[left.pop(-1 if stored.matlab else 0)] = "frame"
    if len(left) > 4 or sum(shape[i] > 1 for i in left) < 2:
        return None
    for name in ["tx", "channel"][4 - len(left) :]:
        names[left.pop(int(np.argmin([shape[i] for i in left])))] = name
    names |= dict(zip(left, ["pulse", "sample"][:: -1 if stored.matlab else 1], strict=True))
    return [names[i] for i in range(len(shape))]


def _capture(path: Path, report: Report) -> None:
    parts = streams.parts_of(path)
    whole = streams.of_files(parts)
    stream = streams.without_headers(whole)
    split = f" in {len(parts)} parts" * (len(parts) > 1)
    headers = ", with packet headers" * (stream is not whole)
    report.contents.append(f"{containers.RAW}, {whole.size:,} bytes{split}{headers}")
    if "config" in report.flags:
        return
    if (config := _config_beside(path, stream.size)) is not None:
        report.flags["config"] = config
        report.guesses["config"] = "it lies beside the capture"
        return
    words = stream.read(0, min(stream.size, 2**18) // 2 * 2).view("<i2")
    scores = {
        (lanes, samples): symptoms.focus(frame)
        for lanes in (2, 4)
        for samples in (32, 64, 96, 128, 192, 200, 256, 384, 512, 1024)
        if len(frame := symptoms.arranged(words, lanes, lanes == 4, (2**20, 4, samples))) > 1
    }
    if not scores:
        report.suspicions.append("it is too short to be a recording")
        return
    lanes, samples = max(scores, key=scores.__getitem__)
    chirps = stream.size // (16 * samples)
    pulses = next((n for n in (128, 64, 32, 16) if chirps % n == 0), min(chirps, 128))
    inner = {"channel": 4, "sample": samples} if lanes == 2 else {"sample": samples, "channel": 4}
    report.flags.update(lanes=lanes, shape=",".join(map(str, [-1, pulses, *inner.values()])))
    report.flags["axes"] = ",".join(["frame", "pulse", *inner])
    clear = scores[lanes, samples] > 1
    report.guesses["lanes"] = "the layout that focuses best" if clear else "no layout shows an echo"
    report.guesses["shape"] = "four receivers and one transmitter; --config would settle it"
    report.guesses["axes"] = "as a DCA1000 stores them; another radar's file needs --dtype"


def _config_beside(path: Path, size: int) -> Path | None:
    """One whose frames fill the capture if there is one, and the most alike in name."""
    found = []
    for other in sorted(path.parent.iterdir()):
        if other.name.lower().endswith((".cfg", ".mmwave.json")):
            with contextlib.suppress(ValueError, OSError):
                config = read_quietly(other, None)
                frame = int(np.prod(config.shape)) * (2 if config.real else 4)
                alike = path.name.lower().startswith(other.name.lower().partition(".")[0])
                found += [(size % frame == 0, alike, other)] * (frame <= size)
    return max(found, key=lambda entry: entry[:2])[2] if found else None


def _try_out(path: Path, max_gib: float, report: Report) -> None:
    """Reads some frames with the suggested flags, and adds the flag that an error asks for."""
    options = {name: value for name, value in report.flags.items() if name != "board"}
    if "shape" in options:
        options["shape"] = [int(n) for n in options["shape"].split(",")]
    try:
        if "config" in options:
            options["config"] = read_quietly(options["config"], report.flags.get("board"))
            report.suspicions.extend(filter(None, [options["config"].doubt]))
        recording = Recording(path, max_gib=max_gib, **options)
        spread = np.unique(np.linspace(0, len(recording) - 1, 8).astype(int))
        faults = [fault for i in spread for fault in _faults(recording[i])]
        faults += recording.doubts(recording.radar)
    except ValueError as error:
        report.suspicions.append(str(error))
        asked = re.search(r"pass --(signed|unsigned|bits)(?: (\d+))?", str(error))
        if asked and asked[1] not in report.flags:
            report.flags[asked[1]] = int(asked[2]) if asked[2] else True
            report.guesses[asked[1]] = "the samples wrap"
            _try_out(path, max_gib, report)
        return
    report.suspicions.extend(faults)
    if any("pass --q-first" in fault for fault in faults):
        report.flags["q_first"] = True
        report.guesses["q_first"] = "the scene looks mirrored without it"
    report.contents.extend(f"read as {recording.describe()}".splitlines())


def _faults(frame: np.ndarray) -> Iterator[str]:
    if not frame.any():
        yield "some frames are all zero"
    elif dead := np.flatnonzero(~frame.any((0, 2))).tolist():
        yield f"these channels are all zero: {', '.join(map(str, dead))}"
    parts = np.stack([frame.real, frame.imag]).astype(float)
    top = float(abs(parts).max())
    if top >= 100 and np.log2(top + 1) % 1 < 0.02 and (abs(parts) >= top - 1).mean() > 1e-3:
        yield f"the samples clip at ±{top:g}, which makes harmonics that look like targets"
