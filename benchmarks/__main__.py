"""`python -m benchmarks [NAME ...]` prints Markdown tables; with no name it runs them all."""

import argparse
import importlib

from benchmarks.harness import describe_machine

NAMES = [
    "projection",
    "release",
    "limit",
    "operations",
    "few_snapshots",
    "scan",
    "real_time",
    "detect",
    "reading",
    "own_threshold",
    "sensitivity",
    "sweep",
    "start_up",
    "estimators",
    "costly",
    "choice",
    "floor",
    "structure",
    "learning",
    "training",
    "calls",
]

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
names = parser.parse_args().names or NAMES
if unknown := set(names) - set(NAMES):
    parser.error(f"no benchmark named {unknown.pop()}; choose from {', '.join(NAMES)}")
describe_machine()
for name in names:
    importlib.import_module(f"benchmarks.{name}").main()
