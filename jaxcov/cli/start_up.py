"""What the command sets up for its own process, to start sooner and stop cleanly.

The library sets nothing.
"""

import atexit
import contextlib
import functools
import gc
import hashlib
import importlib
import io
import os
import platform
import re
import signal
import sys
import threading
from pathlib import Path
from types import FrameType
from typing import NoReturn

import jax

from jaxcov import caches
from jaxcov.cli import proving
from jaxcov.linalg.cuda import backend as cuda

MAX_CACHED_PROGRAMS = 300  # a choice, to bound the cache's size on disk; the oldest go first
# For `gc.set_threshold`. A choice, far above Python's own, so that collections are rare.
COLLECTOR_THRESHOLDS = 200_000, 20, 100
# Before this version, XLA can be told to use its older code generator, which takes half the time.
FIRST_JAX_WITHOUT_OLD_GENERATOR = 0, 11
CPU_DESCRIPTION = Path("/proc/cpuinfo")
# Its lines that decide which instructions XLA uses, on x86, Arm, POWER and RISC-V.
CPU_FIELDS = re.compile(r"^(?:model name|flags|Features|CPU part|cpu|isa)\s*:.*", re.MULTILINE)
CPU_FOLDER = re.compile(r"cpu-[0-9a-f]{16}")
# JAX's warning, which is all that it tells of a damaged entry. It never replaces one.
DAMAGED_ENTRY = re.compile(r"Error reading persistent compilation cache entry for '([\w.<>-]+)'")
EXIT_SIGNALLED = 128  # as in a shell, which adds the number of the signal
LOWERED = "/jax/core/compile/jaxpr_to_mlir_module_duration"  # JAX's event, just before it compiles
STOPPING_SIGNALS = ("SIGTERM", "SIGHUP")  # as from `kill`, a scheduler, or a closed terminal


class Terminated(KeyboardInterrupt):
    """A signal asked the process to stop. Scratch files are then removed, as after Ctrl-C."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(signal_number)
        self.signal_number = signal_number


def ending(stop: KeyboardInterrupt) -> tuple[int, str]:
    """The exit status, and the word for what happened."""
    if isinstance(stop, Terminated):
        return EXIT_SIGNALLED + stop.signal_number, "terminated"
    return EXIT_SIGNALLED + signal.SIGINT, "interrupted"


def prepare(draws: bool) -> None:
    """Sets up the process. `draws` says that the command will need matplotlib."""
    _stop_cleanly_on_signals()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a file's name may be in no encoding at all
        sys.stdout.reconfigure(errors="backslashreplace")
    _collect_garbage_rarely()
    if jax.__version_info__ < FIRST_JAX_WITHOUT_OLD_GENERATOR:
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
    _keep_compiled_programs()
    # JAX would take most of a GPU's memory at once, and leave too little for the kernel's trial.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    cuda.prove = proving.prove_one
    if draws:
        _load_matplotlib_while_compiling()


def heal_cache(warning: str) -> bool:
    """Removes the entry that a warning of JAX's calls damaged, so that JAX writes it anew.

    Returns:
        Whether it was such a warning, about the command's own cache.
    """
    damaged = DAMAGED_ENTRY.match(warning)
    folder = Path(jax.config.values["jax_compilation_cache_dir"] or "")
    if not damaged or not CPU_FOLDER.fullmatch(folder.name):
        return False
    try:
        for entry in folder.glob(f"{damaged[1]}-*-cache"):  # the warning names only the function
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return True


def _stop_cleanly_on_signals() -> None:
    def stop(number: int, _frame: FrameType | None) -> NoReturn:
        # `timeout` signals twice, and the second must not cut the clearing up short.
        signal.signal(number, signal.SIG_IGN)
        raise Terminated(number)

    if threading.current_thread() is not threading.main_thread():
        return
    for name in STOPPING_SIGNALS:
        number = getattr(signal, name, None)
        if number and signal.getsignal(number) == signal.SIG_DFL:  # `nohup` ignores SIGHUP
            signal.signal(number, stop)


def _collect_garbage_rarely() -> None:
    """Imports and tracing make many objects that stay, which the collector would keep visiting."""
    gc.freeze()
    atexit.register(gc.freeze)
    gc.set_threshold(*COLLECTOR_THRESHOLDS)


def _load_matplotlib_while_compiling() -> None:
    """Any sooner, it would only take turns with the main thread's own Python."""
    loader = threading.Thread(target=_load_matplotlib)
    start_once = functools.cache(loader.start)

    def listen(event: str, _seconds: float, **details: str | int) -> None:
        if event == LOWERED and "run_batch" in str(details.get("fun_name")):
            start_once()

    jax.monitoring.register_event_duration_secs_listener(listen)  # type: ignore[arg-type]


def _load_matplotlib() -> None:
    with contextlib.suppress(Exception):  # the import that needs it will say what is wrong
        importlib.import_module("matplotlib.backends.backend_agg")
        importlib.import_module("matplotlib.figure")


def _keep_compiled_programs() -> None:
    """In the user's cache folder, unless JAXCOV_CACHE is "off" or names another, or JAX has one."""
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    folder = caches.folder(_folder_for_this_cpu())
    if folder is None:
        return
    with contextlib.suppress(OSError):
        _remove_oldest_programs(folder.parent)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _folder_for_this_cpu() -> str:
    """Machines may share a home folder, and code for one CPU can crash another."""
    try:
        fields = set(CPU_FIELDS.findall(CPU_DESCRIPTION.read_text(errors="replace")))
    except OSError:
        fields = set()
    identity = [platform.machine(), *sorted(fields or {platform.node()})]
    return f"cpu-{hashlib.sha256(repr(identity).encode()).hexdigest()[:16]}"


def _remove_oldest_programs(folder: Path) -> None:
    oldest_first = sorted(folder.rglob("jit_*-cache"), key=lambda path: path.stat().st_mtime)
    for path in oldest_first[:-MAX_CACHED_PROGRAMS]:
        path.unlink(missing_ok=True)
