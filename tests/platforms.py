"""`make platforms`: the kernel under clang, and for aarch64 under qemu-user, on hard matrices.

No aarch64 JAX is run. The whole library is built for it, and tests/driver.cc calls its operations.
"""

import functools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

from jaxcov.linalg.kernel import build
from tests import hard_matrices, stress
from tests import reference as ref

NEEDED = {
    "clang++": "clang",
    "aarch64-linux-gnu-g++": "g++-aarch64-linux-gnu",
    "qemu-aarch64": "qemu-user",
}
CROSS = "aarch64-linux-gnu-g++", "clang++ --target=aarch64-linux-gnu"


def emulated(driver, project, a):
    options = project, np.finfo(a.dtype).bits == 64, np.iscomplexobj(a), *a.shape[:2]
    command = ["qemu-aarch64", driver, *(str(int(option)) for option in options)]
    raw = subprocess.check_output(command, input=a.tobytes())
    values = np.frombuffer(raw[a.nbytes :], a.real.dtype).reshape(a.shape[:2])
    return values, np.frombuffer(raw[: a.nbytes], a.dtype).reshape(a.shape)


def for_aarch64(compiler, folder):
    with mock.patch.dict(os.environ, CXX=compiler):
        build.compile_kernel(folder / "aarch64.so", builds=build.PORTABLE)
    sources = build.SOURCES / "operations.cc", Path(__file__).with_name("driver.cc")
    flags = *build.FLAGS, *build.PORTABLE["portable"], "-DPLAN=plan_portable", "-static", "-w"
    driver = folder / "driver"
    subprocess.run(
        [*compiler.split(), *flags, "-I", build.SOURCES, *sources, "-o", driver], check=True
    )
    total, worst = hard_matrices.check_families(
        50_000, eigh=functools.partial(emulated, driver, False)
    )
    for dtype in ref.DTYPES:
        for n in 4, 7, 16:
            s = 30 * ref.covariance(ref.normal(np.random.default_rng(n), (33, n, n), dtype)).astype(
                dtype
            )
            error = ref.error(emulated(driver, True, s)[1], ref.frobenius(s, 1, 100), (1, 2))
            assert error < 100 * np.finfo(dtype).eps, (dtype, n, error)
    print(f"{compiler}, emulated: {total:,} matrices, none lost; at worst {worst.max():.2f} N eps")


def main():
    if missing := [package for program, package in NEEDED.items() if not shutil.which(program)]:
        raise SystemExit(f"install these first: apt-get install {' '.join(missing)}")
    with tempfile.TemporaryDirectory() as folder:
        with mock.patch.dict(os.environ, CXX="clang++"):
            build.compile_kernel(Path(folder, "libjaxcov.so"))
        stress.run("Built by clang", 50_000, JAXCOV_TEST_KERNEL=folder)
        for compiler in CROSS:
            for_aarch64(compiler, Path(folder))


if __name__ == "__main__":
    main()
