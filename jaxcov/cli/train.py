"""Train a receiver on a recording, with no labels, for detect --receiver."""

import argparse
from pathlib import Path

import numpy as np

from jaxcov import files, learning
from jaxcov.cli import recordings
from jaxcov.files.store.writing import staged
from jaxcov.pipeline import Pipeline, Radar
from jaxcov.results.writing import DPI


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="FILE", help="JSON; a .png goes beside it")
    add("--steps", type=int, help="default: 200, or fewer for large frames")
    add("--seed", type=int, default=0, help="default: 0")
    recordings.add_arguments(parser)


def run(args: argparse.Namespace) -> None:
    picture = _check_outputs(args)
    frames, radar = recordings.open_recording(args)
    frames = recordings.chosen_frames(frames, args)
    pipeline = Pipeline(radar=Radar(**radar), **recordings.settings(args))
    print(frames.describe(pipeline.radar), flush=True)
    with staged(args.out.parent) as folder:  # entered first, so that a bad folder costs no training
        result = learning.train_receiver(
            frames,
            pipeline,
            steps=args.steps,
            seed=args.seed,
            progress=True,
            background=recordings.open_background(args),
        )
        from jaxcov.plots import training_curves

        files.save_receiver(folder / args.out.name, result.receiver)
        training_curves(result, Path(args.path).name).savefig(folder / picture.name, dpi=DPI)
    if result.interrupted:
        print(f"interrupted after {len(result.loss)} steps; the best so far was judged")
    before, after = np.median([result.before_db, result.after_db], -1)
    print(
        f"held out, at a false-alarm rate of {result.rate:.1g}: a target needs {before:.1f} dB "
        f"before and {after:.1f} dB after, over the mean power\n"
        f"gain: {result.gain_db:+.1f} +/- {result.stderr_db:.1f} dB, the paired median of "
        f"{len(result.before_db)} targets"
    )
    if not result.helped:
        print("training did not help, so the untrained receiver is written")
    print(result.receiver.describe(), f"wrote {args.out} and {picture}", sep="\n")


def _check_outputs(args: argparse.Namespace) -> Path:
    """The picture's path."""
    if args.out.is_dir() or args.out.suffix.lower() == ".png":
        raise ValueError(f"--out names the receiver's file, such as receiver.json; got {args.out}")
    picture = args.out.with_suffix(".png")
    if picture.is_dir():
        raise ValueError(f"cannot write {picture}: it is a folder; choose another --out")
    if {args.out.resolve(), picture.resolve()} & recordings.inputs(args):
        raise ValueError("the output would replace an input file; choose another --out")
    return picture
