"""On the host: `detected` to a row for each target, placed between the bins."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcov.detection.windows import training_cells
from jaxcov.pipeline import arrivals, sidelobes
from jaxcov.pipeline.chain import FrameMaps
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.radar import Radar

CROSS = np.array([[0, -1, 1, 0, 0], [0, 0, 0, -1, 1]])  # a cell, and two neighbours on each axis
SHIFTS = np.linspace(-1.5, 1.5, 601)


class Targets(NamedTuple):
    d: Int[np.ndarray, " n"]
    r: Int[np.ndarray, " n"]
    level_db: Float[np.ndarray, " n"]
    at: Float[np.ndarray, "n 2"]  # the grid's coordinates
    cross: Float[np.ndarray, "n 5"]  # amplitudes at CROSS
    offset: Float[np.ndarray, " n"]  # in Doppler, where the adaptive search gave it; or NaN
    extra: np.ndarray  # not the wave that was detected


def columns(design: Design) -> list[str]:
    units, high = list(design.units()), design.grid.up.points > 1
    placed = "range_m" in units and design.grid.across.points > 1
    first = ["frame", "range_bin", "doppler_bin", "angle_deg", "level_db", *units]
    where = ["x_m", "y_m"] * placed + ["z_m"] * ("range_m" in units and high)
    return [*first, *["elevation_deg"] * high, "power_db", *where]


def tabulate(maps: FrameMaps, design: Design, conventional: bool = False) -> list[dict[str, Any]]:
    leading = maps.level_db.ndim - 2
    maps = jax.tree.map(lambda a: np.asarray(a).reshape(-1, *a.shape[leading:]), maps)
    if (longer := maps.level_db.shape[-1] - design.cells) != 0:
        design = dataclasses.replace(design, shape=(*design.shape[:2], design.shape[2] + longer))
    view, table = maps.conventional if conventional else maps, []
    for frame in np.flatnonzero(view.detected.any((1, 2))):
        one = jax.tree.map(lambda a, frame=frame: a[frame], view)
        targets = _from_maps(one, design)
        if not conventional and design.grid.searched:
            targets = _by_waves(targets, one, design)
        found = _measure(targets, design) | {"frame": np.full(len(targets.d), frame)}
        order = np.argsort(-targets.level_db, stable=True)
        values = {name: found[name][order].tolist() for name in columns(design)}
        table += [dict(zip(values, row, strict=True)) for row in zip(*values.values(), strict=True)]
    return table


def _around(d: np.ndarray, r: np.ndarray, design: Design) -> tuple[np.ndarray, np.ndarray]:
    """The indices of CROSS. Where range does not wrap, the cell past an end mirrors the other."""
    ranges = r[:, None] + CROSS[1]
    if design.real or not design.is_fmcw:
        ranges = np.where((ranges < 0) | (ranges == design.cells), r[:, None] - CROSS[1], ranges)
    return (d[:, None] + CROSS[0]) % design.pulses, ranges % design.cells


def _from_maps(maps: Any, design: Design) -> Targets:
    d, r = np.nonzero(maps.detected)
    around, offset = _around(d, r, design), np.full(len(d), np.nan)
    power_db = maps.power_db[around].astype(float)
    if maps.confirmed is not None:
        plain = maps.confirmed[d, r]
        power_db[plain] = maps.conventional.power_db[around][plain]
        if maps.doppler_offset is not None:
            offset = np.where(plain, np.nan, maps.doppler_offset[d, r])
    elevation = np.zeros(len(d)) if maps.elevation_deg is None else maps.elevation_deg[d, r]
    at = design.grid.locate(maps.angle_deg[d, r], elevation)
    level_db = maps.level_db[d, r].astype(float)
    return Targets(d, r, level_db, at, 10 ** (power_db / 20), offset, np.zeros(len(d), bool))


def _by_waves(targets: Targets, maps: FrameMaps, design: Design) -> Targets:
    """Fits plane waves to the cells whose Doppler bin shows them, and adds the extra waves."""
    if not (shown := np.isnan(targets.offset)).any():
        return targets
    own = Targets(*(field[shown] for field in targets))
    scale = np.sqrt(design.range_gain) * design.doppler_taper.sum()
    window = own.d[:, None], training_cells(own.r, design.cells, design.reach, design.guard)
    quiet = maps.conventional.level_db[window] < maps.conventional.threshold_db
    around = _around(own.d, own.r, design)
    x = maps.spectra[around].astype(complex) / scale
    # The filters took each transmitter's lag out at the middle of the bin. Near the ends of the
    # Doppler axis the target may even lie at the other end.
    error = _doppler(own, design)[0][:, None] - design.doppler_bins[around[0]]
    lag = error[..., None] * design.radar.delays(design.channels)
    turn = np.exp(-2j * np.pi * lag / design.pulses)
    # The floor covers what the target itself leaks into the window, so it is not nulled.
    envelope = sidelobes.range_envelope(design)
    leaked = (envelope[window[1] - own.r[:, None]] ** 2).mean(-1)
    least = design.channels * own.cross[:, 0] ** 2 * np.maximum(30 * leaked, 1e-4)
    training = maps.spectra[window] * quiet[..., None] * turn[:, :1] / scale
    white, x = arrivals.whitening(training, least), x * turn
    start = _restart(own, x[:, 0], abs(lag[:, 0, -1]) > 1, design)
    waves = arrivals.resolve(x[:, 0], white, start, design.grid)
    cross = abs(waves.filters @ x.mT)

    across = sidelobes.doppler_envelope(design, True)[own.d[:, None], targets.d]
    reaching = across * envelope[own.r[:, None] - targets.r] * targets.cross[:, 0]
    leak = sidelobes.SLACK * (reaching.sum(-1) - own.cross[:, 0])
    cell, wave = np.nonzero((cross[..., 0] > leak[:, None]) | (np.arange(arrivals.MOST) == 0))
    cell, wave = (index[cross[cell, wave, 0] > 0] for index in (cell, wave))
    share_db = 20 * np.log10(cross[cell, wave, 0] / cross[cell, 0, 0])
    level_db = np.clip(own.level_db[cell] + share_db, maps.threshold_db.item(), own.level_db[cell])
    fitted = Targets(*(field[cell] for field in own))._replace(
        level_db=level_db, at=waves.at[cell, wave], cross=cross[cell, wave], extra=wave > 0
    )
    return Targets(*(np.concatenate([a, b[~shown]]) for a, b in zip(fitted, targets, strict=True)))


def _restart(own: Targets, x: np.ndarray, wrapped: np.ndarray, design: Design) -> np.ndarray:
    """The detected direction or, where the Doppler wrapped and misled it, the strongest beam."""
    looks = np.stack(design.grid.coordinates(), -1)[abs(x @ design.beams.conj().T).argmax(-1)]
    return np.where(wrapped[:, None], looks, own.at)


@functools.lru_cache(8)
def _response(radar: Radar, samples: int, window: str) -> Float[np.ndarray, "shift 3"]:
    """The amplitudes in a cell and its two neighbours, for an echo at each of SHIFTS."""
    response = radar.range_response(samples, window, SHIFTS)
    return response[:, [0, -1, 1 % response.shape[1]]]


def _fit(model: np.ndarray, seen: np.ndarray, extra: np.ndarray) -> tuple[np.ndarray, ...]:
    """The shift whose response best matches three amplitudes, and the middle one's loss."""
    match = seen @ (model / np.linalg.norm(model, axis=-1, keepdims=True)).T
    allowed = abs(SHIFTS) <= np.where(extra, 1.4, 0.6)[:, None]
    best = np.where(allowed, match * (1 - 1e-9 * abs(SHIFTS)), -1).argmax(-1)
    return SHIFTS[best], model[best, 0] / model[len(SHIFTS) // 2, 0]


def _doppler(targets: Targets, design: Design) -> tuple[np.ndarray, np.ndarray]:
    response = _response(Radar(), design.pulses, design.window)
    shift, loss = _fit(response, targets.cross[:, :3], targets.extra)
    searched, pulses = ~np.isnan(targets.offset), design.pulses
    doppler = design.doppler_bins[targets.d] + np.where(searched, targets.offset, shift)
    lowest = -pulses / 2 - 0.1  # so that noise does not send the lowest bin to the other end
    return (doppler - lowest) % pulses + lowest, np.where(searched, 1, loss)


def _measure(targets: Targets, design: Design) -> dict[str, np.ndarray]:
    response = _response(design.radar, design.shape[2], design.window)
    shift, range_loss = _fit(response, targets.cross[:, [0, 3, 4]], targets.extra)
    doppler, doppler_loss = _doppler(targets, design)
    exact = {"range_bin": np.maximum(targets.r + shift, 0), "doppler_bin": doppler}
    # An extra wave may belong to a neighbouring cell.
    d = np.where(targets.extra, np.rint(doppler) + design.pulses // 2, targets.d).astype(int)
    r = np.where(targets.extra, np.rint(exact["range_bin"]), targets.r).astype(int)
    grid = design.grid
    azimuth, elevation = grid.degrees(*map(_wrapped, (grid.up, grid.across), targets.at.T))
    amplitude = targets.cross[:, 0] / (range_loss * doppler_loss)
    found = {name: exact[key] * step for name, (key, step) in design.units().items()}
    found |= {
        "range_bin": np.minimum(r, design.cells - 1),
        "doppler_bin": design.doppler_bins[d % design.pulses],
        "angle_deg": azimuth,
        "level_db": targets.level_db,
        "elevation_deg": elevation,
        "power_db": 20 * np.log10(amplitude),
    }
    if "range_m" in found:
        found["range_m"] -= design.radar.range_bias
        turn, rise = np.radians(azimuth), np.radians(0 if elevation is None else elevation)
        ground = found["range_m"] * np.cos(rise)
        found |= {"x_m": ground * np.sin(turn), "y_m": ground * np.cos(turn)}
        found["z_m"] = found["range_m"] * np.sin(rise)
    return found


def _wrapped(axis: Any, value: np.ndarray) -> np.ndarray:
    return axis.value(value * axis.points / axis.width + axis.points // 2)
