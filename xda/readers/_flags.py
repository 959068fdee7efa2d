"""Quality flags: what each code means by the file or its convention, and which the user accepts."""

from __future__ import annotations

import enum
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd

from xda.readers._raw import RawFile
from xda.state._units import Attrs

Code: TypeAlias = float | str
#: The codes or meanings that a user accepts, or ``"all"``.
Accepted: TypeAlias = Iterable[int | str] | int | str

#: Good, probably good, changed and estimated, on the scale of Argo and OceanSITES.
ARGO_GOOD = (1, 2, 5, 8)
#: NCEP quality marks, which IODA and DART carry: lower is better, and 3 is the usual limit.
NCEP_GOOD = (0, 1, 2, 3)
_IOC_GOOD = (0, *ARGO_GOOD)  # with "not checked"

#: The good codes of scales that a flag's name or its conventions name. All others are bad.
_SCALES: dict[str, Collection[Code]] = {
    r"flag_w\b|woce": (1, 2, 6, 7, 8),
    r"wod\w*flag": (0,),
    r"qv:odv": (0, 1),
    r"qartod|qc_agg": (1, 2),
    r"fluxnet": (0, 1),  # measured, or filled with high confidence
    r"noaa isd": (0, 1, 4, 5, 9, *"ACIMPRU"),
    r"usgs": ("A", "P", "R", "A:R", "P:R", "A:e", "P:e", "A e", "P e", "e", "A:[91]", "A:[92]"),
    r"seadatanet|argo|oceansites|gtspp|qparm|imos|igoss|flag_i\b|copernicus": _IOC_GOOD,
}

# The vocabulary of plain meanings: see _by_meaning. A word that it lacks gives a warning.
_FILLER = (
    "data|values?|quality|control|qc|flags?|tests?|checks?|stages?|all|and|probably|very"
    r"|included|in|list|performed|applied|was|detected|\d+"
)
_GOOD = (
    "good|g|ok|pass(ed)?|accept(ed|able)?|valid(ated)?|best|excellent|normal|nominal|clear"
    "|correct|success(ful)?|approved|verified"
)
#: Not judged, or mended by the provider. The scale of the IOC passes these too.
_PASSABLE = (
    "provisional|preliminary|measured|changed|adjusted|interpolated|estimated|unknown"
    "|(not |un)(checked|evaluated|assessed|corrected)|no (problems?|errors?)"
)
_BAD = (
    "bad|fail(s|ed|ures?)?|reject(ed)?|suspect|suspicious|questionable|doubtful|dubious|poor"
    "|worst|invalid|erroneous|wrong|incorrect|unusable|unreliable|do not use"
)
#: Bad as a whole meaning only: "missing_wind_replaced_by_climatology" may be usable.
_BAD_ALONE = (
    "missing|uncertain|indeterminate|flagged|spike|cloudy|degraded|contaminated|inconsistent"
    "|nonretrievable|abnormal|excess|out(side| of)( valid)? range|too (high|low)"
)
#: A bit for the outcome of the provider's own checks. The bits beside it only describe the scene.
_OUTCOME_BIT = re.compile("(qc|quality_control)_fail", re.IGNORECASE)
_IN_PROSE = re.compile(
    r"(?<![\w.:])(?<!bit )(\d+) ?[=:] ?([A-Za-z][^,;=:.\n]*?)(?=\s*(?:[,;.\n]|\d+ ?[=:]|$))"
)


class Verdict(enum.Flag):
    """What a code says of its value. An unclear code is kept, unless it is also ``BAD``."""

    GOOD = 0
    BAD = enum.auto()
    UNCLEAR = enum.auto()


_Judge: TypeAlias = Callable[[Code], Verdict]


@dataclass(frozen=True)
class Judged:
    """One flag variable, judged.

    Attributes
    ----------
    refused : ndarray of bool
        Where its code is not accepted.
    verdicts : dict
        By each code that occurs, as it is stored.
    is_sure : bool
        Whether the user or a known scale decided, and not xda's reading of words or digits.
    """

    refused: np.ndarray
    verdicts: dict[object, Verdict]
    is_sure: bool


