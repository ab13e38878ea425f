"""The user's cache folder, and small texts kept in it. A cache that fails is only slower."""

import contextlib
import hashlib
import os
import sys
import tempfile
from pathlib import Path

OWNER_ONLY = 0o700  # the cache holds code that will be run, so nobody else may write to it


def folder(name: str) -> Path | None:
    """A folder of the cache. None if JAXCOV_CACHE is "off", or it cannot be made."""
    setting = os.environ.get("JAXCOV_CACHE", "")
    if setting.lower() in ("off", "0"):
        return None
    try:
        root = Path(setting or _of_user()) / "jaxcov"
        root.mkdir(mode=OWNER_ONLY, parents=True, exist_ok=True)
        (root / name).mkdir(mode=OWNER_ONLY, exist_ok=True)
    except (OSError, RuntimeError):  # no home, or a read-only one
        return None
    return root / name


def read(name: str) -> str | None:
    """What `write` kept under this name, or None if it is missing or damaged."""
    kept = folder("cuda")
    if kept is None:
        return None
    try:
        checksum, _, text = (kept / name).read_text("utf-8").partition("\n")
    except (OSError, UnicodeError):
        return None
    return text if checksum == _checksum(text) else None


def write(name: str, text: str) -> None:
    """Keeps a text, atomically."""
    kept = folder("cuda")
    if kept is None:
        return
    with contextlib.suppress(OSError), tempfile.TemporaryDirectory(dir=kept) as scratch:
        draft = Path(scratch, name)
        draft.write_text(f"{_checksum(text)}\n{text}", "utf-8")
        os.replace(draft, kept / name)


def _checksum(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _of_user() -> Path:
    if os.environ.get("XDG_CACHE_HOME"):
        return Path(os.environ["XDG_CACHE_HOME"])
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
