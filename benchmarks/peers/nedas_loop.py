"""The local analysis loop of NEDAS on arrays from a file, with the neighbours given."""

import json
import sys
import time

import numpy as np
from NEDAS.assim_tools.assimilators.ETKF.core import (
    apply_ensemble_transform,
    ensemble_transform_weights,
)


def loop(case, points):
    x, predicted, value, error = (case[key] for key in ("x", "predicted", "value", "error"))
    starts, nearby, factor = case["starts"], case["nearby"], np.sqrt(case["taper"])
    analysis, identity = x.copy(), np.eye(len(x))
    for point in range(points):
        own = slice(starts[point], starts[point + 1])
        rows = nearby[own]
        weights = ensemble_transform_weights(
            value[rows], error[rows], predicted[:, rows], factor[own], identity, True
        )
        analysis[:, point] = apply_ensemble_transform(x[:, point], weights)
    return analysis


if __name__ == "__main__":
    case, seconds = dict(np.load(sys.argv[1])), []
    loop(case, 10)  # compiles
    for _ in range(3):
        start = time.perf_counter()
        analysis = loop(case, case["x"].shape[1])
        seconds.append(time.perf_counter() - start)
    print(json.dumps([min(seconds), np.abs(analysis - case["expected"]).max()]))
