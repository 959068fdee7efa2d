"""Optimal interpolation in gridpp: ``gridpp_stations.py CASES.npz MAX_POINTS``.

Writes the analyses beside the cases, and prints the seconds that each took.
"""

import json
import sys
import time

import gridpp
import numpy as np


def analyse(lat, lon, background, stations, settings, most):
    """The analysis, with its error computed too. Barnes's structure is the same Gaussian."""
    (std, length, error), ones = settings, np.ones(stations.shape[1])
    grid, points = gridpp.Grid(lat, lon), gridpp.Points(stations[0], stations[1])
    analysis, _variance = gridpp.optimal_interpolation_full(
        grid,
        background,
        np.full(background.shape, std**2),
        points,
        stations[2],
        error**2 * ones,
        gridpp.bilinear(grid, points, background),
        std**2 * ones,
        gridpp.BarnesStructure(1000 * length),
        most,
    )
    return analysis


if __name__ == "__main__":
    cases, analyses, seconds = dict(np.load(sys.argv[1])), [], []
    for case in zip(cases["backgrounds"], cases["stations"], cases["settings"], strict=True):
        start = time.process_time()
        analyses.append(analyse(cases["lat"], cases["lon"], *case, int(sys.argv[2])))
        seconds.append(time.process_time() - start)
    np.save(f"{sys.argv[1]}.npy", analyses)
    print(json.dumps(seconds))
