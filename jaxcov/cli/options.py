"""What several subcommands share: their flags, and the printed table."""

import argparse
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

from jaxcov import rules
from jaxcov.detection.statistics import DETECTORS as DETECTORS
from jaxcov.estimators import Estimator
from jaxcov.files import Source, load_estimator
from jaxcov.files.store.parameters import ESTIMATORS
from jaxcov.files.ti.boards import BOARDS

Parser = argparse.ArgumentParser
ESTIMATOR_FLAGS = "sigma2", "kappa", "norm", "rank", "load", "shrinkage"


def list_of(kind: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    def comma_separated(text: str) -> list[Any]:
        return [kind(part.strip()) for part in text.split(",")]

    comma_separated.__name__ = "comma-separated"
    return comma_separated


def decibels(text: str | float) -> float:
    return 10 ** (min(float(text), 3000) / 10)


def norm(text: str) -> rules.Norm:
    name, _, number = text.lower().partition(":")
    if name in ("kyfan", "schatten"):
        return rules.KyFan(int(number)) if name == "kyfan" else rules.Schatten(float(number))
    return rules.canonical(text.lower())  # type: ignore[arg-type]


def add_precision(parser: Parser, default: str = "single") -> None:
    choices = "single", "double"
    parser.add_argument("--precision", choices=choices, default=default, help=f"default: {default}")


def add_source(parser: Parser) -> None:
    add = parser.add_argument_group("reading the file").add_argument
    either = argparse.BooleanOptionalAction
    add("--variable", metavar="NAME", help="which array, or I,Q for the two parts of one")
    add(
        "--shape", type=list_of(int), help="reshape first, in row-major order, such as -1,128,4,256"
    )
    add("--lanes", type=int, choices=(2, 4), help="read a raw DCA1000 capture")
    add("--real", action=either, help="the capture has no Q")
    add("--dtype", help="read a flat file of int16, uint16, float32, complex64, int16be, ...")
    add("--offset", type=int, metavar="BYTES", help="skip a raw file's header")
    add("--q-first", action=either, help="Q comes before I")
    add("--signed", action=either, help="restore signed samples that were saved as unsigned")
    add("--bits", type=int, help="restore the sign of samples this wide, such as 12")
    add("--unsigned", action="store_true", help="restore offset binary that was saved as signed")
    add("--max-gib", type=float, default=Source.max_gib, help="most to load at once (default: 4)")


def add_config(parser: Any) -> None:
    add = parser.add_argument
    add("--config", metavar="FILE", help="a TI .cfg or .mmwave.json; a flag overrides it")
    add("--board", help=f"for the antennas: {', '.join(BOARDS)}")


def fields_of(kind: Any, args: argparse.Namespace) -> dict[str, Any]:
    """The flags that were given and are named as fields of the dataclass `kind`."""
    given = {field.name: getattr(args, field.name, None) for field in dataclasses.fields(kind)}
    return {name: value for name, value in given.items() if value is not None}


def add_bounds(parser: Any, required: bool = False) -> None:
    for name, meaning in ("sigma2", "the noise floor"), ("kappa", "the largest condition number"):
        either = parser.add_mutually_exclusive_group(required=required)
        either.add_argument(f"--{name}", type=float, help=f"{meaning}, linear")
        either.add_argument(f"--{name}-db", dest=name, type=decibels, metavar="DB", help="or in dB")
    parser.add_argument(
        "--norm", type=norm, help="frobenius, spectral, nuclear, kyfan:K or schatten:P"
    )
    parser.add_argument("--rank", type=int, help="the interference's rank")


def add_estimator_fields(parser: Parser) -> None:
    group = parser.add_argument_group("the estimator's parameters")
    add_bounds(group)
    group.add_argument("--load", type=float, help="for DiagonalLoading, linear")
    group.add_argument("--shrinkage", type=float, help="for RegularizedTyler, from 0 to 1")


def build_estimators(
    names: list[str], args: argparse.Namespace, **defaults: Any
) -> list[Estimator]:
    """Estimators from their names and the flags. `defaults` fill in required fields alone."""
    built, used = [], set()
    for name in names:
        kind = {known.lower(): kind for known, kind in ESTIMATORS.items()}.get(name.lower())
        if kind is None and name.lower().endswith(".json"):
            built.append(load_estimator(name))
            continue
        if kind is None:
            raise ValueError(
                f"unknown estimator {name!r}; use {', '.join(ESTIMATORS)} or a saved .json"
            )
        required = [f.name for f in dataclasses.fields(kind) if f.default is dataclasses.MISSING]
        fields = {k: defaults[k] for k in required if k in defaults} | fields_of(kind, args)
        if missing := [f"--{field}" for field in required if field not in fields]:
            raise ValueError(f"{kind.__name__} needs {' and '.join(missing)}")
        built.append(kind(**fields))
        used |= set(fields)
    for flag in set(ESTIMATOR_FLAGS) - used:
        if getattr(args, flag) is not None:
            raise ValueError(
                f"--{flag} is not used by {', '.join(names)}; drop it, or choose another estimator"
            )
    return built


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    def text(value: Any) -> str:
        if isinstance(value, float | None):
            return "-" if value is None or math.isnan(value) else f"{value:.2f}"
        return str(value)

    lines = [[text(value) for value in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines if rows else ():
        print(*map(str.rjust, line, widths), sep="  ")
