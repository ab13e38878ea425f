"""List what a file holds and what is suspicious in it, and suggest a detect command."""

import argparse
import shlex
from pathlib import Path

from jaxcov.cli import options
from jaxcov.files import Source, read_config
from jaxcov.files.diagnose import inspection
from jaxcov.files.recording import limits_in_words


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("path", type=Path, metavar="FILE", help="a recording, or a TI configuration")
    options.add_config(parser)
    add("--variable", metavar="NAME", help="which array to look into (default: the largest)")
    add("--max-gib", type=float, default=Source.max_gib, help="most to load at once (default: 4)")


def run(args: argparse.Namespace) -> None:
    if args.path.suffix.lower() in (".cfg", ".json"):
        _configuration(args)
        return
    known = {"config": args.config, "board": args.board, "variable": args.variable}
    report = inspection.inspect(args.path, args.max_gib, **known)
    _say(f"{args.path}: {report.contents[0]}", *report.contents[1:])
    _say(*(f"suspicious: {note}" for note in report.suspicions))
    if report.flags:
        flags = {name: _flag(name, value) for name, value in report.flags.items()}
        _say("suggested:", f"  {_command(args.path, *(w for f in flags.values() for w in f))}")
        _say(*(f"  guess: {shlex.join(flags[k])} ({why})" for k, why in report.guesses.items()))


def _configuration(args: argparse.Namespace) -> None:
    config = read_config(args.path, args.board)
    (loops, channels, samples), turns = config.shape, config.radar.transmitters
    _say(
        f"{args.path}: {config.frames or 'endless'} frames of {loops} chirps x {channels} channels "
        f"({turns} TX x {config.receivers} RX) x {samples} {'real' if config.real else 'complex'} "
        f"samples; {config.lanes} lanes, {config.bits} bits, {'IQ'[config.q_first]} first",
        limits_in_words(config.radar, config.shape, config.real, config),
        "suggested:",
        "  " + _command("CAPTURE.bin", *_flag("config", args.path), *_flag("board", args.board)),
    )


def _flag(name: str, value: object) -> list[str]:
    flag = f"--{name.replace('_', '-')}"
    return [] if value is None else [flag] if value is True else [flag, str(value)]


def _command(path: object, *flags: str) -> str:
    return shlex.join(["jaxcov", "detect", str(path), *flags, "--out", "results"])


def _say(*lines: str) -> None:
    for line in lines:  # a name from a file must not steer the terminal
        print("".join(c if c.isprintable() else "?" for c in line))
