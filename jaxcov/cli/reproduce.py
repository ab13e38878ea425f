"""Draw the paper's three result figures, and tabulate its gains beside the measured ones."""

import argparse
import itertools
from pathlib import Path
from typing import NamedTuple

from jaxcov.cli import options
from jaxcov.files.store.writing import csv_rows, staged
from jaxcov.progress import progress_bar
from jaxcov.simulation import paper

DEFAULT_TRIALS = 2000  # enough for test_reproduce_matches_the_paper, which allows 0.15 dB
FIGURE_DPI = 90


class Row(NamedTuple):
    """A row of gains.csv, whose columns have these names."""

    scenario: str
    noise_db: int
    snapshots: int
    competitor: str
    paper_db: float | None
    measured_db: float


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR")
    add("--trials", type=int, default=DEFAULT_TRIALS, help="for each K (default: %(default)s)")
    add("--seed", type=int, default=0)
    add(
        "--estimators",
        type=options.list_of(str),
        help="such as FNE,CML,AutoFNE,LRE-6-full; default: the paper's",
    )
    options.add_precision(parser, "double")


def run(args: argparse.Namespace) -> None:
    from jaxcov.plots import paper_figure  # here, so that other commands do not load matplotlib

    cases = paper.cases()
    rows = []
    with staged(args.out) as folder, progress_bar(True, len(cases), "cases") as bar:
        for figure_name, figure_cases in itertools.groupby(cases, key=lambda case: case.name):
            columns = []
            for case in figure_cases:
                result = case.run(args.trials, args.seed, args.estimators)
                columns.append((case, result))
                for gain in case.gains(result):
                    rows.append(Row(case.name, case.noise_db, **gain._asdict()))
                bar.update()
            paper_figure(columns).savefig(folder / f"{figure_name}.png", dpi=FIGURE_DPI)
        with csv_rows(folder / "gains.csv", Row._fields) as write:
            for row in rows:
                write(row)
    options.print_table(Row._fields, [row for row in rows if row.paper_db is not None])
    if any(row.competitor in ("LRE-6", "LRE-7") for row in rows):
        print(
            "LRE-6 and LRE-7 have a flat clutter spectrum, inferred from their match to the paper"
        )
    print(f"wrote gains.csv, spatial.png, compound.png and doppler.png in {args.out}")
