"""Held-out skill by lead, beside the simple forecasts that a learned model has to beat."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.linalg import solve_triangular

from xda._warnings import SkillWarning, warn
from xda.state._time import Step

BASELINES = {
    "climatology": "climatology",
    "persistence": "damped persistence",
    "autoregression": "an autoregression",
}
MOST_LAGS = 24  # of the autoregression: two years of months, or a day of hours
# The thresholds are judgements, meant to warn of a clear loss only. The manual states them.
_SMOOTH = 0.01  # error of the autoregression in one step, below which a record is a simulation
VALID_ERROR = 0.5  # standard deviations, at which a forecast stops being valid
_SKILFUL = 0.9  # of climatology's error, below which a forecast has skill
_MARGIN = 1.15  # of a baseline's error, beyond which a model has lost to it
_SLIGHT = 0.05  # standard deviations: errors well below this are all alike
_BLOCKS = 8  # of neighbouring starts, which count as independent


@dataclass(frozen=True)
class Baselines:
    """Climatology, damped persistence and an autoregression, each of one cell at a time.

    With ``a`` the anomaly from ``mean``, they forecast::

        a[t + 1] = 0
        a[t + 1] = damping * a[t]
        a[t + 1] = sum(weights[k] * a[t - k] for k in range(order))

    The order minimizes Akaike's criterion, ``n log(residual sum of squares) + 2 order``.

    Attributes
    ----------
    mean, damping : (cells,) arrays
        The climatology, and the correlation from one step to the next.
    weights : (lags, cells) array
        Of the autoregression, newest first, and zero beyond a cell's order.
    """

    mean: np.ndarray
    damping: np.ndarray
    weights: np.ndarray

    @classmethod
    def fit(cls, past: np.ndarray, following: np.ndarray, mean: np.ndarray) -> Baselines:
        """From ``past (lags, n, cells)``, newest first, and ``following (n, cells)`` with NaN."""
        lags, _, cells = past.shape
        damping, weights = np.zeros(cells), np.zeros((lags, cells))
        for cell in range(cells):
            table = np.r_[past[:, :, cell], following[None, :, cell]] - mean[cell]
            table = table[:, ~np.isnan(table[-1])]
            gram, n = table @ table.T, table.shape[1]
            if n < 3 or not gram[0, 0] * gram[-1, -1] > 0:
                continue
            damping[cell] = gram[0, -1] / np.sqrt(gram[0, 0] * gram[-1, -1])
            # The last row of one Cholesky factor holds the residual of every order.
            root = np.linalg.cholesky(gram + 1e-11 * np.trace(gram) * np.eye(lags + 1))
            squares = np.cumsum(root[-1, ::-1] ** 2)[::-1]
            aic = n * np.log(squares) + 2 * np.arange(lags + 1)
            if order := int(aic[: max(2, n // 10 + 1)].argmin()):
                weights[:order, cell] = solve_triangular(root[:order, :order].T, root[-1, :order])
        return cls(mean, damping, weights)

    def forecasts(self, past: np.ndarray) -> Iterator[np.ndarray]:
        """From ``past (lags, starts, cells)``, all three ``(3, starts, cells)`` at each step."""
        past = past - self.mean
        damped = past[0]
        while True:
            damped = damped * self.damping
            step = np.einsum("lsc,lc->sc", past, self.weights).clip(-1e100, 1e100)
            past = np.concatenate([step[None], past[:-1]])
            yield self.mean + np.stack([np.zeros_like(step), damped, step])


@dataclass(frozen=True)
class Validation:
    """How forecasts of held-out times fared.

    Attributes
    ----------
    leads : (leads,) array of int
    errors : (4, leads) array
        Mean squared errors over the variance: the model's, then those of the ``BASELINES``.
    diverged : (leads,) array
        The share of the forecasts that had blown up.
    beaten_by : str
        The baseline to which the model lost by more than chance, or "".
    """

    leads: np.ndarray
    errors: np.ndarray
    diverged: np.ndarray
    beaten_by: str = ""

    @classmethod
    def of(cls, leads: np.ndarray, squares: np.ndarray, diverged: np.ndarray) -> Validation:
        """From ``squares (4, leads, starts)``, NaN where there was nothing to compare with."""
        known = ~np.isnan(squares[0])
        keep = known.any(axis=1)
        squares, known = np.where(known, squares, 0.0)[:, keep], known[keep]
        errors = squares.sum(axis=2) / known.sum(axis=1)
        return cls(leads[keep], errors, diverged[keep], _better_baseline(squares, errors))

    @property
    def valid_steps(self) -> float:
        """The lead at which the error reaches half a standard deviation, or the last one."""
        rising = np.maximum.accumulate([0, *np.sqrt(self.errors[0])])
        return float(np.interp(VALID_ERROR, rising, [0, *self.leads]))

    def dataset(self, step: Step) -> xr.Dataset:
        """See ``LearnedModel.validation``."""
        model, *others = np.sqrt(self.errors)
        valid = {"long_name": f"lead of an error of {VALID_ERROR}"}
        variables: dict[str, tuple[object, ...]] = {
            "error": ("lead", model, {"long_name": "RMS error / standard deviation"}),
            "valid_steps": ((), self.valid_steps, valid),
        }
        for (name, words), error in zip(BASELINES.items(), others, strict=True):
            variables[name] = ("lead", error, {"long_name": f"error of {words}"})
        about = {"long_name": "share of the forecasts that blew up"}
        variables["diverged"] = ("lead", self.diverged.copy(), about)
        lead = ("lead", self.leads.copy(), {"long_name": f"lead, in steps of {step}"})
        return xr.Dataset(variables, {"lead": lead})

    def warn_if_poor(self) -> None:
        """Warn if forecasts blew up, or lost to a baseline."""
        if self.diverged.any():
            first = self.leads[self.diverged > 0][0]
            warn(
                f"The fitted model diverges on held-out times: {self.diverged.max():.0%} of its "
                f"forecasts blew up, the first by step {first}. "
                "Give it more data, or more ridge or noise if it takes them. See model.validation.",
                SkillWarning,
            )
        elif self.beaten_by:
            ratio = self.errors[0] / self.errors[1 + list(BASELINES).index(self.beaten_by)]
            worst = int(ratio[: _leads_that_count(self.errors)].argmax())
            warn(
                f"The fitted model forecasts held-out times worse than {BASELINES[self.beaten_by]}"
                f": its error at lead {self.leads[worst]} is {np.sqrt(ratio[worst]):.2g} times as "
                "large. Give it more data or more history, or try ds.da.fit_linear() with its "
                "defaults. See model.validation.",
                SkillWarning,
            )


def _leads_that_count(errors: np.ndarray) -> int:
    """How many leads count: those at which a baseline has skill, and the next.

    Later, even a perfect model of a chaotic system has twice the squared error of climatology.
    """
    skilful = errors[2:].min(axis=0) < _SKILFUL**2 * errors[1]
    return min(int(np.append(skilful, False).argmin()) + 1, errors.shape[1])


def _better_baseline(squares: np.ndarray, errors: np.ndarray) -> str:
    """The simplest baseline that clearly beats the model, or "".

    Over the leads that count, the geometric mean of the ratio of their errors must exceed
    ``_MARGIN``, and the difference must be two standard errors, as blocks of starts give those.
    """
    if squares.shape[2] < _BLOCKS or not errors.size:
        return ""
    smooth = errors[-1, 0] < _SMOOTH**2
    leads, errors = _leads_that_count(errors), errors + _SLIGHT**2
    for row, name in enumerate(BASELINES, start=1):
        if name == "autoregression" and smooth:
            continue  # it extrapolates digits that only a simulation has
        ratio = np.exp(np.mean(np.log(errors[0, :leads] / errors[row, :leads])) / 2)
        excess = ((squares[0] - squares[row]) / (errors[0] + errors[row])[:, None])[:leads]
        blocks = np.array([part.mean() for part in np.array_split(excess, _BLOCKS, axis=1)])
        if ratio > _MARGIN and blocks.mean() > 2 * blocks.std(ddof=1) / np.sqrt(_BLOCKS):
            return name
    return ""
