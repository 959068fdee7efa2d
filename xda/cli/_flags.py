"""The options of the commands, and how their text becomes the library's arguments."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable
from typing import Any

from xda._warnings import AssumptionWarning, DataWarning, FilterWarning, SkillWarning, XdaWarning
from xda.filters.update._formulas import METHODS


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _length(text: str) -> float | str:
    """A number, or one with units such as ``200hPa``."""
    if isinstance(size := _number_or_text(text), str) and not re.match(r"\s*[\d.]", text):
        raise ValueError(text)
    return size


def _number_or_auto(text: str) -> float | str:
    return text if text == "auto" else _length(text)


def _rate(text: str) -> float | str | None:
    return None if text.lower() == "none" else text if text == "auto" else float(text)


def _variables(text: str) -> list[str] | dict[str, list[str]]:
    """``a,b`` as a list, and ``x=a+b,y=a`` as a dict of lists."""
    pairs = [item.rpartition("=") for item in text.split(",")]
    if not any(name for name, _, _ in pairs):
        return text.split(",")
    if not all(name for name, _, _ in pairs):
        raise argparse.ArgumentTypeError("give an observed variable for every entry, or for none")
    return {name: changed.split("+") for name, _, changed in pairs}


def _words(text: str) -> list[str]:
    return text.split(",")


def _interval(text: str) -> tuple[float | None, float | None]:
    low, high = (float(end) if end else None for end in text.split(":"))
    return low, high


class _ByName(argparse.Action):
    """Collects ``NAME=VALUE,...`` into a dict, over repeats of the option too.

    A value without a name stands alone, or among named ones takes the name ``bare``.
    """

    def __init__(
        self, *args: Any, value: Callable[[str], Any], alone: bool = True, bare: str = "", **kw: Any
    ) -> None:
        super().__init__(*args, **kw)
        self._value, self._alone, self._bare = value, alone, bare

    def __call__(
        self, parser: object, namespace: object, values: Any, option_string: object = None
    ) -> None:
        known = getattr(namespace, self.dest, {})
        known = known if isinstance(known, dict) else {self._bare: known}
        try:
            for item in values.split(","):
                name, _, text = item.rpartition("=")
                known[name or self._bare] = self._value(text)
            if list(known) == [self._bare] and self._alone:
                known = known[self._bare]
            elif "" in known:
                raise ValueError
        except ValueError:
            raise argparse.ArgumentError(self, f"expected {self.metavar}, not {values!r}") from None
        setattr(namespace, self.dest, known)


class _Listed(argparse.Action):
    """Collects values for all variables into a list, or ``NAME=VALUE,...`` into a dict."""

    def __call__(
        self, parser: object, namespace: object, values: Any, option_string: object = None
    ) -> None:
        pairs = [item.rpartition("=") for item in values.split(",")]
        known: Any = getattr(namespace, self.dest, {} if pairs[0][0] else [])
        for name, _, value in pairs:
            if bool(name) != isinstance(known, dict):
                raise argparse.ArgumentError(self, "give a name to every value, or to none")
            (known.setdefault(name, []) if name else known).append(value)
        setattr(namespace, self.dest, known)


def _by_name(metavar: str, value: Callable[[str], Any], help: str, **more: Any) -> dict[str, Any]:
    return {"action": _ByName, "metavar": metavar, "value": value, "help": help, **more}


def _plain(metavar: str, value: Callable[[str], Any], help: str, **more: Any) -> dict[str, Any]:
    return {"metavar": metavar, "type": value, "help": help, **more}


def _switch(help: str) -> dict[str, Any]:
    return {"action": argparse.BooleanOptionalAction, "help": help}


#: The keyword arguments of ``open_obs``.
READING = {
    "rename": _by_name("OLD=NEW,...", str, "name variables like the state's", alone=False),
    "flags": _plain(
        "FLAG,...", str, "the quality flags to accept, 'all', or NAME=FLAG,...", action=_Listed
    ),
    "thin": _by_name(
        "KM[,AXIS=SIZE]",
        _number_or_text,
        "keep one observation per box, as in 100,depth=50,time=6h",
        bare="horizontal",
    ),
    "missing": _plain(
        "VALUE,...", str, "more values that mean no value, or NAME=VALUE,...", action=_Listed
    ),
    "dayfirst": _switch("whether 01/02/2024 is in February"),
    "decimal": _plain("MARK", str, "the decimal mark of a text file: '.' or ','"),
    "encoding": _plain("NAME", str, "the code page of a text file, such as cp1251"),
    "units": _by_name("NAME=UNITS,...", str, "those that the numbers are in", alone=False),
    "timezone": _plain("ZONE", str, "of times without an offset: Europe/Berlin, +01:00 or UTC-5"),
}
#: Where things are read and written.
FILES = {
    "overwrite": {"action": "store_true", "help": "replace OUT if it exists"},
    "grid": _plain("FILE", str, "positions, masks and terrain that PRIOR lacks", action="append"),
    "diagnostics": _plain(
        "FILE", str, "a NetCDF file for them (default for members' files: OUT/diagnostics.nc)"
    ),
    "chunks": _by_name("DIM=SIZE,...", int, "pieces to work in (default: by size)", alone=False),
}
#: The keyword arguments of ``enkf``, except ``operator``, which is a Python function.
FILTER = {
    "method": {
        "choices": (*METHODS, "oi"),
        "help": "the filter (default: etkf), or optimal interpolation of a single state",
    },
    "obs_error": _by_name(
        "[NAME=]STD,...", float, "error standard deviations (default: those in the file)"
    ),
    "obs_correlation": _by_name(
        "[NAME=]KM,...",
        _number_or_text,
        "the length over which errors are correlated, given like --radius, as in "
        "sst=50,thetao:depth=30; or a NetCDF file with a matrix, as in bt=channels.nc",
        bare="horizontal",
    ),
    "radius": _by_name(
        "KM[,AXIS=SIZE]",
        _number_or_auto,
        "where an observation stops counting, as in 1000,depth=200 or 500,pressure=200hPa; by "
        "observed variable, as in sst=150,thetao=450,thetao:depth=200; or auto (default: nowhere)",
        bare="horizontal",
    ),
    "variables": _plain(
        "NAME,...", _variables, "those to analyse, or what each observed one changes: sst=t+s,u=u"
    ),
    "inflation": _by_name(
        "[NAME=]FACTOR,...",
        _number_or_text,
        "on the prior anomalies: a number, a NetCDF file of fields, or 'adaptive'",
    ),
    "relaxation": _plain(
        "SHARE", _number_or_auto, "of the spread lost in an analysis that is given back, or auto"
    ),
    "noise": _by_name(
        "[NAME=]STD,...",
        _number_or_text,
        "white noise added to each prior; or a NetCDF file of such fields, or of samples to draw",
    ),
    "noise_per": _plain("TIME", _number_or_text, "in which that noise builds up, such as 1D"),
    "rotate": _switch("mix the members by a random rotation"),
    "bounds": _by_name("NAME=LOW:HIGH,...", _interval, "clip, as in ice=0:1,q=0:", alone=False),
    "transform": _by_name("NAME=KIND,...", str, "update as log, logit or ranks", alone=False),
    "static": _plain("FILE", str, "a fixed ensemble whose covariance is used, given like PRIOR"),
    "static_weight": _plain("SHARE", float, "its share of the covariance (default: a half)"),
    "iterations": _plain("COUNT", int, "passes over the observations, for a nonlinear problem"),
    "window": _plain("WIDTH", _number_or_text, "of time around each analysis, such as 6h"),
    "obs_time": {
        "choices": ("analysis", "exact"),
        "help": "when an observation is compared with the ensemble (default: analysis)",
    },
    "times": _plain(
        "TIME,...",
        str,
        "analyse a timeless prior at these, at FIRST/LAST/STEP, or at those of 'obs'",
    ),
    "background_check": _plain(
        "LIMIT", float, "leave out departures beyond so many standard deviations"
    ),
    "keep": _plain(
        "WHAT,...", _words, "members (the default) or summary; and perhaps prior and departures"
    ),
    "buddy_check": _plain(
        "LIMIT", float, "leave out what is so many standard deviations from what the others predict"
    ),
    "lapse_rate": _plain(
        "K_PER_M", _rate, "carries temperature to the stations' altitudes: a number, auto or none"
    ),
    "member_dim": _plain("NAME", str, "the member dimension, if its name is unusual"),
    "seed": _plain("INTEGER", int, "for every random choice"),
    "progress": _switch("show a progress bar (default: if slow, in a terminal)"),
    "model": _plain("FILE", str, "a saved model, with which to cycle up to the last observation"),
    "iau": _plain("TIME", _number_or_text, "over which that model gets each increment, such as 3h"),
    "failed": {
        "choices": ("error", "replace"),
        "help": "if a member's forecast fails (default: error)",
    },
    "inputs": _plain("FILE", str, "the values of that model's known drivers"),
    "estimate": _by_name("NAME=STD,...", float, "model parameters to estimate", alone=False),
    "store": _plain(
        "PATH",
        str,
        "with --model, a Zarr checkpoint from which the same command resumes; without, a file "
        "that carries what auto and adaptive have learned from one call to the next",
    ),
}
#: What ``inspect`` takes to explain a model's output.
STATE = {
    "state": _plain("MODEL", str, "a model's file, or an ensemble given like the PRIOR of analyse"),
    "grid": _plain("FILE", str, "positions, masks and terrain that it lacks", action="append"),
    "variables": _plain("NAME,...", _variables, "those to show (default: the observed or largest)"),
    **{
        name: FILTER[name]
        for name in (
            "member_dim",
            "obs_error",
            "window",
            "background_check",
            "buddy_check",
            "lapse_rate",
        )
    },
}
#: The keyword arguments that only ``oi`` has.
INTERPOLATION = {
    "std": _by_name("[NAME=]STD,...", _number_or_auto, "of the state's error (default: estimated)"),
    "length_scale": _by_name(
        "KM[,AXIS=SIZE]",
        _number_or_auto,
        "of that error's correlation (default: estimated)",
        bare="horizontal",
    ),
}
#: The kinds of warning, by their names on the command line.
WARNING_KINDS = {
    "assumption": AssumptionWarning,
    "data": DataWarning,
    "filter": FilterWarning,
    "skill": SkillWarning,
}


def _warning_kinds(text: str) -> list[type[XdaWarning]]:
    try:
        return [WARNING_KINDS[word] for word in text.split(",")]
    except KeyError as error:
        known = ", ".join(WARNING_KINDS)
        raise argparse.ArgumentTypeError(f"{error} is no kind. Choose from {known}") from None


#: Which warnings are errors.
STRICTNESS = {
    "strict": {"action": "store_true", "help": "stop at any warning of xda, and write nothing"},
    "strict_on": _plain(
        "KIND,...",
        _warning_kinds,
        f"the same for these kinds alone: {', '.join(WARNING_KINDS)}",
        action="extend",
    ),
}
#: Scripts may rely on these abbreviations, although other options now start in the same way.
SHORT_FORMS = {
    flag[:end]: flag
    for flag, ends in {
        "--obs-error": (4, 5, 6),
        "--inflation": (3, 4),
        "--noise": (5, 6),
        "--flags": (3,),
        "--length-scale": (3,),
        "--store": (4,),
        "--thin": (3,),
        "--missing": (3,),
        "--times": (4, 5, 6),
    }.items()
    for end in ends
}
