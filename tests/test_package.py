"""The public surface, the layers, and the examples of the manual."""

import ast
import graphlib
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
import xarray as xr

import xda

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"accessors", "cli"},
    {"plot"},
    {"learn", "verify"},
    {"filters"},
    {"obs", "readers", "models"},
    {"state"},
    {"backend"},
]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in ROOT.glob("xda/**/*.py")
}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_public_names():
    def public(obj):
        return {name for name in dir(obj) if not name.startswith("_")}

    ds = xr.Dataset()
    assert public(ds.rfm) == {"fit", "fit_closure", "rafda"}
    assert public(ds.da) == {
        *("enkf", "enks", "departures", "perturb", "observe", "thin", "to_device", "write_members"),
        *("forecast", "hindcast", "verify", "advice", "tune", "plot", "oi", "impact"),
        *("declare", "explain"),
        *("fit_linear", "fit_hybrid", "fit_diffusion", "fit_semiparametric"),
    }
    assert public(xda.Model) == {"dt", "from_function", "parameters", "save"}
    assert all(getattr(xda, name) for name in xda.__all__)


def test_importing_is_light_and_registers_two_accessors():
    code = (
        "import sys, xarray as xr; before = set(dir(xr.Dataset)); import xda;"
        "print(sorted(set(dir(xr.Dataset)) - before),"
        "[m for m in ('numba', 'scipy', 'dask', 'matplotlib') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "['da', 'rfm'] []\n"


def test_imports_run_down_the_layers():
    rank = {folder: i for i, layer in enumerate(LAYERS) for folder in layer}
    for path in ROOT.glob("xda/*/**/*.py"):
        own = path.relative_to(ROOT / "xda").parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("xda."):
                assert rank.get(node.module.split(".")[1], 99) >= rank[own], (path, node.module)


def imported(node):
    """The modules that running `node` may import, also from inside functions."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        for alias in node.names:
            inner = f"{node.module}.{alias.name}"
            yield inner if inner in MODULES else node.module
    typing_only = isinstance(node, ast.If) and ast.unparse(node.test).endswith("TYPE_CHECKING")
    for child in node.orelse if typing_only else ast.iter_child_nodes(node):
        yield from imported(child)


def test_imports_have_no_circle():
    graph = {name: set(imported(tree)) & MODULES.keys() for name, tree in MODULES.items()}
    assert "xda.models._forecast" in graph["xda.accessors._forecasts"]  # inside a method
    graphlib.TopologicalSorter(graph).prepare()  # its error names the circle


def test_no_two_classes_share_a_name():
    nodes = (node for tree in MODULES.values() for node in ast.walk(tree))
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in re.findall(
        r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S
    ):
        for framework in re.findall(r"^import (jax|torch)\b", block, re.M):
            pytest.importorskip(framework)
        exec(compile(block, page.name, "exec"), namespace)
