"""The bytes of a DCA1000 recording: its parts found, and its packets put in order."""

import itertools
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int, UInt8

from jaxcov.files.errors import with_path
from jaxcov.files.formats.raw import Stream
from jaxcov.files.formats.stored import divide_up

PART_BYTES = 1_073_741_760  # at which a recording moves on to its next file
PART_NUMBER = r"\d{1,9}"
PART_NAME = re.compile(rf"(.*_)({PART_NUMBER})(\.bin)", re.IGNORECASE | re.DOTALL)

PAYLOAD_BYTES = 1456  # of samples, in each UDP packet
# A header is the packet's sequence number from 1, perhaps its length, and the count of payload
# bytes that were sent before it. All are little-endian.
SEQUENCE_BYTES = 4
LENGTH_BYTES = 4
BYTE_COUNT_BYTES = 6
HEADER_SIZES = (SEQUENCE_BYTES + LENGTH_BYTES + BYTE_COUNT_BYTES, SEQUENCE_BYTES + BYTE_COUNT_BYTES)

PROBED_PACKETS = 4  # whose headers must make sense, for a stream to count as having headers
PACKETS_PER_READ = 4096  # 6 MB, which bounds the memory that a scan of the headers takes
# A sequence number beyond twice the packets in the file, and this margin, is taken as damage.
MAX_SENT_PER_STORED = 2
SPARE_SEQUENCE_NUMBERS = 64
LOST = -1  # in place of a packet's place in the file


def parts_of(path: Path) -> list[Path]:
    """All of name_Raw_0.bin, name_Raw_1.bin, ..., given any one of them.

    Without "Raw" a number may only count separate runs, so the first part must then be full.

    Raises:
        ValueError: If a part before the last is missing or short.
    """
    named = PART_NAME.fullmatch(path.name)
    if not named:
        return [path]
    path.stat()  # so that the error for a wrong path names the file, and not its folder
    stem, digits, suffix = named.groups()
    parts = _numbered_files(path.parent, stem, suffix) | {int(digits): path}
    full = {number for number, part in parts.items() if part.stat().st_size == PART_BYTES}
    if not stem.lower().endswith("raw_") and 0 not in full:
        return [path]

    count = next(number for number in itertools.count() if number not in parts)
    width = len(digits) if digits.startswith("0") else 1
    next_name = f"{stem}{count:0{width}}{suffix}"
    if count < max(parts):
        raise ValueError(
            f"{next_name} is missing from this split recording, and the parts after it begin in "
            "mid-frame; put it beside the others"
        )
    last = count - 1
    short = [parts[number] for number in range(last) if number not in full]
    if full and short:  # where none is full, they were split at some other size
        raise ValueError(f"{short[0].name} is shorter than a full part; copy it again")
    if last in full:
        message = f"its last part is full, so {next_name} may be missing"
        warnings.warn(with_path(path, message), stacklevel=2)
    return [parts[number] for number in range(count)]


def _numbered_files(folder: Path, stem: str, suffix: str) -> dict[int, Path]:
    pattern = re.compile(f"{re.escape(stem)}({PART_NUMBER}){re.escape(suffix)}")
    found = {}
    for path in folder.iterdir():
        match = pattern.fullmatch(path.name)
        if match:
            found[int(match[1])] = path
    return found


class _Headers(NamedTuple):
    sequence: Int[np.ndarray, " packets"]
    bytes_before: Int[np.ndarray, " packets"]

    @property
    def are_consistent(self) -> Bool[np.ndarray, " packets"]:
        return self.bytes_before == (self.sequence - 1) * PAYLOAD_BYTES


class _PacketFile(NamedTuple):
    """A stream, taken as packets that each begin with a header of this size."""

    stream: Stream
    header_bytes: int

    @property
    def packet_bytes(self) -> int:
        return self.header_bytes + PAYLOAD_BYTES

    def packets(self, first: int, stop: int) -> UInt8[np.ndarray, "packets bytes"]:
        """The last packet of a file may be short, and is padded with zeros."""
        stored = self.stream.read(first * self.packet_bytes, stop * self.packet_bytes)
        missing = (stop - first) * self.packet_bytes - len(stored)
        return np.pad(stored, (0, missing)).reshape(stop - first, self.packet_bytes)

    def headers(self, first: int, stop: int) -> _Headers:
        headers = self.packets(first, stop)[:, : self.header_bytes]
        return _Headers(
            sequence=_little_endian(headers[:, :SEQUENCE_BYTES]),
            bytes_before=_little_endian(headers[:, -BYTE_COUNT_BYTES:]),
        )

    def is_plausible(self) -> bool:
        count = min(self.stream.size // self.packet_bytes, PROBED_PACKETS)
        headers = self.headers(0, count)
        return bool(count > 1 and headers.sequence.all() and headers.are_consistent.all())


def without_headers(stream: Stream) -> Stream:
    """A capture with sequence numbers, as it would be without: in order, lost packets as zeros.

    Any other stream comes back as it is.

    Raises:
        ValueError: If a packet's header is damaged.
    """
    for header_bytes in HEADER_SIZES:
        file = _PacketFile(stream, header_bytes)
        if file.is_plausible():
            return _payloads_in_order(file)
    return stream


def _payloads_in_order(file: _PacketFile) -> Stream:
    places = _places_in_file(file)
    last_sent = int(np.flatnonzero(places != LOST)[-1])
    last_payload_start = int(places[last_sent]) * file.packet_bytes + file.header_bytes
    last_payload_bytes = min(file.stream.size - last_payload_start, PAYLOAD_BYTES)

    def read(start: int, stop: int) -> UInt8[np.ndarray, " bytes"]:
        wanted = places[start // PAYLOAD_BYTES : divide_up(stop, PAYLOAD_BYTES)].astype(int)
        payloads = np.zeros((len(wanted), PAYLOAD_BYTES), np.uint8)
        received = np.flatnonzero(wanted != LOST)
        # Each run of packets that follow one another in the file takes one read.
        run_starts = np.flatnonzero(np.diff(wanted[received]) != 1) + 1
        for run in np.split(received, run_starts):
            if len(run):
                first = wanted[run[0]]
                payloads[run] = file.packets(first, first + len(run))[:, file.header_bytes :]
        return payloads.ravel()[start % PAYLOAD_BYTES :][: stop - start]

    return Stream(last_sent * PAYLOAD_BYTES + last_payload_bytes, read)


def _places_in_file(file: _PacketFile) -> Int[np.ndarray, " sent"]:
    """For each packet in the order that they were sent, its index in the file, or `LOST`."""
    count = divide_up(file.stream.size - file.header_bytes, file.packet_bytes)
    places = np.full(MAX_SENT_PER_STORED * count + SPARE_SEQUENCE_NUMBERS, LOST, np.int32)
    for first in range(0, count, PACKETS_PER_READ):
        stop = min(first + PACKETS_PER_READ, count)
        headers = file.headers(first, stop)
        is_damaged = ~headers.are_consistent | (headers.sequence > len(places))
        if is_damaged.any():
            raise ValueError(
                f"packet header {first + is_damaged.argmax():,} is damaged, or most packets before "
                "it were lost; cut the file there, or record it again"
            )
        places[headers.sequence - 1] = np.arange(first, stop)
    return places


def _little_endian(fields: UInt8[np.ndarray, "packets bytes"]) -> Int[np.ndarray, " packets"]:
    byte_values = 256 ** np.arange(fields.shape[1])
    return fields.astype(np.int64) @ byte_values
