"""Numbers that change when arrays do."""

from __future__ import annotations

import hashlib

import numpy as np

from xda.backend._arrays import Array


def digest(*arrays: Array) -> int:
    """Of the values alone, whatever their dtype. Dates and labels count as their text."""
    state = hashlib.blake2b(digest_size=7)
    for array in map(np.asarray, arrays):
        if array.dtype.kind in "Mm":
            array = array.astype(f"{array.dtype.kind}8[us]")
        if array.dtype.kind in "biuf":
            state.update(np.nan_to_num(array.astype("<f8") + 0.0).tobytes())
        else:
            state.update("\0".join(map(str, array.flat)).encode())
    return int.from_bytes(state.digest())
