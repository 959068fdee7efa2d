"""The flags of one file as they are applied, and the warnings about those that xda is unsure of."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from xda._checks import listed
from xda._warnings import AssumptionWarning, DataWarning, warn
from xda.readers._flags import Flags, Judged, Verdict, as_code, flag_attrs, holds, meaning_of
from xda.readers._raw import RawFile

#: Fewer rejected values than this say nothing about a variable as a whole. It is a judgement.
FEW = 10
_MOST_SHOWN = 12  # codes of one flag in a message
_FLAG_LIKE = re.compile("status|valid|qual|flag|check", re.IGNORECASE)


@dataclass
class FlagAccount:
    """Judges each flag of a file once, and remembers what the user must be told.

    Attributes
    ----------
    unplaced : dict
        Its keys are the flags that have a variable, but fit none of its rows.
    """

    stored: RawFile
    flags: Flags
    unplaced: dict[str, None] = field(default_factory=dict)
    _judged: dict[tuple[object, ...], Judged] = field(default_factory=dict)
    _unclear: dict[str, Judged] = field(default_factory=dict)
    _harsh: dict[str, tuple[Judged, str]] = field(default_factory=dict)  # with a variable it hits

    def refusals(
        self,
        flag: str,
        owner: str,
        rows: Callable[[np.ndarray], np.ndarray],
        status: np.ndarray | None,
    ) -> np.ndarray:
        """The rows in which ``flag`` rejects the variable ``owner``.

        ``rows`` spreads an array of the flag's shape over the rows. ``status`` is that of the
        values so far, or None if ``owner`` is a position or a time.
        """
        self.unplaced.pop(flag, None)
        judged = self._judge(flag, owner, place=status is None)
        refused = rows(judged.refused)
        if judged.is_sure and not _unclear(judged):
            return refused
        present = np.ones(refused.shape, bool) if status is None else status == 0
        if (unclear := _unclear(judged)) and flag not in self._unclear:
            codes = self.stored.codes(flag)
            if (rows(holds(codes, np.array(unclear, codes.dtype))) & present).any():
                self._unclear[flag] = judged
        lost = np.count_nonzero(refused & present)
        if not judged.is_sure and lost >= FEW and 2 * lost > np.count_nonzero(present):
            self._harsh.setdefault(flag, (judged, owner))
        return refused

    def _judge(self, flag: str, *owner: str, place: bool = False) -> Judged:
        chosen = self.flags.choice(flag, *owner)
        key = (flag, place, chosen and tuple(chosen))  # many variables may share one flag
        if key not in self._judged:
            codes, attrs = self.stored.codes(flag), flag_attrs(self.stored, flag)
            self._judged[key] = self.flags.judge(codes, attrs, flag, *owner, place=place)
        return self._judged[key]

    def warn(self, orphans: Iterable[str], labels: Iterable[str]) -> None:
        """Tell of flags that are unclear, that reject most values, or that are not applied.

        ``orphans`` are named as quality flags but belong to no variable. ``labels`` are the
        variables that only describe rows, among which a flag may hide.
        """
        if self._unclear:
            flag, judged = next(iter(self._unclear.items()))
            shown = listed(_spelled(code) for code in _unclear(judged)[:8])
            others = list(self._unclear)[1:7]
            more = f", nor have some in {listed(others)}" * bool(others)
            warn(
                f"In {flag!r}, the quality flags {shown} have no known meaning{more}. "
                f"{self._advice(self._unclear)}",
                AssumptionWarning,
            )
        if harsh := {n: judged for n, (judged, _) in self._harsh.items() if n not in self._unclear}:
            owners = [self._harsh[flag][1] for flag in harsh]
            warn(
                f"Most values of {listed(owners[:8])} are rejected by their flags. "
                f"{self._advice(harsh)}",
                DataWarning,
            )
        unused = [name for name in self.unplaced if self.flags.choice(name) != ["all"]]
        unused += [n for n in orphans if any(self._judge(n).verdicts.values())]
        unused += [n for n in labels if n not in unused and self._calls_some_bad(n)]
        unused += [n for n in self.stored.variables if n not in unused and self._is_q_column(n)]
        if unused:
            warn(
                f"The quality flags {listed(unused[:8])} are not applied, as the file does not "
                "show which values they are of. To apply one, rename it to '<variable>_qc'. To "
                f"ignore it, pass flags={{{unused[0]!r}: 'all'}}.",
                AssumptionWarning,
            )

    def _calls_some_bad(self, name: str) -> bool:
        """Whether a label has a code whose stated meaning, or whose own word, is plainly bad."""
        stored = self.stored
        described = "flag_meanings" in stored.variables[name].attrs
        if not (described or (stored.is_text(name) and _FLAG_LIKE.search(name))):
            return False
        attrs = stored.variables[name].attrs if described else {}
        verdicts = Flags().judge(stored.codes(name), attrs, "").verdicts
        bad = [as_code(entry) for entry, verdict in verdicts.items() if verdict is Verdict.BAD]
        stated = any(described or isinstance(code, str) for code in bad)
        return stated and self.flags.choice(name) != ["all"]

    def _is_q_column(self, name: str) -> bool:
        """Whether an unused ``Q_<variable>`` holds a few codes. The Q may also be a quantity."""
        match = re.fullmatch(r"[Qq]\d?_(.+)", name)
        if not match or match[1] not in self.stored.variables:
            return False
        if any(key[0] == name for key in self._judged) or self.flags.choice(name) == ["all"]:
            return False
        codes = {as_code(entry) for entry in pd.unique(self.stored.codes(name).ravel())} - {""}
        whole = all(isinstance(code, str) or code.is_integer() for code in codes)
        return whole and 0 < len(codes) <= _MOST_SHOWN

    def _advice(self, judged: dict[str, Judged]) -> str:
        """The codes of the first flag with their counts, and a ``flags=`` for all of them."""
        flag, first = next(iter(judged.items()))
        attrs, verdicts = flag_attrs(self.stored, flag), first.verdicts
        counts = pd.Series(self.stored.codes(flag).ravel()).value_counts()
        parts = []
        for entry, count in counts.head(_MOST_SHOWN).items():
            meaning = meaning_of(as_code(entry), attrs)
            fate = "rejected" if Verdict.BAD in verdicts[entry] else "kept"
            said = f" ({meaning:.90})" * bool(meaning)
            parts.append(f"{_spelled(entry)!r}{said}: {count:,} {fate}")
        parts += ["and more"] * (counts.size > _MOST_SHOWN)
        choice = ", ".join(f"{name!r}: {_suggestion(one)}" for name, one in judged.items())
        return (
            f"The codes of {flag!r} are {'; '.join(parts)}. To confirm or change this, name the "
            f"good ones, as in flags={{{choice}}}."
        )


def _unclear(judged: Judged) -> list[object]:
    return [entry for entry, verdict in judged.verdicts.items() if Verdict.UNCLEAR in verdict]


def _spelled(entry: object) -> int | float | str:
    """A code as a user would type it."""
    code = as_code(entry)
    return int(code) if isinstance(code, float) and code.is_integer() else code


def _suggestion(judged: Judged) -> str:
    """The codes that are surely good. If none is, a guess would only be pasted: so a blank."""
    good = [_spelled(code) for code, verdict in judged.verdicts.items() if verdict is Verdict.GOOD]
    if not set(good) - {""} or len(good) > _MOST_SHOWN:
        return "[...]"
    return str(sorted(good, key=lambda code: (isinstance(code, str), code)))
