"""An array in a file, whose shape is known before any of it is loaded."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

GIB = 2**30
WHOLE = slice(None)
MIN_RUN_BYTES = 2**12  # reading less than this from one place costs as much as reading this
MAX_READ_AHEAD_BYTES = 2**28  # merely to make the runs that long

# Takes a range of one axis: whole slices for the axes before it, and then its own slice.
Index = tuple[slice, ...]


class Stored(NamedTuple):
    """An array that is not loaded yet. A format's reader need give only the first three fields.

    Attributes:
        shape: Of the whole array.
        dtype: Of what `fetch` returns.
        fetch: Loads `array[index]`.
        sliceable: False where reading any part loads the whole.
        grain: Along each axis, how many entries cost no more to read than one, as in a
            compressed chunk. Empty if nothing is gained by reading ahead.
        series: The first axis counts arrays that are stored apart.
        linked: It is reached through a link, so the file may have it under another name too.
        identity: The same for two names of one array; None if unknown.
        matlab: It was saved by MATLAB, which drops last axes of length 1 and puts frames last.
        fault: Why it cannot be read; empty if it can.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[Index], np.ndarray]
    sliceable: bool = True
    grain: tuple[int, ...] = ()
    series: bool = False
    linked: bool = False
    identity: Hashable = None
    matlab: bool = False
    fault: str = ""

    @classmethod
    def of(cls, array: np.ndarray) -> "Stored":
        """An array that is in memory already."""
        return cls(array.shape, array.dtype, array.__getitem__)

    @classmethod
    def unreadable(cls, fault: str, shape: tuple[int, ...] = ()) -> "Stored":
        """An entry that is an error only if it turns out to be the one that is wanted."""
        return cls.of(np.empty(0))._replace(shape=shape, fault=fault)

    @property
    def size(self) -> int:
        """How many values it holds."""
        return math.prod(self.shape)

    @property
    def is_complex(self) -> bool:
        """By its `dtype`."""
        return self.dtype.kind == "c"

    def read(self, max_gib: float, axis: int = 0, part: slice = WHOLE) -> np.ndarray:
        """Loads `part` of one axis, in the machine's byte order, if that is within `max_gib`."""
        self._check_readable(max_gib, axis, part)
        array = self.fetch(along(axis, part))
        return array.astype(array.dtype.newbyteorder("="), copy=False)

    def _check_readable(self, max_gib: float, axis: int = 0, part: slice = WHOLE) -> None:
        if self.fault:
            raise ValueError(self.fault)
        loaded_shape = list(self.shape)
        if self.sliceable:
            loaded_shape[axis] = len(range(self.shape[axis])[part])
        gib = math.prod(loaded_shape) * self.dtype.itemsize / GIB
        if gib > max_gib:
            raise ValueError(
                f"the header claims {gib:,.1f} GiB to load at once, shape {tuple(loaded_shape)}, "
                f"over the limit of {max_gib:g} GiB; raise --max-gib, or name a frame axis to "
                "stream"
            )

    def cheap_to_slice(self, max_gib: float) -> "Stored":
        """The same array, such that one pass along an axis reads the file only once."""
        if self.sliceable:
            return self._buffered(max_gib)
        self._check_readable(max_gib)
        # Only once it is needed, so that a caller can still refuse it for its shape.
        whole = functools.cache(functools.partial(self.read, max_gib))
        return self._replace(fetch=lambda index: whole()[index], sliceable=True, grain=())

    def reshaped(self, shape: Sequence[int], max_gib: float) -> "Stored":
        """In row-major order, with at most one -1. Slices of the new first axis stay cheap."""
        new_shape = resolve_shape(self.size, shape)
        if new_shape is None:
            raise ValueError(
                f"{self.size:,} values, stored as {self.shape}, do not fill --shape "
                f"{','.join(map(str, shape))}; the file is truncated, or the shape is wrong"
            )
        # How many values one step along the first axis spans.
        old_stride = self.size // self.shape[0]
        new_stride = self.size // new_shape[0]

        def fetch(index: Index) -> np.ndarray:
            start, stop, _ = index[0].indices(new_shape[0])
            first_value = start * new_stride
            stop_value = stop * new_stride
            covering = slice(first_value // old_stride, divide_up(stop_value, old_stride))
            values = self.read(max_gib, 0, covering).reshape(-1)
            wanted = values[first_value % old_stride :][: stop_value - first_value]
            return wanted.reshape(-1, *new_shape[1:])[(WHOLE, *index[1:])]

        return Stored(new_shape, self.dtype, fetch, grain=(1, *new_shape[1:]))._buffered(max_gib)

    def padded(self, count: int) -> "Stored":
        """With `count` more axes of length 1 at the end."""
        new_axes = (1,) * count

        def fetch(index: Index) -> np.ndarray:
            array = self.fetch(index[: len(self.shape)])
            return array.reshape(array.shape + new_axes)

        return self._replace(shape=self.shape + new_axes, fetch=fetch)

    def _buffered(self, max_gib: float) -> "Stored":
        """Reads whole grains, and keeps the last block of them."""
        if not self.grain or not self.size:
            return self

        @functools.lru_cache(maxsize=1)
        def read_block(axis: int, start: int, stop: int) -> np.ndarray:
            read_block.cache_clear()  # lets go of the old block before the new one is loaded
            return self.fetch(along(axis, slice(start, stop)))

        def fetch(index: Index) -> np.ndarray:
            axis = len(index) - 1
            length = self.shape[axis]
            start, stop, _ = index[axis].indices(length)

            entry_bytes = self.size // length * self.dtype.itemsize
            affordable_entries = int(min(max_gib * GIB / entry_bytes, length))
            grain = max(min(self.grain[axis], affordable_entries), 1)
            block_start = start // grain * grain
            block_stop = min(divide_up(stop, grain) * grain, length)

            block = read_block(axis, block_start, block_stop)
            part = block[(*index[:axis], slice(start - block_start, stop - block_start))]
            # A frame is copied, so that it neither holds its block in memory nor can change it.
            is_whole_array = length > 1 and stop - start == length
            return part if is_whole_array else part.copy()

        return self._replace(fetch=fetch, grain=())


Arrays = dict[str, Stored]  # a file's, by name, with "/" between nested names


def along(axis: int, part: slice) -> Index:
    """The index that takes `part` of one axis."""
    return (WHOLE,) * axis + (part,)


def divide_up(count: int, group: int) -> int:
    """How many groups it takes to hold `count`: the quotient, rounded up."""
    return -(-count // group)


def stacked(members: Arrays, max_gib: float) -> Stored:
    """A series: arrays that are stored apart, along a new first axis."""
    first_name, first = next(iter(members.items()))
    shape = (len(members), *first.shape)
    for name, member in members.items():
        fault = member.fault
        if not fault and member.shape != first.shape:
            fault = (
                f"{name} has the shape {member.shape}, and {first_name} has {first.shape}; save "
                "frames of one shape"
            )
        if fault:
            return Stored.unreadable(fault, shape)._replace(series=True)
    in_order = list(members.values())
    dtype = np.result_type(*{member.dtype for member in in_order})

    def fetch(index: Index) -> np.ndarray:
        loaded = [member.read(max_gib) for member in in_order[index[0]]]
        return np.stack(loaded, dtype=dtype)[(WHOLE, *index[1:])]

    return Stored(shape, dtype, fetch, grain=(1, *first.shape), series=True, matlab=first.matlab)


def paired(in_phase: Stored, quadrature: Stored) -> Stored:
    """One complex array from two real ones."""
    for part in (in_phase, quadrature):
        if part.fault:
            raise ValueError(part.fault)
    if not can_pair(in_phase, quadrature):
        raise ValueError(
            f"I and Q must be real arrays of one shape, got {in_phase.dtype} {in_phase.shape} and "
            f"{quadrature.dtype} {quadrature.shape}; check --variable"
        )

    def fetch(index: Index) -> np.ndarray:
        return in_phase.fetch(index) + np.complex64(1j) * quadrature.fetch(index)

    dtype = np.result_type(in_phase.dtype, quadrature.dtype, np.complex64)
    return in_phase._replace(dtype=dtype, fetch=fetch)


def can_pair(first: Stored, second: Stored) -> bool:
    """Whether two arrays could be the I and the Q of one."""
    return first.shape == second.shape and not first.is_complex and not second.is_complex


def contiguous_grain(shape: Sequence[int], itemsize: int) -> tuple[int, ...]:
    """The grain of row-major storage, where a slice of a late axis is scattered over the file."""
    total_bytes = max(math.prod(shape) * itemsize, 1)
    grain = []
    for axis, length in enumerate(shape):
        run_bytes = max(math.prod(shape[axis + 1 :]) * itemsize, 1)  # of one entry, in one place
        worthwhile_entries = MIN_RUN_BYTES // run_bytes
        affordable_entries = MAX_READ_AHEAD_BYTES * length // total_bytes
        grain.append(min(worthwhile_entries, affordable_entries))
    return tuple(grain)


def check_shape(shape: Sequence[int]) -> None:
    """Refuses a `--shape` that no array could have."""
    unknown_count = list(shape).count(-1)
    if not shape or unknown_count > 1 or any(length < 1 and length != -1 for length in shape):
        raise ValueError(f"--shape takes positive lengths and at most one -1, got {tuple(shape)}")


def resolve_shape(size: int, shape: Sequence[int]) -> tuple[int, ...] | None:
    """`shape` with its -1 filled in, or None if `size` values do not fill it.

    >>> resolve_shape(24, (-1, 3, 4)), resolve_shape(25, (-1, 3, 4))
    ((2, 3, 4), None)
    """
    check_shape(shape)
    known_size = abs(math.prod(shape))
    resolved = tuple(size // known_size if length == -1 else length for length in shape)
    return resolved if math.prod(resolved) == size else None
