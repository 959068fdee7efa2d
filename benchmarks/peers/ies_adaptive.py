"""A case of benchmarks/correlation_taper.py in iterative_ensemble_smoother. Prints its scores."""

import json
import sys
import time
from pathlib import Path

import numpy as np
from iterative_ensemble_smoother.esmda_adaptive import AdaptiveESMDA, TaperedAdaptiveESMDA

sys.path.insert(0, str(Path(__file__).parents[1]))
from _parameter_cases import drawn, scores


def solved(kind, name, seed):
    case, prior, truth, observed = drawn(name, seed)
    x, start = prior.T, time.process_time()
    smoother = kind(np.full(observed.size, case.error**2), observed, alpha=case.passes, seed=0)
    for _ in range(smoother.num_assimilations()):
        smoother.prepare_assimilation(Y=case.forward(x.T[:, : case.related]).T)
        x = smoother.assimilate_batch(X=x, n_jobs=1)
    return [*scores(case, prior, truth, x.T), time.process_time() - start]


name, *seeds = sys.argv[1:]
kinds = {"peer, threshold": AdaptiveESMDA, "peer, taper": TaperedAdaptiveESMDA}
print(json.dumps({key: [solved(kinds[key], name, int(seed)) for seed in seeds] for key in kinds}))
