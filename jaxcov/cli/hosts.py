"""The flags that join several processes into one job, and how such a job stops."""

import argparse
import contextlib
import os
import sys
from collections.abc import Iterator

import jax

from jaxcov.results.processes import LostProcessError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("several hosts").add_argument
    add("--distributed", action="store_true", help="join a SLURM or MPI launch")
    add("--coordinator", metavar="HOST:PORT", help="or join by hand, with the next two")
    add("--processes", type=int, help="how many there are")
    add("--process-id", type=int, help="this one's, from 0; process 0 writes the results")


def join(args: argparse.Namespace) -> None:
    """Joins the job, if the flags ask for one."""
    if args.distributed or args.coordinator:
        jax.distributed.initialize(
            coordinator_address=args.coordinator,
            num_processes=args.processes,
            process_id=args.process_id,
            coordinator_bind_address=args.coordinator,
        )
    elif args.processes is not None or args.process_id is not None:
        raise ValueError("--processes and --process-id need --coordinator HOST:PORT")


@contextlib.contextmanager
def stopping_at_once() -> Iterator[None]:
    """On an error, a process of a job leaves without the usual farewell to the others.

    That would wait for minutes on those that have gone, or that are waiting for this one.
    """
    try:
        yield
    except (LostProcessError, ValueError, OSError) as error:
        if jax.process_count() == 1:
            raise
        print("jaxcov: error:", *str(error).splitlines(), file=sys.stderr, flush=True)
        os._exit(1)
