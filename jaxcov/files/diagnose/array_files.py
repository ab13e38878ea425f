"""Lists the arrays in a file that describes them, and guesses `--variable` and `--axes`."""

import re
from pathlib import Path

from jaxcov.files.arrays import Source
from jaxcov.files.diagnose import axis_roles, neighbours
from jaxcov.files.diagnose.report import Report
from jaxcov.files.formats import choosing, containers
from jaxcov.files.formats.stored import Arrays, Stored
from jaxcov.files.ti.config import Config

MAX_LISTED_ARRAYS = 30
MIN_RECORDING_VALUES = 16  # a smaller array is taken to be settings
MAX_PROBED_VALUES = 2**16  # to see whether its samples wrap
QUADRATURE_NAME = re.compile(r"(q|im|imag)[^a-z]*$|^q", re.IGNORECASE)


def examine(path: Path, max_gib: float, variable: str | None, report: Report) -> None:
    """Adds the file's arrays to the report, and the flags that it does not have yet."""
    catalogue = choosing.with_series(containers.contents(path, max_gib), max_gib)
    arrays = catalogue.top_level
    _list(arrays, report)

    usable = [
        name
        for name in choosing.largest_first(arrays)
        if not arrays[name].fault and arrays[name].size >= MIN_RECORDING_VALUES
    ]
    if not usable:
        report.give_up("what to read, as no array in it can be read as a recording")
        return
    if variable is None and len(arrays) > 1:
        variable = _guess_variable({name: arrays[name] for name in usable}, report)
    if "config" in report.flags:  # which gives the axes
        return

    stored = choosing.choose(catalogue.everything, max_gib, variable=variable).stored
    for config_path, config in neighbours.configurations_beside(path, board=None):
        if _is_recorded_with(stored, config):
            report.guess("config", config_path, "it lies beside the recording, and fits its shape")
            return
    axes, obstacle, doppler_order = axis_roles.guess(stored, max_gib)
    if not obstacle and doppler_order:
        report.guess("axes", ",".join(axes), "it looks like a range-Doppler cube")
        report.guess("doppler_order", doppler_order, "where its echoes at rest lie")
        return
    if not obstacle:
        reason = "from the lengths; write range for sample if it is compressed"
        report.guess("axes", ",".join(axes), reason)
        return
    report.give_up(obstacle)
    try:  # no frame can be tried out, but the samples can still be seen to wrap
        entries = max(MAX_PROBED_VALUES * stored.shape[0] // stored.size, 1)
        start = stored.read(max_gib, 0, slice(entries))
        Source(path).decode(start, axes=(), order=())
    except ValueError as error:
        report.suspicions.append(str(error))


def _is_recorded_with(stored: Stored, config: Config) -> bool:
    """Whether it is the array that the radar's own recorder would save."""
    lengths = dict(zip(("pulse", "channel", "sample"), config.shape, strict=True))
    frame_shape = tuple(lengths[name] for name in config.axes.split(",")[1:])
    return bool(config.axes) and stored.shape[1:] == frame_shape


def _list(arrays: Arrays, report: Report) -> None:
    names = choosing.largest_first(arrays)
    for name in names[:MAX_LISTED_ARRAYS]:
        stored = arrays[name]
        if not stored.shape:
            continue
        line = f"  {name}: {stored.dtype.name} {stored.shape}"
        if stored.series:
            line += f", {stored.shape[0]:,} arrays stored apart"
        report.contents.append(line)
    if len(names) > MAX_LISTED_ARRAYS:
        report.contents.append(f"  and {len(names) - MAX_LISTED_ARRAYS} smaller")
    for stored in arrays.values():
        is_settings = stored.shape and stored.size < MIN_RECORDING_VALUES
        if stored.fault and not is_settings:
            report.suspicions.append(stored.fault)


def _guess_variable(largest_first: Arrays, report: Report) -> str:
    largest_name, largest = next(iter(largest_first.items()))
    alike = {name: each for name, each in largest_first.items() if each.shape == largest.shape}
    is_pair = len(alike) == 2 and choosing.can_pair(*alike.values())
    if not is_pair:
        report.guess("variable", largest_name, "the largest array")
        return largest_name
    quadrature_last = sorted(alike, key=lambda name: bool(QUADRATURE_NAME.search(name)))
    pair = ",".join(quadrature_last)
    report.guess("variable", pair, "two real arrays as I and Q")
    return pair