@dataclass(frozen=True)
class Flags:
    """The accepted flags. With nothing ``chosen``, each format's convention decides.

    ``by_name`` holds the choices for single variables or flags, and ``consulted`` those of its
    names that a reader has asked for, so that an idle one can be reported.
    """

    chosen: Sequence[Code] | None = None
    by_name: Mapping[str, Sequence[Code]] = field(default_factory=dict)
    rename: Mapping[str, str] = field(default_factory=dict)
    consulted: set[str] = field(default_factory=set, compare=False)

    @classmethod
    def choose(
        cls, accepted: Sequence[Code] | Mapping[str, Sequence[Code]], rename: Mapping[str, str]
    ) -> Flags:
        """Accept exactly these values or meanings, or everything for ``["all"]``."""
        if not isinstance(accepted, Mapping):
            return cls(_checked(accepted, "flags"))
        by_name = {str(n): _checked(codes, f"flags[{n!r}]") for n, codes in accepted.items()}
        return cls(None, by_name, {old.casefold(): new for old, new in rename.items()})

    def choice(self, *names: str) -> Sequence[Code] | None:
        """The user's codes for the first of ``names`` that has any, by its old name or its new."""
        spellings = [n.casefold() for name in names for n in (name, self._renamed(name))]
        keys = [key for spelled in spellings for key in self.by_name if key.casefold() == spelled]
        self.consulted.update(keys)
        return self.by_name[keys[0]] if keys else self.chosen

    def _renamed(self, name: str) -> str:
        return self.rename.get(name.casefold(), name)

    def refuse(
        self, codes: np.ndarray, good: Collection[float], *names: str, place: bool = False
    ) -> np.ndarray:
        """Where ``codes`` (NaN for none) are not accepted, in a format whose ``good`` are known.

        ``names`` are those of the flag and of its variable.
        """
        return self._apply(codes, names, {}, lambda _: (_on_scale(good), True), place).refused

    def judge(self, codes: np.ndarray, attrs: Attrs, *names: str, place: bool = False) -> Judged:
        """Judge a flag by its attributes. ``names`` are its own, and that of its variable."""

        def judge_of(stored: np.ndarray) -> tuple[_Judge, bool]:
            return _judge(names[0], attrs, codes, stored)

        return self._apply(codes, names, _meanings(attrs), judge_of, place)

    def _apply(
        self,
        codes: np.ndarray,
        names: Sequence[str],
        meanings: Mapping[Code, str],
        judge_of: Callable[[np.ndarray], tuple[_Judge, bool]],
        place: bool,
    ) -> Judged:
        """For the flags of a ``place`` or time, a choice for all flags only widens the convention.

        ``[1]`` must not discard every Argo profile whose time is flagged as estimated.
        """
        chosen = self.choice(*names)
        if chosen is not None and "all" in chosen:
            return Judged(np.zeros(codes.shape, bool), {}, True)
        stored = _distinct(codes)
        judge, is_sure = judge_of(stored)

        def verdict(code: Code) -> Verdict:
            usual = Verdict.GOOD if code == "" else judge(code)
            if chosen is None:
                return usual
            spelled = code.lower() if isinstance(code, str) else code
            named = spelled in chosen or meanings.get(code, "?").lower() in chosen
            spared = place and chosen is self.chosen and Verdict.BAD not in usual
            return Verdict.GOOD if named or spared else Verdict.BAD

        verdicts = {entry: verdict(as_code(entry)) for entry in stored}
        bad = np.array([Verdict.BAD in verdict for verdict in verdicts.values()], bool)
        return Judged(holds(codes, stored[bad]), verdicts, is_sure or chosen is not None)


def _checked(accepted: Sequence[Code], argument: str) -> list[Code]:
    if not accepted:
        raise ValueError(
            f"{argument} is empty and would reject everything. Pass a list like [1, 2]."
        )
    return [flag.lower() if isinstance(flag, str) else flag for flag in accepted]


def meaning_of(code: Code, attrs: Attrs) -> str:
    """What the file says that a code means, or the empty word."""
    if (bits := _bits(attrs)) is None or isinstance(code, str):
        return _meanings(attrs).get(code, "")
    return " + ".join(word for mask, setting, word in bits if int(code) & mask == setting)


def flag_attrs(stored: RawFile, name: str) -> Attrs:
    """The attributes of a flag, with the meanings that the file keeps elsewhere for it."""
    attrs = dict(stored.variables[name].attrs)
    if (table := stored.variables.get(str(attrs.get("flag_definitions")))) is not None:
        attrs = table.attrs | attrs
    # Global attributes like qc_bit_1_assessment or DD_value_X serve all flags of their kind.
    prefixes = ("qc_" if name.lower().startswith("qc_") else None, f"{name[-2:]}_")
    for prefix in filter(None, prefixes):
        shared = {str(k): v for k, v in stored.attrs.items() if str(k).startswith(prefix)}
        if not any(re.match(r"bit_\d|flag_(masks|values|\d)", str(key)) for key in attrs):
            attrs = {key.removeprefix(prefix): value for key, value in shared.items()} | attrs
    described = f"{stored.attrs.get('Conventions', '')} {stored.attrs.get('format_version', '')}"
    known = re.search("argo|oceansites|gtspp|seadatanet|imos", described, re.IGNORECASE)
    return attrs | {"file_conventions": known[0]} if known else attrs


