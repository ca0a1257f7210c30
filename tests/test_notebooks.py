import json
import sys
import tempfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


@each_notebook
def test_no_outputs_are_stored(path):
    assert not any(cell.get("outputs") for cell in json.loads(path.read_text(encoding="utf-8"))["cells"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",
    [pytest.param(path, id=path.stem, marks=[pytest.mark.lengthy] * (i > 0)) for i, path in enumerate(NOTEBOOKS)],
)
def test_it_runs_and_draws(path, monkeypatch):
    for library in ("nbclient", "ipykernel", "matplotlib", "numpyro", "arviz"):
        pytest.importorskip(library)
    import nbclient
    import nbformat
    from jupyter_client import AsyncKernelManager
    from jupyter_client.kernelspec import KernelSpecManager

    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:  # short, as the path of a socket must be
        monkeypatch.setenv("IPYTHONDIR", folder)
        link = {"ip": "127.0.0.1"} if sys.platform == "win32" else {"transport": "ipc", "ip": f"{folder}/kernel"}
        # With no directories to search, the kernel is this interpreter, whatever else is installed.
        manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), **link)
        nbclient.NotebookClient(notebook, km=manager, timeout=600).execute(cleanup_kc=True)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert "UnreliableResultWarning" not in str([output.get("text") for output in outputs])
