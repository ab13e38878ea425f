"""What a MATLAB file up to v7 says of each variable, with none of them loaded.

SciPy's `whosmat` does not say which are complex, and fails on a file that holds an object, such
as a `string`. The layouts are those of MathWorks' "MAT-File Format".
"""

import io
import struct
import zlib
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np
import scipy.io

# Version 4. Each variable follows five integers. The decimal digits of the first are the byte
# order, a zero, the precision and the kind.
V4_HEADER = "5i"
V4_PRECISIONS = ("double", "single", "int32", "int16", "uint16", "uint8")
V4_NUMERIC_KIND = 0  # the others are text and sparse matrices
V4_SPARSE_KIND = 2  # whose imaginary parts are one more column
V4_MAX_TYPE_CODE = 5000

# From v5 on, the file's header ends in a mark of the byte order. Everything after it is an element:
# a tag, which is its type and its size in bytes, and then its contents.
BYTE_ORDER_OFFSET = 126
LITTLE_ENDIAN_MARK = b"IM"
TAG_BYTES = 8  # an element's contents are padded to a multiple of this too
MATRIX_TYPE = 14
COMPRESSED_TYPE = 15  # zlib has packed the variable, along with its own tag
HEADER_BYTES = 4096  # enough for the flags, the shape and the name, packed or not
CLASS_MASK = 0xFF
LOGICAL_FLAG = 0x200
COMPLEX_FLAG = 0x800
NESTING_CLASSES = {1: "cell", 2: "struct"}
NUMERIC_CLASSES = {
    6: "double",
    7: "single",
    8: "int8",
    9: "uint8",
    10: "int16",
    11: "uint16",
    12: "int32",
    13: "uint32",
    14: "int64",
    15: "uint64",
}


class Variable(NamedTuple):
    """An array of numbers, a struct or a cell."""

    name: str
    shape: tuple[int, ...]
    matlab_class: str
    is_complex: bool
    unpacked_bytes: int

    @property
    def nests(self) -> bool:
        """Whether it is a struct or a cell."""
        return self.matlab_class in NESTING_CLASSES.values()

    @property
    def dtype(self) -> np.dtype:
        """Of an array of numbers."""
        part = np.dtype(self.matlab_class)
        return np.result_type(part, np.complex64) if self.is_complex else part


def variables_in(file: IO[bytes]) -> list[Variable]:
    """Leaves out text, logical and sparse arrays, functions and objects."""
    major_version, _ = scipy.io.matlab.matfile_version(file)
    file_bytes = file.seek(0, io.SEEK_END)
    listed = _from_v5(file, file_bytes) if major_version else _from_v4(file, file_bytes)
    # The variable with no name is where MATLAB keeps the contents of its objects.
    return [variable for variable in listed if variable.name]


def _skip(file: IO[bytes], start: int, count: int, file_bytes: int) -> None:
    """A variable that is cut short is still listed, as those before it can be read."""
    if count < 0:
        raise ValueError("a variable has a negative size")
    file.seek(min(start + count, file_bytes))


def _from_v4(file: IO[bytes], file_bytes: int) -> Iterator[Variable]:
    file.seek(0)
    is_little_endian = int.from_bytes(file.read(4), "little") < V4_MAX_TYPE_CODE
    header = struct.Struct(("<" if is_little_endian else ">") + V4_HEADER)
    file.seek(0)
    while file.tell() < file_bytes:
        code, rows, columns, is_complex, name_bytes = header.unpack(file.read(header.size))
        if min(code, rows, columns, name_bytes) < 0 or name_bytes > HEADER_BYTES:
            raise ValueError("a variable's header makes no sense")
        name = file.read(name_bytes).strip(b"\0").decode("latin1")
        precision, kind = divmod(code % 100, 10)
        matlab_class = V4_PRECISIONS[precision]
        parts = 2 if is_complex and kind != V4_SPARSE_KIND else 1
        size = rows * columns * parts * np.dtype(matlab_class).itemsize
        _skip(file, file.tell(), size, file_bytes)
        if kind == V4_NUMERIC_KIND:
            yield Variable(name, (rows, columns), matlab_class, bool(is_complex), size)


def _from_v5(file: IO[bytes], file_bytes: int) -> Iterator[Variable]:
    file.seek(BYTE_ORDER_OFFSET)
    order = "<" if file.read(len(LITTLE_ENDIAN_MARK)) == LITTLE_ENDIAN_MARK else ">"
    while file.tell() < file_bytes:
        tag = file.read(TAG_BYTES)
        element_type, stored_bytes = struct.unpack(f"{order}II", tag)
        contents_offset = file.tell()
        start = file.read(min(stored_bytes, HEADER_BYTES))
        _skip(file, contents_offset, stored_bytes, file_bytes)
        if element_type == COMPRESSED_TYPE:
            matrix = zlib.decompressobj().decompress(start, HEADER_BYTES)
        else:
            matrix = tag + start
        variable = _described_by(io.BytesIO(matrix), order)
        if variable is not None:
            yield variable


def _described_by(matrix: IO[bytes], order: str) -> Variable | None:
    element_type, unpacked_bytes = struct.unpack(f"{order}II", matrix.read(TAG_BYTES))
    if element_type != MATRIX_TYPE:
        raise ValueError(f"a variable has the unknown type {element_type}")
    flags, _ = struct.unpack(f"{order}II", _next_element(matrix, order))
    matlab_class = (NUMERIC_CLASSES | NESTING_CLASSES).get(flags & CLASS_MASK)
    if matlab_class is None or flags & LOGICAL_FLAG:
        return None
    shape = np.frombuffer(_next_element(matrix, order), f"{order}i4")
    if (shape < 0).any():
        raise ValueError("a variable has a negative length")
    name = _next_element(matrix, order).decode("latin1")
    is_complex = bool(flags & COMPLEX_FLAG)
    return Variable(name, tuple(shape.tolist()), matlab_class, is_complex, unpacked_bytes)


def _next_element(matrix: IO[bytes], order: str) -> bytes:
    """Contents of up to four bytes lie within the tag, and their size beside the type."""
    tag = matrix.read(TAG_BYTES)
    first_word, size = struct.unpack(f"{order}II", tag)
    small_size = first_word >> 16
    if small_size:
        return tag[TAG_BYTES // 2 :][:small_size]
    contents = matrix.read(size)
    matrix.read(-size % TAG_BYTES)
    return contents
