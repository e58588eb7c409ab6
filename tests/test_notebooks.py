"""Every notebook runs from top to bottom in a fresh kernel, in an empty folder, and draws something."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).resolve().parents[1] / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)  # so that the kernel draws into the notebook
    monkeypatch.setenv("SEEDS", "1")  # the comparison takes 100 otherwise
    for variable in ("IPYTHONDIR", "JUPYTER_DATA_DIR"):  # so that no profile or kernel of the user's is taken
        monkeypatch.setenv(variable, str(tmp_path / ".jupyter"))
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "Clear the outputs before a commit."
    NotebookClient(notebook, timeout=300, kernel_name="python3", resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert not [output.text for output in outputs if "Warning: " in output.get("text", "") and output.name == "stderr"]
