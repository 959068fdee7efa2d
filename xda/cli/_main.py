"""The ``xda`` command: its arguments, messages and exit status."""

from __future__ import annotations

import argparse
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TextIO

from xda import __version__
from xda._warnings import XdaWarning
from xda.cli import _analyse, _inspect
from xda.cli._flags import FILES, FILTER, INTERPOLATION, READING, SHORT_FORMS, STATE, STRICTNESS

_EXAMPLES = """examples:
  xda inspect argo.nc
  xda inspect --state restart.nc argo.nc
  xda analyse prior.nc argo.nc -o analysis.nc --rename TEMP=thetao \\
      --obs-error 0.5 --radius 1000,depth=200
  xda analyse prior.zarr 'buoys/*.csv' -o analysis.zarr --window 6h --background-check 4
  xda analyse 'mem*/restart.nc' argo.nc -o analysis --grid grid.nc --radius 300
  xda analyse background.nc stations.csv -o map.nc --method oi
"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return 0 on success or 1 on failure. Wrong usage exits with 2."""
    words = [word.partition("=") for word in (sys.argv[1:] if argv is None else argv)]
    spelled = [SHORT_FORMS.get(flag, flag) + equals + value for flag, equals, value in words]
    given = vars(_parser().parse_args(spelled))
    command = given.pop("command")
    reading = {name: given.pop(name) for name in READING if name in given}
    fatal = given.pop("strict_on", []) + [XdaWarning] * given.pop("strict", False)
    try:
        with _reporting(fatal), _stoppable():
            lines = command(reading=reading, **given)
    except (ValueError, TypeError, OSError, ImportError, MemoryError, XdaWarning) as error:
        _complain("error", str(error) or type(error).__name__)
        return 1
    except KeyboardInterrupt:
        _complain("error", "interrupted")
        return 130
    _say("\n".join(lines), sys.stdout)
    return 0


@contextmanager
def _reporting(fatal: Sequence[type[XdaWarning]]) -> Iterator[None]:
    """Print warnings as the command's own, and raise those of the ``fatal`` kinds.

    The command owns its process, so this is the one place in xda that sets warning filters.
    """
    import dask

    # The filters reach Dask's threads, but not the other processes that its settings may ask for.
    serial = dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded")
    scheduler = {"scheduler": "threads"} if fatal and not serial else {}
    with warnings.catch_warnings(), dask.config.set(scheduler):
        warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
        for kind in fatal:
            warnings.simplefilter("error", kind)
        yield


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
            value = re.sub(r"\(([^,]*),([^,]*)\)", r"\1:\2", value).replace("None", "")  # bounds
        return f"--{name} {value}".rstrip()

    names = "|".join((*READING, *FILES, *FILTER, *INTERPOLATION))
    # A call of declare is Python, whose keywords are not the command's.
    call = r"\.declare\((?:[^()]|\([^()]*\))*\)"
    keyword = rf"(?<![^\s(])({names})=(\{{[^{{}}]*\}}|'[^']*'|[-+.\w]*\w)?"
    text = re.sub(f"{call}|{keyword}", lambda m: option(m) if m[1] else m[0], str(message))
    text = text.replace("obs.rename(...)", "--rename OLD=NEW")
    _say(f"xda: {kind}: {text}", sys.stderr)


def _say(text: str, stream: TextIO) -> None:
    """Print ``text``, whose parts from a file must not reach the terminal as control codes."""
    text = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
    try:
        print(text, file=stream, flush=True)
    except BrokenPipeError:  # as after `| head`; Python would try again on leaving
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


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
        description=f"{about.capitalize()}, by an ensemble Kalman filter, or one state by\n"
        "optimal interpolation.",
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
    _add_options(analyse, "files", FILES)
    _add_options(analyse, "the filter", FILTER)
    _add_options(analyse, "optimal interpolation, with --method oi", INTERPOLATION)

    about = "say what files hold, and what would be rejected"
    inspect = commands.add_parser(
        "inspect",
        help=about,
        description=f"{about.capitalize()}.",
        usage="xda inspect [--state MODEL] [FILE ...] [options]",
        **style,
    )
    inspect.set_defaults(command=_inspect.inspect)
    inspect.add_argument(
        "obs",
        metavar="FILE",
        nargs="*",
        default=[],
        help="observation files or patterns; the first may be an ensemble, in place of --state",
    )
    _add_options(inspect, "a model's output", STATE)
    for command in (analyse, inspect):
        _add_options(command, "reading observations", READING)
        _add_options(command, "warnings", STRICTNESS)
    return parser


def _add_options(parser: argparse.ArgumentParser, title: str, options: dict[str, Any]) -> None:
    group = parser.add_argument_group(title)
    for name, settings in options.items():
        group.add_argument(f"--{name.replace('_', '-')}", **settings)
