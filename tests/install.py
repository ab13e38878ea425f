"""Installs jaxcov as a stranger would, in clean environments outside the checkout.

`python tests/install.py [--from FOLDER] [CASE ...]`; with no name it runs every case. Without a
folder of distributions it builds the sdist, and the wheel from that. The git case installs the last
commit. JAXCOV_NEWEST_PYTHON names another interpreter.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
OLDEST = re.search(r'"jax>=([\d.]+)"', (ROOT / "pyproject.toml").read_text())[1]
# name -> (Python, what to install, environment, whether there must be a kernel)
CASES = {
    "wheel": (sys.executable, ["{wheel}"], {}, True),
    "sdist": (sys.executable, ["{sdist}"], {}, True),
    "git": (sys.executable, [f"git+{ROOT.as_uri()}"], {}, True),
    "no-compiler": (sys.executable, ["{sdist}"], {"CXX": "no-such-compiler"}, False),
    "oldest-jax": (sys.executable, ["{wheel}", f"jax=={OLDEST}", f"jaxlib=={OLDEST}"], {}, True),
    "newest": (os.environ.get("JAXCOV_NEWEST_PYTHON", "python3.13"), ["{sdist}"], {}, True),
}


def main(names, source):
    with tempfile.TemporaryDirectory() as folder:

        def run(*command, **variables):
            options = {"cwd": folder, "env": os.environ | variables, "text": True}
            return subprocess.check_output(command, **options)

        if source is None:
            source = Path(folder)
            sdist = [sys.executable, "-m", "hatchling", "build", "-t", "sdist", "-d", folder]
            run(sys.executable, "-m", "pip", "install", "-q", "--target", "tools", "hatchling")
            subprocess.run(
                sdist, cwd=ROOT, check=True, env=os.environ | {"PYTHONPATH": f"{folder}/tools"}
            )
            run(sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", *source.glob("*.tar.gz"))
        built = {"wheel": next(source.glob("*.whl")), "sdist": next(source.glob("*.tar.gz"))}
        for name in names:
            python, wanted, variables, has_kernel = CASES[name]
            run(python, "-m", "venv", name)
            packages = [part.format(**built) for part in wanted]
            run(f"{name}/bin/pip", "install", "-q", "--no-compile", *packages, **variables)
            info = run(f"{name}/bin/jaxcov", "info")
            assert ("kernel: none" not in info) == has_kernel, info
            demo = run(f"{name}/bin/jaxcov", "demo")
            assert len(re.findall(r"missed +found", demo)) == 4, demo
            print(
                f"{name}: {run(f'{name}/bin/python', '-V').strip()}, {info}demo: passed\n",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*")
    parser.add_argument("--from", dest="source", type=lambda text: Path(text).resolve())
    args = parser.parse_args()
    main(args.names or CASES, args.source)
