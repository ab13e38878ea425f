"""What several subcommands share: their flags, what is built from those, and the printed table."""

import argparse
import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar, cast

from jaxcov import rules
from jaxcov.detection.statistics import DETECTORS as DETECTORS
from jaxcov.estimators import Autoregressive, Estimator
from jaxcov.files import Source, load_estimator
from jaxcov.files.store.parameters import ESTIMATORS
from jaxcov.files.ti.boards import BOARDS
from jaxcov.learning import pretrained

Parser = argparse.ArgumentParser
ParserOrGroup = argparse._ActionsContainer  # argparse has no public name for what takes flags
FlagValue = Any  # whatever that flag's `type` returns, as on an `argparse.Namespace`
Value = TypeVar("Value")

ESTIMATOR_FLAGS = "sigma2", "kappa", "norm", "rank", "load", "shrinkage", "spectrum", "order"
PRETRAINED = "pretrained"
# A prior cannot be typed, so that estimator comes from a file.
NAMED = {name: kind for name, kind in ESTIMATORS.items() if name != "KnowledgeAided"}
ESTIMATOR_NAMES = f"{', '.join(NAMED)}, {PRETRAINED} or a saved .json"
MAX_DB = 3000  # a Python float overflows at about 3080 dB


def from_decibels(level_db: float) -> float:
    """The linear power ratio, 10^(dB / 10)."""
    return 10 ** (min(level_db, MAX_DB) / 10)


def list_of(parse: Callable[[str], Value]) -> Callable[[str], list[Value]]:
    """A flag's `type` for values with commas between them."""

    def parse_list(text: str) -> list[Value]:
        return [parse(part.strip()) for part in text.split(",")]

    return _flag_type("comma-separated", parse_list)


def _flag_type(name: str, parse: Callable[[str], Value]) -> Callable[[str], Value]:
    """`parse` under the name that argparse shows, in "invalid <name> value"."""

    def named(text: str) -> Value:
        return parse(text)

    named.__name__ = name
    return named


def _parse_decibels(text: str) -> float:
    return from_decibels(float(text))


def _parse_norm(text: str) -> rules.Norm:
    name, _, parameter = text.lower().partition(":")
    if name == "kyfan":
        return rules.KyFan(int(parameter))
    if name == "schatten":
        return rules.Schatten(float(parameter))
    return rules.canonical(cast(rules.Norm, text.lower()))  # which refuses an unknown name


def add_precision(parser: Parser, default: str = "single") -> None:
    """Adds --precision, which `main` applies."""
    choices = "single", "double"
    parser.add_argument("--precision", choices=choices, default=default, help=f"default: {default}")


def add_source(parser: Parser) -> None:
    """Adds the flags that say how to read a file. Each is named as a field of `Source`."""
    add = parser.add_argument_group("reading the file").add_argument
    on_or_off = argparse.BooleanOptionalAction
    add("--variable", metavar="NAME", help="which array, or I,Q for the two parts of one")
    add(
        "--shape", type=list_of(int), help="reshape first, in row-major order, such as -1,128,4,256"
    )
    add("--lanes", type=int, choices=(2, 4), help="read a raw DCA1000 capture")
    add("--reordered", action=on_or_off, help="the DCA1000's command line had reorderEnable 1")
    add("--rdif", action=on_or_off, help="the capture holds an xWRL6432's RDIF words")
    add("--real", action=on_or_off, help="the capture has no Q")
    add("--dtype", help="read a flat file of int16, uint16, float32, complex64, int16be, ...")
    add("--offset", type=int, metavar="BYTES", help="skip a raw file's header")
    add("--q-first", action=on_or_off, help="Q comes before I")
    add("--signed", action=on_or_off, help="restore signed samples that were saved as unsigned")
    add("--bits", type=int, help="restore the sign of samples this wide, such as 12")
    add("--unsigned", action="store_true", help="restore offset binary that was saved as signed")
    add("--max-gib", type=float, default=Source.max_gib, help="most to load at once (default: 4)")


def add_config(parser: ParserOrGroup) -> None:
    """Adds the flags that describe a TI radar."""
    add = parser.add_argument
    add(
        "--config",
        metavar="FILE",
        help="TI's .cfg, mmWave Studio's JSON, log or script, or Infineon's JSON; a flag wins",
    )
    add("--board", help=f"for the antennas: {', '.join(BOARDS)}")


