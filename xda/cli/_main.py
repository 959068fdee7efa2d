"""The ``xda`` command: its arguments, messages and exit status."""

from __future__ import annotations

import argparse
import re
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from xda import __version__
from xda.cli import _analyse, _inspect

_EXAMPLES = """examples:
  xda inspect argo.nc
  xda analyse prior.nc argo.nc -o analysis.nc --rename TEMP=thetao \\
      --obs-error 0.5 --radius 1000,depth=200
  xda analyse prior.zarr 'buoys/*.csv' -o analysis.zarr --window 6h --background-check 4
  xda analyse 'mem*/restart.nc' argo.nc -o analysis --grid grid.nc --radius 300
"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return 0 on success or 1 on failure. Wrong usage exits with 2."""
    given = vars(_parser().parse_args(argv))
    command = given.pop("command")
    reading = {name: given.pop(name) for name in _READING if name in given}
    try:
        with warnings.catch_warnings(), _stoppable():
            warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
            lines = command(reading=reading, **given)
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        _complain("error", str(error) or type(error).__name__)
        return 1
    except KeyboardInterrupt:
        _complain("error", "interrupted")
        return 130
    print(_printable("\n".join(lines)))
    return 0


@contextmanager
def _stoppable() -> Iterator[None]:
    """Make a batch system's SIGTERM unwind like Ctrl-C, so that scratch files are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _complain(kind: str, message: object) -> None:
    """Print a message of the library, with its keyword arguments spelled as options."""

    def option(match: re.Match[str]) -> str:
        name, value = match[1].replace("_", "-"), match[2] or ""
        if value in ("True", "False"):
            return f"--{name}" if value == "True" else f"--no-{name}"
        if value.startswith("{"):
            value = re.sub(r"[{}' ]", "", value).replace(":", "=")
        return f"--{name} {value}".rstrip()

    names = "|".join((*_READING, *_FILES, *_FILTER))
    text = re.sub(
        rf"(?<![^\s(])({names})=(\{{[^{{}}]*\}}|'[^']*'|[-+.\w]*\w)?", option, str(message)
    )
    text = text.replace("obs.rename(...)", "--rename OLD=NEW")
    print(f"xda: {kind}: {_printable(text)}", file=sys.stderr)


def _printable(text: str) -> str:
    """Text from a file must not reach the terminal as control codes."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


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


class _Missing(argparse.Action):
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
_READING = {
    "rename": _by_name("OLD=NEW,...", str, "name variables like the state's", alone=False),
    "flags": _plain("FLAG,...", _words, "the quality flags to accept, or 'all'", action="extend"),
    "thin": _by_name(
        "KM[,AXIS=SIZE]",
        _number_or_text,
        "keep one observation per box, as in 100,depth=50,time=6h",
        bare="horizontal",
    ),
    "missing": _plain(
        "VALUE,...", str, "more values that mean no value, or NAME=VALUE,...", action=_Missing
    ),
    "dayfirst": _switch("whether 01/02/2024 is in February"),
    "decimal": _plain("MARK", str, "the decimal mark of a text file: '.' or ','"),
    "encoding": _plain("NAME", str, "the code page of a text file, such as cp1251"),
}
#: Where things are read and written.
_FILES = {
    "overwrite": {"action": "store_true", "help": "replace OUT if it exists"},
    "grid": _plain("FILE", str, "positions, masks and terrain that PRIOR lacks", action="append"),
    "diagnostics": _plain(
        "FILE", str, "a NetCDF file for them (default for members' files: OUT/diagnostics.nc)"
    ),
    "chunks": _by_name("DIM=SIZE,...", int, "pieces to work in (default: by size)", alone=False),
}
#: The keyword arguments of ``enkf``, except ``operator``, which is a Python function.
_FILTER = {
    "method": {"choices": ("etkf", "denkf", "stochastic"), "help": "the filter (default: etkf)"},
    "obs_error": _by_name(
        "[NAME=]STD,...", float, "error standard deviations (default: those in the file)"
    ),
    "radius": _by_name(
        "KM[,AXIS=SIZE]",
        float,
        "where an observation stops counting, as in 1000,depth=200 (default: nowhere)",
        bare="horizontal",
    ),
    "inflation": _plain("FACTOR", _number_or_text, "on the prior anomalies, or 'adaptive'"),
    "relaxation": _plain("SHARE", float, "of the spread lost in an analysis that is given back"),
    "noise": _by_name("[NAME=]STD,...", float, "white noise added to each prior"),
    "rotate": _switch("mix the members by a random rotation"),
    "bounds": _by_name("NAME=LOW:HIGH,...", _interval, "clip, as in ice=0:1,q=0:", alone=False),
    "window": _plain("WIDTH", _number_or_text, "of time around each analysis, such as 6h"),
    "background_check": _plain(
        "LIMIT", float, "leave out departures beyond so many standard deviations"
    ),
    "keep": {"choices": ("members", "summary"), "help": "every member, or mean and spread"},
    "member_dim": _plain("NAME", str, "the member dimension, if its name is unusual"),
    "seed": _plain("INTEGER", int, "for every random choice"),
    "progress": _switch("show a progress bar (default: if slow)"),
    "model": _plain("FILE", str, "a saved model, with which to cycle up to the last observation"),
    "estimate": _by_name("NAME=STD,...", float, "model parameters to estimate", alone=False),
    "store": _plain("ZARR", str, "a checkpoint from which the same command resumes a cycle"),
}


def _parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "argument_default": argparse.SUPPRESS,  # the library's own defaults then apply
    }
    parser = argparse.ArgumentParser(
        "xda", description="Data assimilation for NetCDF and Zarr files.", epilog=_EXAMPLES, **style
    )
    parser.add_argument("--version", action="version", version=f"xda {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    about = "correct an ensemble with observations"
    analyse = commands.add_parser(
        "analyse",
        aliases=["analyze"],
        help=about,
        description=f"{about.capitalize()}, by an ensemble Kalman filter.",
        usage="xda analyse PRIOR OBS [OBS ...] -o OUT [options]",
        epilog=_EXAMPLES,
        **style,
    )
    analyse.set_defaults(command=_analyse.analyse)
    analyse.add_argument(
        "prior",
        metavar="PRIOR",
        help="the ensemble as NetCDF or Zarr; or its members' files, as a pattern in quotes or "
        "listed in a .txt file",
    )
    analyse.add_argument("obs", metavar="OBS", nargs="+", help="observation files or patterns")
    analyse.add_argument(
        "-o",
        "--output",
        metavar="OUT",
        required=True,
        help="NetCDF, or Zarr if it ends in .zarr; for members' files a folder, or a pattern "
        "with {member} and {name}",
    )
    _add_options(analyse, "files", _FILES)
    _add_options(analyse, "the filter", _FILTER)

    about = "say what a file holds and what would be rejected"
    inspect = commands.add_parser(
        "inspect",
        help=about,
        description=f"{about.capitalize()}.",
        usage="xda inspect FILE [FILE ...] [options]",
        **style,
    )
    inspect.set_defaults(command=_inspect.inspect)
    inspect.add_argument("obs", metavar="FILE", nargs="+", help="observation files or patterns")
    for command in (analyse, inspect):
        _add_options(command, "reading observations", _READING)
    return parser


def _add_options(parser: argparse.ArgumentParser, title: str, options: dict[str, Any]) -> None:
    group = parser.add_argument_group(title)
    for name, settings in options.items():
        group.add_argument(f"--{name.replace('_', '-')}", **settings)
