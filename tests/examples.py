"""Runs the code blocks of a page of the manual, in the current folder."""

import re
import shlex
from pathlib import Path

import numpy as np

from benchmarks.recordings import simulated
from jaxcov.cli import main
from tests import captures
from tests import reference as ref
from tests.scenes import frame_with_target

ELSEWHERE = "demo|reproduce|detect t38|info --check"  # tests of their own check these results too


def run(blocks, rng):
    """Python blocks share a namespace. Each `jaxcov` line of an `sh` block runs on small files."""
    frame = 100 * frame_with_target(rng)
    np.save("cube.npy", frame)
    np.save("covariances.npy", ref.covariance(frame.mT))
    for seed, name in enumerate(("sea.npy", "later.npy")):
        np.save(name, simulated("sea, spiky", 4, seed).frames)
    (words := captures.pairs(np.stack([frame] * 2))).tofile("samples.dat")
    words.reshape(-1, 2, 2).mT.tofile("capture.bin")
    captures.write(Path(), captures.profile())
    names = {}
    for language, block in blocks:
        if language == "python":
            exec(block, names)
        lines = block.replace("\\\n", "").splitlines() if language == "sh" else ()
        for words in (shlex.split(line, comments=True) for line in lines):
            if words[:1] == ["jaxcov"] and not re.match(ELSEWHERE, " ".join(words[1:])):
                assert main(words[1:] + ["--steps", "2"] * (words[1] == "train")) == 0, words
