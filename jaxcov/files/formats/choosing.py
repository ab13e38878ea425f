"""Which of a file's arrays is meant."""

import collections
import re
from collections.abc import Callable, Sequence

from jaxcov.files.formats.stored import Stored, paired, resolve_shape, stacked

NEVER_SINGLE = {"sample", "range", "iq", "row", "column"}


def with_series(arrays: dict[str, Stored], max_gib: float) -> tuple[dict[str, Stored], set[str]]:
    """Adds `frame_*` for frame_1, frame_2, ..., in numerical order; and names those members."""
    candidates = collections.defaultdict(list)
    for name in arrays:
        for place, digits in enumerate(reversed(list(re.finditer(r"\d{1,18}", name)))):
            pattern = f"{name[: digits.start()]}*{name[digits.end() :]}"
            candidates[place, pattern].append((int(digits[0]), name))
    found, taken = {}, set[str]()
    for (_, pattern), numbered in sorted(candidates.items()):  # the last number in a name first
        names = [name for _, name in sorted(numbered)]
        if len(names) > 1 and taken.isdisjoint(names):
            found[pattern] = stacked({name: arrays[name] for name in names}, max_gib)
            taken.update(names)
    return arrays | found, taken


def aligned(stored: Stored, axes: Sequence[str]) -> tuple[Stored, list[str]] | None:
    """The array and its axes once both are complete, or None if they do not belong together.

    The frame axis of a series is its first and need not be named. MATLAB drops the last axes of
    length 1, and they come back.
    """
    axes = list(axes)
    if stored.series and ("frame" in axes or len(axes) < len(stored.shape)):
        axes = ["frame", *(name for name in axes if name != "frame")]
    dropped = axes[len(stored.shape) :]
    if dropped and stored.matlab and NEVER_SINGLE.isdisjoint(dropped):
        stored = stored.padded(len(dropped))
    return (stored, axes) if len(axes) == len(stored.shape) else None


def choose(
    arrays: dict[str, Stored],
    variable: str | None,
    shape: Sequence[int] | None,
    axes: Sequence[str] | None,
    max_gib: float,
) -> tuple[str, Stored]:
    """The named array, or else the only one that fits. Plain arrays come before all others."""
    arrays = {name: a for name, a in arrays.items() if a.fault or (a.shape and a.size)}
    if not arrays:
        raise ValueError("it holds no array of numbers; save the samples as a plain array")
    arrays, members = with_series(arrays, max_gib)
    if variable is not None:
        return variable, _named(arrays, variable, members)

    def fits(a: Stored) -> bool:
        if shape is not None:
            return resolve_shape(a.size, shape) is not None
        return not axes or aligned(a, axes) is not None

    def exactly(a: Stored) -> bool:
        return fits(a) and (shape is not None or not axes or len(axes) == len(a.shape))

    plain = {name: a for name, a in arrays.items() if not (a.series or a.linked) and a.shape}
    wider = {name: a for name, a in arrays.items() if name not in members and a.shape}
    for least in 2, 1, 0:  # axes longer than 1
        for pool, test in (plain, exactly), (wider, fits):
            found = _distinct({name: a for name, a in pool.items() if _extent(a) >= least}, test)
            if len(found) == 1 and not _outweighed(found, wider, fits):
                return next(iter(found.items()))
        if found:
            break
        if faults := [a.fault for a in arrays.values() if a.fault and not a.shape]:
            raise ValueError(faults[0])
    if not found:
        found = _distinct(wider, lambda a: _extent(a) > 1) or _distinct(wider, _extent) or wider
    if len(found) == 1:
        return next(iter(found.items()))
    pair = "; I and Q may be named together, as I,Q" * (len(found) == 2 and _alike(found))
    raise ValueError(f"it holds several arrays{pair}; choose with --variable: {listed(found)}")


def _extent(stored: Stored) -> int:
    return sum(n > 1 for n in stored.shape[stored.series :])


def _outweighed(
    found: dict[str, Stored], wider: dict[str, Stored], fits: Callable[[Stored], bool]
) -> bool:
    """A table of settings beside a far larger series of frames is not the recording."""
    (one,) = found.values()
    return any(a.series and fits(a) and a.size > 16 * one.size for a in wider.values())


def _alike(found: dict[str, Stored]) -> bool:
    first, second = found.values()
    return first.shape == second.shape and "c" not in (first.dtype.kind, second.dtype.kind)


def _distinct(arrays: dict[str, Stored], test: Callable[[Stored], object]) -> dict[str, Stored]:
    """Those that pass, each under one of its names."""
    names = {a.identity or name: name for name, a in reversed(arrays.items()) if test(a)}
    return {name: arrays[name] for name in reversed(names.values())}


def _named(arrays: dict[str, Stored], variable: str, members: set[str]) -> Stored:
    for name in variable, variable.strip(), variable.replace(".", "/").strip("/ "):
        if name in arrays:
            return arrays[name]
    if len(parts := variable.split(",")) == 2:
        return paired(*(_named(arrays, part, members) for part in parts))
    inside = {name: a for name, a in arrays.items() if name not in members}
    below = [a for n, a in inside.items() if a.series and n.startswith(variable.strip("/") + "/")]
    above = [a for n, a in arrays.items() if a.fault and re.match(re.escape(n) + "[./]", variable)]
    if len(found := above or below) == 1:  # a group of frames, or what could not be looked into
        return found[0]
    raise ValueError(f"no array is named {variable!r}; --variable takes {listed(inside)}")


def listed(arrays: dict[str, Stored]) -> str:
    largest = sorted(arrays, key=lambda name: -arrays[name].size)
    more = f" and {len(largest) - 12} smaller" if len(largest) > 12 else ""
    return ", ".join(f"{name} {arrays[name].shape}" for name in largest[:12]) + more
