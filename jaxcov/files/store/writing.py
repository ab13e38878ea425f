"""Output that appears whole or not at all."""

import contextlib
import csv
import os
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np


@contextlib.contextmanager
def staged(folder: str | os.PathLike[str]) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` if the block ends without an error."""
    folder = Path(folder).resolve()
    nearest = next(path for path in (folder, *folder.parents) if path.exists())
    if not nearest.is_dir():
        raise ValueError(f"cannot write into {folder}: {nearest} is a file; choose another output")
    with tempfile.TemporaryDirectory(prefix=".jaxcov-", dir=nearest) as scratch:
        yield Path(scratch)
        files = sorted(Path(scratch).iterdir())
        for file in files:
            if (folder / file.name).is_dir():
                raise ValueError(f"cannot write {folder / file.name}: it is a folder; move it away")
            with file.open("rb+") as handle:
                os.fsync(handle.fileno())
        folder.mkdir(parents=True, exist_ok=True)
        for file in files:
            file.replace(folder / file.name)


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A scratch file that takes the place of `path` if the block ends without an error."""
    with staged(Path(path).parent) as scratch:
        yield scratch / Path(path).name


@contextlib.contextmanager
def csv_rows(path: Path, header: Sequence[str]) -> Iterator[Callable[[Iterable[Any]], None]]:
    """Gives a function that writes one row. Missing numbers are left blank, and text stays text."""

    def cell(value: Any) -> Any:
        if isinstance(value, float | np.floating):
            return "" if np.isnan(value) else f"{value:.6g}"
        formula = isinstance(value, str) and value.lstrip().startswith(tuple("=+-@"))
        return f"'{value}" if formula else value

    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(header)
        yield lambda row: writer.writerow(map(cell, row))


@contextlib.contextmanager
def npz_frames(path: Path, leading: tuple[int, ...], **fixed: Any) -> Iterator[Callable[..., None]]:
    """Gives a function that appends one frame to each named array, without holding earlier ones."""
    with tempfile.TemporaryDirectory(dir=path.parent) as parts:

        def append(**frames: np.ndarray) -> None:
            for name, frame in frames.items():
                with open(f"{parts}/{name}.npy", "ab") as file:
                    if not file.tell():
                        header = {
                            "descr": "<f4",
                            "fortran_order": False,
                            "shape": leading + frame.shape,
                        }
                        np.lib.format.write_array_header_1_0(file, header)
                    file.write(frame.astype("<f4").tobytes())

        yield append
        np.savez(path, **fixed)
        with zipfile.ZipFile(path, "a") as archive:
            for part in sorted(Path(parts).iterdir()):
                archive.write(part, part.name)
