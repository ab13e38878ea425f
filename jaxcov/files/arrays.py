"""Finds the array in a file, and puts its axes in order."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Num

from jaxcov import checks
from jaxcov.files import formats
from jaxcov.files.stored import Stored, resolve_shape

ALIASES = {"chirp": "pulse", "antenna": "channel", "element": "channel", "rx": "channel"}


@dataclasses.dataclass(frozen=True)
class Source:
    """A file, and how to read it. Each field is a flag of the command line.

    Attributes:
        variable: Which array, with `/` between nested names. Not needed if only one fits.
        shape: Reshape to this, in row-major order; one length may be -1.
        lanes: Read a raw DCA1000 capture of 2 or 4 lanes.
        q_first: Q comes before I, in a capture or on an `iq` axis.
        signed: True restores signed samples that were saved as unsigned, and False takes them as
            they are. By default, samples that look wrapped raise an error.
        max_gib: The most to load at once.
    """

    path: str | os.PathLike[str]
    _: dataclasses.KW_ONLY
    variable: str | None = None
    shape: Sequence[int] | None = None
    lanes: int | None = None
    q_first: bool = False
    signed: bool | None = None
    max_gib: float = 4.0

    @contextlib.contextmanager
    def blamed(self) -> Iterator[None]:
        """Puts the file's name in front of an error."""
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{os.fspath(self.path)}: {error}") from None

    def open(self, axes: Sequence[str] | None) -> Stored:
        if self.lanes is None:
            stored = self._choose(formats.contents(Path(self.path)), axes)
        else:
            stored = formats.dca1000(Path(self.path), self.lanes, self.q_first)
        stored = stored if stored.sliceable else stored.loaded(self.max_gib)
        if self.shape is not None:
            stored = stored.reshaped(self.shape, self.max_gib)
        if self.lanes == 4 and (stored.shape[-1] != 4 or (axes and axes[-1] != "channel")):
            raise ValueError(
                "four lanes interleave the receivers: end --shape with 4 and --axes with channel"
            )
        if axes and len(axes) != len(stored.shape):
            raise ValueError(
                f"--axes names {len(axes)} axes ({','.join(axes)}) but the array has shape "
                f"{stored.shape}; name every axis, or reshape it with --shape"
            )
        if axes and "iq" in axes and stored.shape[axes.index("iq")] != 2:
            raise ValueError(
                f"the iq axis must have length 2, but {','.join(axes)} is {stored.shape}"
            )
        return stored

    def decode(self, array: np.ndarray, axes: Sequence[str], order: Sequence[str]) -> np.ndarray:
        """Mends signs, joins I and Q, and sorts the axes by `order`."""
        array, axes = _with_signs(array, self.signed), list(axes)
        if "iq" in axes:
            if np.iscomplexobj(array):
                raise ValueError("the samples are complex already; take iq out of --axes")
            pair = np.moveaxis(array, axes.index("iq"), 0)
            array = pair[int(self.q_first)] + np.complex64(1j) * pair[int(not self.q_first)]
            axes.remove("iq")
        return (
            array.transpose(np.argsort([order.index(name) for name in axes], stable=True))
            if axes
            else array
        )

    def _choose(self, arrays: dict[str, Stored], axes: Sequence[str] | None) -> Stored:
        arrays = {name: a for name, a in arrays.items() if a.shape and min(a.shape) > 0}
        if not arrays:
            raise ValueError("it holds no array of numbers; save the samples as a plain array")
        if self.variable is not None:
            for name in self.variable, self.variable.replace(".", "/").strip("/"):
                if name in arrays:
                    return arrays[name]
            raise ValueError(
                f"no array is named {self.variable!r}; --variable takes {_listed(arrays)}"
            )

        def fits(a: Stored) -> bool:
            if self.shape is not None:
                return resolve_shape(math.prod(a.shape), self.shape) is not None
            return not axes or len(a.shape) == len(axes)

        for plausible in (
            fits,
            lambda a: max(a.shape) > 1,
            lambda a: sum(n > 1 for n in a.shape) > 1,
        ):
            arrays = {name: a for name, a in arrays.items() if plausible(a)} or arrays
        if len(arrays) > 1:
            raise ValueError(f"it holds several arrays; choose with --variable: {_listed(arrays)}")
        return next(iter(arrays.values()))


