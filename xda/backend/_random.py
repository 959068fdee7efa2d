"""Random rotations, and noise that does not depend on how an array is cut into chunks."""

from __future__ import annotations

import math

import numpy as np

from xda.backend._compile import compiled, inner, kernel
from xda.backend._lanes import WIDTH, Pointer, at, load, padded, splat, store

_MODES = 1024  # a correlation is then off by about 1 / sqrt(2 * _MODES), or 0.02
_BATCH = 512  # points whose modes stay in the cache


def rotation(rng: np.random.Generator, members: int) -> np.ndarray:
    """A uniformly random orthogonal matrix that keeps the ensemble mean."""
    work = np.zeros((members + 1, padded(members)))
    _rotation(rng.standard_normal(members * (members - 1) // 2), work)
    return work[:members, :members]


@kernel
def _rotation(normals: np.ndarray, work: np.ndarray) -> None:
    """Stewart's (1980) product of reflections on axes 1 to k - 1, axis 0 then made the mean."""
    k, n, used = work.shape[0] - 1, work.shape[1], 0
    q, v = at(work, 0), at(work, k * n)
    q[0] = 1.0
    for first in range(k - 1, 0, -1):
        length = 0.0
        for i in range(first, k):
            v[i] = normals[used + i - first]
            length += v[i] * v[i]
        used += k - first
        q[first * n + first] = -math.copysign(1.0, v[first])
        v[first] += math.copysign(math.sqrt(length), v[first])
        _reflect(q, k, n, v, first)
    for i in range(k):
        v[i] = 1 / math.sqrt(k)
    v[0] += 1.0
    _reflect(q, k, n, v, 0)
    for i in range(k):
        for j in range(i):
            q[i * n + j], q[j * n + i] = q[j * n + i], q[i * n + j]
    _reflect(q, k, n, v, 0)


@inner
def _reflect(q: Pointer, k: int, n: int, v: Pointer, first: int) -> None:
    """Reflect the columns of ``q`` in the plane normal to ``v``. Both start at ``first``."""
    squares = 0.0
    for i in range(first, k):
        squares += v[i] * v[i]
    for c in range(first - first % WIDTH, n, WIDTH):
        along = splat(0.0)
        for i in range(first, k):
            along += v[i] * load(q, i * n + c)
        along = along * (2 / squares)
        for i in range(first, k):
            store(q, i * n + c, load(q, i * n + c) - v[i] * along)


@compiled(inline="always")
def _scramble(z: np.uint64) -> np.uint64:
    """The output function of SplitMix64."""
    z = (z + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@compiled()
def white_noise(key: int, members: int, cells: np.ndarray) -> np.ndarray:
    """Unit normal noise ``(members, cells)``, a function of ``key`` and each cell's number alone.

    Hashes of them become normal by the Box-Muller transform.
    With more than one member, its mean over them is zero.
    """
    noise = np.empty((members, cells.size))
    for j in range(cells.size):
        state, mean = _scramble(_scramble(np.uint64(cells[j])) ^ np.uint64(key)), 0.0
        for i in range(0, members, 2):
            first, second = _scramble(state + np.uint64(i)), _scramble(state + np.uint64(i + 1))
            length = math.sqrt(-2 * math.log(((first >> np.uint64(11)) + 0.5) * 2.0**-53))
            angle = 2 * math.pi * (second >> np.uint64(11)) * 2.0**-53
            noise[i, j] = length * math.cos(angle)
            if i + 1 < members:
                noise[i + 1, j] = length * math.sin(angle)
        for i in range(members if members > 1 else 0):
            mean += noise[i, j] / members
        for i in range(members):
            noise[i, j] -= mean
    return noise


def smooth_noise(key: int, members: int, points: np.ndarray, layers: np.ndarray) -> np.ndarray:
    """Noise ``(members, layers, points)`` with the correlation ``exp(-distance^2 / 2)``.

    It is a sum of random Fourier modes, so it needs no grid: ``sum(a cos(w x) + b sin(w x))``
    over ``sqrt(_MODES)``, where ``a``, ``b`` and the wave vectors ``w`` are standard normal.
    ``points (points, axes)`` is in length scales. ``layers`` numbers the independent fields.
    """
    waves = np.random.default_rng(key).standard_normal((points.shape[1], _MODES)) / (2 * np.pi)
    numbers = (layers[:, None] * 2 * _MODES + np.arange(2 * _MODES)).ravel()
    amplitudes = white_noise(key, members, numbers).reshape(-1, 2 * _MODES) / math.sqrt(_MODES)
    noise = np.empty((len(amplitudes), len(points)))
    for start in range(0, len(points), _BATCH):
        turns = points[start : start + _BATCH] @ waves
        phases = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)  # ten times as fast
        noise[:, start : start + _BATCH] = (
            amplitudes @ np.hstack([np.cos(phases), np.sin(phases)]).T
        )
    return noise.reshape(members, layers.size, len(points))
