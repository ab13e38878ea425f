"""The `jaxcov` command. Each module here is one subcommand, with `add_arguments` and `run`."""

import argparse
import functools
import re
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any, NoReturn

import jax

from jaxcov.cli import demo, detect, info, inspect, project, reproduce, start_up, sweep, train


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -1,128 and -5e9 are values

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxcov: error: {message}; see {self.prog} --help\n")


def parsers() -> dict[str, Parser]:
    """The whole command's, under "", and each subcommand's."""
    parser = Parser(prog="jaxcov", description="Interference covariances from few snapshots.")
    parser.add_argument("--version", action="version", version=version("jaxcov"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in demo, detect, inspect, train, project, sweep, reproduce, info:
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        command.set_defaults(run=module.run, precision="single")
        module.add_arguments(command)
    return {"": parser, **commands.choices}


def main(arguments: Sequence[str] | None = None) -> int:
    args = parsers()[""].parse_args(arguments)
    if arguments is None:  # the process is the command's own
        start_up.prepare(draws=args.run in (demo.run, detect.run, train.run))
    try:
        with warnings.catch_warnings(), jax.enable_x64(args.precision == "double"):
            once = functools.cache(functools.partial(_say, "warning"))
            warnings.showwarning = lambda message, *_, **__: once(str(message))
            args.run(args)
    except OSError as error:
        _say(
            "error",
            f"{error.filename}: {error.strerror}; check the path" if error.filename else error,
        )
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        _say("error", f"the job could not run ({error}); if memory ran out, try a smaller one")
    except ValueError as error:
        _say("error", error)
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return 130
    else:
        return 0
    return 1


def _say(kind: str, message: object) -> None:
    print(f"jaxcov: {kind}:", *str(message).splitlines(), file=sys.stderr)