def holds(codes: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where ``codes`` are among ``wanted``, which may include NaN."""
    if wanted.size > 8 or codes.dtype == object:
        return pd.Index(codes.ravel()).isin(wanted).reshape(codes.shape)
    found = np.zeros(codes.shape, bool)
    for code in wanted:
        found |= (codes == code) if code == code else (codes != codes)
    return found


def _distinct(codes: np.ndarray) -> np.ndarray:
    if codes.dtype == np.int8 and codes.size and 0 <= codes.min() <= codes.max() < 10:
        return np.array([code for code in range(10) if (codes == code).any()], np.int8)  # faster
    return pd.unique(codes.ravel())


def as_code(stored: object) -> Code:
    """A flag as a number if it is one, else as a word. No flag is the empty word."""
    try:
        number = float(stored)  # type: ignore[arg-type]
    except ValueError:
        return str(stored)
    return number if np.isfinite(number) else ""


def _judge(name: str, attrs: Attrs, codes: np.ndarray, stored: np.ndarray) -> tuple[_Judge, bool]:
    """By the first that there is: bits, stated meanings, a named scale, the codes themselves.

    Also returns whether the scale is a known one. ``stored`` are the distinct ``codes``.
    """
    if (bits := _bits(attrs)) is not None:
        has_outcome = any(_OUTCOME_BIT.search(word) for _, _, word in bits)
        return _by_bits(bits, has_outcome), has_outcome
    scale = " ".join([name, *(str(v) for k, v in attrs.items() if "convention" in str(k).lower())])
    good = next((good for key, good in _SCALES.items() if re.search(key, scale.lower())), None)
    if (meanings := _meanings(attrs)) and (good is None or "flag_values" in attrs):
        return _by_meanings(meanings, good), good is not None
    if good is not None:
        whole = _on_scale(good)
        return (lambda code: Verdict.UNCLEAR if _is_fraction(code) else whole(code)), True
    if "flag_meanings" in attrs:  # they do not match the values, but may begin like the IOC's
        begun = [_by_meaning(word) for word in _words(attrs, "flag_meanings")[:5]]
        usual = begun == [Verdict.GOOD] * 3 + [Verdict.BAD] * 2
        return (_on_scale(_IOC_GOOD) if usual else lambda code: Verdict.UNCLEAR), usual
    return _undocumented(codes, stored), False


def _is_fraction(code: Code) -> bool:
    return isinstance(code, float) and not code.is_integer()


def _on_scale(good: Collection[Code]) -> _Judge:
    return lambda code: Verdict.GOOD if code in good else Verdict.BAD


def _undocumented(codes: np.ndarray, stored: np.ndarray) -> _Judge:
    """Digits are taken on the scale of the IOC, as far as nothing speaks against it."""
    numbers = {entry: code for entry in stored if isinstance(code := as_code(entry), float)}
    # Where 0 stands beside other passing codes, it may as well be the only good one, or bad.
    rivals = 0 in numbers.values() and set(numbers.values()) & set(ARGO_GOOD)
    foreign = [entry for entry, code in numbers.items() if code not in range(10)]
    # A few such codes may be fill values. Many are another scale, such as a score of 0 to 100.
    other_scale = foreign and 2 * holds(codes, np.array(foreign, codes.dtype)).sum() >= codes.size

    def judge(code: Code) -> Verdict:
        if isinstance(code, str):
            return _by_meaning(code)
        if other_scale or _is_fraction(code):
            return Verdict.UNCLEAR
        if code in _IOC_GOOD:
            return Verdict.UNCLEAR if rivals or (foreign and code) else Verdict.GOOD
        return Verdict.BAD | Verdict.UNCLEAR if code not in range(10) else Verdict.BAD

    return judge


def _by_meaning(meaning: str) -> Verdict:
    """Good or bad if the words plainly say so, else unclear.

    A good word counts only if it is all that is said, since "high_noise" and
    "good_for_nothing" hold one too. A bad word counts anywhere, unless something is denied.
    """
    said = " ".join(re.findall(r"[^\W_]+|[?*]", meaning.lower()))
    if re.fullmatch(r"no (qc|quality control)( \w+ed)?|(qc )?not applied|high quality|none", said):
        return Verdict.GOOD
    if said in ("no data", "low quality"):
        return Verdict.BAD
    core = " ".join(word for word in said.split() if not re.fullmatch(_FILLER, word))
    denial = "(not? |non ?|un)"
    if re.fullmatch(f"{_GOOD}|{_PASSABLE}|{denial}({_BAD}|{_BAD_ALONE})", core):
        return Verdict.GOOD
    if re.fullmatch(_BAD_ALONE, core) or re.search(rf"\b{denial}({_GOOD})\b", core):
        return Verdict.BAD
    denied = re.search(r"\b(no|(?<!do )not|non|never|without)\b", core)
    return Verdict.BAD if re.search(rf"\b({_BAD})\b", core) and not denied else Verdict.UNCLEAR


def _by_meanings(meanings: Mapping[Code, str], scale: Collection[Code] | None) -> _Judge:
    """By the plain meanings, and for the others by the good codes of a known ``scale``."""
    verdicts = {code: _by_meaning(meaning) for code, meaning in meanings.items()}
    # Beside a plainly good code, the others most often say what went wrong.
    unclear = Verdict.UNCLEAR | (Verdict.BAD if Verdict.GOOD in verdicts.values() else Verdict.GOOD)
    if "accepted" in meanings.values():  # the World Ocean Database's: they name the failed check
        unclear = Verdict.BAD

    def judge(code: Code) -> Verdict:
        if code not in meanings:  # the character "1" and its number, 49, stand for each other
            spelled = f"{code:g}" if isinstance(code, float) else code
            if len(spelled) == 1:
                code = float(ord(spelled))
            elif code in range(ord("0"), ord("z")):
                code = as_code(chr(int(code)))
        if code not in meanings:
            return Verdict.BAD | Verdict.UNCLEAR
        if verdicts[code] is not Verdict.UNCLEAR:
            return verdicts[code]
        return Verdict.BAD if scale is not None and code not in scale else unclear

    return judge


def _words(attrs: Attrs, key: str) -> list[str]:
    """The entries of an attribute that is a list, or words with spaces or commas between them."""
    stated = [str(entry) for entry in np.atleast_1d(attrs.get(key, []))]
    if len(stated) != 1:
        return stated
    return stated[0].replace(",", " ").split()


def _numbers(attrs: Attrs, key: str) -> list[Code]:
    """Codes that may be written as CDL writes them: ``0b, 1b``."""
    return [as_code(re.sub(r"(?<=\d)[bsLfU]+$", "", word)) for word in _words(attrs, key)]


def _meanings(attrs: Attrs) -> dict[Code, str]:
    """By ``flag_values`` and ``flag_meanings`` if they pair up, or like ``value_3``."""
    codes = _numbers(attrs, "flag_values")
    for key in ("flag_assessments", "flag_meanings"):
        if codes and len(words := _words(attrs, key)) == len(codes):
            return dict(zip(codes, words, strict=True))
    pattern = re.compile(r"value_?(-?\d+|[A-Za-z])|flag_(\d+)_assessment")
    matches = (
        (pattern.fullmatch(str(key)), text) for key, text in attrs.items() if key != "values"
    )
    stated = {as_code(match[1] or match[2]): str(text) for match, text in matches if match}
    # Or in prose: "0=good, 1=bad".
    lists = (_IN_PROSE.findall(text) for text in attrs.values() if isinstance(text, str))
    prose = max((found for found in lists if len(found) > 1), key=len, default=[])
    return stated or {as_code(code): word for code, word in prose}


_Bits: TypeAlias = list[tuple[int, int, str]]  # a mask, its setting, and what that means


def _bits(attrs: Attrs) -> _Bits | None:
    """What the bits mean, by CF's ``flag_masks`` or ARM's ``bit_<n>_assessment``."""
    masks = [int(mask) for mask in _numbers(attrs, "flag_masks") if isinstance(mask, float)]
    words = _words(attrs, "flag_assessments") or _words(attrs, "flag_meanings")
    settings = [int(s) for s in _numbers(attrs, "flag_values") if isinstance(s, float)] or masks
    if not masks:
        matches = ((re.fullmatch(r"bit_(\d+)_assessment", str(k)), v) for k, v in attrs.items())
        assessed = {1 << (int(match[1]) - 1): str(text) for match, text in matches if match}
        masks, settings, words = list(assessed), list(assessed), list(assessed.values())
    if not masks:
        return None
    if not len(masks) == len(settings) == len(words):
        return []
    return [bit for bit in zip(masks, settings, words, strict=True) if bit[0]]


def _by_bits(bits: _Bits, has_outcome: bool) -> _Judge:
    """A bad bit rejects. One of unclear meaning keeps the value, as many bits only inform."""
    described = 0
    for mask, _, _ in bits:
        described |= mask
    verdicts = [(mask, setting, _by_meaning(word)) for mask, setting, word in bits]

    def judge(code: Code) -> Verdict:
        if isinstance(code, str):
            return Verdict.UNCLEAR
        found = {verdict for mask, setting, verdict in verdicts if int(code) & mask == setting}
        if Verdict.BAD in found:
            return Verdict.BAD
        unclear = int(code) & ~described or (Verdict.UNCLEAR in found and not has_outcome)
        return Verdict.UNCLEAR if unclear else Verdict.GOOD

    return judge
