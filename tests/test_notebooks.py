import re

import nbformat
import pytest

from notebooks.refresh import NOTEBOOKS, executed

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def figures(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return sum("image/png" in output.get("data", {}) for output in outputs)


def test_all_eight_notebooks_are_found():
    assert len(NOTEBOOKS) == 8


@pytest.mark.notebooks
@each_notebook
def test_runs_with_its_own_assertions_and_draws_the_stored_figures(path):
    assert figures(executed(path)) == figures(nbformat.read(path, as_version=4))


@each_notebook
def test_is_stored_small_with_its_figures_and_nothing_of_the_machine(path):
    notebook = nbformat.read(path, as_version=4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert figures(notebook) > 0 and path.stat().st_size < 600_000
    assert set(notebook.metadata) == {"kernelspec", "language_info"}
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            text = output.get("text") or output.data.get("text/plain", "")
            assert not re.search(r"(^|[\s'\"(])/\w+/|[A-Z]:\\|://", text)
