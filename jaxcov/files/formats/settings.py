"""The numbers in a file of settings, and the tree of one that is JSON."""

import dataclasses
import json
import math
import re

MAX_MAGNITUDE = 1e12  # no field comes near this, and products of a few such numbers stay finite
MAX_QUOTED_CHARACTERS = 20  # of something that should have been a number, in a message
COMMENT_LINE = re.compile(r"^[ \t]*(?://|%|#|```).*", re.MULTILINE)  # or Markdown's fence
JSON_START = re.compile(r'\{|\[\s*[\[{"\]]')  # and not a heading or a time in square brackets


def parse_number(value: object, where: str) -> float:
    """A field's value, from a number, a boolean, or decimal or hexadecimal text."""
    try:
        text = str(int(value) if isinstance(value, bool) else value).strip().lower()
        number = float(int(text, 16)) if text.startswith("0x") else float(text)
    except (ValueError, OverflowError):
        number = math.nan
    if not abs(number) < MAX_MAGNITUDE:
        quoted = str(value)[:MAX_QUOTED_CHARACTERS]
        raise ValueError(f"{where} has {quoted!r}; write a number, such as 57.14")
    return number


def whole_number(name: str, value: float, lowest: int, highest: int) -> int:
    """A field that must be a whole number from `lowest` to `highest`."""
    if value != int(value) or not lowest <= value <= highest:
        raise ValueError(f"{name} must be a whole number from {lowest} to {highest}, got {value:g}")
    return int(value)


@dataclasses.dataclass(frozen=True)
class Node:
    """A value in a JSON tree. Its keys match in either case."""

    value: object

    def has(self, key: str) -> bool:
        """Whether it is an object with this key."""
        return isinstance(self.value, dict) and key.lower() in self.value

    def get(self, key: str) -> object:
        """What lies under a key, or None."""
        return self.value.get(key.lower()) if isinstance(self.value, dict) else None

    def children(self, key: str) -> list["Node"]:
        """The list under a key. MATLAB rewrites a list of one as a bare object."""
        if not self.has(key):
            raise ValueError(f"{key} is missing; save the configuration again")
        found = self.get(key)
        items = found if isinstance(found, list) else [found]
        return [Node(item) for item in items]

    def child(self, key: str) -> "Node":
        """The one object under a key."""
        found = self.children(key)
        if len(found) != 1 or not isinstance(found[0].value, dict):
            raise ValueError(f"{key} must be one object; save the configuration again")
        return found[0]

    def number(self, key: str) -> float:
        """The number under a key."""
        found = self.children(key)
        return parse_number(found[0].value if found else None, key)

    def number_or_zero(self, key: str) -> float:
        """The number under a key that may be absent."""
        return self.number(key) if self.has(key) else 0


def is_json(text: str) -> bool:
    """By its start alone."""
    return bool(JSON_START.match(_without_comments(text)))


def load(text: str) -> Node:
    """The root of the tree. Lines of comment are skipped."""

    def with_lower_case_keys(items: list[tuple[str, object]]) -> dict[str, object]:
        return {key.lower(): value for key, value in items}

    try:
        return Node(json.loads(_without_comments(text), object_pairs_hook=with_lower_case_keys))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"this is not valid JSON ({error}); mend it, or save it again") from None


def _without_comments(text: str) -> str:
    return COMMENT_LINE.sub("", text).strip()
