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

MAX_CACHED_PROGRAMS = 300  # a choice, to bound the cache's size on disk; the oldest go first
# For `gc.set_threshold`. A choice, far above Python's own, so that collections are rare.
COLLECTOR_THRESHOLDS = 200_000, 20, 100
# Before this version, XLA can be told to use its older code generator, which takes half the time.
FIRST_JAX_WITHOUT_OLD_GENERATOR = 0, 11
OWNER_ONLY = 0o700  # the cache holds code that will be run, so nobody else may write to it


def prepare(draws: bool) -> None:
    """Sets up the process. `draws` says that the command will need matplotlib."""
    _collect_garbage_rarely()
    if jax.__version_info__ < FIRST_JAX_WITHOUT_OLD_GENERATOR:
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
    _keep_compiled_programs()
    if draws:  # while this thread waits for the compiler
        threading.Thread(target=_load_matplotlib).start()


def _collect_garbage_rarely() -> None:
    """Imports and tracing make many objects that stay, which the collector would keep visiting."""
    gc.freeze()
    atexit.register(gc.freeze)
    gc.set_threshold(*COLLECTOR_THRESHOLDS)


def _load_matplotlib() -> None:
    with contextlib.suppress(Exception):  # the import that needs it will say what is wrong
        importlib.import_module("matplotlib.backends.backend_agg")
        importlib.import_module("matplotlib.figure")


def _keep_compiled_programs() -> None:
    """In the user's cache folder, unless JAXCOV_CACHE is "off" or names another, or JAX has one."""
    setting = os.environ.get("JAXCOV_CACHE", "")
    if setting.lower() in ("off", "0") or jax.config.values["jax_compilation_cache_dir"]:
        return
    with contextlib.suppress(OSError, RuntimeError):  # no home, or a read-only one
        folder = Path(setting or _user_cache_folder()) / "jaxcov"
        folder.mkdir(mode=OWNER_ONLY, parents=True, exist_ok=True)
        _remove_oldest_programs(folder)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _user_cache_folder() -> Path:
    if os.environ.get("XDG_CACHE_HOME"):
        return Path(os.environ["XDG_CACHE_HOME"])
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _remove_oldest_programs(folder: Path) -> None:
    oldest_first = sorted(folder.glob("jit_*-cache"), key=lambda path: path.stat().st_mtime)
    for path in oldest_first[:-MAX_CACHED_PROGRAMS]:
        path.unlink()
