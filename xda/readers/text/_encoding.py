"""Text in any encoding and with any line ends, as UTF-8 with newlines."""

from __future__ import annotations

import codecs
import re

from xda._warnings import AssumptionWarning, warn

_MARKS = {  # UTF-32 first: its little-endian mark begins like that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_SAMPLE = 4096


def line_at(data: bytes, position: int) -> int:
    """The number of the line that holds the byte ``position``."""
    return data.count(b"\n", 0, min(position, len(data) - 1)) + 1


def first_lines(data: bytes, count: int) -> list[str]:
    """Up to ``count`` lines, without copying the rest."""
    end = 0
    for _ in range(count):
        end = data.find(b"\n", end) + 1 or len(data)
    return data[:end].decode().removesuffix("\n").split("\n")


def as_utf8(data: bytes, encoding: str | None, name: str) -> bytes:
    """Decode by the byte-order mark, else ``encoding``, else as UTF-8, else as Windows-1252."""
    encoding = next((e for mark, e in _MARKS.items() if data.startswith(mark)), encoding)
    encoding = encoding or _unmarked_utf16(data[:_SAMPLE])
    if encoding is not None:
        try:
            data = data.decode(encoding).encode()
        except UnicodeDecodeError as error:
            raise ValueError(
                f"byte {error.start:,} is not valid {encoding}. The file is cut off, or needs "
                "another encoding=."
            ) from None
    sample = data[:_SAMPLE]
    if len(re.findall(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]", sample)) > len(sample) // 100 + 1:
        raise ValueError(
            f"its format is unknown: it starts with {data[:8]!r} and is not NetCDF, Zarr or text."
        )
    if not data.isascii():
        data = _from_code_page(data, name)
    if (position := data.find(b"\0")) >= 0:
        raise ValueError(f"line {line_at(data, position)} holds a zero byte, so it is damaged.")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a")  # DOS marks the end of a file so


def _unmarked_utf16(sample: bytes) -> str | None:
    for encoding, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if sample[high::2].count(0) > 0.4 * len(sample) and sample[low::2].count(0) < 2:
            return encoding
    return None


def _from_code_page(data: bytes, name: str) -> bytes:
    try:
        data.decode()
    except UnicodeDecodeError:
        # The signs for degrees, plus or minus, and micro are the same in most code pages.
        if doubtful := re.search(rb"[^\x00-\x7f\xa0\xb0\xb1\xb5]", data):
            warn(
                f"{name} is not UTF-8 (line {line_at(data, doubtful.start())}), and was read as "
                "Windows-1252. Numbers are not affected; if names look wrong, pass encoding=.",
                AssumptionWarning,
            )
        return data.decode("cp1252", errors="replace").encode()
    return data
