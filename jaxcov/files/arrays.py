"""`Source` and `read_array`: from a file and its options to an array of numbers."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, TypedDict, Unpack

import numpy as np
from jaxtyping import Num
from numpy.typing import DTypeLike

from jaxcov import checks
from jaxcov.files import signs
from jaxcov.files.axes import in_order
from jaxcov.files.errors import blamed, with_path
from jaxcov.files.formats import choosing, containers, raw
from jaxcov.files.formats.dtypes import parse_dtype
from jaxcov.files.formats.stored import Stored
from jaxcov.files.ti import streams
from jaxcov.files.ti.lanes import FOUR_LANES, Packing, bytes_per_sample, samples_of

MIN_BITS = 2  # a sign, and one more


class SourceOptions(TypedDict, total=False):
    """The keyword arguments of `Source`, for the functions that pass them on."""

    variable: str | None
    shape: Sequence[int] | None
    lanes: int | None
    reordered: bool | None
    rdif: bool | None
    real: bool | None
    dtype: DTypeLike | None
    offset: int
    q_first: bool | None
    signed: bool | None
    bits: int | None
    unsigned: bool
    max_gib: float


class Located(NamedTuple):
    """The array that a `Source` means."""

    name: str  # in its file; "" in a raw one
    stored: Stored
    axes: list[str]  # all of them, or none


@dataclasses.dataclass(frozen=True)
class Source:
    """A file, and how to read it. Each field is a flag of the command line.

    `read_array` and `Recording` take the same options, and are the usual ways to read.

    Attributes:
        path: The file; or any part of a DCA1000 recording that was split.
        variable: Which array, with `/` between nested names, or "I,Q" for the two parts of one.
            Not needed if only one fits.
        shape: Reshape to this, in row-major order; one length may be -1.
        lanes: Read a raw DCA1000 capture of 2 or 4 lanes.
        reordered: The card's command line reordered the capture's words, into plain pairs of I
            and Q.
        rdif: The capture is an xWRL6432's, with each sample's bits spread over the four lanes.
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

    Raises:
        ValueError: If `lanes` comes with `dtype`, or `signed` with `unsigned`, or if `bits` is
            not from 2 to 32.
    """

    path: str | os.PathLike[str]
    _: dataclasses.KW_ONLY
    variable: str | None = None
    shape: Sequence[int] | None = None
    lanes: int | None = None
    reordered: bool | None = None
    rdif: bool | None = None
    real: bool | None = None
    dtype: DTypeLike | None = None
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
        if self.bits is not None:
            bits = checks.as_count("--bits", self.bits, MIN_BITS)
            if bits > signs.MAX_WIDTH:
                raise ValueError(
                    f"--bits is the width of a sample, at most {signs.MAX_WIDTH}; got {self.bits}"
                )

    @property
    def packing(self) -> Packing:
        """`lanes`, `reordered` and `rdif` together."""
        return Packing(self.lanes or 0, bool(self.reordered), bool(self.rdif))

    def blamed(self) -> contextlib.AbstractContextManager[None]:
        """Names the file in errors. The other methods leave that to their caller.

        Returns:
            A context that puts the file's name in front of any `ValueError` raised within it.
        """
        return blamed(self.path)

    def stream(self) -> raw.Stream:
        """The bytes of a raw file, which are read on demand.

        Returns:
            The parts of the recording as one, after `offset`, and without a capture's packet
                headers.

        Raises:
            ValueError: If the file is empty or ends before `offset`, a part is missing, or a
                packet's header is damaged.
        """
        parts = streams.parts_of(Path(self.path))
        stream = raw.concatenated(parts).after(self.offset)
        return stream if self.lanes is None else streams.without_headers(stream)

    def open(self, axes: Sequence[str] | None) -> Stored:
        """Finds the array, as `locate` does.

        Args:
            axes: The names of the stored axes, or None.

        Returns:
            The array alone.

        Raises:
            ValueError: As for `locate`.
        """
        return self.locate(axes or []).stored

    def locate(self, axes: Sequence[str]) -> Located:
        """Finds the array, and loads it only if its format cannot be read in parts.

        Args:
            axes: The names of the stored axes, which also tell a file's arrays apart. May be empty.

        Returns:
            The array's name; the array, reshaped to `shape`; and its axes, with the frame axis
                of a series added.

        Raises:
            ValueError: If the file is damaged, or not exactly one of its arrays fits.
        """
        if self.lanes is None and (self.reordered or self.rdif):
            raise ValueError("--reordered and --rdif describe a DCA1000 capture; give --lanes too")
        if self.lanes is None and self.dtype is None:
            name, stored = self._in_container(axes)
        else:
            name = ""
            stored = self._raw_samples()
        stored = stored.cheap_to_slice(self.max_gib)
        if self.shape is not None:
            stored = stored.reshaped(self.shape, self.max_gib)
        if not axes:
            return Located(name, stored, [])

        aligned = choosing.aligned(stored, axes)
        if aligned is None:
            raise ValueError(
                f"--axes names {len(axes)} axes ({','.join(axes)}) but the array has shape "
                f"{stored.shape}; name every axis, or reshape it with --shape"
            )
        stored, axes = aligned
        if "iq" in axes and stored.shape[axes.index("iq")] != 2:
            raise ValueError(
                f"the iq axis must have length 2, but {','.join(axes)} is {stored.shape}"
            )
        return Located(name, stored, axes)

    def decode(
        self, array: Num[np.ndarray, "..."], axes: Sequence[str], order: Sequence[str]
    ) -> Num[np.ndarray, "..."]:
        """Turns stored values into samples: mends their signs, joins I and Q, and sorts the axes.

        Args:
            array: All or part of the stored array.
            axes: The names of its axes. If there are none, the axes stay as they are.
            order: The order that the names should come in.

        Returns:
            The samples, without an `iq` axis. The lost words of a capture are zero.

        Raises:
            ValueError: If the samples look wrapped, do not fit `bits`, or are complex and have an
                `iq` axis too.
        """
        is_flat_file = self.dtype is not None
        if self.lanes is not None:
            array = np.nan_to_num(array)
        array = signs.mended(
            array,
            signed=self.signed,
            unsigned=self.unsigned,
            bits=self.bits,
            centre=is_flat_file and array.dtype.kind == "u",
        )
        axes = list(axes)
        if "iq" in axes:
            array = self._join_i_and_q(array, axes.index("iq"))
            axes.remove("iq")
        elif self.q_first and is_flat_file and np.iscomplexobj(array):
            array = array.conj() * 1j  # j conj(Q + jI) = I + jQ
        return in_order(array, axes, order)

    def load(self, axes: Sequence[str] = (), order: Sequence[str] = ()) -> Num[np.ndarray, "..."]:
        """Reads the whole array. It warns if a capture lost packets, which it leaves as zeros.

        Args:
            axes: The names of the stored axes. If there are none, the axes stay as they are.
            order: The order that the names should come in.

        Returns:
            The samples, as `decode` gives them.

        Raises:
            ValueError: As for `locate` and `decode`, or if the array is larger than `max_gib`.
        """
        located = self.locate(axes)
        array = located.stored.read(self.max_gib)
        lost = 0 if self.lanes is None else np.isnan(array).sum()
        if lost:
            message = f"{lost:,} samples are zero, as packets were lost; a Recording fills them in"
            warnings.warn(with_path(self.path, message), stacklevel=3)
        return self.decode(array, located.axes, order)

    def _in_container(self, axes: Sequence[str]) -> choosing.Named:
        if self.offset:
            raise ValueError("--offset needs --dtype or --lanes, as it describes a raw file")
        if self.real:
            raise ValueError("--real needs --lanes, as it describes a raw file")
        arrays = containers.contents(Path(self.path), self.max_gib, self.variable)
        chosen = choosing.choose(
            arrays, self.max_gib, variable=self.variable, shape=self.shape, axes=axes
        )
        if chosen.stored.fault:
            raise ValueError(chosen.stored.fault)
        return chosen

    def _raw_samples(self) -> Stored:
        stream = self.stream()
        if self.lanes is None:
            samples = raw.flat(stream, parse_dtype(self.dtype))
            sample_bytes = samples.dtype.itemsize
        else:
            samples = samples_of(stream, self.packing, bool(self.q_first), bool(self.real))
            sample_bytes = bytes_per_sample(bool(self.real))
        samples = raw.whole_frames(
            samples, self.shape, total_bytes=stream.size, sample_bytes=sample_bytes, path=self.path
        )
        if self.lanes == FOUR_LANES and self.shape is None and not self.rdif:
            # One column for each receiver.
            return samples.reshaped([-1, FOUR_LANES], self.max_gib)
        return samples

    def _join_i_and_q(self, array: np.ndarray, iq_axis: int) -> np.ndarray:
        if np.iscomplexobj(array):
            raise ValueError("the samples are complex already; take iq out of --axes")
        first, second = np.moveaxis(array, iq_axis, 0)
        if self.q_first:
            return second + np.complex64(1j) * first
        return first + np.complex64(1j) * second


def read_array(
    path: str | os.PathLike[str], **options: Unpack[SourceOptions]
) -> Num[np.ndarray, "..."]:
    """Reads the array in a NumPy, MATLAB, HDF5, DCA1000 or flat binary file.

    Args:
        path: The file. Its first bytes tell its format; a raw one needs `lanes` or `dtype`.
        **options: Those of `Source`.

    Returns:
        The whole array, with its axes as they are stored.

    Raises:
        ValueError: If the file is damaged, holds several arrays and `variable` names none, is
            larger than `max_gib`, or has samples that look wrapped. The message gives the remedy.
        OSError: If the file cannot be opened.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "samples.dat")
        ...     np.arange(6, dtype="<i2").tofile(path)
        ...     read_array(path, dtype="int16", shape=(-1, 3)).tolist()
        [[0, 1, 2], [3, 4, 5]]
    """
    source = Source(path, **options)
    with source.blamed():
        return source.load()
