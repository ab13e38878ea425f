"""The words of a table's header, and what each means. Any other word there is refused."""

import re
from typing import NamedTuple


def _by_spelling(**meanings: str) -> dict[str, str]:
    return {word: meaning for meaning, words in meanings.items() for word in words.split()}


QUANTITIES = _by_spelling(
    x="x",
    y="y",
    z="z",
    real="re real i",
    imaginary="im imag imaginary q",
    gain="gain gains magnitude mag amplitude amp abs",
    phase="phase phases angle arg",
)
UNITS = _by_spelling(
    wavelengths="wavelength wavelengths wl lambda lambdas λ",
    length="um μm micron microns mm cm m metre metres meter meters millimetre millimetres "
    "millimeter millimeters centimetre centimetres centimeter centimeters "
    "in inch inches mil mils ft feet",
    db="db decibels",
    linear="lin linear",
    degrees="deg degs degree degrees",
    radians="rad rads radian radians",
)
# These only number or name the channels.
LABELS = {
    *("antenna", "ant", "ch", "chan", "channel", "element", "rx", "tx", "virtual"),
    *("id", "idx", "index", "label", "n", "name", "no", "number", "unnamed"),
}
# These add nothing to a column's meaning.
FILLERS = {
    *("pos", "position", "positions", "coord", "coordinate", "coordinates", "axis", "part"),
    *(
        "cal",
        "calibration",
        "correction",
        "complex",
        "columns",
        "factor",
        "factors",
        "value",
        "values",
    ),
}
# These are not understood, but a comment that has them may well be naming the columns.
OTHER_COLUMN_WORDS = {"az", "azimuth", "el", "elevation", "height", "horizontal", "vertical"}
SCALED_WAVELENGTH = re.compile(r"(lambda|λ|wavelengths?) ?/|\d ?(lambda|λ|wavelength)|half", re.I)
EVERYDAY_WORDS = {"i", "in"}  # which mean nothing outside a header

WORD = re.compile(r"[^\W\d_]+")
BETWEEN_JOINED_WORDS = re.compile(r"(?<=[a-z]{2})(?=[A-Z])")  # as in phaseDeg, but not dB
MEASUREMENT = re.compile(r"\d ?[^\W\d_]+")  # such as "3 m", which is not a column's unit


class Name(NamedTuple):
    """Of a column."""

    text: str
    quantities: frozenset[str]
    units: frozenset[str]
    unknown: list[str]
    is_label: bool

    @classmethod
    def of(cls, text: str) -> "Name":
        words = words_in(text)
        if any(word in UNITS and word != "in" for word in words):  # as in "x in wavelengths"
            words = [word for word in words if word != "in"]
        quantities = frozenset(QUANTITIES[word] for word in words if word in QUANTITIES)
        units = frozenset(UNITS[word] for word in words if word in UNITS)
        unknown = [word for word in words if not is_known(word)]
        is_label = not (quantities or units) and LABELS.issuperset(words)  # pandas' index has none
        if not is_label:  # a number may be a scale, as in "x (lambda/2)"
            unknown += re.findall(r"\d+", text)
        return cls(" ".join(text.split()), quantities, units, unknown, is_label)


def words_in(text: str) -> list[str]:
    return WORD.findall(BETWEEN_JOINED_WORDS.sub(" ", text).lower())


def is_known(word: str) -> bool:
    return any(word in known for known in (QUANTITIES, UNITS, LABELS, FILLERS))


def is_header(comment: str) -> bool:
    """Whether it only names columns, as the one that `numpy.savetxt` writes does."""
    words = words_in(comment)
    is_named = any(word in QUANTITIES for word in words)
    return is_named and all(map(is_known, words)) and not re.search(r"\d", comment)


def telling_words(note: str) -> list[str]:
    """Those of a title or a comment that bear on what the columns mean."""
    words = set(words_in(MEASUREMENT.sub("", note))) - EVERYDAY_WORDS
    return sorted(words & {*QUANTITIES, *UNITS, *OTHER_COLUMN_WORDS})


def gives_scale(note: str) -> bool:
    """As "in lambda/2" and "units of 1.9 mm" do."""
    has_unit = not {"unit", "units", "scale"}.isdisjoint(words_in(note))
    return bool(SCALED_WAVELENGTH.search(note) or (has_unit and re.search(r"\d", note)))


def regrouped(cells: list[str]) -> list[str]:
    """A header's names, where spaces lie within them too: each quantity starts a new one."""
    names: list[list[str]] = []
    for cell in " ".join(cells).replace(",", " ").replace(";", " ").split():
        name = Name.of(cell)
        if names and not (name.quantities or (name.is_label and Name.of(names[-1][0]).quantities)):
            names[-1].append(cell)
        else:
            names.append([cell])
    return [" ".join(name) for name in names]
