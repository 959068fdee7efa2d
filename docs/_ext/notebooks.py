"""Bring the notebooks of tutorials/ into the manual, and their figures into its gallery.

myst-nb executes them. The last cell of each asserts what its text claims, so the build fails if a
claim is false, or if a notebook warns. The build never downloads: a notebook whose example file is
not at hand is shown unexecuted, and says so.
"""

import hashlib
import os
import re
import shutil
from pathlib import Path

import nbformat
import platformdirs
from docutils import nodes
from sphinx.application import Sphinx
from sphinx.config import Config
from sphinx.util import logging

from xda.tutorial import _SOURCES

ROOT = Path(__file__).parents[2]
NOT_RUN = """```{{note}}
This page shows the code without its results, because the example file was not at hand when the
manual was built. Run `xda.tutorial.fetch("{name}")` once to download it, and build again.
```"""


def gather(name: str, cache: Path) -> bool:
    """Copy an example file from a folder of this machine into `cache`, if one has it whole."""
    source = _SOURCES[name]
    if source.address is None:
        return True
    data = os.environ.get("XDA_DATA", ROOT.parent / "shared" / "data")
    for folder in (data, os.environ.get("XDA_CACHE") or platformdirs.user_cache_dir("xda")):
        path = Path(folder).expanduser() / source.file
        if path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == source.sha256:
            (cache / source.file).write_bytes(path.read_bytes())
            return True
    return False


def page_of(path: Path, cache: Path) -> nbformat.NotebookNode:
    """A notebook as a page of the manual, with its example files put into `cache`."""
    notebook = nbformat.read(path, 4)
    for cell in notebook.cells:
        cell.source = cell.source.replace("](../docs/", "](../")
    code = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
    for name in re.findall(r'tutorial\.\w+\(\s*"(\w+)"', code):
        if not gather(name, cache):
            notebook.metadata["mystnb"] = {"execution_mode": "off"}
            note = nbformat.v4.new_markdown_cell(NOT_RUN.format(name=name), id=f"no-{name}")
            notebook.cells.insert(1, note)
    return notebook


def copy_notebooks(app: Sphinx, config: Config) -> None:
    pages, cache = Path(app.srcdir) / "tutorials", Path(app.doctreedir) / "examples"
    shutil.rmtree(pages, ignore_errors=True)
    pages.mkdir()
    cache.mkdir(parents=True, exist_ok=True)
    for path in (ROOT / "tutorials").glob("*.ipynb"):
        nbformat.write(page_of(path, cache), pages / path.name)
        shutil.copystat(path, pages / path.name)  # Sphinx tells a change by the time
    # The kernels inherit these. Another backend than their own would draw no figure.
    os.environ["XDA_CACHE"] = str(cache)
    os.environ.pop("MPLBACKEND", None)


def having(name: str, tree: nodes.Node) -> list[nodes.Element]:
    return [node for node in tree.findall(nodes.Element) if name in node["classes"]]


def check_stderr(app: Sphinx, doctree: nodes.document) -> None:
    """Report a notebook's warnings, and drop its progress bars."""
    for node in having("stderr", doctree):
        if "Warning" in node.astext():
            logging.getLogger(__name__).warning(node.astext(), location=app.env.docname)
        node.parent.remove(node)


def fill_gallery(app: Sphinx, doctree: nodes.document, docname: str) -> None:
    """Put the figure of each notebook's cell tagged `thumbnail` into the link to that notebook."""
    for gallery in having("gallery", doctree):
        for link in list(gallery.findall(nodes.reference)):
            page = app.env.get_doctree(link["refuri"].removesuffix(".html"))
            for cell in having("tag_thumbnail", page):
                if (image := cell.next_node(nodes.image)) is not None:
                    link.insert(0, image.deepcopy())
                    link[0]["alt"] = ""


def setup(app: Sphinx) -> None:
    app.connect("config-inited", copy_notebooks)
    app.connect("doctree-read", check_stderr)
    app.connect("doctree-resolved", fill_gallery)
