"""Runs the notebooks, and every example in the README and the docs."""

import re
import shlex
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest

import jaxcov
from jaxcov import files, learning, pipeline, plots, results, simulation
from jaxcov.cli import main
from tests import captures
from tests import reference as ref
from tests.test_files import pairs
from tests.test_pipeline import frame_with_target

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook_runs_and_draws(path):
    notebook = nbclient.NotebookClient(nbformat.read(path, 4), timeout=300).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page, tmp_path, monkeypatch, rng, single_precision):
    """Python blocks share a namespace. Each `jaxcov` line of an `sh` block runs on small files."""
    monkeypatch.chdir(tmp_path)
    frame = 100 * frame_with_target(rng)
    np.save("cube.npy", frame)
    np.save("covariances.npy", ref.covariance(frame.mT))
    pairs(np.stack([frame] * 2)).tofile("samples.dat")
    captures.write(tmp_path, captures.profile())
    text, names = page.read_text(), {}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(block, names)
        lines = block.replace("\\\n", "").splitlines() if language == "sh" else ()
        for words in (shlex.split(line, comments=True) for line in lines):
            # The other three have tests of their own, which check their results as well.
            if words[:1] == ["jaxcov"] and not re.match(
                "demo|reproduce|detect t38", " ".join(words[1:])
            ):
                assert main(words[1:]) == 0, words
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_the_reference_names_everything_public():
    text = (ROOT / "docs/reference.md").read_text()
    public = [
        name
        for m in (jaxcov, files, learning, pipeline, plots, results, simulation)
        for name in m.__all__
    ]
    assert [name for name in public if not re.search(rf"`{name}\b", text)] == []
