"""On the host: the plane waves in a detected cell, by maximum likelihood."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxcov.pipeline.geometry import Grid

MOST = 3
WEAKEST = 1e-2  # of the cell's energy; the errors of a real array explain anything weaker
DOUBT = 1e-4  # the chance that such errors, or noise, pass for one more wave


class Waves(NamedTuple):
    """The first of each cell's waves is the one that was detected. Unused places are zero."""

    at: Float[np.ndarray, "n MOST 2"]  # the grid's coordinates
    filters: Complex[np.ndarray, "n MOST C"]  # each passes its own wave whole, and not the others


def whitening(
    training: Complex[np.ndarray, "n K C"], least: Float[np.ndarray, " n"]
) -> Complex[np.ndarray, "n C C"]:
    """Rows that whiten, with a floor of at least `least`. Zero snapshots are left out."""
    count = np.maximum(training.any(-1).sum(-1), 1)
    d, u = np.linalg.eigh(training.mT @ training.conj() / count[:, None, None])
    floor = np.maximum(2 * d[:, : max(d.shape[1] // 2, 1)].mean(-1), least)
    return u.mT.conj() / np.sqrt(np.maximum(d, floor[:, None]))[..., None]


def resolve(
    x: Complex[np.ndarray, "n C"],
    white: Complex[np.ndarray, "n C C"],
    start: Float[np.ndarray, "n 2"],
    grid: Grid,
) -> Waves:
    """Refines the detected direction, and adds waves for as long as they explain the rest."""
    n, channels = x.shape
    y, looks = (white @ x[..., None])[..., 0], np.stack(grid.coordinates(), -1)
    energy, cost = _length(y), 1 + len(grid.searched) / 2  # a wave's complex degrees of freedom
    noise = np.log(grid.size / DOUBT)
    waves = Waves(np.zeros((n, MOST, 2)), np.zeros((n, MOST, channels), complex))
    open_, at, before = np.arange(n), start[:, None], energy
    for count in range(1, MOST + 1):
        at = _refine(y[open_], white[open_], at, grid)
        columns = _columns(white[open_], at, grid)
        inverse = np.linalg.pinv(columns, 1e-6)
        amplitudes = inverse @ y[open_, :, None]
        residue = y[open_] - (columns @ amplitudes)[..., 0]
        after, powers = _length(residue), abs(amplitudes[..., 0]) ** 2 * _length(columns.mT)
        if count == 1:
            good = np.ones(n, bool)
        else:
            chance = (DOUBT / channels) ** (1 / (channels - cost * count))
            good = (after < chance * before) & (before - after > noise)
            # Nor may the waves be faint, or so close that they cancel each other.
            good &= (powers.min(-1) > WEAKEST * energy[open_]) & (
                powers.max(-1) < 4 * energy[open_]
            )
        waves.at[open_[good], :count] = at[good]
        waves.filters[open_[good], :count] = (inverse @ white[open_])[good]
        more = after > np.maximum(noise, WEAKEST * energy[open_] / 10)
        if channels - cost * (count + 1) < 1 or not more.any():
            break
        open_, at, before = open_[more], at[more], after[more]
        beams = white[open_] @ grid.steering(*looks.T).T
        beams -= columns[more] @ (inverse[more] @ beams)
        lengths = _length(beams.mT)
        lengths += 1e-3 * lengths.mean(-1, keepdims=True)
        match = abs(residue[more, None].conj() @ beams)[:, 0] ** 2 / lengths
        at = np.concatenate([at, looks[match.argmax(-1), None]], 1)
    return waves


def _refine(y: np.ndarray, white: np.ndarray, at: np.ndarray, grid: Grid) -> np.ndarray:
    """Gauss-Newton steps on the directions, with the amplitudes projected out."""
    axes = grid.searched
    steps = np.array([axis.width / axis.points for axis in (grid.up, grid.across)])
    for _ in range(3 * at.shape[1] + 1):
        columns = _columns(white, at, grid)
        inverse = np.linalg.pinv(columns, 1e-6)
        amplitudes = inverse @ y[..., None]
        slopes = [_columns(white, at + 1e-6 * steps * np.eye(2)[i], grid) - columns for i in axes]
        jacobian = np.concatenate([1e6 * slope * amplitudes.mT for slope in slopes], -1)
        jacobian -= columns @ (inverse @ jacobian)
        normal = (jacobian.mT.conj() @ jacobian).real
        move = np.linalg.pinv(normal, 1e-9) @ (jacobian.mT.conj() @ y[..., None]).real
        at = at.copy()
        at[..., axes] += np.clip(move, -1.5, 1.5).reshape(len(y), len(axes), -1).mT * steps[axes]
    return at


def _columns(white: np.ndarray, at: np.ndarray, grid: Grid) -> Complex[np.ndarray, "n C waves"]:
    return white @ grid.steering(at[..., 0], at[..., 1]).mT


def _length(v: np.ndarray) -> np.ndarray:
    return (abs(v) ** 2).sum(-1)
