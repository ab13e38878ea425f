"""`make stress`: tests/hard_matrices.py on each build of the kernel, plain and sanitized."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from jaxcov.linalg import simd
from jaxcov.linalg.kernel.build import compile_kernel

SANITIZERS = "-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-O1", "-g1"


def run(title, count, prefix=(), **variables):
    print(title, flush=True)
    command = [*prefix, sys.executable, "-m", "tests.hard_matrices", str(count)]
    subprocess.run(command, check=True, env=os.environ | variables)


def main():
    names = list(simd.VECTOR_BYTES)
    runnable = names[: names.index(simd.status().instruction_set) + 1]
    with tempfile.TemporaryDirectory() as folder:
        compile_kernel(Path(folder, "libjaxcov.so"))
        for name in runnable:
            run("As shipped", 1_000_000, JAXCOV_SIMD=name, JAXCOV_TEST_KERNEL=folder)
    run("Pinned to one core", 20_000, prefix=("taskset", "-c", str(min(os.sched_getaffinity(0)))))
    ask = [os.environ.get("CXX") or "c++", "-print-file-name"]
    runtimes = [
        subprocess.check_output([ask[0], f"{ask[1]}={name}.so"], text=True).strip()
        for name in ("libasan", "libstdc++")
    ]
    sanitized = {"LD_PRELOAD": " ".join(runtimes), "ASAN_OPTIONS": "detect_leaks=0"}
    with tempfile.TemporaryDirectory() as folder:
        sanitized["JAXCOV_TEST_KERNEL"] = folder
        compile_kernel(Path(folder, "libjaxcov.so"), flags=SANITIZERS)
        for name in runnable:
            run("Under AddressSanitizer and UBSan", 50_000, JAXCOV_SIMD=name, **sanitized)
        if "avx512" not in runnable:
            wide = {"portable": ["-DVECTOR_BYTES=64"]}
            compile_kernel(Path(folder, "libjaxcov.so"), flags=SANITIZERS, builds=wide)
            run(
                "No AVX-512 here: its 64-byte lanes on other instructions, sanitized",
                50_000,
                **sanitized,
            )


if __name__ == "__main__":
    main()
