"""List what a file holds and what is suspicious in it, and suggest a detect command."""

import argparse
import os
import shlex
from collections.abc import Mapping
from pathlib import Path

from jaxcov.cli import options
from jaxcov.files import Source, read_config
from jaxcov.files.descriptions import config_in_words, limits_in_words
from jaxcov.files.diagnose import inspection
from jaxcov.files.diagnose.report import FlagValue
from jaxcov.files.formats import containers
from jaxcov.files.text import is_text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declares the subcommand's flags."""
    add = parser.add_argument
    add("path", type=Path, metavar="FILE", help="a recording, or a configuration")
    options.add_config(parser)
    add("--variable", metavar="NAME", help="which array to look into (default: the largest)")
    add("--max-gib", type=float, default=Source.max_gib, help="most to load at once (default: 4)")


def run(args: argparse.Namespace) -> None:
    """Prints the findings on a configuration or a recording."""
    if not containers.has_mark(args.path) and is_text(args.path):
        lines = _on_configuration(args.path, args.board)
    else:
        lines = _on_recording(args)
    for line in lines:
        print(_printable(line))


def _on_configuration(path: Path, board: str | None) -> list[str]:
    config = read_config(path, board)
    flags: dict[str, FlagValue] = {"config": path}
    if board is not None:
        flags["board"] = board
    return [
        f"{path}: {config_in_words(config)}",
        limits_in_words(config.radar, config.shape, config.real, config),
        *_suggestion(Path("radar.npy" if config.axes else "CAPTURE.bin"), flags),
    ]


def _on_recording(args: argparse.Namespace) -> list[str]:
    report = inspection.inspect(
        args.path, args.max_gib, config=args.config, board=args.board, variable=args.variable
    )
    summary, *details = report.contents
    lines = [f"{args.path}: {summary}", *details]
    lines += [f"suspicious: {suspicion}" for suspicion in report.suspicions]
    lines += [f"cannot tell {unknown}" for unknown in report.unknowns]
    if report.flags:
        lines += _suggestion(args.path, report.flags)
    for name, reason in report.guesses.items():
        flag = _typed(_as_words(name, report.flags[name]))
        lines.append(f"  guess: {flag} ({reason})")
    return lines


def _suggestion(path: Path, flags: Mapping[str, FlagValue]) -> list[str]:
    command = ["jaxcov", "detect", str(path)]
    for name, value in flags.items():
        command += _as_words(name, value)
    command += ["--out", "results"]
    return ["suggested:", f"  {_typed(command)}"]


def _as_words(name: str, value: FlagValue) -> list[str]:
    """A flag as it is typed."""
    flag = f"--{name.replace('_', '-')}"
    if value is True:
        return [flag]
    if isinstance(value, tuple):
        return [flag, ",".join(map(str, value))]
    return [flag, str(value)]


def _typed(words: list[str]) -> str:
    """As a shell takes them. A word that cannot be printed is given by its bytes, as $'\\xe9'."""

    def quoted(word: str) -> str:
        if word.isprintable():
            return shlex.quote(word)
        return "$'" + "".join(f"\\x{byte:02x}" for byte in os.fsencode(word)) + "'"

    return " ".join(map(quoted, words))


def _printable(line: str) -> str:
    """A name from a file must not steer the terminal."""
    return "".join(character if character.isprintable() else "?" for character in line)
