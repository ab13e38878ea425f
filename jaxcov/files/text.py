"""Text files as editors and spreadsheets save them."""

import codecs
import os
import string
import unicodedata

MAX_TEXT_BYTES = 2**24  # far beyond any configuration or table: it must be a recording
PROBED_BYTES = 2**16
MIN_PLAIN_SHARE = 0.6  # random bytes have 0.4, and a file with comments in another script over this
# UTF-32 comes first, as its little-endian mark begins with UTF-16's.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# In UTF-16, half the bytes of ASCII text are zero. In UTF-8, none are.
MIN_ZERO_SHARE_OF_UTF16 = 1 / 3
# All but tabs and the ends of lines. Terminals and loggers leave them behind.
CONTROL_CHARACTERS = [chr(code) for code in (*range(32), 127) if chr(code) not in "\t\n\v\f\r"]
PLAIN_CHARACTERS = str.maketrans(
    {
        **dict.fromkeys(CONTROL_CHARACTERS, " "),
        "\N{MINUS SIGN}": "-",
        "\N{EN DASH}": "-",
        "\N{LEFT DOUBLE QUOTATION MARK}": '"',
        "\N{RIGHT DOUBLE QUOTATION MARK}": '"',
        "\N{ZERO WIDTH NO-BREAK SPACE}": None,  # UTF-8's byte order mark
        "\N{ZERO WIDTH SPACE}": None,
        "\N{SUBSTITUTE}": None,  # the end of a DOS file
    }
)


def read_text(path: str | os.PathLike[str]) -> str:
    """The text of a file, with plain minus signs, quotation marks and spaces.

    It may be in any Unicode encoding or, failing that, a Western code page. Numbers and keywords
    are ASCII, so a wrong code page can garble only comments.

    Raises:
        ValueError: If the file is binary, or longer than `MAX_TEXT_BYTES`.
    """
    with open(path, "rb") as file:
        encoded = file.read(MAX_TEXT_BYTES + 1)
    try:
        text = encoded.decode(_encoding_of(encoded))
    except UnicodeDecodeError:
        text = encoded.decode("cp1252", "replace")
    text = text.rstrip("\0")
    if len(encoded) > MAX_TEXT_BYTES or "\0" in text:
        raise ValueError("this is not a short text file; check the path")
    # One character at a time, as normalising a run of accents takes quadratic time.
    compatible = {ord(each): unicodedata.normalize("NFKC", each) for each in set(text)}
    return text.translate(compatible).translate(PLAIN_CHARACTERS)


def is_text(path: str | os.PathLike[str]) -> bool:
    """Whether a file is short, and nearly all printable, as recorded samples never are."""
    if os.path.getsize(path) > MAX_TEXT_BYTES:
        return False
    with open(path, "rb") as file:
        encoded = file.read(PROBED_BYTES)
    text = encoded.decode(_encoding_of(encoded), "replace").rstrip("\0")
    plain_count = sum(character in string.printable for character in text)
    return plain_count > MIN_PLAIN_SHARE * len(text) and "\0" not in text


def _encoding_of(encoded: bytes) -> str:
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if encoded.startswith(mark):
            return encoding
    if encoded.count(0) <= MIN_ZERO_SHARE_OF_UTF16 * len(encoded):
        return "utf-8"
    zeros_come_second = encoded[1::2].count(0) > encoded[::2].count(0)
    return "utf-16-le" if zeros_come_second else "utf-16-be"
