"""Draw the paper's three result figures, and tabulate its gains beside the measured ones."""

import argparse
from pathlib import Path

from jaxcov.cli import options
from jaxcov.files.store.writing import csv_rows, staged
from jaxcov.progress import progress_bar
from jaxcov.simulation import paper

COLUMNS = "scenario", "noise_db", "snapshots", "competitor", "paper_db", "measured_db"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR")
    add("--trials", type=int, default=2000)
    add("--seed", type=int, default=0)
    add(
        "--estimators",
        type=options.list_of(str),
        help="such as FNE,CML,FML,AutoFNE; default: the paper's",
    )
    options.add_precision(parser, "double")


def run(args: argparse.Namespace) -> None:
    from jaxcov.plots import paper_figure

    cases, rows = paper.cases(), []
    with staged(args.out) as folder, progress_bar(True, len(cases), "cases") as bar:
        for name in dict.fromkeys(case.name for case in cases):
            columns = []
            for case in (case for case in cases if case.name == name):
                columns.append((case, result := case.run(args.trials, args.seed, args.estimators)))
                rows += [(name, case.noise_db, *gain) for gain in case.gains(result)]
                bar.update()
            paper_figure(columns).savefig(folder / f"{name}.png", dpi=90)
        with csv_rows(folder / "gains.csv", COLUMNS) as write:
            for row in rows:
                write(row)
    options.print_table(COLUMNS, [row for row in rows if row[4] is not None])
    print(f"wrote gains.csv, spatial.png, compound.png and doppler.png in {args.out}")
