"""The JSON settings of the DCA1000's command line, which may lie beside a capture."""

from pathlib import Path
from typing import NamedTuple

from jaxcov.files.formats import settings
from jaxcov.files.text import read_text

ROOT_KEY = "DCA1000Config"
MAX_SETTINGS_BYTES = 2**16  # they take about 2,000; a larger file is not opened


class Card(NamedTuple):
    """What the command line did to the words before it wrote them."""

    path: Path
    file_prefix: str  # in lower case, as Windows ignores it
    reordered: bool
    msb_toggled: bool  # which makes them offset binary


def is_settings(root: settings.Node) -> bool:
    """Whether a JSON file is the card's."""
    return root.has(ROOT_KEY)


def beside(capture: Path) -> Card | None:
    """The settings that name the capture, or else any in its folder; None unless they agree."""
    cards = [
        card for path in sorted(capture.parent.glob("*.[jJ][sS][oO][nN]")) if (card := _read(path))
    ]
    naming = [card for card in cards if capture.name.lower().startswith(f"{card.file_prefix}_")]
    cards = naming or cards
    agree = len({(card.reordered, card.msb_toggled) for card in cards}) == 1
    return cards[0] if agree else None


def _read(path: Path) -> Card | None:
    try:
        if not path.is_file() or path.stat().st_size > MAX_SETTINGS_BYTES:
            return None
        root = settings.load(read_text(path)).child(ROOT_KEY)
        data_format = root.child("dataFormatConfig")
        reordered = bool(data_format.number("reorderEnable"))
        return Card(
            path,
            file_prefix=str(settings.Node(root.get("captureConfig")).get("filePrefix")).lower(),
            reordered=reordered,
            # The command line toggles only while it reorders.
            msb_toggled=reordered and bool(data_format.number_or_zero("MSBToggle")),
        )
    except (ValueError, OSError):  # it is some other JSON
        return None
