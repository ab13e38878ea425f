"""Runs the notebooks, and every example in the README and the docs."""

import re
from pathlib import Path

import nbclient
import nbformat
import pytest

import jaxcov
from jaxcov import files, learning, pipeline, plots, results, simulation
from tests import examples

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
# The README's examples are quick, and run with `make test`. The manual's are slow.
PAGES = [
    ROOT / "README.md",
    *(pytest.param(page, marks=pytest.mark.slow) for page in sorted(ROOT.glob("docs/*.md"))),
]
CODE_BLOCK = re.compile(r"```(\w+)\n(.*?)```", re.DOTALL)  # its language, and its text
LOCAL_LINK = re.compile(r"\]\((?!http)([^)#]+)")


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs_and_draws(path):
    notebook = nbclient.NotebookClient(nbformat.read(path, as_version=4), timeout=300).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page, tmp_path, monkeypatch, rng, single_precision):
    monkeypatch.chdir(tmp_path)
    text = page.read_text()
    examples.run(CODE_BLOCK.findall(text), rng)
    for link in LOCAL_LINK.findall(text):
        assert (page.parent / link).exists(), link


def test_everything_public_has_a_docstring_for_the_reference():
    for module in jaxcov, files, learning, pipeline, plots, results, simulation:
        page = ROOT / f"docs/reference/{module.__name__.removeprefix('jaxcov.')}.md"
        assert f"::: {module.__name__}\n" in page.read_text()
        for name in module.__all__:
            value = getattr(module, name)
            if callable(value):
                assert value.__doc__, name
                # A dataclass or a named tuple with no docstring is given its signature as one.
                assert not value.__doc__.startswith(f"{name}("), name
