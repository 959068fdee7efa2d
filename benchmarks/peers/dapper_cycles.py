"""Lorenz-96 cycles in DAPPER, keeping only the statistics of mean, spread and error."""

import json
import sys
import time

import dapper
import dapper.tools.progressbar
from dapper.da_methods import LETKF, EnKF
from dapper.mods.Lorenz96.sakov2008 import HMM

if __name__ == "__main__":
    dapper.tools.progressbar.disable_progbar = True
    dapper.rc.comps["error_only"] = False
    dapper.rc.comps["max_spectral"] = 0  # no singular values of the ensemble
    dapper.set_seed(3000)
    HMM.tseq.Ko = int(sys.argv[2]) - 1
    truth, obs = HMM.simulate()
    method = {
        "ETKF": EnKF("Sqrt", N=24, infl=1.013, rot=True),
        "LETKF": LETKF(N=7, infl=1.04, rot=True, loc_rad=4),
    }[sys.argv[1]]
    start = time.perf_counter()
    method.assimilate(HMM, truth, obs, liveplots=False)
    seconds = time.perf_counter() - start
    method.stats.average_in_time()
    print(json.dumps([seconds, float(method.avrgs.err.rms.a.val)]))
