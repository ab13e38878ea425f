"""The project's own files: JSON with a format name, a version and a checksum."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from jaxcov.files.store.writing import replacing

Json = Any  # what `json` reads and writes, whose shape each kind of file checks for itself

VERSIONS = {"checkpoint": 1, "estimator": 1, "receiver": 3}  # the newest; all earlier ones open


def write_document(path: str | os.PathLike[str], kind: str, content: Json) -> None:
    document = {"format": f"jaxcov {kind}", "version": VERSIONS[kind], "sha256": _digest(content)}
    with replacing(path) as scratch:
        scratch.write_text(json.dumps(document | {"content": content}) + "\n", encoding="utf-8")


def read_document(path: str | os.PathLike[str], kind: str) -> Json:
    remedy = "It is untouched; restore it, or use another path"
    try:
        document = json.loads(Path(path).read_bytes())
        found, version = document["format"], document["version"]
    except (ValueError, LookupError, TypeError, RecursionError):
        raise ValueError(f"{path} is damaged, or is not a jaxcov {kind}. {remedy}") from None
    if found != f"jaxcov {kind}":
        raise ValueError(f"{path} is a {found!r} file, not a jaxcov {kind}. {remedy}")
    if version not in range(1, VERSIONS[kind] + 1):
        raise ValueError(
            f"{path} has format version {version}, not {VERSIONS[kind]}; upgrade jaxcov"
        )
    if document.get("sha256") != _digest(document.get("content")):
        raise ValueError(f"{path} is damaged: its checksum does not match. {remedy}")
    return document["content"]


def _digest(content: Json) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
