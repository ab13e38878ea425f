"""Train the estimator that ships with jaxcov again, from a seed, on simulated scenes."""

import argparse
from pathlib import Path

from jaxcov import files
from jaxcov.files.store.writing import staged
from jaxcov.learning import pretraining


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="FILE", help="JSON, for --estimator")
    add("--steps", type=int, default=pretraining.STEPS, help=f"default: {pretraining.STEPS}")
    add("--seed", type=int, default=0, help="default: 0, as for the weights that ship")


def run(args: argparse.Namespace) -> None:
    if args.out.is_dir() or args.out.suffix.lower() != ".json":
        raise ValueError(f"--out names the estimator's file, such as mine.json; got {args.out}")
    with staged(args.out.parent) as folder:  # entered first, so that a bad folder costs no training
        estimator = pretraining.pretrain(args.seed, args.steps, progress=True)
        files.save_estimator(folder / args.out.name, estimator)
    print(f"wrote {args.out}")