def read_array(path: str | os.PathLike[str], **options: Any) -> Num[np.ndarray, "..."]:
    """The array in a .npy, .npz, MATLAB, HDF5 or DCA1000 file. `options` are those of `Source`."""
    source = Source(path, **options)
    with source.blamed():
        return source.decode(source.open(None).read(source.max_gib), (), ())


class Recording:
    """The frames of a file, each as (pulse, channel, sample), loaded one at a time.

    `axes` names the stored axes in order, such as "frame,pulse,channel,sample,iq". Only `sample`
    is required; call it `range` if it is compressed already. `options` are those of `Source`.
    """

    def __init__(self, path: str | os.PathLike[str], axes: str, **options: Any) -> None:
        names = parse_axes(axes, ("frame", "pulse", "channel", "sample", "range", "iq"))
        if ("sample" in names) == ("range" in names):
            raise ValueError(f"--axes must name either sample or range, got {axes}")
        self.compressed = "range" in names
        self._axes = ["sample" if name == "range" else name for name in names]
        self._source = Source(path, **options)
        with self._source.blamed():
            self._stored = self._source.open(self._axes)
        self._sizes = dict(zip(self._axes, self._stored.shape, strict=True))

    def __len__(self) -> int:
        return self._sizes.get("frame", 1)

    def __getitem__(self, frame: int) -> Num[np.ndarray, "pulse channel sample"]:
        frame, order = range(len(self))[frame], ("frame", "pulse", "channel", "sample")
        where: Any = (self._axes.index("frame"), slice(frame, frame + 1)) if len(self) > 1 else ()
        with self._source.blamed():
            stored = self._stored.read(self._source.max_gib, *where)
            array = self._source.decode(stored, self._axes, order)
            array = np.ascontiguousarray(array).reshape([self._sizes.get(a, 1) for a in order[1:]])
            checks.check_finite(array, f"frame {frame}, (pulse, channel, sample)")
        return array

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self.__getitem__, range(len(self)))


def parse_axes(text: str, known: Sequence[str]) -> list[str]:
    names = [ALIASES.get(name, name) for name in text.lower().replace(",", " ").split()]
    for name in names:
        if name not in known:
            raise ValueError(f"--axes has the unknown name {name!r}; use {', '.join(known)}")
        if names.count(name) > 1 and name != "batch":
            raise ValueError(f"--axes names {name} twice; give each axis its own name")
    return names


def _listed(arrays: dict[str, Stored]) -> str:
    largest = sorted(arrays, key=lambda name: -math.prod(arrays[name].shape))
    more = f" and {len(largest) - 12} smaller" if len(largest) > 12 else ""
    return ", ".join(f"{name} {arrays[name].shape}" for name in largest[:12]) + more


def _with_signs(array: np.ndarray, signed: bool | None) -> np.ndarray:
    """Small negative samples saved as unsigned become huge; restoring them narrows the spread."""
    if signed is False:
        return array
    span = 2.0 ** (8 * array.itemsize if array.dtype.kind == "u" else 16)
    parts = np.stack([array.real, array.imag]) if np.iscomplexobj(array) else array[None]
    if not (
        parts.min() >= 0 and span / 2 <= parts.max() < span and (parts == np.rint(parts)).all()
    ):
        return array
    restored = np.where(parts >= span / 2, parts - span, parts)
    if signed:
        return restored[0] + 1j * restored[1] if len(restored) == 2 else restored[0]
    if restored.std() < parts.std():
        raise ValueError(
            f"the samples look like signed integers that were saved as unsigned, so they wrap at "
            f"{span:.0f}; pass --signed to restore them, or --no-signed to take them as they are"
        )
    return array