def add_bounds(parser: ParserOrGroup, required: bool = False) -> None:
    """Adds the projection's settings. With `required`, sigma2 and kappa must be given."""
    in_decibels = _flag_type("decibels", _parse_decibels)
    for name, meaning in ("sigma2", "the noise floor"), ("kappa", "the largest condition number"):
        add_either = parser.add_mutually_exclusive_group(required=required).add_argument
        add_either(f"--{name}", type=float, help=f"{meaning}, linear")
        add_either(f"--{name}-db", dest=name, type=in_decibels, metavar="DB", help="or in dB")
    parser.add_argument(
        "--norm",
        type=_flag_type("norm", _parse_norm),
        help="frobenius, spectral, nuclear, kyfan:K or schatten:P",
    )
    parser.add_argument("--rank", type=int, help="the interference's rank")


def add_estimator_fields(parser: Parser) -> None:
    """Adds the `ESTIMATOR_FLAGS`, which `build_estimators` reads."""
    group = parser.add_argument_group("the estimator's parameters")
    add_bounds(group)
    group.add_argument("--load", type=float, help="for DiagonalLoading, linear")
    group.add_argument("--shrinkage", type=float, help="for RegularizedTyler, from 0 to 1")
    group.add_argument("--spectrum", choices=("full", "flat"), help="for LRE (default: full)")
    group.add_argument("--order", type=int, help="for Autoregressive: the pulses that predict one")


def fields_of(kind: type, args: argparse.Namespace) -> dict[str, FlagValue]:
    """The flags that were given and are named as fields of the dataclass `kind`."""
    flags = {field.name: getattr(args, field.name, None) for field in dataclasses.fields(kind)}
    return {name: value for name, value in flags.items() if value is not None}


def build_estimators(
    names: list[str], args: argparse.Namespace, channels: int, **defaults: object
) -> list[Estimator]:
    """Estimators from their names and the flags.

    Args:
        names: Each is an estimator's class, in any case of letters, "pretrained", or a saved .json.
        args: The parsed `ESTIMATOR_FLAGS`. Each goes to every estimator that has such a field.
        channels: How many each pulse of a snapshot has, for `Autoregressive`.
        **defaults: For fields that an estimator requires and no flag gives.

    Raises:
        ValueError: If a name is unknown, a required field is missing, or a flag is used by none.
    """
    kinds = {name.lower(): kind for name, kind in NAMED.items()}
    estimators: list[Estimator] = []
    used_fields: set[str] = set()
    for name in names:
        if name.lower() in kinds:
            kind = kinds[name.lower()]
            fields = _estimator_fields(kind, args, defaults)
            if kind is Autoregressive:
                fields["channels"] = channels
            estimators.append(kind(**fields))
            used_fields.update(fields)
        elif name.lower() == PRETRAINED:
            estimators.append(pretrained())
        elif name.lower().endswith(".json"):
            estimators.append(load_estimator(name))
        else:
            raise ValueError(f"unknown estimator {name!r}; use {ESTIMATOR_NAMES}")
    for flag in ESTIMATOR_FLAGS:
        if flag not in used_fields and getattr(args, flag) is not None:
            raise ValueError(
                f"--{flag} is not used by {', '.join(names)}; drop it, or choose another estimator"
            )
    return estimators


def _estimator_fields(
    kind: type, args: argparse.Namespace, defaults: Mapping[str, object]
) -> dict[str, FlagValue]:
    fields = fields_of(kind, args)
    fields.pop("estimator", None)  # that flag names the wrapper, which holds its default
    missing_flags = []
    for field in dataclasses.fields(kind):
        if (
            field.name in fields
            or field.name == "estimator"
            or field.default is not dataclasses.MISSING
        ):
            continue
        if field.name in defaults:
            fields[field.name] = defaults[field.name]
        else:
            missing_flags.append(f"--{field.name}")
    if missing_flags:
        raise ValueError(f"{kind.__name__} needs {' and '.join(missing_flags)}")
    return fields


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Prints the rows under the header, aligned to the right. With no rows it prints nothing."""
    if not rows:
        return
    lines = [list(map(_cell_text, row)) for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print(*(text.rjust(width) for text, width in zip(line, widths, strict=True)), sep="  ")


def _cell_text(value: object) -> str:
    if value is None:
        return "-"
    if isinstance(value, float):
        return "-" if math.isnan(value) else f"{value:.2f}"
    return str(value)
