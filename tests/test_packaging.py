import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import jaxsbl


def test_importing_loads_no_optional_dependency_and_leaves_jax_alone():
    loaded = "{'sklearn', 'matplotlib', 'pandas'} & set(sys.modules)"
    code = f"import sys, jax, jaxsbl; print({loaded}, jax.numpy.ones(1).dtype)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set() float32"


@pytest.mark.parametrize("extra, dependency", [("plot", "matplotlib"), ("sklearn", "sklearn")])
def test_a_missing_extra_names_its_install_command(extra, dependency, monkeypatch):
    monkeypatch.delitem(sys.modules, f"jaxsbl.{extra}", raising=False)
    monkeypatch.setitem(sys.modules, dependency, None)
    with pytest.raises(ImportError, match=rf'pip install ".\[{extra}\]"'):
        importlib.import_module(f"jaxsbl.{extra}")


def test_the_changelog_leads_to_this_version():
    release = jaxsbl.__version__.rpartition(".")[0]
    changelog = (Path(__file__).parent.parent / "CHANGELOG.md").read_text(encoding="utf-8")
    assert f" to {release}\n" in changelog


def test_the_package_declares_its_types():
    assert (Path(jaxsbl.__file__).parent / "py.typed").exists()
