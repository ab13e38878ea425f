"""What the command sets up for its own process, to start sooner. The library sets nothing."""

import atexit
import contextlib
import gc
import importlib
import os
import sys
import threading
from pathlib import Path

import jax

MOST_PROGRAMS = 300


def prepare(draws: bool) -> None:
    """`draws` says that the command will need matplotlib."""
    # Imports and tracing make many objects that stay, which the collector would keep visiting.
    gc.freeze()
    atexit.register(gc.freeze)
    gc.set_threshold(200_000, 20, 100)
    if jax.__version_info__ < (0, 11):  # XLA's older code generator compiles in half the time
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
    _keep_compiled_programs()
    if draws:  # while this thread waits for the compiler
        threading.Thread(target=_load_matplotlib).start()


def _load_matplotlib() -> None:
    with contextlib.suppress(Exception):  # the import that needs it will say what is wrong
        importlib.import_module("matplotlib.backends.backend_agg")
        importlib.import_module("matplotlib.figure")


def _keep_compiled_programs() -> None:
    """In the user's cache folder, unless JAXCOV_CACHE is "off" or names another, or JAX has one."""
    wanted = os.environ.get("JAXCOV_CACHE", "")
    if wanted.lower() in ("off", "0") or jax.config.values["jax_compilation_cache_dir"]:
        return
    with contextlib.suppress(OSError, RuntimeError):  # no home, or a read-only one
        usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
        base = Path(wanted or os.environ.get("XDG_CACHE_HOME") or Path.home() / usual)
        (folder := base / "jaxcov").mkdir(mode=0o700, parents=True, exist_ok=True)
        programs = sorted(folder.glob("jit_*-cache"), key=lambda path: path.stat().st_mtime)
        for path in programs[:-MOST_PROGRAMS]:
            path.unlink()
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
