"""Interpolation in columns whose levels differ from each other and between members.

An observation is placed in each of the columns around it, and those values are then weighted.
Which columns reach it is decided on the ensemble mean, so that all members use the same ones.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda.backend._arrays import Array, like, namespace, take, to_host
from xda.backend._compile import compiled
from xda.obs._stencil import LEAST_WET, Stencil
from xda.state._levels import Levels
from xda.state._staggering import partner
from xda.state._vertical import AIR_LAYER, Vertical

#: After those of the members, the sums have these rows of weights.
USED, BURIED, BELOW, ABOVE = -4, -3, -2, -1
_VACUUM = 1e-9  # stands for the zero pressure at the top of some models


class LevelAxis(NamedTuple):
    """The vertical axis of a field.

    Attributes
    ----------
    position : int
        Among the axes of the grid.
    down : float
        1 if the levels' values grow downwards, and -1 if upwards.
    sea : bool
        The top level then reaches up to the surface.
    log : bool
        Interpolate in the logarithm.
    lone : float
        How far a single level reaches up and down.
    """

    position: int
    down: float
    sea: bool
    log: bool
    lone: float

    @classmethod
    def of(cls, levels: Levels, grid: xr.DataArray) -> LevelAxis:
        """The axis of ``levels`` in the variable ``grid``."""
        own, position = Vertical(levels.coord), grid.dims.index(partner(levels.dim, grid.dims))
        in_air = own.quantity == "pressure" and not levels.sea
        lone = own.layer if levels.sea else AIR_LAYER * in_air
        return cls(position, -1.0 if own.upward else 1.0, levels.sea, in_air, lone)


def column_sums(
    x: Array,
    levels: np.ndarray,
    ground: np.ndarray,
    stencil: Stencil,
    at: np.ndarray,
    axis: LevelAxis,
) -> Array:
    """The sums ``(members + 4, points)`` of ``x (members, *grid)`` at the levels ``at``.

    ``levels`` has the shape of ``x`` or one member. ``ground`` has the shape of one member and one
    level, and is NaN where it is unknown. The cells of ``stencil`` are on the first level.
    """
    count, stride = x.shape[1 + axis.position], math.prod(x.shape[2 + axis.position :])
    cells, weights = stencil
    floors = np.ravel(ground)[cells // (count * stride) * stride + cells % stride]
    values, levels = namespace(x).reshape(x, (x.shape[0], -1)), levels.reshape(len(levels), -1)
    if not isinstance(x, np.ndarray):  # only the columns that are needed leave the device
        firsts, inverse = np.unique(cells, return_inverse=True)
        needed = (firsts[:, None] + stride * np.arange(count)).ravel()
        values, levels = to_host(take(values, needed)), levels[:, needed]
        cells, stride = inverse.reshape(cells.shape) * count, 1
    if values.dtype not in (np.float32, np.float64):
        values = values.astype(float)
    if axis.log:
        with np.errstate(divide="ignore", invalid="ignore"):
            levels, floors, at = np.log(levels), np.log(floors), np.log(np.fmax(at, _VACUUM))
        np.maximum(levels, math.log(_VACUUM), out=levels)
    order = np.argsort(cells.max(axis=1))  # neighbours in turn, which share what is in the cache
    sums, weights, upper = np.zeros((len(values) + 4, len(at))), weights[order], cells[order]
    cells, at, steps = upper.copy(), at[order], np.zeros_like(upper)
    mean = levels[0] if len(levels) == 1 else levels.mean(axis=0)
    shape = count, stride, axis.down, axis.sea, axis.lone
    _brackets(values[0], mean, floors[order], cells, weights, at, *shape, upper, steps, sums)
    for _ in range(2):  # again without the cells that some member turns out to lack
        if _sum(values, levels, cells, weights, at, count * stride, upper, steps, sums):
            break
    sums[USED] = weights.sum(axis=1)
    return like(sums.take(np.argsort(order), axis=1), x)


@compiled(error_model="numpy")
def _brackets(
    x: np.ndarray,
    z: np.ndarray,
    floors: np.ndarray,
    cells: np.ndarray,
    weights: np.ndarray,
    at: np.ndarray,
    count: int,
    stride: int,
    down: float,
    sea: bool,
    lone: float,
    upper: np.ndarray,
    steps: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Find the cell above each point and the step down, or take the column's weight away.

    A single level reaches ``lone`` up and down.
    """
    for p in range(cells.shape[0]):
        for c in range(cells.shape[1]):
            weight, top, bottom = weights[p, c], cells[p, c], cells[p, c] + (count - 1) * stride
            weights[p, c], end = 0.0, bottom
            while weight and top <= bottom and math.isnan(z[top] + x[top]):
                top += stride
            while weight and top < bottom and math.isnan(z[bottom] + x[bottom]):
                bottom -= stride
            if not weight or top > bottom:  # land
                continue
            step, whole = stride, top == cells[p, c] and bottom == end
            if down * z[top] > down * z[bottom]:
                top, bottom, step = bottom, top, -stride
            step = step if top != bottom else 0
            depth, floor = down * at[p], down * floors[p, c]
            lowest, layer = down * z[bottom], abs(z[bottom] - z[bottom - step])
            if math.isnan(floor) or not whole:  # half a layer under the last level
                floor = lowest + 0.5 * layer
            least = lone if sea or not step else 0.0
            reach = max(abs(z[top + step] - z[top]) * sea, least)
            rounding = 1e-6 * abs(depth)
            if depth > max(floor, lowest) + rounding:
                sums[BURIED, p] += weight
            elif depth > lowest + max(layer, least) + rounding:  # the levels are a selection
                sums[BELOW, p] += weight
            elif depth < down * z[top] - reach - rounding:
                sums[ABOVE, p] += weight
            else:
                while top + step != bottom and down * z[top + step] < depth:
                    top += step
                weights[p, c], upper[p, c], steps[p, c] = weight, top, step


