"""Runs a receiver over a recording, and writes its detections, maps and picture."""

from jaxcov.results.writing import Results, write_results

__all__ = ["Results", "write_results"]
