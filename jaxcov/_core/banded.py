"""`Banded`: a covariance over many pulses, held as that of a short window and a prediction filter.

A snapshot has P pulses of C channels, and a window has L pulses. Given the windows' covariance R,
let B be the last C columns of R^-1, and Q the last C rows of B. The filters F = B Q^-1/2 turn a
window into the error of predicting its last pulse from the others, which is white. So

    v^H M^-1 v  =  v_1^H R^-1 v_1  +  sum over the later windows w of |F^H v_w|^2.

That is the maximum-entropy extension of R. M^-1 is positive definite, and zero outside a band.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from jaxcov import checks, linalg
from jaxcov._core.covariance import Covariance, of_definite, on_rows
from jaxcov._core.factored import Factored, identity

Rows = Inexact[Array, "... A N"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Banded(Factored):
    """The estimate that it inherits is R. `solve`, `quadratic` and `logdet` keep to the band."""

    _filters: Inexact[Array, "*batch C LC"]  # the columns of F, as rows
    _logdet_q: Float[Array, "*batch"]
    _pulses: int = dataclasses.field(metadata={"static": True})

    def __repr__(self) -> str:
        return f"Covariance(banded, over {self._pulses} pulses)"

    @property
    def _dimension(self) -> int:
        return self._pulses * self._channels

    @property
    def _channels(self) -> int:
        return self._filters.shape[-2]

    @property
    def _width(self) -> int:
        """The length of a window, L C."""
        return self._filters.shape[-1]

    @property
    def _window(self) -> Covariance:
        """R."""
        return Covariance(self._estimate, self._tally, self.converged)

    def matrix(self) -> Inexact[Array, "*batch N N"]:
        checks.check_matrix_fits(np.broadcast_to(self._filters.dtype.type(), (1, self._dimension)))
        return _matrix(self)

    def logdet(self) -> Float[Array, "*batch"]:
        later_pulses = self._pulses - self._width // self._channels
        return self._window.logdet() - later_pulses * self._logdet_q

    def solve(self, v: Inexact[ArrayLike, "... N"]) -> Inexact[Array, "... N"]:
        return on_rows(_solve, self, checks.as_operand(v))

    def quadratic(self, v: Inexact[ArrayLike, "... N"]) -> Float[Array, "..."]:
        return on_rows(_quadratic, self, checks.as_operand(v))


def _overlap_add(parts: Inexact[Array, "... A W LC"], channels: int) -> Rows:
    """Adds each window to its place in the row: the transpose of `linalg.windows`."""
    *leading, window_count, width = parts.shape
    length = width // channels
    no_padding = [(0, 0) for _ in leading]
    placed = [
        jnp.pad(pulse, [*no_padding, (lag, length - 1 - lag), (0, 0)])
        for lag, pulse in enumerate(jnp.split(parts, length, -1))
    ]
    return sum(placed[1:], placed[0]).reshape(*leading, (window_count + length - 1) * channels)


def _prediction_errors(cov: Banded, rows: Rows) -> Inexact[Array, "... A W C"]:
    """F^H v_w, for each window but the first."""
    channels = cov._channels
    length = cov._width // channels
    errors = linalg.inner(linalg.windows(rows[..., channels:], channels, length), cov._filters)
    return errors.reshape(*errors.shape[:-2], rows.shape[-2], cov._pulses - length, channels)


@jax.jit
def _quadratic(cov: Banded, rows: Rows) -> Float[Array, "... A"]:
    first = cov._window.quadratic(rows[..., : cov._width])
    return first + linalg.squared(_prediction_errors(cov, rows)).sum((-2, -1))


@jax.jit
def _solve(cov: Banded, rows: Rows) -> Rows:
    errors = _prediction_errors(cov, rows)
    parts = linalg.combine(jax.lax.collapse(errors, -3, -1), cov._filters)
    later = parts.reshape(*errors.shape[:-1], cov._width)
    first = cov._window.solve(rows[..., : cov._width])
    return _overlap_add(jnp.concatenate([first[..., None, :], later], -2), cov._channels)


@jax.jit
def _matrix(cov: Banded) -> Inexact[Array, "*batch N N"]:
    """Drives the model with each unit vector in place of white noise, a pulse at a time.

    Inverting M^-1 would lose the strong eigenvalues to rounding.
    """
    channels = cov._channels
    noise = identity(cov)
    window = cov._window
    first = linalg.matmul(window.whiten(noise[..., : cov._width]), window.matrix().mT)

    on_past = cov._filters[..., :-channels].mT.conj()
    root_of_q = of_definite(cov._filters[..., -channels:].mT)
    to_pulse = root_of_q.solve(noise[..., :channels, :channels])

    def next_pulse(past: Array, errors: Array) -> tuple[Array, Array]:
        pulse = linalg.matmul(errors - linalg.matmul(past, on_past), to_pulse)
        return jnp.concatenate([past[..., channels:], pulse], -1), pulse

    errors = noise[..., cov._width :].reshape(*noise.shape[:-1], -1, channels)
    _, pulses = jax.lax.scan(next_pulse, first[..., channels:], jnp.moveaxis(errors, -2, 0))
    later = jnp.moveaxis(pulses, 0, -2).reshape(noise[..., cov._width :].shape)
    return linalg.outer(jnp.concatenate([first, later], -1))
