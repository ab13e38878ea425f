"""Direction-of-arrival (DOA) estimates: the plane waves in a cell, by maximum likelihood."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxcov.pipeline.geometry import Grid

Snapshots = Complex[np.ndarray, "cell channel"]
Whitening = Complex[np.ndarray, "cell channel channel"]
Directions = Float[np.ndarray, "cell wave 2"]  # in the grid's coordinates

MAX_WAVES = 3  # in one cell; 8 channels cannot tell more apart
MIN_SHARE = 1e-2  # of the cell's energy; the errors of a real array explain anything weaker
MAX_SHARE = 4  # waves with more are so close together that they cancel each other
DOUBT = 1e-4  # the chance that such errors, or noise, pass for one more wave
FLOOR_MARGIN = 2  # over the mean of the lower eigenvalues, which sampling puts under the noise

STEPS_PER_WAVE = 3  # of Gauss-Newton, which converges fast from the grid
MAX_STEP = 1.5  # of the grid's steps, so that a wave does not jump to another's lobe
SETTLED_STEP = 1e-3  # a cell whose waves move less is done. That is about 0.002 degrees
LOAD = 1e-12  # of a normal matrix's trace, so that dependent steering vectors count as one
BESIDE_FOUND = 1e-3  # of a beam's mean length, added so that none on a found wave can win
MAX_BEAM_ENTRIES = 2**20  # in the whitened beams of the cells that are fitted at a time: 16 MiB


class Waves(NamedTuple):
    """The first of each cell's waves is the one that was detected. Unused places are zero."""

    directions: Directions
    filters: Complex[np.ndarray, "cell wave channel"]  # each passes its wave, and nulls the others


class Fit(NamedTuple):
    """Of whitened snapshots, by waves from given directions."""

    columns: Complex[np.ndarray, "cell channel wave"]  # the whitened steering vectors
    inverse: Complex[np.ndarray, "cell wave channel"]
    amplitudes: Complex[np.ndarray, "cell wave 1"]
    residual: Snapshots

    def projected_out(self, vectors: Complex[np.ndarray, "cell channel any"]) -> np.ndarray:
        return vectors - self.columns @ (self.inverse @ vectors)


