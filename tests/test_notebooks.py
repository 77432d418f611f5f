"""Every notebook runs from top to bottom, and is committed without its outputs."""

import json
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    """The name of a kernel of this interpreter. The user's own "python3" may be another."""
    folder = tmp_path / "jupyter" / "kernels" / "under-test"
    folder.mkdir(parents=True)
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    (folder / "kernel.json").write_text(json.dumps({"argv": command, "display_name": "test", "language": "python"}))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path / "jupyter"))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    return folder.name


@each_notebook
def test_a_notebook_holds_no_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert [cell.source for cell in notebook.cells if cell.get("outputs") or cell.get("execution_count")] == []


@pytest.mark.slow
@each_notebook
def test_a_notebook_runs(path, kernel, tmp_path, monkeypatch, request):
    if "piemonte" in path.stem:
        request.getfixturevalue("piemonte")
    else:
        # Where this is set, a missing file is an error and not a download.
        monkeypatch.setenv("AIRKRIGE_DATA", str(tmp_path))
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, kernel_name=kernel, startup_timeout=300).execute(cwd=tmp_path)
    nbformat.write(notebook, tmp_path / path.name)  # To look at if a check below fails.
    for cell in notebook.cells:
        outputs = cell.get("outputs", [])
        assert not any("ConvergenceWarning" in output.get("text", "") for output in outputs), cell.source
        if "ak.plots." in cell.source or "az.plot" in cell.source:
            assert any("image/png" in output.get("data", {}) for output in outputs), f"No figure from {cell.source}"
