"""The flags that join several processes into one job, and how such a job stops."""

import argparse
import contextlib
import ipaddress
import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator

import jax

from jaxcov.cli import start_up
from jaxcov.results.processes import LostProcessError

DEVICE_VARIABLES = "JAX_LOCAL_DEVICE_IDS", "CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("several hosts").add_argument
    add("--distributed", action="store_true", help="join a SLURM or MPI launch")
    add("--coordinator", metavar="HOST:PORT", help="or join by hand, with the next two")
    add("--processes", type=int, help="how many there are")
    add("--process-id", type=int, help="this one's, from 0; process 0 writes the results")


def join(args: argparse.Namespace) -> None:
    """Joins the job, if the flags ask for one."""
    if args.distributed or args.coordinator:
        if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
            # GPUs tune a program together, and would wait for a process that found it in its cache.
            jax.config.update("jax_enable_compilation_cache", False)
        handler = signal.getsignal(signal.SIGTERM)
        jax.distributed.initialize(
            coordinator_address=args.coordinator,
            num_processes=args.processes,
            process_id=args.process_id,
            local_device_ids=_own_gpu(args),
            coordinator_bind_address=_bind_address(args.coordinator),
        )
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)  # JAX's preemption service has just taken it
    elif args.processes is not None or args.process_id is not None:
        raise ValueError("--processes and --process-id need --coordinator HOST:PORT")


def _host(coordinator: str) -> str:
    return coordinator.rpartition(":")[0].strip("[]")


def _is_this_host_alone(coordinator: str | None) -> bool:
    try:
        return bool(coordinator and ipaddress.ip_address(_host(coordinator)).is_loopback)
    except ValueError:
        return _host(coordinator or "") == "localhost"


def _bind_address(coordinator: str | None) -> str | None:
    """Only the named interface listens. With None, JAX reads its variable, or else takes all."""
    if not coordinator or "JAX_COORDINATOR_BIND_ADDRESS" in os.environ:
        return None
    if _is_this_host_alone(coordinator):
        return coordinator
    with contextlib.suppress(OSError):
        # Many hosts know their own name as a loopback address, which no other host could reach.
        if ipaddress.ip_address(socket.gethostbyname(_host(coordinator))).is_loopback:
            return None
    return coordinator


def _own_gpu(args: argparse.Namespace) -> list[int] | None:
    """Processes that must share this host take a GPU each, unless the user has dealt them out."""
    is_dealt = any(name in os.environ for name in DEVICE_VARIABLES)
    is_shared = _is_this_host_alone(args.coordinator) and (args.processes or 0) > 1
    return [args.process_id] if is_shared and not is_dealt and args.process_id is not None else None


@contextlib.contextmanager
def stopping_at_once() -> Iterator[None]:
    """On an error, a process of a job leaves without the usual farewell to the others.

    That would wait for minutes on those that have gone, or that are waiting for this one.
    """
    try:
        yield
    except (LostProcessError, ValueError, OSError, jax.errors.JaxRuntimeError) as error:
        if jax.process_count() == 1:
            raise
        print("jaxcov: error:", *str(error).splitlines(), file=sys.stderr, flush=True)
        os._exit(1)
    except KeyboardInterrupt as stop:
        if jax.process_count() == 1:
            raise
        status, word = start_up.ending(stop)
        print("jaxcov: error:", word, file=sys.stderr, flush=True)
        os._exit(status)
