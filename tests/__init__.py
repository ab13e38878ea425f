import os
from pathlib import Path

from jaxcov.linalg import simd

# A sanitized or starved build of the kernel; it must be named before anything loads the usual one.
simd.FOLDER = Path(os.environ.get("JAXCOV_TEST_KERNEL", simd.FOLDER))
