"""Output that appears whole or not at all, and that is written a row or a frame at a time."""

import contextlib
import csv
import errno
import math
import os
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import numpy as np

CSV_DIGITS = 6  # significant ones: about what single precision holds
FORMULA_STARTS = ("=", "+", "-", "@")  # a spreadsheet would run text that begins so
SCRATCH_PREFIX = ".jaxcov-"
NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
FRAME_DTYPE = np.dtype("<f4")

Savable: TypeAlias = Any  # whatever numpy.savez can make an array of


class AppendFrames(Protocol):
    """What `npz_frames` gives."""

    def __call__(self, **frames: np.ndarray) -> None:
        """Appends one frame to each named array."""


@contextlib.contextmanager
def staged(folder: str | os.PathLike[str]) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` if the block ends without an error.

    Raises:
        ValueError: If `folder` is or lies under a file, or a folder stands in a file's place.
    """
    folder = Path(folder).resolve()
    nearest_existing = next(path for path in (folder, *folder.parents) if path.exists())
    if not nearest_existing.is_dir():
        raise ValueError(
            f"cannot write into {folder}: {nearest_existing} is a file; choose another output"
        )
    # The scratch folder is on the same file system, so that each move is an atomic renaming.
    with (
        _named_within(folder),
        tempfile.TemporaryDirectory(prefix=SCRATCH_PREFIX, dir=nearest_existing) as scratch,
    ):
        yield Path(scratch)
        files = sorted(Path(scratch).iterdir())
        for file in files:  # every file is checked before the first one moves
            if (folder / file.name).is_dir():
                raise ValueError(f"cannot write {folder / file.name}: it is a folder; move it away")
            _flush_to_disk(file)
        folder.mkdir(parents=True, exist_ok=True)
        for file in files:
            file.replace(folder / file.name)


@contextlib.contextmanager
def _named_within(folder: Path) -> Iterator[None]:
    """An error in the scratch folder names the file that the user asked for instead."""
    try:
        with writing(folder):
            yield
    except OSError as error:
        path = Path(os.fsdecode(error.filename or ""))
        if path.parent.name.startswith(SCRATCH_PREFIX):
            error.filename = str(folder / path.name)
        elif any(part.startswith(SCRATCH_PREFIX) for part in path.parts):
            error.filename = str(folder)
        raise


@contextlib.contextmanager
def writing(path: Path) -> Iterator[Path]:
    """Names the file in the error of a full disk, which the system leaves without one."""
    try:
        yield path
    except OSError as error:
        if error.errno in NO_ROOM and not error.filename:
            error.filename = str(path)
        raise


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A scratch file that takes the place of `path` if the block ends without an error."""
    with staged(Path(path).parent) as folder, writing(folder / Path(path).name) as scratch:
        yield scratch


@contextlib.contextmanager
def locked(folder: str | os.PathLike[str]) -> Iterator[None]:
    """Keeps other jobs out of a folder. The system lets go when the process ends, however it does.

    Raises:
        ValueError: If another job holds it, or it is or lies under a file.
    """
    folder = Path(folder).resolve()
    missing = [path for path in (folder, *folder.parents) if not path.exists()]
    with staged(folder):  # which makes the folder, or says why it cannot
        pass
    with contextlib.ExitStack() as stack:
        try:
            import fcntl

            stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ValueError(
                f"another job is writing into {folder}; wait for it, or choose another folder"
            ) from None
        except (ImportError, OSError):  # a system or a file system with no locks
            pass
        try:
            yield
        finally:
            with contextlib.suppress(OSError):  # only those that are still empty go
                for path in missing:
                    path.rmdir()


@contextlib.contextmanager
def csv_rows(path: Path, header: Sequence[str]) -> Iterator[Callable[[Iterable[object]], None]]:
    """Gives a function that writes one row. Missing numbers are left blank, and text stays text."""
    with writing(path), path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(header)

        def write_row(row: Iterable[object]) -> None:
            with writing(path):
                writer.writerow(_csv_cell(value) for value in row)

        yield write_row


@contextlib.contextmanager
def npz_frames(path: Path, leading: tuple[int, ...], **fixed: Savable) -> Iterator[AppendFrames]:
    """Gives a function that appends one frame to each named array, without holding earlier ones.

    Args:
        path: The .npz file, which is written when the block ends.
        leading: The axes that the frames will fill, in front of their own; () for a single frame.
        **fixed: Arrays that are saved as they are, beside the others.
    """
    # Each array grows in a .npy file of its own, and these are then packed.
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:

        def append(**frames: np.ndarray) -> None:
            for name, frame in frames.items():
                with writing(path):
                    _append_to_npy(Path(scratch, f"{name}.npy"), frame, leading)

        yield append
        with writing(path):
            np.savez(path, **fixed)
        with writing(path), zipfile.ZipFile(path, "a") as archive:
            for member in sorted(Path(scratch).iterdir()):
                archive.write(member, member.name)


def _flush_to_disk(path: Path) -> None:
    with writing(path), path.open("rb+") as file:
        os.fsync(file.fileno())


def _csv_cell(value: object) -> object:
    if isinstance(value, float | np.floating):
        return "" if math.isnan(value) else f"{value:.{CSV_DIGITS}g}"
    if isinstance(value, str) and value.lstrip().startswith(FORMULA_STARTS):
        return f"'{value}"
    return value


def _append_to_npy(path: Path, frame: np.ndarray, leading: tuple[int, ...]) -> None:
    with path.open("ab") as file:
        is_new = file.tell() == 0
        if is_new:
            shape = leading + frame.shape
            header = {"descr": FRAME_DTYPE.str, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
        file.write(frame.astype(FRAME_DTYPE).tobytes())
