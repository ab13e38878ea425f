"""The `jaxcov` command.

Each subcommand is a module with `add_arguments(parser)` and `run(args)`. Its name is the
subcommand's, and its docstring is the help. To add one, write it and list it in `SUBCOMMANDS`.
"""

import argparse
import functools
import re
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

import jax

from jaxcov._version import VERSION
from jaxcov.cli import (
    demo,
    detect,
    info,
    inspect,
    pretrain,
    project,
    reproduce,
    start_up,
    sweep,
    train,
)
from jaxcov.files.store.writing import NO_ROOM

# In the order of the help.
SUBCOMMANDS = demo, detect, inspect, train, project, sweep, reproduce, pretrain, info
DRAWING_SUBCOMMANDS = demo, detect, train  # for these, matplotlib loads in the background

EXIT_SUCCESS = 0
EXIT_FAILURE = 1
EXIT_USAGE = 2  # as in argparse


class Parser(argparse.ArgumentParser):
    """Takes no abbreviated flags, takes any negative number as a value, and errs in one line."""

    def __init__(self, **options: object) -> None:
        super().__init__(allow_abbrev=False, **options)  # type: ignore[arg-type]
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -1,128 and -5e9 are values

    def error(self, message: str) -> NoReturn:
        self.exit(EXIT_USAGE, f"jaxcov: error: {message}; see {self.prog} --help\n")


def parsers() -> dict[str, Parser]:
    """The whole command's parser, under "", and each subcommand's, under its name."""
    parser = Parser(prog="jaxcov", description="Interference covariances from few snapshots.")
    parser.add_argument("--version", action="version", version=VERSION)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in SUBCOMMANDS:
        name = module.__name__.removeprefix(f"{__name__}.")
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        command.set_defaults(run=module.run, precision="single")
        module.add_arguments(command)
    return {"": parser, **commands.choices}


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs the command. What a user can put right is reported in one line, with no traceback.

    Args:
        arguments: The words after `jaxcov`. None takes them from `sys.argv`, and also says that
            the process is the command's own, to set up as it likes.

    Returns:
        The exit status.

    Raises:
        SystemExit: For a mistake in the flags, and after `--help` or `--version`.
    """
    args = parsers()[""].parse_args(arguments)
    try:
        if arguments is None:
            can_draw = any(args.run is module.run for module in DRAWING_SUBCOMMANDS)
            start_up.prepare(draws=can_draw and not getattr(args, "detections_only", False))
        _run(args)
    except OSError as error:
        if error.filename:
            remedy = "make room, or write elsewhere" if error.errno in NO_ROOM else "check the path"
            _say("error", f"{error.filename}: {error.strerror}; {remedy}")
        else:
            _say("error", error)
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        _say("error", f"the job could not run ({error}); if memory ran out, try a smaller one")
    except ValueError as error:
        _say("error", error)
    except KeyboardInterrupt as stop:
        status, word = start_up.ending(stop)
        _say("error", word)
        return status
    else:
        return EXIT_SUCCESS
    return EXIT_FAILURE


def _run(args: argparse.Namespace) -> None:
    """Runs the subcommand in its precision, and shows each distinct warning once."""
    warn_once = functools.cache(functools.partial(_say, "warning"))

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if not start_up.heal_cache(str(message)):
            warn_once(str(message))

    with warnings.catch_warnings(), jax.enable_x64(args.precision == "double"):
        warnings.showwarning = show
        warnings.filterwarnings("always", start_up.DAMAGED_ENTRY.pattern)
        args.run(args)


def _say(kind: str, message: object) -> None:
    """Prints the message on standard error, as one line."""
    print(f"jaxcov: {kind}:", *str(message).splitlines(), file=sys.stderr)
