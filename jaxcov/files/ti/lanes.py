"""The 16-bit words of a DCA1000 capture, as samples.

The card stores one word from each LVDS lane in turn. So a group of words holds one part of as many
samples as there are lanes, and then their other part:

    two lanes     I0 I1 Q0 Q1                  two instants of one receiver
    four lanes    I0 I1 I2 I3 Q0 Q1 Q2 Q3      four receivers at one instant
"""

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


def samples_of(stream: raw.Stream, lanes: int, q_first: bool, real: bool) -> Stored:
    """The samples in the order that they were sent, with NaN for each word of a lost packet."""
    if lanes not in LANE_COUNTS:
        raise ValueError(f"a DCA1000 capture has 2 or 4 lanes, got {lanes}")
    words = raw.flat(stream, WORD)
    group_samples = 1 if real else lanes
    group_words = group_samples * words_per_sample(real)
    sample_count = words.size // group_words * group_samples

    def fetch(index: Index) -> Inexact[np.ndarray, " samples"]:
        start, stop, _ = index[0].indices(sample_count)
        first_word = start // group_samples * group_words
        stop_word = divide_up(stop, group_samples) * group_words
        values = _with_losses_marked(words, first_word, stop_word)
        samples = values if real else unpacked(values, lanes, q_first)
        return samples[start % group_samples :][: stop - start]

    return Stored((sample_count,), np.dtype(np.float32 if real else np.complex64), fetch)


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
