"""What the benchmarks share: timing, peak memory, summaries and the folder of real files."""

from __future__ import annotations

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

#: Real files, which are not part of the project. Set XDA_DATA to where they are.
DATA = Path(os.environ.get("XDA_DATA", Path(__file__).parents[2] / "shared" / "data"))
#: Nature runs, compiled models and finished experiments. Set XDA_CACHE to keep them elsewhere.
CACHE = Path(os.environ.get("XDA_CACHE", Path(__file__).parents[1] / ".cache"))


def cached(name: str, make: Callable[[], xr.Dataset]) -> xr.Dataset:
    """The Dataset that ``make`` returns, made once and then read from ``CACHE / name``."""
    import xarray as xr  # the peers' environments may lack it

    path = CACHE / f"{name}.nc"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}.part")
        make().to_netcdf(partial)
        partial.replace(path)
    return xr.load_dataset(path)


def scored_seeds(count: int) -> range:
    """Seeds for the final scores. Never choose a setting or a default on these."""
    return range(500, 500 + count)


def best_time(work: Callable[[], object], repeats: int = 3) -> float:
    """The least wall-clock seconds that ``work`` takes in ``repeats`` calls."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return min(seconds)


def peak_memory() -> float:
    """The most memory that this process has held so far, in GB."""
    if (status := Path("/proc/self/status")).exists():  # getrusage would count a parent's too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def summary(values: Iterable[float], digits: int = 2) -> str:
    """Mean and standard deviation, as text."""
    array = np.array(list(values), dtype=float)
    spread = array.std(ddof=1) if array.size > 1 else 0.0
    return f"{array.mean():.{digits}f} ± {spread:.{digits}f}"


def in_process(script: Path | str, *args: object, threads: int = 1, peer: bool = False) -> Any:
    """Run ``script`` in a new process with so many threads, and return the JSON it prints last.

    With ``peer`` it runs in the peers' own environment: see ``make peers``, or set XDA_PEERS.
    """
    python = Path(sys.executable)
    if peer:
        folder = Path(os.environ.get("XDA_PEERS", Path(__file__).parents[1] / ".venv-peers"))
        if not (python := folder / "bin" / "python").exists():
            sys.exit("The peers are not installed. Run: make peers")
    names = ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"]
    environment = os.environ | dict.fromkeys(names, str(threads))
    command = [python, script, *map(str, args)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout.splitlines()[-1])
