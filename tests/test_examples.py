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
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook_runs_and_draws(path):
    notebook = nbclient.NotebookClient(nbformat.read(path, 4), timeout=300).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page, tmp_path, monkeypatch, rng, single_precision):
    monkeypatch.chdir(tmp_path)
    examples.run(re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.DOTALL), rng)
    for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / link).exists(), link


def test_everything_public_has_a_docstring_for_the_reference():
    for module in jaxcov, files, learning, pipeline, plots, results, simulation:
        assert (
            f"::: {module.__name__}\n"
            in (ROOT / f"docs/reference/{module.__name__.split('.')[-1]}.md").read_text()
        )
        values = {name: getattr(module, name) for name in module.__all__}
        written = {name: value.__doc__ or "" for name, value in values.items() if callable(value)}
        assert [
            name for name, text in written.items() if not text or text.startswith(f"{name}(")
        ] == []
