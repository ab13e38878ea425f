"""Finds the array in a file, and puts its axes in order."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Num

from jaxcov import checks
from jaxcov.files.formats import choosing, containers, raw, signs
from jaxcov.files.formats.stored import Stored, blamed
from jaxcov.files.ti import streams

ALIASES = {"chirp": "pulse", "antenna": "channel", "element": "channel", "rx": "channel"}
ALIASES |= {"loop": "pulse", "transmitter": "tx"}


@dataclasses.dataclass(frozen=True)
class Source:
    """A file, and how to read it. Each field is a flag of the command line.

    Attributes:
        variable: Which array, with `/` between nested names, or "I,Q" for the two parts of one.
            Not needed if only one fits.
        shape: Reshape to this, in row-major order; one length may be -1.
        lanes: Read a raw DCA1000 capture of 2 or 4 lanes.
        real: The capture has no Q.
        dtype: Read a flat binary file of this type, such as "int16", or "int16be" if it is
            big-endian. Unsigned types are offset binary.
        offset: The bytes of header before a capture or a flat file.
        q_first: Q comes before I, in a capture or on an `iq` axis.
        signed: True restores signed samples that were saved as unsigned, and False takes them as
            they are. By default, samples that look wrapped raise an error.
        bits: Restore the sign of samples that are this wide.
        unsigned: The samples are offset binary, even if they were saved as signed.
        max_gib: The most to load at once.
    """

    path: str | os.PathLike[str]
    _: dataclasses.KW_ONLY
    variable: str | None = None
    shape: Sequence[int] | None = None
    lanes: int | None = None
    real: bool | None = None
    dtype: Any = None
    offset: int = 0
    q_first: bool | None = None
    signed: bool | None = None
    bits: int | None = None
    unsigned: bool = False
    max_gib: float = 4.0

    def __post_init__(self) -> None:
        if self.lanes is not None and self.dtype is not None:
            raise ValueError("--lanes reads a DCA1000 capture and --dtype a flat file; give one")
        if self.signed and self.unsigned:
            raise ValueError("--signed and --unsigned mend opposite faults; give one")
        if self.bits is not None and checks.as_count("--bits", self.bits, 2) > 32:
            raise ValueError(f"--bits is the width of a sample, at most 32; got {self.bits}")

    def blamed(self) -> contextlib.AbstractContextManager[None]:
        """Puts the file's name in front of an error."""
        return blamed(self.path)

    def stream(self) -> streams.Stream:
        stream = streams.of_files(streams.parts_of(Path(self.path))).after(self.offset)
        return stream if self.lanes is None else streams.without_headers(stream)

    def open(self, axes: Sequence[str] | None) -> Stored:
        return self.locate(axes or [])[1]

    def locate(self, axes: Sequence[str]) -> tuple[str, Stored, list[str]]:
        """The array's name, the array, and all of its axes."""
        name, stored = self._contained(axes) if self.lanes is self.dtype is None else self._raw()
        stored = stored.loaded(self.max_gib)
        if self.shape is not None:
            stored = stored.reshaped(self.shape, self.max_gib)
        if not axes:
            return name, stored, []
        if (both := choosing.aligned(stored, axes)) is None:
            raise ValueError(
                f"--axes names {len(axes)} axes ({','.join(axes)}) but the array has shape "
                f"{stored.shape}; name every axis, or reshape it with --shape"
            )
        stored, axes = both
        if "iq" in axes and stored.shape[axes.index("iq")] != 2:
            raise ValueError(
                f"the iq axis must have length 2, but {','.join(axes)} is {stored.shape}"
            )
        return name, stored, axes

    def decode(self, array: np.ndarray, axes: Sequence[str], order: Sequence[str]) -> np.ndarray:
        """Mends signs, joins I and Q, and sorts the axes by `order`. Lost words become zero."""
        if self.lanes is not None:
            array = np.nan_to_num(array)
        centre = self.dtype is not None and array.dtype.kind == "u"
        array, axes = signs.mended(array, self.signed, self.unsigned, self.bits, centre), list(axes)
        if "iq" in axes:
            if np.iscomplexobj(array):
                raise ValueError("the samples are complex already; take iq out of --axes")
            i, q = np.moveaxis(array, axes.index("iq"), 0)[:: -1 if self.q_first else 1]
            array = i + np.complex64(1j) * q
            axes.remove("iq")
        elif self.q_first and self.dtype is not None and np.iscomplexobj(array):
            array = array.conj() * 1j
        return in_order(array, axes, order)

    def load(self, axes: Sequence[str] = (), order: Sequence[str] = ()) -> np.ndarray:
        """The whole array, decoded."""
        _, stored, axes = self.locate(axes)
        array = stored.read(self.max_gib)
        if self.lanes is not None and (lost := np.isnan(array).sum()):
            message = f"{lost:,} samples are zero, as packets were lost; a Recording fills them in"
            warnings.warn(f"{os.fspath(self.path)}: {message}", stacklevel=3)
        return self.decode(array, axes, order)

    def _contained(self, axes: Sequence[str]) -> tuple[str, Stored]:
        if self.offset or self.real:
            flag = "--offset needs --dtype or" if self.offset else "--real needs"
            raise ValueError(f"{flag} --lanes, as it describes a raw file")
        arrays = containers.contents(Path(self.path), self.max_gib, self.variable)
        name, stored = choosing.choose(arrays, self.variable, self.shape, axes, self.max_gib)
        if stored.fault:
            raise ValueError(stored.fault)
        return name, stored

    def _raw(self) -> tuple[str, Stored]:
        stream = self.stream()
        if self.lanes is None:
            stored = raw.flat(stream, raw.parse_dtype(self.dtype))
            itemsize = stored.dtype.itemsize
        else:
            stored = raw.capture(stream, self.lanes, bool(self.q_first), bool(self.real))
            itemsize = 2 if self.real else 4
        stored = raw.whole_frames(stored, self.shape, stream, itemsize, os.fspath(self.path))
        by_instant = self.lanes == 4 and self.shape is None
        return "", stored.reshaped([-1, 4], self.max_gib) if by_instant else stored


def read_array(path: str | os.PathLike[str], **options: Any) -> Num[np.ndarray, "..."]:
    """The array in a NumPy, MATLAB, HDF5, DCA1000 or flat file. `options` are those of `Source`."""
    source = Source(path, **options)
    with source.blamed():
        return source.load()


def in_order(array: np.ndarray, axes: Sequence[str], order: Sequence[str]) -> np.ndarray:
    places = np.argsort([order.index(name) for name in axes], stable=True)
    return array.transpose(places) if axes else array


def parse_axes(text: str, known: Sequence[str]) -> list[str]:
    names = [ALIASES.get(name, name) for name in text.lower().replace(",", " ").split()]
    for name in names:
        if name not in known:
            raise ValueError(f"--axes has the unknown name {name!r}; use {', '.join(known)}")
        if names.count(name) > 1 and name != "batch":
            raise ValueError(f"--axes names {name} twice; give each axis its own name")
    return names
