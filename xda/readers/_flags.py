"""Quality flags: which are good by a format's convention, and which the user accepts."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from xda._checks import listed, warn

#: Good, probably good, changed and estimated, on the scale of Argo and OceanSITES.
ARGO_GOOD = (1, 2, 5, 8)
#: NCEP quality marks, which IODA and DART carry: lower is better, and 3 is the usual limit.
NCEP_GOOD = (0, 1, 2, 3)
_UNDOCUMENTED_GOOD = (0, *ARGO_GOOD)

_SUFFIX = (
    r"[_ ]?(qc|qf|(qc|q|wod)[_ ]?flags?|flags?(_w)?|quality([_ ]?(control|flags?|code))?|qartod\w*)"
)
_GENERAL = r"qc|(qc|quality)[_ ]?(flags?|level|control)|quality|flag"
_BAD = re.compile(
    r"bad|fail|suspect|suspicious|missing|no_data|worst|low_qual|poor|invalid|reject|question"
    r"|doubt|erroneous|wrong|unusable|not_(usable|used|good|valid)|out_?(of|side)|nonfunctional"
    r"|spike|below_detection|inconsistent"
)


_GOOD = re.compile(r"good|pass|accept|valid|^(ok|g|)$|^(not?|un)[_ ]?(bad|fail|reject)", re.I)


def is_flag_name(name: str, of: str | None = None) -> bool:
    """Whether ``name`` is a usual name for the flags of ``of``, or of a whole row."""
    pattern = _GENERAL if of is None else f"{re.escape(of)}{_SUFFIX}|(qc|flag)_{re.escape(of)}"
    return re.fullmatch(pattern, name, re.IGNORECASE) is not None


def _sounds_bad(word: str) -> bool:
    word = word.lower().replace(" ", "_")
    return _BAD.search(word) is not None and not re.match(r"(not?|un)_?(bad|fail|reject)", word)


@dataclass(frozen=True)
class Flags:
    """The accepted flags. With nothing ``chosen``, each format's convention decides."""

    chosen: Sequence[float | str] | None = None

    @classmethod
    def choose(cls, accepted: Sequence[float | str]) -> Flags:
        """Accept exactly these values or meanings, or everything for ``["all"]``."""
        if not accepted:
            raise ValueError("flags is empty and would reject everything. Pass a list like [1, 2].")
        return cls([flag.lower() if isinstance(flag, str) else flag for flag in accepted])

    def refuse(
        self,
        codes: np.ndarray,
        attrs: Mapping[str, Any] | None = None,
        good: Collection[float] | None = None,
        *,
        place: bool = False,
    ) -> np.ndarray:
        """Where ``codes`` (numbers, NaN for none, or words) are not accepted.

        ``good`` is the format's convention; else CF attributes say. For the flags of a ``place``
        or time, a choice only widens the convention: ``[1]`` must not discard every Argo profile
        whose time is flagged as estimated.
        """
        attrs = attrs or {}
        if self.chosen is None:
            return _usually_bad(codes, attrs, good)
        if "all" in self.chosen:
            return np.zeros(codes.shape, bool)
        named = [code for code, word in _meanings(attrs).items() if word.lower() in self.chosen]
        if codes.dtype == object:
            refused = _by_word(codes, lambda word: word.lower() not in (self.chosen or ()))
        else:
            values = [flag for flag in self.chosen if not isinstance(flag, str)]
            refused = ~np.isin(codes, values + named)
        return refused & _usually_bad(codes, attrs, good) if place else refused


def _meanings(attrs: Mapping[str, Any], key: str = "flag_values") -> dict[float, str]:
    values = attrs.get(key, [])
    if isinstance(values, str):
        values = re.findall(r"-?\d+", values)
    words = " ".join(np.atleast_1d(attrs.get("flag_meanings", "")).astype(str))
    codes = pd.to_numeric(np.atleast_1d(values), errors="coerce")
    return dict(zip(codes.tolist(), words.replace(",", " ").split(), strict=False))


def _by_word(codes: np.ndarray, judge: Callable[[str], object]) -> np.ndarray:
    numbers, words = pd.factorize(codes.ravel())
    return np.array([*map(judge, words), judge("")])[numbers].reshape(codes.shape)


def _usually_bad(
    codes: np.ndarray, attrs: Mapping[str, Any], good: Collection[float] | None
) -> np.ndarray:
    if codes.dtype == object:
        found = pd.unique(codes.ravel())
        if unknown := [word for word in found if not (_sounds_bad(word) or _GOOD.search(word))]:
            warn(
                f"The quality flags {listed(unknown[:8])} have no known meaning, and their values "
                "are kept. Name the good flags in flags=, or pass flags='all'."
            )
        return _by_word(codes, _sounds_bad)
    if good is None and (masks := _meanings(attrs, "flag_masks")):
        bits, bad = np.nan_to_num(codes).astype(np.int64), np.zeros(codes.shape, bool)
        settings = list(_meanings(attrs)) or list(masks)
        words = str(attrs["flag_meanings"]).split()
        for mask, setting, word in zip(
            np.ravel(attrs["flag_masks"]), settings, words, strict=False
        ):
            if _sounds_bad(word):
                bad |= bits & int(mask) == int(setting)
        return bad
    if good is None and (meanings := _meanings(attrs)):
        good = [code for code, word in meanings.items() if not _sounds_bad(word)]
        if "accepted" in meanings.values():  # then the others name the check that failed
            good = [code for code in good if _GOOD.search(meanings[code])]
    accepted = codes != codes  # no flag; np.isnan is slow on bytes
    for code in _UNDOCUMENTED_GOOD if good is None else good:
        accepted |= codes == code
    return ~accepted