def whitening(
    training: Complex[np.ndarray, "cell K channel"], min_floor: Float[np.ndarray, " cell"]
) -> Whitening:
    """Rows that whiten. Zero snapshots are left out."""
    count = np.maximum(training.any(-1).sum(-1), 1)
    values, vectors = np.linalg.eigh(training.mT @ training.conj() / count[:, None, None])
    lower_half = values[:, : max(values.shape[1] // 2, 1)]
    floor = np.maximum(FLOOR_MARGIN * lower_half.mean(-1), min_floor)
    return vectors.mT.conj() * np.maximum(values, floor[:, None])[..., None] ** -0.5


def resolve(
    snapshots: Snapshots, white: Whitening, start: Float[np.ndarray, "cell 2"], grid: Grid
) -> Waves:
    """Refines the detected direction, and adds waves for as long as they explain the rest."""
    at_a_time = max(MAX_BEAM_ENTRIES // (snapshots.shape[1] * grid.size), 1)
    parts = [slice(first, first + at_a_time) for first in range(0, len(snapshots), at_a_time)]
    waves = [_resolve(snapshots[part], white[part], start[part], grid) for part in parts]
    return Waves(*map(np.concatenate, zip(*waves, strict=True)))


def _resolve(
    snapshots: Snapshots, white: Whitening, start: Float[np.ndarray, "cell 2"], grid: Grid
) -> Waves:
    cells, channels = snapshots.shape
    whitened = (white @ snapshots[..., None])[..., 0]
    energy = _energy(whitened)
    freedom_per_wave = 1 + len(grid.searched) / 2  # complex: an amplitude, and half for each angle
    noise_peak = np.log(grid.size / DOUBT)  # the most that noise puts in one of the directions
    waves = Waves(np.zeros((cells, MAX_WAVES, 2)), np.zeros((cells, MAX_WAVES, channels), complex))

    active = np.arange(cells)
    directions = start[:, None]
    before = energy
    for count in range(1, MAX_WAVES + 1):
        directions = _refined(whitened[active], white[active], directions, grid)
        fit = _fit(whitened[active], white[active], directions, grid)
        after = _energy(fit.residual)
        accepted = np.ones(len(active), bool)
        if count > 1:
            left_by_chance = (DOUBT / channels) ** (1 / (channels - freedom_per_wave * count))
            accepted = (after < left_by_chance * before) & (before - after > noise_peak)
            accepted &= _are_plausible(fit, energy[active])
        waves.directions[active[accepted], :count] = directions[accepted]
        waves.filters[active[accepted], :count] = (fit.inverse @ white[active])[accepted]

        # A tenth, as two close waves leave far less than the weaker one when fitted as one.
        has_more = after > np.maximum(noise_peak, MIN_SHARE * energy[active] / 10)
        if channels - freedom_per_wave * (count + 1) < 1 or not has_more.any():
            break
        active = active[has_more]
        before = after[has_more]
        another = _best_addition(Fit(*(part[has_more] for part in fit)), white[active], grid)
        directions = np.concatenate([directions[has_more], another[:, None]], 1)
    return waves


def one_wave(
    snapshots: Snapshots, white: Whitening, start: Float[np.ndarray, "cell 2"], grid: Grid
) -> tuple[Float[np.ndarray, "cell 2"], Snapshots]:
    """The refined direction, and the filter that passes that wave whole."""
    whitened = (white @ snapshots[..., None])[..., 0]
    directions = _refined(whitened, white, start[:, None], grid)
    return directions[:, 0], (_fit(whitened, white, directions, grid).inverse @ white)[:, 0]


def _fit(whitened: Snapshots, white: Whitening, directions: Directions, grid: Grid) -> Fit:
    columns = white @ phasors(grid.phases(directions)).mT
    adjoint = columns.mT.conj()
    inverse = _solved(adjoint @ columns, adjoint)
    amplitudes = inverse @ whitened[..., None]
    return Fit(columns, inverse, amplitudes, whitened - (columns @ amplitudes)[..., 0])


def _solved(normal: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solves normal equations, which may be singular or all zero."""
    size = normal.shape[-1]
    load = LOAD * normal.trace(axis1=-2, axis2=-1).real[:, None, None] + np.finfo(float).tiny
    if size == 1:
        return right / (normal.real + load)
    return np.linalg.solve(normal + load * np.eye(size), right)


def _are_plausible(fit: Fit, energy: Float[np.ndarray, " cell"]) -> Bool[np.ndarray, " cell"]:
    powers = abs(fit.amplitudes[..., 0]) ** 2 * _energy(fit.columns.mT)
    return (powers.min(-1) > MIN_SHARE * energy) & (powers.max(-1) < MAX_SHARE * energy)


def _best_addition(fit: Fit, white: Whitening, grid: Grid) -> Float[np.ndarray, "cell 2"]:
    """The direction of the grid that explains most of the residual."""
    beams = times_all(at_unit_scale(fit.projected_out(white), 2), grid.beams)
    lengths = squared(beams).sum(-2)
    lengths += BESIDE_FOUND * lengths.mean(-1, keepdims=True)
    match = squared(at_unit_scale(fit.residual, 1)[:, None].conj() @ beams)[:, 0] / lengths
    return grid.coordinates()[match.argmax(-1)]


def _refined(whitened: Snapshots, white: Whitening, start: Directions, grid: Grid) -> Directions:
    """Gauss-Newton steps on the directions, with the amplitudes projected out."""
    axes = grid.searched
    steps = np.array([grid.axes[axis].step for axis in axes])
    refined = start.copy()
    moving = np.arange(len(start))
    directions = start.copy()
    for _ in range(STEPS_PER_WAVE * start.shape[1] + 1):
        move = np.clip(
            _step(whitened, white, directions, grid), -MAX_STEP * steps, MAX_STEP * steps
        )
        directions[..., axes] += move
        refined[moving] = directions
        goes_on = (abs(move) > SETTLED_STEP * steps).any((1, 2))
        if not goes_on.any():
            break
        moving = moving[goes_on]
        directions = directions[goes_on]
        whitened = whitened[goes_on]
        white = white[goes_on]
    return refined


def _step(
    whitened: Snapshots, white: Whitening, directions: Directions, grid: Grid
) -> Float[np.ndarray, "cell wave searched"]:
    """All that it needs are the inner products of the waves, their slopes and the snapshot."""
    cells, waves, _ = directions.shape
    axes = grid.searched
    steering = phasors(grid.phases(directions))
    slopes = [1j * grid.phase_rates(directions, axis) * steering for axis in axes]
    rows = np.concatenate([steering, *slopes], 1) @ white.mT
    rows = np.concatenate([rows, whitened[:, None]], 1)
    products = rows.conj() @ rows.mT

    # Fits the waves to the slopes and to the snapshot, and keeps the products of what is left.
    fitted = _solved(products[:, :waves, :waves], products[:, :waves, waves:])
    left = products[:, waves:-1, waves:] - products[:, waves:-1, :waves] @ fitted
    amplitudes = np.tile(fitted[..., -1], len(axes))
    left = left * amplitudes.conj()[..., None]
    normal = (left[..., :-1] * amplitudes[:, None]).real
    return _solved(normal, left[..., -1:].real).reshape(cells, len(axes), waves).mT


def times_all(
    matrices: Whitening, steering: Complex[np.ndarray, "direction channel"]
) -> Complex[np.ndarray, "cell channel direction"]:
    """Each matrix times every steering vector, as one product."""
    products = matrices.reshape(-1, matrices.shape[-1]) @ steering.T.astype(matrices.dtype)
    return products.reshape(*matrices.shape[:-1], len(steering))


def at_unit_scale(z: np.ndarray, axes: int) -> np.ndarray:
    """Each cell's last axes, in single precision, which then holds their squares."""
    largest = abs(z).max(tuple(range(-axes, 0)), keepdims=True)
    return (z * (1 / np.where(largest > 0, largest, 1))).astype(np.complex64)


def phasors(radians: np.ndarray) -> np.ndarray:
    """exp(j radians), to 1e-7 of the angle. NumPy is ten times as fast in single precision."""
    single = radians.astype(np.float32)
    result = np.empty(radians.shape, complex)
    result.real = np.cos(single)
    result.imag = np.sin(single)
    return result


def squared(z: np.ndarray) -> np.ndarray:
    """|z|^2. NumPy's `abs` is vectorised, where sums over the strided parts are not."""
    return np.square(abs(z))


def _energy(vectors: np.ndarray) -> np.ndarray:
    return np.vecdot(vectors, vectors).real
