"""The 16-bit words of a DCA1000 capture, as samples.

The card stores one word from each LVDS lane in turn. So a group of words holds one part of as many
samples as there are lanes, and then their other part:

    two lanes     I0 I1 Q0 Q1                  two instants of one receiver
    four lanes    I0 I1 I2 I3 Q0 Q1 Q2 Q3      four receivers at one instant

The card's command line can reorder each group, which for complex samples gives plain pairs:

    two lanes     I0 Q0 I1 Q1
    four lanes    I0 Q0 I1 Q1 I2 Q2 I3 Q3

The xWRL6432 has four RDIF lanes, which share the bits of every real, 12-bit sample. Four words, one
from each lane, hold four samples. Bits 11 to 9 of each word belong to the first, and bits 2 to 0 to
the last. Bit b of a sample comes from lane b % 4.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact, Int, Real

from jaxcov.files.formats import raw
from jaxcov.files.formats.stored import Index, Stored, divide_up
from jaxcov.files.ti.streams import PAYLOAD_BYTES

TWO_LANES = 2
FOUR_LANES = 4
LANE_COUNTS = (TWO_LANES, FOUR_LANES)

WORD = np.dtype("<i2")
WORD_BITS = 8 * WORD.itemsize
PACKET_WORDS = PAYLOAD_BYTES // WORD.itemsize
RDIF_BITS = 12


class Packing(NamedTuple):
    """How samples became the words of a file."""

    lanes: int
    reordered: bool = False  # by the card's command line
    rdif: bool = False


def words_per_sample(real: bool) -> int:
    """I alone, or I and Q."""
    return 1 if real else 2


def bytes_per_sample(real: bool) -> int:
    """In the capture."""
    return words_per_sample(real) * WORD.itemsize


def first_words(stream: raw.Stream, max_count: int) -> Int[np.ndarray, " words"]:
    """The start of a capture, as it is stored."""
    count = min(max_count, stream.size // WORD.itemsize)
    return stream.read(0, count * WORD.itemsize).view(WORD)


def samples_of(stream: raw.Stream, packing: Packing, q_first: bool, real: bool) -> Stored:
    """The samples in the order that they were sent, with NaN for each word of a lost packet."""
    if packing.lanes not in LANE_COUNTS:
        raise ValueError(f"a DCA1000 capture has 2 or 4 lanes, got {packing.lanes}")
    if packing.rdif and (packing.lanes != FOUR_LANES or not real):
        raise ValueError("RDIF has four lanes of real samples; pass --lanes 4 --real, or --no-rdif")
    words = raw.flat(stream, WORD)
    group_words = words_per_group(packing, real)
    group_samples = group_words // words_per_sample(real)
    sample_count = words.size // group_words * group_samples

    def fetch(index: Index) -> Inexact[np.ndarray, " samples"]:
        start, stop, _ = index[0].indices(sample_count)
        first_word = start // group_samples * group_words
        stop_word = divide_up(stop, group_samples) * group_words
        values = as_sent(_with_losses_marked(words, first_word, stop_word), packing)
        samples = values if real else unpacked(values, packing.lanes, q_first)
        return samples[start % group_samples :][: stop - start]

    return Stored((sample_count,), np.dtype(np.float32 if real else np.complex64), fetch)


def words_per_group(packing: Packing, real: bool) -> int:
    """The fewest words that can be decoded alone."""
    if packing.reordered or not real:
        return 2 * packing.lanes
    return packing.lanes if packing.rdif else 1


def as_sent(words: Real[np.ndarray, " words"], packing: Packing) -> Real[np.ndarray, " words"]:
    """Whole groups of words as plain LVDS lanes would have left them. NaN stays NaN.

    >>> as_sent(np.array([1, 10, 2, 20]), Packing(lanes=2, reordered=True)).tolist()
    [1, 2, 10, 20]
    """
    if packing.reordered:
        words = words.reshape(-1, packing.lanes, 2).mT.ravel()
    return _from_rdif(words) if packing.rdif else words


def _from_rdif(words: Real[np.ndarray, " words"]) -> Float[np.ndarray, " words"]:
    groups = words.reshape(-1, FOUR_LANES)
    integers = np.nan_to_num(groups).astype(np.int32)
    bits_per_lane = RDIF_BITS // FOUR_LANES
    lowest_bits = bits_per_lane * np.arange(FOUR_LANES)[::-1]  # of each sample, within a word
    samples = np.zeros_like(integers)
    for bit in range(RDIF_BITS):
        place, lane = divmod(bit, FOUR_LANES)
        samples |= ((integers[:, lane, None] >> (lowest_bits + place)) & 1) << bit
    values = sign_extended(samples, RDIF_BITS)
    values[np.isnan(groups).any(axis=1)] = np.nan
    return values.ravel()


def sign_extended(words: Real[np.ndarray, "*shape"], bits: int) -> Float[np.ndarray, "*shape"]:
    """The two's complement numbers in the words' lowest bits."""
    half = 2 ** (bits - 1)
    return (words.astype(np.float32) + half) % (2 * half) - half


def unpacked(
    words: Real[np.ndarray, " words"], lanes: int, q_first: bool
) -> Complex[np.ndarray, " samples"]:
    """Complex samples from whole groups of words.

    >>> unpacked(np.array([1, 2, 10, 20]), lanes=2, q_first=False).tolist()
    [(1+10j), (2+20j)]
    """
    groups = words.reshape(-1, 2, lanes)  # (group, part, lane)
    if q_first:
        groups = groups[:, ::-1]
    return np.ascontiguousarray(groups.mT, np.float32).view(np.complex64).ravel()


def _with_losses_marked(words: Stored, start: int, stop: int) -> Float[np.ndarray, " words"]:
    # A lost packet may reach only a little way in, so look a packet further on each side.
    margin_before = min(start, PACKET_WORDS)
    widened = words.fetch((slice(start - margin_before, stop + PACKET_WORDS),))
    values = widened.astype(np.float32)
    zero_count = len(widened) - np.count_nonzero(widened)
    if zero_count >= PACKET_WORDS:
        values[_is_lost(widened)] = np.nan
    return values[margin_before:][: stop - start]


def _is_lost(words: Int[np.ndarray, " words"]) -> Bool[np.ndarray, " words"]:
    """A lost packet is stored as zeros, and a live receiver's noise never gives so many."""
    edges = np.flatnonzero(np.diff(words == 0, prepend=False, append=False))
    run_starts = edges[0::2]
    run_stops = edges[1::2]
    is_long = run_stops - run_starts >= PACKET_WORDS
    lost = np.zeros(len(words), bool)
    for start, stop in zip(run_starts[is_long], run_stops[is_long], strict=True):
        lost[start:stop] = True
    return lost
