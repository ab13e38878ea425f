"""Settles what a configuration leaves open about a capture's words, by what focuses its echoes.

No radar's configuration says whether the card's command line reordered the words, and some say
nothing of the lanes. The likeliest layout stands unless another is clearly better, and then a
warning says so. Whatever the user has stated is never questioned here.
"""

import dataclasses
import itertools
import warnings
from pathlib import Path

import numpy as np
from jaxtyping import Inexact, Int

from jaxcov.files.arrays import Source
from jaxcov.files.errors import with_path
from jaxcov.files.formats.stored import divide_up
from jaxcov.files.ti import card, symptoms
from jaxcov.files.ti.config import Config
from jaxcov.files.ti.lanes import (
    FOUR_LANES,
    LANE_COUNTS,
    TWO_LANES,
    WORD_BITS,
    Packing,
    as_sent,
    first_words,
    sign_extended,
    words_per_sample,
)
from jaxcov.files.ti.symptoms import Layout

PROBED_WORDS = 2**16  # of the first frame; it bounds the time that opening a capture takes
GROUP_WORDS = 2 * FOUR_LANES  # the longest group of any layout
PLAIN_TWO_LANES = Layout(Packing(TWO_LANES), interleaved=False)
PLAIN_FOUR_LANES = Layout(Packing(FOUR_LANES), interleaved=True)


def settled(stated: Source, axes: list[str], config: Config) -> tuple[Source, Layout]:
    """The capture's layout, and the source with the options that read it.

    Args:
        stated: With the options that the user gave.
        axes: Those that the user gave, if any.
        config: The radar's configuration.
    """
    settings = card.beside(Path(stated.path)) if stated.lanes is None else None
    candidates = _candidates(stated, axes, config, settings)
    likeliest = candidates[0]
    if likeliest.packing.lanes not in LANE_COUNTS:  # which `Source` will refuse
        return stated, likeliest

    source = stated
    if settings and settings.msb_toggled and stated.signed is None and not config.rdif:
        source = dataclasses.replace(source, unsigned=True)
    words = _probe(source, config, candidates)
    frames = {layout: _arranged(words, layout, source, config) for layout in candidates}
    layout = _best_of(frames)
    source = dataclasses.replace(source, **layout.packing._asdict())

    if config.format_doubt and stated.q_first is None and np.iscomplexobj(frames[layout]):
        falls = config.radar.slope is not None and config.radar.slope < 0
        frame = frames[layout].conj() if falls else frames[layout]
        q_first = bool(frame.size) and symptoms.looks_mirrored(frame)
        source = dataclasses.replace(source, q_first=q_first)
    message = _choice_in_words(stated, source, layout, likeliest, config, settings)
    if message:
        warnings.warn(with_path(stated.path, message), stacklevel=5)
    return source, layout


def live_lanes(source: Source, receivers: int) -> Int[np.ndarray, " receivers"] | None:
    """The card stores all four lanes, and those that are not in use as zeros."""
    return _live_lanes(first_words(source.stream(), PROBED_WORDS), source.packing, receivers)


