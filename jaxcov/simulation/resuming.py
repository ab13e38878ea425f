"""What a long job needs in order to resume: a store, and digests of its settings."""

import hashlib
import re
from typing import Any, Protocol

import jax
import numpy as np

from jaxcov.simulation.scenario import Scenario


class Store(Protocol):
    """Where a job keeps its state; `jaxcov.files.Checkpoint` is one."""

    @property
    def every(self) -> float:
        """Seconds between saves."""

    def load(self, settings: dict[str, str]) -> tuple[int, np.ndarray] | None: ...

    def save(self, settings: dict[str, str], done: int, tally: np.ndarray) -> None: ...


def digests(**settings: Any) -> dict[str, str]:
    """A digest of each setting. Numbers count to nine digits, and functions by their names."""

    def text(leaf: Any) -> str:
        if np.asarray(leaf).dtype.kind not in "fc":
            return str(leaf)
        parts = np.ravel([np.real(leaf), np.imag(leaf)]).astype(float)
        size = abs(parts).max(initial=1e-300)
        return f"{np.shape(leaf)} {size:.8e} {np.rint(parts / size * 1e9).astype(int).tolist()}"

    def digest(value: Any) -> str:
        # A scenario's roots depend on the LAPACK in use, and follow from its other parts.
        parts = (
            (value.covariance, value.noise, value.texture) if isinstance(value, Scenario) else value
        )
        whole = repr(jax.tree.map(text, parts))
        return hashlib.sha256(re.sub(r" at 0x\w+", "", whole).encode()).hexdigest()[:16]

    return {name: digest(value) for name, value in settings.items()}
