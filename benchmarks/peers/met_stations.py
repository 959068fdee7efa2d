"""MET Norway's gridpp and titanlib on stations in mountains: ``met_stations.py CASES.pickle``.

The settings are those of their guide, "Surface analyses with titanlib and gridpp" (Nipen 2020).
For each case it prints the analysis at the withheld stations, or if there are none the flags.
"""

import json
import pickle
import sys
from pathlib import Path

import gridpp
import numpy as np
import titanlib

GRADIENT = -0.0065  # K/m


def analysis(lat, lon, ground, background, stations, withheld):
    grid, points = gridpp.Grid(lat, lon, ground), gridpp.Points(*stations[:3])
    first = gridpp.simple_gradient(grid, points, background, GRADIENT, gridpp.Bilinear)
    # Straight to the withheld stations, which serves gridpp better than the way through the grid.
    targets = gridpp.Points(*withheld[:3])
    there = gridpp.simple_gradient(grid, targets, background, GRADIENT, gridpp.Bilinear)
    ratios, structure = np.full(points.size(), 0.1), gridpp.BarnesStructure(100_000, 200)
    return gridpp.optimal_interpolation(
        targets, there, points, stations[3], ratios, first, structure, 50
    )


def flags(stations, threshold):
    """The spatial consistency test. The guide's ``threshold`` on the squared deviation is 4."""
    limits, ratios = np.full(stations.shape[1], threshold), np.full(stations.shape[1], 0.5)
    settings = 5, 100, 50_000, 100_000, 1, 20, 100, 10_000, 200
    points = titanlib.Points(*stations[:3])
    return titanlib.sct(points, stations[3], *settings, limits, limits, ratios)[0] == 1


if __name__ == "__main__":
    cases = pickle.loads(Path(sys.argv[1]).read_bytes())
    print(json.dumps([(flags if len(c) == 2 else analysis)(*c).tolist() for c in cases]))