@compiled(error_model="numpy")
def _sum(
    x: np.ndarray,
    z: np.ndarray,
    cells: np.ndarray,
    weights: np.ndarray,
    at: np.ndarray,
    length: int,
    upper: np.ndarray,
    steps: np.ndarray,
    sums: np.ndarray,
) -> bool:
    """Interpolate each member on its own levels. False if a weight had to be taken away."""
    complete = True
    for i in range(x.shape[0]):
        own, values = z[i if z.shape[0] > 1 else 0], x[i]
        for p in range(cells.shape[0]):
            total = 0.0
            for c in range(cells.shape[1]):
                if not weights[p, c]:
                    continue
                a, step = upper[p, c], steps[p, c]
                share = (at[p] - own[a]) / (own[a + step] - own[a]) if step else 0.0
                # The member's own pair of levels may lie further up or down than the mean's.
                move = step if share > 1 else -step
                while share > 1 if move == step else share < 0:
                    beyond = a + move + (step if move == step else 0)
                    if not 0 <= beyond - cells[p, c] < length or math.isnan(
                        own[beyond] + values[beyond]
                    ):
                        break
                    a += move
                    share = (at[p] - own[a]) / (own[a + step] - own[a])
                share = min(max(share, 0.0), 1.0) if math.isfinite(share) else 0.0
                value = (1 - share) * values[a] + share * values[a + step]
                if not math.isfinite(value):
                    weights[p, c], complete = 0.0, False
                total += weights[p, c] * value
            sums[i, p] = total
    return complete


def column_values(sums: Array) -> Array:
    """The ensemble from :func:`column_sums`; NaN unless most of the wet columns reach a point."""
    used, missed = sums[USED, :], sums[BURIED, :] + sums[BELOW, :] + sums[ABOVE, :]
    reached = (used >= LEAST_WET) & (used >= missed)
    return sums[:USED, :] / namespace(sums).where(reached, used, np.nan)
