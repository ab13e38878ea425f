"""Lists the arrays in a file that describes them, and guesses `--variable` and `--axes`."""

import re
from pathlib import Path

from jaxcov.files.arrays import Source
from jaxcov.files.diagnose.report import Report
from jaxcov.files.formats import choosing, containers
from jaxcov.files.formats.stored import Arrays, Stored

MAX_LISTED_ARRAYS = 30
MIN_RECORDING_VALUES = 16  # a smaller array is taken to be settings
MAX_PROBED_ENTRIES = 2**16  # of a flat array, to see whether its samples wrap
QUADRATURE_NAME = re.compile(r"(q|im|imag)[^a-z]*$|^q", re.IGNORECASE)

CUBE_AXES = 3  # pulse, channel and sample
MIN_LONG_AXES = 2  # pulse and sample


def examine(path: Path, max_gib: float, variable: str | None, report: Report) -> None:
    """Adds the file's arrays to the report, and the flags that it does not have yet."""
    catalogue = choosing.with_series(containers.contents(path, max_gib), max_gib)
    arrays = catalogue.top_level
    _list(arrays, max_gib, report)

    usable = [
        name
        for name in choosing.largest_first(arrays)
        if not arrays[name].fault and arrays[name].size >= MIN_RECORDING_VALUES
    ]
    if not usable:
        report.give_up("no array in it can be read as a recording")
        return
    if variable is None and len(arrays) > 1:
        variable = _guess_variable({name: arrays[name] for name in usable}, max_gib, report)
    if "config" in report.flags:  # which gives the axes
        return

    stored = choosing.choose(catalogue.everything, max_gib, variable=variable).stored
    axes = _guess_axes(stored)
    if axes is not None:
        reason = "from the lengths; write range for sample if it is compressed"
        report.guess("axes", ",".join(axes), reason)
        return
    report.give_up(f"its shape {stored.shape} needs --shape and --axes")
    try:  # no frame can be tried out, but the samples can still be seen to wrap
        start = stored.read(max_gib, 0, slice(MAX_PROBED_ENTRIES))
        Source(path).decode(start, axes=(), order=())
    except ValueError as error:
        report.suspicions.append(str(error))


def _list(arrays: Arrays, max_gib: float, report: Report) -> None:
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
    report.suspicions.extend(stored.fault for stored in arrays.values() if stored.fault)


def _guess_variable(largest_first: Arrays, max_gib: float, report: Report) -> str:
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


def _guess_axes(stored: Stored) -> list[str] | None:
    """The shortest axis is usually the channels, and the innermost of the others the samples."""
    shape = stored.shape
    names: dict[int, str] = {}
    unnamed = list(range(len(shape)))

    def assign(axis: int, name: str) -> None:
        names[axis] = name
        unnamed.remove(axis)

    def shortest() -> int:
        return min(unnamed, key=lambda axis: shape[axis])

    if stored.series:
        assign(0, "frame")
    if not stored.is_complex:
        # An axis of length 2 is I and Q if it is the last, or if a cube is left without it.
        possible = unnamed if len(unnamed) > CUBE_AXES else unnamed[-1:]
        pairs = [axis for axis in possible if shape[axis] == 2]
        if pairs:
            assign(pairs[-1], "iq")
    if len(unnamed) > CUBE_AXES and not stored.series:
        outermost = unnamed[-1] if stored.matlab else unnamed[0]
        assign(outermost, "frame")

    long_axes = sum(shape[axis] > 1 for axis in unnamed)
    if len(unnamed) > CUBE_AXES + 1 or long_axes < MIN_LONG_AXES:
        return None
    if len(unnamed) > CUBE_AXES:
        assign(shortest(), "tx")
    if len(unnamed) == CUBE_AXES:
        assign(shortest(), "channel")
    outer, inner = reversed(unnamed) if stored.matlab else unnamed
    assign(outer, "pulse")
    assign(inner, "sample")
    return [names[axis] for axis in range(len(shape))]