def _live_lanes(
    words: Int[np.ndarray, " words"], packing: Packing, receivers: int
) -> Int[np.ndarray, " receivers"] | None:
    if packing.lanes != FOUR_LANES or packing.rdif or receivers == FOUR_LANES:
        return None
    whole_groups = words[: len(words) // GROUP_WORDS * GROUP_WORDS]
    live = np.flatnonzero(as_sent(whole_groups, packing).reshape(-1, FOUR_LANES).any(axis=0))
    return live if len(live) == receivers else None


def _best_of(frames: dict[Layout, Inexact[np.ndarray, "chirp receiver sample"]]) -> Layout:
    """The first, unless another is clearly better."""
    chosen = next(iter(frames))
    if len(frames) == 1 or not all(frame.size for frame in frames.values()):
        return chosen
    scores = {layout: symptoms.focus(frame) for layout, frame in frames.items()}
    best = max(scores, key=lambda layout: scores[layout])
    if symptoms.is_clearly_better(scores[best], scores[chosen]):
        chosen = best

    packing = chosen.packing
    twin = chosen._replace(packing=packing._replace(reordered=not packing.reordered))
    if twin not in frames:
        return chosen
    are_comparable = frames[twin].shape == frames[chosen].shape
    return (
        twin
        if are_comparable and symptoms.has_fewer_spurs(frames[twin], frames[chosen])
        else chosen
    )


def _candidates(
    stated: Source, axes: list[str], config: Config, settings: card.Card | None
) -> list[Layout]:
    """With the likeliest first."""
    configured = Layout(Packing(config.lanes, rdif=config.rdif), config.interleaved)
    if stated.lanes not in (None, config.lanes):
        configured = Layout(Packing(stated.lanes or 0), interleaved=stated.lanes == FOUR_LANES)
    if stated.rdif is not None and stated.rdif != configured.packing.rdif:
        packing = Packing(
            stated.lanes or (FOUR_LANES if stated.rdif else TWO_LANES), rdif=stated.rdif
        )
        configured = Layout(packing, interleaved=packing.lanes == FOUR_LANES)
    if axes:
        configured = configured._replace(interleaved=axes[-1] == "channel")

    wirings = [configured]
    if stated.lanes is None and stated.rdif is None and not axes:
        if config.format_doubt:
            wirings += [PLAIN_TWO_LANES, PLAIN_FOUR_LANES]
        elif config.rdif:  # as when the samples were streamed over SPI, or were decoded already
            wirings += [PLAIN_TWO_LANES, PLAIN_TWO_LANES._replace(interleaved=True)]

    if stated.reordered is not None or stated.lanes is not None:
        orders = [bool(stated.reordered)]
    else:
        is_likelier = settings is not None and settings.reordered
        orders = [is_likelier, not is_likelier]
    layouts = [
        Layout(
            wiring.packing._replace(reordered=reordered),
            wiring.interleaved,
            1 if wiring.interleaved else chirps,
        )
        for wiring, reordered, chirps in itertools.product(wirings, orders, config.chirps_per_block)
    ]
    return list(dict.fromkeys(layouts))


def _probe(source: Source, config: Config, candidates: list[Layout]) -> Int[np.ndarray, " words"]:
    """The first few loops, in whole blocks of every candidate."""
    loops, channels, samples = config.shape
    loop_words = channels * samples * words_per_sample(config.real)
    block_loops = int(np.lcm.reduce([layout.chirps_per_block for layout in candidates]))
    wanted_loops = max(min(PROBED_WORDS // loop_words, loops), symptoms.MIN_COMPARED_PULSES)
    word_count = divide_up(wanted_loops, block_loops) * block_loops * loop_words
    stream = dataclasses.replace(source, lanes=config.lanes).stream()
    return first_words(stream, divide_up(word_count, GROUP_WORDS) * GROUP_WORDS)


def _arranged(
    words: Int[np.ndarray, " words"], layout: Layout, source: Source, config: Config
) -> Inexact[np.ndarray, "chirp receiver sample"]:
    has_dead_lanes = _live_lanes(words, layout.packing, config.receivers) is not None
    receivers = FOUR_LANES if has_dead_lanes else config.receivers
    values: np.ndarray = words
    if not layout.packing.rdif:
        bits = source.bits or (WORD_BITS if config.rdif else config.bits)
        top_bit = 2.0 ** (bits - 1) if source.unsigned else 0.0
        values = symptoms.without_offsets(sign_extended(words + top_bit, bits))
    real = config.real if source.real is None else source.real
    return symptoms.arranged(values, layout, receivers, config.shape[-1], real=real)


def _choice_in_words(
    stated: Source,
    source: Source,
    layout: Layout,
    likeliest: Layout,
    config: Config,
    settings: card.Card | None,
) -> str:
    """A warning of whatever the samples decided, or "" if they decided nothing."""
    is_iq_order_open = stated.q_first is None and not config.real
    is_open = config.format_doubt and (stated.lanes is None or is_iq_order_open)
    if layout == likeliest and not is_open:
        return ""
    flags = []
    if is_open:
        flags.append(f"--lanes {source.lanes}")
    if is_open and not config.real:
        flags.append("--q-first" if source.q_first else "--no-q-first")
    if source.rdif != likeliest.packing.rdif:
        flags.append("--no-rdif")
    is_order_changed = source.reordered != likeliest.packing.reordered
    if is_order_changed or (is_open and source.reordered):
        flags.append("--reordered" if source.reordered else "--no-reordered")

    if is_open:
        finding = f"{config.format_doubt}, so its layout was chosen from its echoes"
    elif is_order_changed and settings is not None:
        finding = f"its echoes focus better in another order than {settings.path.name} states"
    elif is_order_changed:
        finding = "its echoes focus best as the DCA1000's command line writes with reorderEnable 1"
    elif flags:
        finding = "its echoes focus best as plain 16-bit samples"
    else:
        return f"it is read in blocks of {layout.chirps_per_block} chirps, which focus best"
    return f"{finding}; it is read as with {' '.join(flags)}"
