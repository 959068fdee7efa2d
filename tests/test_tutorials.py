"""The notebooks are fit for the manual. `make docs` runs them, and so checks their claims."""

import hashlib
import importlib
from dataclasses import replace
from pathlib import Path

import pytest

from xda.tutorial import _SOURCES

nbformat = pytest.importorskip("nbformat")

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "tutorials").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


@pytest.fixture
def extension(monkeypatch, tmp_path):
    """The manual's extension, on a machine that has no example file."""
    pytest.importorskip("sphinx")
    monkeypatch.syspath_prepend(ROOT / "docs" / "_ext")
    for name in ("XDA_DATA", "XDA_CACHE"):
        (tmp_path / name).mkdir()
        monkeypatch.setenv(name, str(tmp_path / name))
    return importlib.import_module("notebooks")


@each_notebook
def test_a_notebook_has_claims_and_a_thumbnail_and_no_outputs(path):
    cells = nbformat.read(path, 4).cells
    assert not any(cell.get("outputs") for cell in cells)
    assert cells[-1].metadata.tags == ["remove-cell"]
    assert "\nassert " in cells[-1].source
    assert sum("thumbnail" in cell.metadata.get("tags", []) for cell in cells) == 1


@each_notebook
def test_a_notebook_is_in_the_gallery_and_the_readme(path):
    for page in ("docs/index.md", "README.md"):
        assert f"(tutorials/{path.name})" in (ROOT / page).read_text(encoding="utf-8")


@each_notebook
def test_without_its_download_a_notebook_is_not_run_and_says_so(path, extension, tmp_path):
    page = extension.page_of(path, tmp_path)
    downloads = path.stem in ("1_grid_stations", "4_el_nino")
    assert ("mystnb" in page.metadata) == downloads
    assert ("without its results" in page.cells[1].source) == downloads


@pytest.mark.parametrize("folder", ["XDA_DATA", "XDA_CACHE"])
def test_only_a_whole_example_file_is_taken(folder, extension, tmp_path, monkeypatch):
    source = replace(_SOURCES["stations"], sha256=hashlib.sha256(b"whole").hexdigest())
    monkeypatch.setitem(_SOURCES, "stations", source)
    (tmp_path / folder / source.file).write_bytes(b"who")
    assert not extension.gather("stations", tmp_path)
    (tmp_path / folder / source.file).write_bytes(b"whole")
    assert extension.gather("stations", tmp_path)
    assert (tmp_path / source.file).read_bytes() == b"whole"
