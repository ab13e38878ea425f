"""The bytes of a raw recording: its parts joined, and its packets put in order."""

import itertools
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

PART_BYTES = 1_073_741_760  # at which a DCA1000 recording moves on to its next file
PACKET = 1456


class Stream(NamedTuple):
    size: int
    read: Callable[[int, int], np.ndarray]  # the bytes from a start to a stop

    def after(self, offset: int) -> "Stream":
        if not 0 <= offset < self.size:
            raise ValueError(
                f"--offset is {offset:,} bytes, and the file holds {self.size:,}; check both"
            )
        return Stream(self.size - offset, lambda a, b: self.read(a + offset, b + offset))


def parts_of(path: Path) -> list[Path]:
    """All of name_Raw_0.bin, name_Raw_1.bin, ..., given any one of them.

    Without "Raw" a number may only count separate runs, so the first part must then be full.
    """
    if not (named := re.fullmatch(r"(?is)(.*_)(\d{1,9})(\.bin)", path.name)):
        return [path]
    path.stat()
    stem, digits, suffix = named.groups()
    pattern = re.compile(rf"{re.escape(stem)}(\d{{1,9}}){re.escape(suffix)}")
    matches = filter(None, (pattern.fullmatch(other.name) for other in path.parent.iterdir()))
    found = {int(match[1]): path.with_name(match[0]) for match in matches} | {int(digits): path}
    full = {number for number, part in found.items() if part.stat().st_size == PART_BYTES}
    if not stem.lower().endswith("raw_") and 0 not in full:
        return [path]
    absent = next(number for number in itertools.count() if number not in found)
    name = f"{stem}{absent:0{len(digits) if digits[0] == '0' else 1}}{suffix}"
    if absent < max(found):
        raise ValueError(
            f"{name} is missing from this split recording, and the parts after it begin in "
            "mid-frame; put it beside the others"
        )
    if full and (short := [number for number in range(absent - 1) if number not in full]):
        raise ValueError(f"{found[short[0]].name} is shorter than a full part; copy it again")
    if absent - 1 in full:
        warnings.warn(f"{path}: its last part is full, so {name} may be missing", stacklevel=2)
    return [found[number] for number in range(absent)]


def of_files(paths: list[Path]) -> Stream:
    ends = [0, *itertools.accumulate(path.stat().st_size for path in paths)]
    if not ends[-1]:
        raise ValueError("the file is empty; record or copy it again")

    def read(start: int, stop: int) -> np.ndarray:
        pieces = [np.empty(0, np.uint8)]
        for path, (first, last) in zip(paths, itertools.pairwise(ends), strict=True):
            if (count := min(stop, last) - max(start, first)) > 0:
                pieces.append(np.fromfile(path, np.uint8, count, offset=max(start - first, 0)))
                if len(pieces[-1]) < count:
                    raise ValueError(f"{path.name} shrank while it was read; let the copy finish")
        return np.concatenate(pieces)

    return Stream(ends[-1], read)


def without_headers(stream: Stream) -> Stream:
    """A capture with sequence numbers, as it would be without: in order, lost packets as zeros.

    Each packet then follows its number (4 bytes), perhaps its length (4), and the count of bytes
    before it (6). Any other stream comes back as it is.
    """
    for header in 14, 10:
        stride = header + PACKET
        number, before = _headers(stream, header, 0, min(stream.size // stride, 4))
        if len(number) > 1 and number.all() and (before == (number - 1) * PACKET).all():
            break
    else:
        return stream
    count = -(-(stream.size - header) // stride)
    slots = np.full(2 * count + 64, -1, np.int32)  # where in the file each packet is
    for first in range(0, count, 4096):
        number, before = _headers(stream, header, first, min(first + 4096, count))
        if (bad := (before != (number - 1) * PACKET) | (number > len(slots))).any():
            raise ValueError(
                f"packet header {first + bad.argmax():,} is damaged, or most packets before it "
                "were lost; cut the file there, or record it again"
            )
        slots[number - 1] = np.arange(first, first + len(number))
    last = np.flatnonzero(slots >= 0)[-1]
    size = last * PACKET + min(stream.size - int(slots[last]) * stride - header, PACKET)

    def read(start: int, stop: int) -> np.ndarray:
        wanted = slots[start // PACKET : -(-stop // PACKET)].astype(int)
        packets = np.zeros((len(wanted), PACKET), np.uint8)
        rows = np.flatnonzero(wanted >= 0)
        for run in np.split(rows, np.flatnonzero(np.diff(wanted[rows]) != 1) + 1):
            if len(run):
                packets[run] = _records(stream, stride, wanted[run[0]], len(run))[:, header:]
        return packets.ravel()[start % PACKET :][: stop - start]

    return Stream(int(size), read)


def _records(stream: Stream, stride: int, first: int, count: int) -> np.ndarray:
    raw = stream.read(first * stride, (first + count) * stride)
    return np.pad(raw, (0, count * stride - len(raw))).reshape(count, stride)


def _headers(stream: Stream, header: int, first: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    heads = _records(stream, header + PACKET, first, stop - first)[:, :header].astype(np.int64)
    weights = 256 ** np.arange(6)
    return heads[:, :4] @ weights[:4], heads[:, -6:] @ weights
