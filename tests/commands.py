"""Runs the command line, and reads its tables."""

import csv
from pathlib import Path

from jaxcov.cli import main


def words(*parts):
    return [
        word for part in parts for word in ([str(part)] if isinstance(part, Path) else part.split())
    ]


def jaxcov(*parts):
    return main(words(*parts))


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))
