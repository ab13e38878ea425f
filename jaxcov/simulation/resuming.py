"""What a long job needs in order to resume: a store, and digests of its settings.

Stored checkpoints hold the digests, so the text that is hashed here must never change.
"""

import hashlib
import math
import re
import time
from collections.abc import Callable
from typing import Protocol

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import PyTree

from jaxcov.simulation.averaging import Tally
from jaxcov.simulation.scenario import Scenario

Settings = dict[str, str]  # a digest of each setting, under its name

# Numbers count to this many digits, so that machines which round differently still agree.
SIGNIFICANT_DIGITS = 9
KAPPA_DIGITS = 3  # of a scenario's condition number, which shows what the strong part hides,
MAX_STEADY_KAPPA = 1e11  # up to this, beyond which those digits are rounding error
MIN_MAGNITUDE = 1e-300  # stands for the largest of an array of zeros
DIGEST_LENGTH = 16  # in hexadecimal digits
MEMORY_ADDRESS = re.compile(r" at 0x\w+")  # in a function's repr; it changes from run to run


class Store(Protocol):
    """Where a job keeps its state; `jaxcov.files.Checkpoint` is one."""

    @property
    def every(self) -> float:
        """Seconds between saves."""

    def load(self, settings: Settings) -> tuple[int, np.ndarray] | None:
        """The last `done` and `tally` saved, if any. A ValueError if their settings differ."""

    def save(self, settings: Settings, done: int, tally: np.ndarray) -> None:
        """Keeps the job's numbers, `tally`, as they stand after `done` trials or steps."""


class Saver:
    """Paces a job's saves: at the first chance, then as often as the store asks, and at the end."""

    def __init__(self, store: Store, settings: Settings, total: int) -> None:
        self._store = store
        self._settings = settings
        self._total = total
        self._last_saved = -math.inf

    def is_due(self, done: int) -> bool:
        return done == self._total or time.monotonic() - self._last_saved >= self._store.every

    def save(self, done: int, numbers: np.ndarray) -> None:
        self._store.save(self._settings, done, numbers)
        self._last_saved = time.monotonic()


def tally_saver(
    store: Store, settings: Settings, total: int, *extras: np.ndarray
) -> Callable[[Tally], None]:
    """What `accumulate` calls to save its mean, its squares and `extras`, on the first host."""
    saver = Saver(store, settings, total)

    def save(tally: Tally) -> None:
        if jax.process_index() == 0 and saver.is_due(tally.trial_count):
            saver.save(tally.trial_count, np.stack([tally.mean, tally.squares, *extras]))

    return save


def check_hosts_agree(tally: Tally) -> None:
    """Stops hosts that would resume from different trials."""
    if jax.process_count() > 1:
        message = "every host must see the same checkpoint file"
        multihost_utils.assert_equal(tally.trial_count, message)


def load(store: Store, **settings: PyTree) -> tuple[Settings, tuple[int, np.ndarray] | None]:
    """The digests to go on saving under, which may be an earlier release's, and the progress."""
    exact = exact_digests(**settings)
    try:
        return exact, store.load(exact)
    except ValueError as refusal:
        earlier = digests(**settings)
        try:
            return earlier, store.load(earlier)
        except ValueError:
            raise refusal from None


def exact_digests(**settings: PyTree) -> Settings:
    """A digest of each setting. Each real number counts by itself, and functions by their names."""
    return {name: _hashed(("exact", value), _as_exact_text) for name, value in settings.items()}


def _as_exact_text(leaf: object) -> str:
    if isinstance(leaf, Scenario):
        kappa = min(abs(np.asarray(leaf.kappa).item()), MAX_STEADY_KAPPA)
        parts = leaf.covariance, np.diag(leaf.covariance).real, leaf.noise, leaf.texture
        return f"{[*map(_as_exact_text, parts)]} {kappa:.{KAPPA_DIGITS - 1}e}"
    array = np.asarray(leaf)
    if array.dtype.kind == "c":  # a part that should be zero holds only rounding error
        return str([_as_text(row) for row in np.atleast_2d(array)])
    if array.dtype.kind == "f":
        return f"{array.shape} {[f'{each:.{SIGNIFICANT_DIGITS - 1}e}' for each in array.flat]}"
    return str(array.tolist() if array.dtype.kind in "iub" else leaf)


def _hashed(setting: PyTree, as_text: Callable[[object], str]) -> str:
    texts = jax.tree.map(as_text, setting, is_leaf=lambda each: isinstance(each, Scenario))
    text = MEMORY_ADDRESS.sub("", repr(texts))
    return hashlib.sha256(text.encode()).hexdigest()[:DIGEST_LENGTH]


def digests(**settings: PyTree) -> Settings:
    """Those of releases up to 0.3, in which numbers count only beside their array's largest."""
    return {name: _digest(value) for name, value in settings.items()}


def _digest(setting: PyTree) -> str:
    if isinstance(setting, Scenario):
        # Its roots depend on the LAPACK in use, and follow from these.
        setting = setting.covariance, setting.noise, setting.texture
    return _hashed(setting, _as_text)


def _as_text(leaf: object) -> str:
    array = np.asarray(leaf)
    if array.dtype.kind not in "fc":
        return str(leaf)
    numbers = np.ravel([array.real, array.imag]).astype(float)
    largest = abs(numbers).max(initial=MIN_MAGNITUDE)
    digits = np.rint(numbers / largest * 10**SIGNIFICANT_DIGITS).astype(int)
    return f"{array.shape} {largest:.{SIGNIFICANT_DIGITS - 1}e} {digits.tolist()}"
