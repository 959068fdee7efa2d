"""The case of benchmarks/history_matching.py in iterative_ensemble_smoother. Prints its scores."""

import json
import sys
import time
import tracemalloc

import numpy as np
from iterative_ensemble_smoother import ESMDA


def solve(case, iterations):
    shape, x = case["prior"].shape, case["prior"].reshape(len(case["prior"]), -1).T
    smoother = ESMDA(case["error"] ** 2, case["observed"], alpha=iterations, seed=0)
    for _ in range(smoother.num_assimilations()):
        slowness = np.exp(x.T.reshape(shape))
        smoother.prepare_assimilation(Y=np.hstack([slowness.mean(1), slowness.mean(2)]).T)
        x = smoother.assimilate_batch(X=x)
    return x.mean(1)


results = []
for path in sys.argv[2:]:
    case, start = dict(np.load(path)), time.process_time()
    mean = solve(case, int(sys.argv[1]))
    results.append(
        [np.sqrt(np.mean((mean - case["truth"].ravel()) ** 2)), time.process_time() - start]
    )
tracemalloc.start()
solve(case, int(sys.argv[1]))
print(json.dumps([results, tracemalloc.get_traced_memory()[1] / 1e6]))
