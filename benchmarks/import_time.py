"""The time of ``import xda`` against that of ``import xarray``, each in new processes."""

import subprocess
import sys

CODE = "import time; start = time.perf_counter(); import {}; print(time.perf_counter() - start)"


def seconds(module):
    return float(subprocess.check_output([sys.executable, "-c", CODE.format(module)]))


if __name__ == "__main__":
    runs = [(seconds("xarray"), seconds("xda")) for _ in range(10)]
    theirs, ours = map(min, zip(*runs, strict=True))
    print(f"xarray {theirs:.3f} s  xda {ours:.3f} s  ratio {ours / theirs:.2f}")
