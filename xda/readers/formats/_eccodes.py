"""The messages of a GRIB or BUFR file, through ecCodes. Nothing is written beside the file."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from xda._checks import optional


@contextmanager
def messages(path: Path, product: str) -> Iterator[tuple[ModuleType, Iterator[int]]]:
    """The library, and handles to the messages. Each is valid until the next is asked for.

    ``product`` is "GRIB" or "BUFR". The library's errors become OSError, for a damaged file.
    """
    codes = optional("eccodes", product.lower())

    def handles() -> Iterator[int]:
        kind = getattr(codes, f"CODES_PRODUCT_{product}")
        while (handle := codes.codes_new_from_file(file, kind)) is not None:
            try:
                yield handle
            finally:
                codes.codes_release(handle)

    with path.open("rb") as file:
        codes.codes_grib_multi_support_on()  # NCEP packs both wind components into one message
        try:
            yield codes, handles()
        except codes.CodesInternalError as error:
            raise OSError(f"ecCodes says of its {product}: {error}") from error
        finally:
            codes.codes_grib_multi_support_reset_file(file)
            codes.codes_grib_multi_support_off()
