"""The manual's examples run, its links lead somewhere, and every public name has an example."""

import importlib
import re
import warnings
from pathlib import Path

import jax
import matplotlib
import pytest

import rpss_jax as rpss

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, id=page.name) for page in PAGES if BLOCK.search(page.read_text())],
)
@pytest.mark.slow
@pytest.mark.essential
def test_the_examples_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    try:
        for block in BLOCK.findall(page.read_text()):
            if "nnx" not in block or flax_works():
                exec(compile(block, page.name, "exec"), namespace)
    finally:
        jax.config.update("jax_enable_x64", False)


def flax_works():
    """Flax uses private parts of JAX, so its latest release may lag behind JAX's."""
    try:
        importlib.import_module("flax.nnx")
    except ImportError as error:
        warnings.warn(f"The example with Flax was not run: {error}", stacklevel=1)
        return False
    return True


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", BLOCK.sub("", page.read_text()))
    targets = [(page.parent / (name or page.name), anchor) for name, anchor in links]
    assert [file for file, _ in targets if not file.exists()] == []
    assert [(file.name, at) for file, at in targets if at and at not in anchors(file)] == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("module", [rpss, rpss.plot, rpss.problems, rpss.neighbourhoods])
def test_every_public_name_has_an_example_and_is_in_the_reference(module):
    reference = (ROOT / "docs" / "reference.md").read_text()
    for name in module.__all__:
        assert re.search(rf"`[\w.]*\b{name}\b", reference), name
        value = getattr(module, name)
        if getattr(value, "__module__", "").startswith("rpss_jax"):
            assert ">>>" in value.__doc__, name
