import os

import nbformat
import pytest

from tests.notebooks import NOTEBOOKS, executed
from tests.support import ROOT

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


@each_notebook
def test_a_notebook_is_stored_small_with_the_outputs_of_one_clean_run(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert any("image/png" in output.get("data", {}) for output in outputs_of(notebook))
    assert not [output for output in outputs_of(notebook) if output.get("name") == "stderr"]
    assert path.stat().st_size < 400_000


@pytest.mark.long
@each_notebook
def test_a_notebook_runs_and_draws_without_a_warning(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = executed(path, tmp_path)
    nbformat.write(notebook, tmp_path / path.name)  # To look at after a failure.
    outputs = outputs_of(notebook)
    assert not [output.text for output in outputs if "Warning" in output.get("text", "")]
    assert any("image/png" in output.get("data", {}) for output in outputs)
