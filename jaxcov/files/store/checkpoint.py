"""The file from which a sweep resumes."""

import dataclasses
import os

import numpy as np

from jaxcov.files.store.documents import read_document, write_document


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """Pass as `sweep(..., checkpoint=Checkpoint(path))`. It is saved `every` so many seconds."""

    path: str | os.PathLike[str]
    every: float = 5.0

    def load(self, settings: dict[str, str]) -> tuple[int, np.ndarray] | None:
        if not os.path.exists(self.path):
            return None
        content = read_document(self.path, "checkpoint")
        if changed := [k for k, value in settings.items() if content["settings"].get(k) != value]:
            raise ValueError(
                f"{self.path} is a checkpoint from other settings ({', '.join(changed)}). "
                "It is untouched; run with its settings, or use another path"
            )
        return content["done"], np.array(content["tally"])

    def save(self, settings: dict[str, str], done: int, tally: np.ndarray) -> None:
        content = {"settings": settings, "done": int(done), "tally": tally.tolist()}
        write_document(self.path, "checkpoint", content)
