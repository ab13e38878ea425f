"""The kernel's trial on its stand-in: `python -m tests.cuda.trial FAULT N ...`."""

import shutil
import sys
import tempfile
from pathlib import Path

from jaxcov.cli import trial
from jaxcov.linalg import backends
from jaxcov.linalg.cuda import compiler
from tests.cuda import host

# What to change in the source.
FAULTS = {
    "wrong": ("plus[s] - minus[s]", "plus[s] + minus[s]"),
    "crash": (
        "  Eigenpairs pairs(tile);",
        "  if (N == 3) __builtin_trap();\n  Eigenpairs pairs(tile);",
    ),
}


def refuse(kernel, dimension):
    raise compiler.KernelError("NVRTC could not compile it")


def main(fault, *dimensions):
    with tempfile.TemporaryDirectory() as folder:
        if fault in FAULTS:
            compiler.FOLDER = Path(shutil.copytree(compiler.FOLDER, f"{folder}/cuda"))
            source = compiler.FOLDER / "frobenius_projection.cu"
            assert FAULTS[fault][0] in source.read_text()
            source.write_text(source.read_text().replace(*FAULTS[fault]))
        host.stand_in()
        if fault == "compile":
            compiler.ptx = refuse
        if fault == "absent":
            backends.IMPLEMENTATIONS.clear()
        trial.BATCH = 1501  # a CPU is slow at this
        trial.main([int(each) for each in dimensions])


if __name__ == "__main__":
    main(*sys.argv[1:])
