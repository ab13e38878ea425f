"""The names of an array's axes, as `--axes` gives them."""

from collections.abc import Sequence

import numpy as np

ALIASES = {
    "antenna": "channel",
    "element": "channel",
    "rx": "channel",
    "chirp": "pulse",
    "loop": "pulse",
    "transmitter": "tx",
}
REPEATABLE = "batch"


def parse_axes(text: str, known: Sequence[str]) -> list[str]:
    """The names in `text`, which must be among `known` or be aliases of those.

    >>> parse_axes("Chirp, rx, sample", known=("pulse", "channel", "sample"))
    ['pulse', 'channel', 'sample']
    """
    words = text.lower().replace(",", " ").split()
    names = [ALIASES.get(word, word) for word in words]
    for name in names:
        if name not in known:
            raise ValueError(f"--axes has the unknown name {name!r}; use {', '.join(known)}")
        if names.count(name) > 1 and name != REPEATABLE:
            raise ValueError(f"--axes names {name} twice; give each axis its own name")
    return names


def in_order(array: np.ndarray, axes: Sequence[str], order: Sequence[str]) -> np.ndarray:
    """The array, whose axes are `axes`, with them sorted as in `order`. With no names, as it is."""
    if not axes:
        return array
    ranks = [order.index(name) for name in axes]
    return array.transpose(np.argsort(ranks, stable=True))
