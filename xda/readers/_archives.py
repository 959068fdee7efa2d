"""Unpacking gzip and zip, within a limit on how far a file may expand."""

from __future__ import annotations

import gzip
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO

from xda import _integrity
from xda._checks import listed

ZIP = b"PK\x03\x04"
_GZIP = b"\x1f\x8b"
_WORKBOOK = "xl/workbook.xml"


def first_bytes(path: Path, count: int = 8) -> bytes:
    """The start of a file."""
    with path.open("rb") as file:
        return file.read(count)


def check_size(claimed: int, path: Path, claim: str) -> None:
    """Refuse a file or a store that would expand to ``claimed`` bytes, if that is implausible."""
    files = path.rglob("*") if path.is_dir() else [path]
    stored = sum(file.stat().st_size for file in files if file.is_file())
    if claimed > _integrity.allowance(stored):
        raise ValueError(f"{claim} {claimed:,} bytes, more than its {stored:,} bytes can hold.")


def is_workbook(path: Path) -> bool:
    """Whether a file is an Excel workbook, which is a zip archive too."""
    if not first_bytes(path).startswith(ZIP):
        return False
    with zipfile.ZipFile(path) as archive:
        return _WORKBOOK in archive.namelist()


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """``path``, or a temporary copy of the one file that it holds if it is gzip or zip."""
    if not path.is_file() or not first_bytes(path).startswith((_GZIP, ZIP)) or is_workbook(path):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder) / "unpacked"  # never the archive's own name, which may hold a path
        with _content(path) as source, plain.open("wb") as target:
            while block := source.read(2**20):
                target.write(block)
                check_size(target.tell(), path, "it unpacks to at least")
        yield plain


@contextmanager
def _content(path: Path) -> Iterator[IO[bytes] | gzip.GzipFile]:
    if first_bytes(path).startswith(_GZIP):
        with gzip.open(path) as source:
            yield source
        return
    with zipfile.ZipFile(path) as archive:
        member = _only_member(archive)
        if member.flag_bits & 1 or member.compress_type not in (0, zipfile.ZIP_DEFLATED):
            # The other methods expand a whole block at once, before any limit could stop them.
            raise ValueError("it is a zip archive with a password or a rare method. Unpack it.")
        with archive.open(member) as packed:
            yield packed


def _only_member(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    """The one file, apart from hidden ones and from notes such as a README."""
    files = [member for member in archive.infolist() if not member.is_dir()]
    if {"content.xml", "xl/workbook.bin"} & {member.filename for member in files}:
        raise ValueError("it is an OpenDocument or a binary workbook. Save it as .xlsx or CSV.")
    notes = (".", "readme", "license", "licence")
    data = [m for m in files if not PurePosixPath(m.filename).name.lower().startswith(notes)]
    if len(data) != 1:
        names = listed(member.filename for member in data[:8])
        raise ValueError(
            f"it is a zip archive of {len(data)} files ({names}), and not of one table. Unpack it, "
            "and open the files that hold observations."
        )
    return data[0]
