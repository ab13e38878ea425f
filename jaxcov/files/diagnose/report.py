"""What an inspection has found so far."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Iterator

FlagValue = bool | int | str | os.PathLike[str] | tuple[int, ...]


@dataclasses.dataclass
class Report:
    """The findings on one file.

    Attributes:
        contents: Lines that say what it holds. The first gives its format and size.
        suspicions: What may be wrong with it.
        unknowns: What cannot be told of it, each worded to follow "cannot tell".
        flags: For `jaxcov detect`, by their names in Python. Empty if it holds no recording.
        guesses: For each flag that the user did not give, what it rests on.
    """

    contents: list[str] = dataclasses.field(default_factory=list)
    suspicions: list[str] = dataclasses.field(default_factory=list)
    unknowns: list[str] = dataclasses.field(default_factory=list)
    flags: dict[str, FlagValue] = dataclasses.field(default_factory=dict)
    guesses: dict[str, str] = dataclasses.field(default_factory=dict)

    def guess(self, flag: str, value: FlagValue, reason: str) -> None:
        """Suggests a flag."""
        self.flags[flag] = value
        self.guesses[flag] = reason

    def give_up(self, unknown: str) -> None:
        """Suggests no command at all."""
        self.unknowns.append(unknown)
        self.flags.clear()
        self.guesses.clear()

    @contextlib.contextmanager
    def noting_warnings(self) -> Iterator[None]:
        """Takes the block's warnings as suspicions."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield
        self.suspicions.extend(str(warning.message) for warning in caught)
