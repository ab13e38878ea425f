"""Which of a file's arrays is meant."""

import collections
import re
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

from jaxcov.files.formats.stored import Arrays, Stored, can_pair, paired, resolve_shape, stacked

NUMBER_IN_NAME = re.compile(r"\d{1,18}")
NEVER_OF_LENGTH_ONE = {"sample", "range", "iq", "row", "column"}  # so never dropped by MATLAB
# A plain array is passed over for a series that fits and is this many times its size: it is then
# more likely a table of settings than the recording. The figure is a choice.
SERIES_OUTWEIGHS_AT = 16
MAX_LISTED_ARRAYS = 12  # in an error, which must fit on a line


class Named(NamedTuple):
    """An array, and what the file calls it."""

    name: str
    stored: Stored


class Aligned(NamedTuple):
    """An array, and a name for every one of its axes."""

    stored: Stored
    axes: list[str]


class Catalogue(NamedTuple):
    """A file's arrays, along with the series that their names form."""

    everything: Arrays
    members: set[str]  # the names of those that belong to a series

    @property
    def top_level(self) -> Arrays:
        """Each series in place of its members."""
        return {name: each for name, each in self.everything.items() if name not in self.members}


def with_series(arrays: Arrays, max_gib: float) -> Catalogue:
    """Adds the series `frame_*` for frame_1, frame_2, ..., in numerical order.

    Where names hold several numbers, the last is tried first. An array joins only one series.
    """
    candidates = collections.defaultdict(list)
    for name in arrays:
        numbers = list(NUMBER_IN_NAME.finditer(name))
        for place_from_end, number in enumerate(reversed(numbers)):
            pattern = f"{name[: number.start()]}*{name[number.end() :]}"
            candidates[place_from_end, pattern].append((int(number.group()), name))

    series = {}
    members: set[str] = set()
    for (_, pattern), numbered_names in sorted(candidates.items()):
        names = [name for _, name in sorted(numbered_names)]
        if len(names) > 1 and members.isdisjoint(names):
            series[pattern] = stacked({name: arrays[name] for name in names}, max_gib)
            members.update(names)
    return Catalogue(arrays | series, members)


def aligned(stored: Stored, axes: Sequence[str]) -> Aligned | None:
    """The array and its axes once both are complete, or None if they do not belong together.

    The frame axis of a series is its first and need not be named. MATLAB drops the last axes of
    length 1, and they come back.
    """
    axes = list(axes)
    if stored.series and ("frame" in axes or len(axes) < len(stored.shape)):
        axes = ["frame", *(name for name in axes if name != "frame")]
    dropped = axes[len(stored.shape) :]
    if dropped and stored.matlab and NEVER_OF_LENGTH_ONE.isdisjoint(dropped):
        stored = stored.padded(len(dropped))
    return Aligned(stored, axes) if len(axes) == len(stored.shape) else None


def choose(
    arrays: Arrays,
    max_gib: float,
    *,
    variable: str | None = None,
    shape: Sequence[int] | None = None,
    axes: Sequence[str] = (),
) -> Named:
    """The array that `variable` names, or else the only one that fits the shape or the axes.

    Raises:
        ValueError: If there is no such array, or there are several. The message lists them.
    """
    arrays = {name: each for name, each in arrays.items() if each.fault or _has_values(each)}
    if not arrays:
        raise ValueError("it holds no array of numbers; save the samples as a plain array")
    catalogue = with_series(arrays, max_gib)
    if variable is not None:
        return Named(variable, _by_name(catalogue, variable))

    found = _likeliest(catalogue, _Request(shape, axes))
    if len(found) == 1:
        return Named(*found.popitem())
    hint = ""
    if len(found) == 2 and can_pair(*found.values()):
        hint = "; I and Q may be named together, as I,Q"
    raise ValueError(f"it holds several arrays{hint}; choose with --variable: {_listed(found)}")


def largest_first(arrays: Arrays) -> list[str]:
    """The arrays' names, by size."""
    return sorted(arrays, key=lambda name: -arrays[name].size)


