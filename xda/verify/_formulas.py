"""Scores of one ensemble against one value. Members lie along the last axis."""

import numpy as np
from scipy.special import ndtr


def crps(members: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score of ``members (..., m)`` for ``truth (...)``.

        CRPS      = 1/m sum_i |x_i - y| - 1/(2 m^2)       sum_ij |x_i - x_j|
        fair CRPS = 1/m sum_i |x_i - y| - 1/(2 m (m - 1)) sum_ij |x_i - x_j|

    Both are returned, as ``(..., 2)``. The fair one (Ferro 2014) is on average the CRPS of the
    distribution that the members are drawn from, however few they are. With the members sorted,
    half the sum over pairs is ``sum_i (2 i + 1 - m) x_i`` for ``i`` from 0.
    """
    size = members.shape[-1]
    errors = np.sort(members - truth[..., None].astype(float), axis=-1)
    weights = np.outer(2 * np.arange(size) + 1 - size, [1 / size**2, 1 / (size * (size - 1))])
    return np.abs(errors).mean(axis=-1, keepdims=True) - errors @ weights


def normal_crps(error: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The CRPS of a normal distribution, or ``|error|`` where the spread is zero.

    With ``z = error / spread``, and the normal distribution function ``Phi`` and density ``phi``:

        CRPS = spread (z (2 Phi(z) - 1) + 2 phi(z) - 1 / sqrt(pi))
    """
    z = error / np.where(spread > 0, spread, 1.0)
    density = np.exp(-0.5 * z**2) / np.sqrt(2 * np.pi)
    score = spread * (z * (2 * ndtr(z) - 1) + 2 * density - 1 / np.sqrt(np.pi))
    return np.where(spread > 0, score, np.abs(error))


def covers(members: np.ndarray, truth: np.ndarray, probability: float) -> np.ndarray:
    """Whether the truth lies in the central interval of the members.

    The k-th of m members sits at probability k / (m + 1), which is the chance that one more
    draw falls below it. NumPy's default position would make small ensembles look too narrow.
    """
    tails = [(1 - probability) / 2, (1 + probability) / 2]
    low, high = np.quantile(members, tails, axis=-1, method="weibull")
    return (low <= truth) & (truth <= high)


def rank_shares(members: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """One at the number of members below the truth, shared evenly between tied ranks."""
    below = (members < truth[..., None]).sum(axis=-1, keepdims=True)
    tied = (members == truth[..., None]).sum(axis=-1, keepdims=True)
    ranks = np.arange(members.shape[-1] + 1)
    return ((below <= ranks) & (ranks <= below + tied)) / (tied + 1)


def bounded_rank_shares(
    members: np.ndarray, value: np.ndarray, error: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """:func:`noisy_rank_shares` for readings that stop at ``low`` and ``high``, NaN for no bound.

    A stated error does not tell how an instrument reads at a bound: one gauge reports no rain as
    exactly 0, and another as noise that is cut off at 0. Three errors from the bound both agree.
    So where the reading or a member is on the bound, all readings up to there count as ties.
    """
    value, error, _ = np.broadcast_arrays(value, error, members[..., 0])
    zones, limit = [], value
    for bound, inwards in ((high, -1), (low, 1)):
        gaps = abs(members - bound[..., None])
        met = (value == bound) | (gaps <= 1e-3 * error[..., None]).any(axis=-1)
        edge = bound + 3 * inwards * error
        zones.append(met & (error > 0) & (inwards * (edge - value) >= 0))
        limit = np.where(zones[-1], edge, limit)
    shares = noisy_rank_shares(members, limit, error)
    # With n members below the edge, a reading among them has each of the ranks 0 to n alike.
    counts = np.arange(1, shares.shape[-1] + 1)
    at_high, at_low = zones[0] & ~zones[1], zones[1]
    shares[at_low] = np.cumsum((shares[at_low] / counts)[..., ::-1], axis=-1)[..., ::-1]
    shares[at_high] = np.cumsum(shares[at_high] / counts[::-1], axis=-1)
    return shares


def noisy_rank_shares(members: np.ndarray, value: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The chance of each rank once every member is given the observation's own noise.

    This is the limit of drawing that noise many times, so it needs no seed. The number of
    members below the value is a sum of independent coin tosses, added here one at a time.
    """
    members, value, error = np.broadcast_arrays(members, value[..., None], error[..., None])
    exact = ~(error > 0)
    below = np.moveaxis(ndtr((value - members) / np.where(exact, 1.0, error)), -1, 0)
    shares = np.zeros((len(below) + 1, *below.shape[1:]))
    shares[0] = 1.0
    for count, chance in enumerate(below, start=1):
        moved = shares[:count] * chance
        shares[:count] -= moved
        shares[1 : count + 1] += moved
    shares = np.moveaxis(shares, 0, -1)
    if exact.any():
        return np.where(exact[..., :1], rank_shares(members, value[..., 0]), shares)
    return shares
