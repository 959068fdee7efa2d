"""Every notebook runs without a warning or the network, and what its text claims holds."""

import hashlib
import re
import shutil
from pathlib import Path

import pytest

from xda.tutorial import _SOURCES

nbformat = pytest.importorskip("nbformat")
nbclient = pytest.importorskip("nbclient")

NOTEBOOKS = sorted((Path(__file__).parents[1] / "tutorials").glob("*.ipynb"))

# Evaluated after the last cell of each.
CLAIMS = {
    "1_first_analysis": [
        "scores.sst_rmse[1] < 0.5 * scores.sst_rmse[0]",
        "analysis.da.advice().verdict == 'healthy'",
    ],
    "2_twin_experiment": [
        "naive.da.advice().verdict == 'diverged'",
        "smoothed.da.verify(truth).u_rmse < run.da.verify(truth).u_rmse < 0.3",
    ],
    "3_stations_and_argo": ["errors['analysis'].mean() < 0.8 * errors['prior'].mean()"],
    "4_learn_a_surrogate": [
        "valid.mean() > 2",
        "ax.lines[1].get_ydata()[50] < 0.5 * ax.lines[0].get_ydata()[50]",
    ],
    "5_correct_a_model": [
        "right.lines[1].get_ydata().mean() < 0.5 * right.lines[0].get_ydata().mean()",
        "ax.lines[1].get_ydata()[100] < 0.7 * ax.lines[0].get_ydata()[100]",
    ],
    "6_el_nino": [
        "(np.diff([line.get_ydata()[6] for line in left.lines[1:]]) > 0.05).all()",
        "abs(scores.Nino34_coverage.sel(lead=6) - 0.9) < 0.06",
    ],
    "7_cluster_and_restart": ["unbroken.sizes['time'] == 61", "identical"],
}


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_without_outputs(path):
    assert not any(cell.get("outputs") for cell in nbformat.read(path, 4).cells)


@pytest.mark.tutorial
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs(path, tmp_path, monkeypatch, real_file):
    notebook = nbformat.read(path, 4)
    code = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
    for name in re.findall(r'tutorial\.\w+\(\s*"(\w+)"', code):
        if (source := _SOURCES[name]).address is not None:
            cached = Path(shutil.copy(real_file(source.file), tmp_path))
            # With another hash the notebook would turn to the network.
            assert hashlib.sha256(cached.read_bytes()).hexdigest() == source.sha256
    monkeypatch.setenv("XDA_CACHE", str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    checks = ["import numpy as np", *(f"assert {claim}" for claim in CLAIMS[path.stem])]
    notebook.cells.append(nbformat.v4.new_code_cell("\n".join(checks)))

    nbclient.NotebookClient(notebook, timeout=600).execute(cwd=str(tmp_path))

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert not [output.text for output in outputs if "Warning" in output.get("text", "")]
    assert any("image/png" in output.get("data", {}) for output in outputs)
