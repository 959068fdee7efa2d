"""Parquet, through pyarrow."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from xda._checks import optional
from xda.readers._archives import check_size


def frame(path: Path) -> pd.DataFrame:
    """The table, if the size that its footer claims is plausible."""
    arrow, parquet = optional("pyarrow", "parquet"), optional("pyarrow.parquet", "parquet")
    try:
        with parquet.ParquetFile(path) as file:
            footer = file.metadata
            unpacked = sum(footer.row_group(i).total_byte_size for i in range(file.num_row_groups))
            cells = footer.num_rows * footer.num_columns
            check_size(max(unpacked, 8 * cells), path, "its footer claims")
            return file.read().to_pandas()
    except arrow.ArrowInvalid as error:
        raise OSError(str(error)) from error
