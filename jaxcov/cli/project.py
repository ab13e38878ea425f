"""Project a stack of covariance matrices, or of snapshots, and save it as .npy."""

import argparse
import math
from pathlib import Path

import numpy as np
from jaxtyping import Num

import jaxcov
from jaxcov import checks
from jaxcov.cli import options
from jaxcov.files import Source
from jaxcov.files.axes import parse_axes
from jaxcov.files.formats.stored import GIB
from jaxcov.files.store.writing import replacing

BATCH_AXES = ("frame", "batch")
MATRIX_AXES = ("row", "column")
SNAPSHOT_AXES = ("snapshot", "channel")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declares the subcommand's flags."""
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
    """Reads the matrices, projects them, and writes the result."""
    if args.out.exists() and args.out.samefile(args.path):
        raise ValueError("--out is the input file, which would be lost; choose another name")
    projected = jaxcov.project(
        _read_covariances(args),
        args.sigma2,
        args.kappa,
        norm=args.norm or "frobenius",
        rank=args.rank,
        backend=args.backend,
    )
    result = np.asarray(projected)
    if not np.isfinite(result).all():
        raise ValueError(f"{args.path}: the eigenvalues overflow {result.dtype}; rescale the data")
    with replacing(args.out) as scratch, scratch.open("wb") as file:
        np.save(file, result)
    print(f"wrote {args.out}: {result.dtype} {result.shape}")


def _read_covariances(args: argparse.Namespace) -> Num[np.ndarray, "*batch N N"]:
    """The file's matrices, or the sample covariances of its snapshots."""
    last_axes = SNAPSHOT_AXES if args.snapshots else MATRIX_AXES
    order = (*BATCH_AXES, *last_axes)
    axes = parse_axes(args.axes or "", known=(*order, "iq"))
    if axes and not set(last_axes) <= set(axes):
        raise ValueError(f"--axes must name {' and '.join(last_axes)}, got {args.axes}")

    if not args.snapshots and args.signed is None:
        args.signed = False  # only samples can have wrapped
    source = Source(**options.fields_of(Source, args))
    with source.blamed():
        array = source.load(axes, order)
        if args.snapshots:
            _check_room(array, source.max_gib)
            checks.check_finite(array, "(..., snapshot, channel)")
            matrices = np.asarray(jaxcov.sample_covariance(array))
        else:
            _check_square(array)
            matrices = array
        checks.check_hermitian(matrices)
    return matrices


def _check_room(snapshots: np.ndarray, max_gib: float) -> None:
    """A small file of snapshots can ask for enormous matrices, as when its axes are swapped."""
    if snapshots.ndim < len(SNAPSHOT_AXES):
        return
    *batch, _, channels = snapshots.shape
    itemsize = np.result_type(snapshots.dtype, np.float32).itemsize
    gib = math.prod(batch) * channels**2 * itemsize / GIB
    if gib > max_gib:
        raise ValueError(
            f"the covariances of {channels:,} channels would take {gib:,.1f} GiB, over the limit "
            f"of {max_gib:g} GiB; check --axes, or raise --max-gib"
        )


def _check_square(array: np.ndarray) -> None:
    if array.ndim < len(MATRIX_AXES):  # `check_hermitian` says what is wrong with that
        return
    *_, rows, columns = array.shape
    if rows != columns:
        raise ValueError(
            f"each matrix is {rows} x {columns}, not square (the shape is {array.shape}); for "
            "snapshots pass --snapshots, or name the order with --axes"
        )