class _Request(NamedTuple):
    """What the user has said of the array, short of its name. A shape overrules the axes."""

    shape: Sequence[int] | None
    axes: Sequence[str]

    def fits(self, stored: Stored) -> bool:
        if self.shape is not None:
            return resolve_shape(stored.size, self.shape) is not None
        return not self.axes or aligned(stored, self.axes) is not None

    def fits_as_stored(self, stored: Stored) -> bool:
        """Without an axis that `aligned` must add."""
        if self.shape is None and self.axes:
            return len(self.axes) == len(stored.shape) and self.fits(stored)
        return self.fits(stored)


def _likeliest(catalogue: Catalogue, request: _Request) -> Arrays:
    """The arrays that are equally likely to be meant; with luck, one.

    Matrices and cubes come before vectors, and those before single numbers. Within each of these
    classes, a plain array comes before a series or a link.
    """
    plain = _where(catalogue.everything, _is_plain)
    general = _where(catalogue.top_level, lambda stored: bool(stored.shape))
    for min_long_axes in (2, 1, 0):
        found = _distinct(_where(_with_long_axes(plain, min_long_axes), request.fits_as_stored))
        if len(found) == 1 and not _is_outweighed(found, general, request):
            return found
        found = _distinct(_where(_with_long_axes(general, min_long_axes), request.fits))
        if found:
            return found
        # What could not be looked into is more likely the recording than a lesser array is.
        for stored in catalogue.everything.values():
            if stored.fault and not stored.shape:
                raise ValueError(stored.fault)

    # None fits. If there is only one real candidate, the caller can say why it does not.
    for min_long_axes in (2, 1):
        found = _distinct(_with_long_axes(general, min_long_axes))
        if found:
            return found
    return general


def _has_values(stored: Stored) -> bool:
    return bool(stored.shape) and stored.size > 0


def _is_plain(stored: Stored) -> bool:
    return bool(stored.shape) and not stored.series and not stored.linked


def _where(arrays: Arrays, test: Callable[[Stored], bool]) -> Arrays:
    return {name: stored for name, stored in arrays.items() if test(stored)}


def _with_long_axes(arrays: Arrays, min_count: int) -> Arrays:
    """Those with so many axes longer than 1. The frames of a series do not count."""

    def has_enough(stored: Stored) -> bool:
        own_shape = stored.shape[1:] if stored.series else stored.shape
        return sum(length > 1 for length in own_shape) >= min_count

    return _where(arrays, has_enough)


def _distinct(arrays: Arrays) -> Arrays:
    """Each array under only the first of its names."""
    first_names: dict[Hashable, str] = {}
    for name, stored in reversed(arrays.items()):
        first_names[stored.identity or name] = name
    return {name: arrays[name] for name in reversed(first_names.values())}


def _is_outweighed(found: Arrays, others: Arrays, request: _Request) -> bool:
    (candidate,) = found.values()
    return any(
        other.series and request.fits(other) and other.size > SERIES_OUTWEIGHS_AT * candidate.size
        for other in others.values()
    )


def _by_name(catalogue: Catalogue, variable: str) -> Stored:
    arrays = catalogue.everything
    as_path = variable.replace(".", "/").strip("/ ")  # MATLAB's users write struct.field
    for name in (variable, variable.strip(), as_path):
        if name in arrays:
            return arrays[name]

    if variable.count(",") == 1:
        in_phase, quadrature = variable.split(",")
        return paired(_by_name(catalogue, in_phase), _by_name(catalogue, quadrature))

    # The name may lie inside something that could not be looked into, or be a group of frames.
    unreadable_parents = [
        stored
        for name, stored in arrays.items()
        if stored.fault and variable.startswith((f"{name}.", f"{name}/"))
    ]
    group = variable.strip("/") + "/"
    series_in_group = [
        stored
        for name, stored in catalogue.top_level.items()
        if stored.series and name.startswith(group)
    ]
    found = unreadable_parents or series_in_group
    if len(found) == 1:
        return found[0]
    raise ValueError(
        f"no array is named {variable!r}; --variable takes {_listed(catalogue.top_level)}"
    )


def _listed(arrays: Arrays) -> str:
    names = largest_first(arrays)
    text = ", ".join(f"{name} {arrays[name].shape}" for name in names[:MAX_LISTED_ARRAYS])
    if len(names) > MAX_LISTED_ARRAYS:
        text += f" and {len(names) - MAX_LISTED_ARRAYS} smaller"
    return text
