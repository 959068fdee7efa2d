"""Refusing files whose header claims more than they hold, before any of it is read."""

from __future__ import annotations

import math
from pathlib import Path
from typing import BinaryIO

#: Bytes per value of the classic format's types, by their code.
_TYPE_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))
_ALWAYS_ALLOWED = 100_000_000  # bytes
_MOST_COMPRESSION = 1000  # deflate can do no better


def allowance(stored: int) -> int:
    """The most bytes that ``stored`` bytes of a compressed file may expand to."""
    return max(_ALWAYS_ALLOWED, _MOST_COMPRESSION * stored)


def check_hdf5(path: Path) -> None:
    """Compare the file's length with the one in its superblock."""
    with path.open("rb") as file:
        block = file.read(64)
    size = path.stat().st_size
    if len(block) < 64:
        raise ValueError(f"it is cut off at byte {size}, inside its header. Download it again.")
    width, base = (block[13], 24 + 4 * block[8]) if block[8] < 2 else (block[9], 12)
    claimed = int.from_bytes(block[base + 2 * width : base + 3 * width], "little")
    if claimed > size:
        raise ValueError(
            f"it is cut off at byte {size:,} of the {claimed:,} that its header claims. "
            "Download it again."
        )


def check_classic(path: Path) -> None:
    """Check that every variable lies inside the file. The library would read zeros instead."""
    size = path.stat().st_size
    with path.open("rb") as file:
        ends = _ClassicHeader(file, size).ends()
    if beyond := [name for name, end in ends.items() if end > size]:
        raise ValueError(
            f"it is cut off at byte {size:,} of the {max(ends.values()):,} that its header "
            f"claims, so {beyond[0]!r} is incomplete. Download it again."
        )


class _ClassicHeader:
    """Walks the header of the classic, 64-bit offset and 64-bit data formats."""

    def __init__(self, file: BinaryIO, size: int) -> None:
        self._file, self._size = file, size
        version = self._bytes(4)[3]
        self._count_width = 8 if version == 5 else 4
        self._offset_width = 4 if version == 1 else 8

    def ends(self) -> dict[str, int]:
        """The byte at which each variable's data end."""
        records = self._integer()
        if records == 256**self._count_width - 1:  # a streamed file states no count
            records = 0
        lengths = [(self._name(), self._integer())[1] for _ in self._list()]
        self._skip_attributes()
        ends, slabs = {}, {}
        for _ in self._list():
            name, dims = self._name(), [self._integer() for _ in self._items()]
            if max(dims, default=-1) >= len(lengths):
                raise self._damaged()
            shape = [lengths[dim] for dim in dims]
            self._skip_attributes()
            slab = self._type_size() * math.prod(length or 1 for length in shape)
            self._integer()
            ends[name] = self._integer(self._offset_width) + slab
            if shape[:1] == [0]:
                slabs[name] = slab
        # Records are padded to four bytes, unless there is only one record variable.
        stride = sum(slab + (-slab % 4 if len(slabs) > 1 else 0) for slab in slabs.values())
        for name in slabs:
            ends[name] = ends[name] + (records - 1) * stride if records else 0
        return ends

    def _damaged(self) -> ValueError:
        return ValueError(
            f"its header is cut off or damaged at byte {self._file.tell():,}. Download it again."
        )

    def _bytes(self, count: int) -> bytes:
        if self._file.tell() + count > self._size:
            raise self._damaged()
        return self._file.read(count + -count % 4)[:count]

    def _integer(self, width: int | None = None) -> int:
        return int.from_bytes(self._bytes(width or self._count_width), "big")

    def _name(self) -> str:
        return self._bytes(self._integer()).decode(errors="replace")

    def _items(self) -> range:
        count = self._integer()
        if 4 * count > self._size:
            raise self._damaged()
        return range(count)

    def _list(self) -> range:
        self._integer(4)
        return self._items()

    def _type_size(self) -> int:
        if (size := _TYPE_SIZES.get(self._integer(4))) is None:
            raise self._damaged()
        return size

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._name()
            self._bytes(self._type_size() * self._integer())
