"""Text files as editors and spreadsheets save them."""

import codecs
import os
import unicodedata

LARGEST = 2**24
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
PLAIN = str.maketrans("\u2212\u2013\u201c\u201d", '--""', "\ufeff\u200b\x1a")


def read_text(path: str | os.PathLike[str]) -> str:
    """In any Unicode encoding or, failing that, a Western code page; with plain signs and spaces.

    Numbers and keywords are ASCII, so a wrong code page can garble only comments.
    """
    with open(path, "rb") as file:
        raw = file.read(LARGEST + 1)
    encoding = next((name for mark, name in MARKS.items() if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 3 * raw.count(0) > len(raw):
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", "replace")
    if len(raw) > LARGEST or "\0" in (text := text.rstrip("\0")):
        raise ValueError("this is not a short text file; check the path")
    return unicodedata.normalize("NFKC", text).translate(PLAIN)
