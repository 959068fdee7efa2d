"""Lorenz-96 cycles in DAPPER: ``dapper_cycles.py METHOD CYCLES STATISTICS SEED...``."""

import json
import sys
import time

import dapper
import dapper.tools.progressbar
import numpy as np
from dapper.da_methods import LETKF, EnKF
from dapper.mods.Lorenz96.sakov2008 import HMM


def run(name, seed):
    """The seconds that the cycles take, and the RMSE of the analyses."""
    dapper.set_seed(seed)
    truth, obs = HMM.simulate()
    method = {
        "ETKF": EnKF("Sqrt", N=24, infl=1.013, rot=True),
        "LETKF": LETKF(N=7, infl=1.04, rot=True, loc_rad=4),
    }[name]
    start = time.perf_counter()
    method.assimilate(HMM, truth, obs, liveplots=False)
    return time.perf_counter() - start, np.sqrt((method.stats.err.a[400:] ** 2).mean(1)).mean()


if __name__ == "__main__":
    name, cycles, statistics, *seeds = sys.argv[1:]
    dapper.tools.progressbar.disable_progbar = True
    dapper.rc.comps["error_only"] = statistics == "error"
    dapper.rc.comps["max_spectral"] = 0  # no singular values of the ensemble
    HMM.tseq.Ko = int(cycles) - 1
    print(json.dumps([run(name, int(seed)) for seed in seeds]))
