"""Project a stack of covariance matrices, or of snapshots, and save it as .npy."""

import argparse
from pathlib import Path

import numpy as np

import jaxcov
from jaxcov import checks
from jaxcov.cli import options
from jaxcov.files.arrays import Source, parse_axes
from jaxcov.files.store.writing import replacing


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(precision="double")  # allowed, so that the file's own precision is kept
    add = parser.add_argument
    add("path", metavar="FILE", help="matrices (..., N, N) in a NumPy, MATLAB or HDF5 file")
    add("--out", type=Path, required=True, help="the .npy file to write")
    add("--snapshots", action="store_true", help="the file holds snapshots (..., K, N)")
    add("--axes", help="for another order: batch, row and column (or snapshot and channel), iq")
    add("--backend", choices=("auto", "xla", "simd"), default="auto")
    options.add_bounds(parser, required=True)
    options.add_source(parser)


def run(args: argparse.Namespace) -> None:
    if args.out.exists() and args.out.samefile(args.path):
        raise ValueError("--out is the input file, which would be lost; choose another name")
    if not args.snapshots and args.signed is None:
        args.signed = False  # only samples can have wrapped
    core = ("snapshot", "channel") if args.snapshots else ("row", "column")
    order = ("frame", "batch", *core)
    axes = parse_axes(args.axes or "", (*order, "iq"))
    if axes and not set(core) <= set(axes):
        raise ValueError(f"--axes must name {core[0]} and {core[1]}, got {args.axes}")
    source = Source(**options.fields_of(Source, args))
    with source.blamed():
        array = source.load(axes, order)
        if args.snapshots:
            checks.check_finite(array, "(..., snapshot, channel)")
            array = np.asarray(jaxcov.sample_covariance(array))
        elif array.ndim >= 2 and array.shape[-1] != array.shape[-2]:
            raise ValueError(
                f"each matrix is {array.shape[-2]} x {array.shape[-1]}, not square (the shape is "
                f"{array.shape}); for snapshots pass --snapshots, or name the order with --axes"
            )
        checks.check_hermitian(array)
    chosen = {"norm": args.norm or "frobenius", "rank": args.rank, "backend": args.backend}
    projected = np.asarray(jaxcov.project(array, args.sigma2, args.kappa, **chosen))
    if not np.isfinite(projected).all():
        raise ValueError(
            f"{args.path}: the eigenvalues overflow {projected.dtype}; rescale the data"
        )
    with replacing(args.out) as scratch, scratch.open("wb") as file:
        np.save(file, projected)
    print(f"wrote {args.out}: {projected.dtype} {projected.shape}")
