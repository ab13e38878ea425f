"""The readers' errors: each is a `ValueError` of one line, which starts with the file's name."""

import contextlib
import os
import struct
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from typing import NamedTuple

EMPTY_FILE = "the file is empty; record or copy it again"

# What the parsers of NumPy, SciPy and h5py raise on a damaged file.
PARSER_ERRORS = (
    ArithmeticError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
    struct.error,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


class Remedy(NamedTuple):
    """The option of `Source` that would mend a fault, and the value to give it."""

    option: str
    value: bool | int = True

    @property
    def flag(self) -> str:
        """As it is typed on the command line: --signed, --no-q-first or --bits 12."""
        name = self.option.replace("_", "-")
        if isinstance(self.value, bool):
            return f"--{name}" if self.value else f"--no-{name}"
        return f"--{name} {self.value}"


class WrappedSamplesError(ValueError):
    """Integer samples look as if they were saved with the wrong sign convention.

    Attributes:
        remedy: The option that restores them.
    """

    def __init__(self, message: str, remedy: Remedy) -> None:
        super().__init__(message)
        self.remedy = remedy

    def __reduce__(self) -> tuple[type["WrappedSamplesError"], tuple[str, Remedy]]:
        """So that the error can be pickled, and leave a worker process."""
        return type(self), (str(self), self.remedy)


def with_path(path: str | os.PathLike[str], message: object) -> str:
    """An error's or a warning's message, after the name of the file that it is about."""
    return f"{os.fspath(path)}: {message}"


@contextlib.contextmanager
def blamed(path: str | os.PathLike[str]) -> Iterator[None]:
    """Puts the file's name in front of a `ValueError` that the block raises."""
    try:
        yield
    except WrappedSamplesError as error:
        raise WrappedSamplesError(with_path(path, error), error.remedy) from None
    except ValueError as error:
        raise ValueError(with_path(path, error)) from None


@contextlib.contextmanager
def parsing(format_name: str, *parser_errors: type[Exception]) -> Iterator[None]:
    """Silences a third party's parser, and turns whatever it raises into one `ValueError`.

    Args:
        format_name: For the message, such as "HDF5".
        *parser_errors: The parser's own types of error, beyond `PARSER_ERRORS`.
    """
    caught: tuple[type[Exception], ...] = (*PARSER_ERRORS, *parser_errors)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except caught as error:
        raise ValueError(
            f"this {format_name} file is truncated or damaged ({error}); copy or save it again"
        ) from None
