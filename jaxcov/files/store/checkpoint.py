"""The file from which a long job resumes."""

import dataclasses
import os

import numpy as np

from jaxcov.files.store.documents import read_document, write_document


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """Keeps a job's progress in a file, so that the same call goes on after an interruption.

    Pass it as `sweep(..., checkpoint=Checkpoint(path))`; the job itself calls `load` and `save`.

    Attributes:
        path: The file, which need not exist yet. It is always replaced whole.
        every: Seconds between saves.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     checkpoint = Checkpoint(pathlib.Path(folder, "state.json"))
        ...     checkpoint.save({"seed": "0"}, done=200, tally=np.array([1.5, 2.0]))
        ...     checkpoint.load({"seed": "0"})
        (200, array([1.5, 2. ]))
    """

    path: str | os.PathLike[str]
    every: float = 5.0

    def load(self, settings: dict[str, str]) -> tuple[int, np.ndarray] | None:
        """Reads the progress that was saved.

        Args:
            settings: A digest of each setting that the job's result depends on, by name.

        Returns:
            `done` and `tally` as they were saved, or None if there is no file yet.

        Raises:
            ValueError: If the file is damaged, is no checkpoint, or is from other settings.
        """
        if not os.path.exists(self.path):
            return None
        content = read_document(self.path, "checkpoint")
        saved_settings = content["settings"]
        changed = [name for name, digest in settings.items() if saved_settings.get(name) != digest]
        if changed:
            raise ValueError(
                f"{self.path} is a checkpoint from other settings ({', '.join(changed)}). "
                "It is untouched; run with its settings, or use another path"
            )
        return content["done"], np.array(content["tally"])

    def save(self, settings: dict[str, str], done: int, tally: np.ndarray) -> None:
        """Writes the progress. If that is interrupted, the earlier file stays whole.

        Args:
            settings: As for `load`.
            done: How many trials or steps are finished.
            tally: The real numbers that the job needs in order to go on.

        Raises:
            ValueError: If the path is a folder, or lies under a file.
            OSError: If the file cannot be written.
        """
        content = {"settings": settings, "done": int(done), "tally": tally.tolist()}
        write_document(self.path, "checkpoint", content)
