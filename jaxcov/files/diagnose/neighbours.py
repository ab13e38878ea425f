"""The configurations that lie beside a recording."""

from collections.abc import Iterator
from pathlib import Path

from jaxcov.files.configured.reading import read_quietly
from jaxcov.files.ti.config import Config

CONFIG_ENDINGS = (".cfg", ".json", "logfile.txt", ".lua")
MAX_CONFIG_BYTES = 2**20  # a day's log is far shorter; a larger file is not opened


def configurations_beside(recording: Path, board: str | None) -> Iterator[tuple[Path, Config]]:
    """Each that can be read, by name."""
    for path in sorted(recording.parent.iterdir()):
        try:
            is_likely = path.name.lower().endswith(CONFIG_ENDINGS) and path.is_file()
            if is_likely and path.stat().st_size <= MAX_CONFIG_BYTES:
                yield path, read_quietly(path, board)
        except (ValueError, OSError):
            continue


def shares_name(recording: Path, configuration: Path) -> bool:
    """As run_Raw_0.bin does with run.cfg, run.mmwave.json and run_LogFile.txt."""
    stem, _, _ = configuration.name.lower().partition(".")
    stem = stem.removesuffix("_logfile")
    name = recording.name.lower()
    return name.startswith(stem) and not name[len(stem) :][:1].isdigit()
