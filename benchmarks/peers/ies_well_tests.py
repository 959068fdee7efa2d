"""The case of benchmarks/history_matching.py in iterative_ensemble_smoother. Prints its scores."""

import json
import sys
import time
import tracemalloc

import numpy as np
from iterative_ensemble_smoother import ESMDA


def solve(case, iterations):
    members, size, _ = case["prior"].shape
    x = case["prior"].reshape(members, -1).T
    smoother = ESMDA(case["error"].ravel() ** 2, case["observed"].ravel(), alpha=iterations, seed=0)
    for _ in range(smoother.num_assimilations()):
        blocks = np.exp(x).reshape(size // 10, 10, size // 10, 10, members).mean((1, 3))
        smoother.prepare_assimilation(Y=blocks.reshape(-1, members))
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
