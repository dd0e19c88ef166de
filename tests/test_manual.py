"""The examples in the README and the docs, and the notebooks at a small size."""

import json
import re
from pathlib import Path

import jax
import pytest
from matplotlib import pyplot

import jaxsbl
from jaxsbl import plot, sklearn

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    """A page's examples build on each other. Warnings, such as a failure to converge, are errors."""
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(examples(page)), page.name, "exec"), {"__name__": "example"})


@pytest.mark.slow
@pytest.mark.parametrize("notebook", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_and_hold_their_outputs(notebook, monkeypatch):
    """The cells run in this process: a kernel would add its start-up time and open ports."""
    cells = [cell for cell in json.loads(notebook.read_text(encoding="utf-8"))["cells"] if cell["cell_type"] == "code"]
    assert any("image/png" in output.get("data", {}) for cell in cells for output in cell["outputs"])
    monkeypatch.setenv("JAXSBL_QUICK", "1")
    program = compile("\n".join("".join(cell["source"]) for cell in cells), notebook.name, "exec")
    with jax.numpy_dtype_promotion("standard"):  # as their readers have it
        exec(program, {"__name__": "notebook"})
    assert pyplot.get_fignums()
    pyplot.close("all")


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_reference_covers_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    modules = jaxsbl, jaxsbl.operators, jaxsbl.observations, jaxsbl.hyperpriors, jaxsbl.problems, plot, sklearn
    assert [name for module in modules for name in module.__all__ if not re.search(rf"[`.]{name}\b", reference)] == []
