"""Compiles the kernel. The package's build calls this, and carries on if it fails."""

import importlib.metadata
import importlib.util
import os
import platform
import shlex
import subprocess
import sysconfig
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

SOURCES = Path(__file__).resolve().parent
BUILT_ON = "built-on.txt"  # holds the version of jaxlib whose headers were used
FLAGS = [
    *("-std=c++17", "-O3", "-fPIC", "-fvisibility=hidden", "-fno-math-errno"),
    *("-ffp-contract=fast", "-fno-strict-aliasing", "-Wno-psabi", "-Wno-attributes"),
    "--param=max-completely-peeled-insns=3000",  # unrolls all of N = 4; clang ignores it
]
PORTABLE = {"portable": ["-DVECTOR_BYTES=16"]}
X86 = {
    "avx2": ["-DVECTOR_BYTES=32", "-mavx2", "-mfma"],
    "avx512": ["-DVECTOR_BYTES=64", "-mavx512f", "-mavx512dq", "-mfma"],
}


def _run(*arguments: str) -> str:
    command = [*shlex.split(os.environ.get("CXX") or "c++"), *arguments]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def instruction_sets(editable: bool = False) -> dict[str, list[str]]:
    """Each build's flags. A checkout fully optimises only the one that it runs, to save minutes."""
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return PORTABLE
    builds = PORTABLE | X86
    if not editable:
        return builds
    macros = _run("-march=native", "-dM", "-E", "-x", "c++", os.devnull)
    used = "avx512" if "__AVX512DQ__" in macros else "avx2" if "__AVX2__" in macros else "portable"
    return {name: own + ["-O1"] * (name != used) for name, own in builds.items()}


def compile_kernel(
    library: Path, *, flags: Sequence[str] = (), builds: dict[str, list[str]] | None = None
) -> None:
    """Writes the shared library, with one build of the operations per instruction set."""
    builds = builds or instruction_sets()
    jaxlib = importlib.util.find_spec("jaxlib")
    if jaxlib is None or jaxlib.origin is None:
        raise FileNotFoundError("jaxlib, whose headers the kernel needs, is not installed")
    headers = Path(jaxlib.origin).parent / "include"
    units = {
        name: [f"-DPLAN=plan_{name}", *own, str(SOURCES / "operations.cc")]
        for name, own in builds.items()
    }
    units["binding"] = ["-isystem", str(headers), str(SOURCES / "binding.cc")]
    units["binding"] += ["-DJAXCOV_X86"] if "avx2" in builds else []

    def run(*arguments: str) -> None:
        _run(*FLAGS, *flags, *arguments)

    with tempfile.TemporaryDirectory(dir=library.parent) as folder, ThreadPoolExecutor() as pool:
        list(pool.map(lambda name: run("-c", *units[name], "-o", f"{folder}/{name}.o"), units))
        run("-shared", *(f"{folder}/{name}.o" for name in units), "-o", f"{folder}/library")
        os.replace(f"{folder}/library", library)
    library.with_name(BUILT_ON).write_text(importlib.metadata.version("jaxlib"), encoding="utf-8")


class KernelHook(BuildHookInterface):
    """Adds the library to the wheel or, failing that, the reason for `jaxcov info` to report."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        library, excuse = SOURCES / "libjaxcov.so", SOURCES / "not-built.txt"
        library.unlink(missing_ok=True)
        excuse.unlink(missing_ok=True)
        try:
            compile_kernel(library, builds=instruction_sets(version == "editable"))
        except (OSError, subprocess.CalledProcessError) as error:
            reason = (getattr(error, "stderr", "") or str(error)).strip()
            self.app.display_warning(f"jaxcov will run on XLA alone; no kernel was built: {reason}")
            errors = [line for line in reason.splitlines() if "error" in line]
            excuse.write_text((errors or reason.splitlines())[0], encoding="utf-8")
        else:
            system = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data.update(pure_python=False, tag=f"py3-none-{system}")
        build_data["artifacts"] += [library.name, excuse.name, BUILT_ON]
