"""Held-out skill by lead, beside the simple forecasts that a learned model has to beat."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xda._warnings import SkillWarning, warn
from xda.state._time import Step

BASELINES = {
    "climatology": "climatology",
    "persistence": "damped persistence",
    "autoregression": "an autoregression",
}
_SMOOTH = 0.01  # error of the autoregression in one step, below which a record is a simulation
_VALID_ERROR = 0.5  # standard deviations
_SKILFUL = 0.9  # of climatology's error, below which a forecast has skill
_MARGIN = 1.15  # of a baseline's error, beyond which a model has lost to it
_SLIGHT = 0.05  # standard deviations: errors well below this are all alike
_BLOCKS = 8  # of neighbouring starts, which count as independent


@dataclass(frozen=True)
class Verdict:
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
    def of(cls, leads: np.ndarray, squares: np.ndarray, diverged: np.ndarray) -> Verdict:
        """From ``squares (4, leads, starts)``, NaN where there was nothing to compare with."""
        known = ~np.isnan(squares[0])
        keep = known.any(axis=1)
        squares, known = np.where(known, squares, 0.0)[:, keep], known[keep]
        errors = squares.sum(axis=2) / known.sum(axis=1)
        return cls(leads[keep], errors, diverged[keep], _winner(squares, errors))

    @property
    def valid_steps(self) -> float:
        """The lead at which the error reaches half a standard deviation, or the last one."""
        rising = np.maximum.accumulate([0, *np.sqrt(self.errors[0])])
        return float(np.interp(_VALID_ERROR, rising, [0, *self.leads]))

    def dataset(self, step: Step) -> xr.Dataset:
        """See ``LearnedModel.validation``."""
        model, *others = np.sqrt(self.errors)
        valid = {"long_name": f"lead of an error of {_VALID_ERROR}"}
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

    def announce(self) -> None:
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
            worst = int(ratio[: _contested(self.errors)].argmax())
            warn(
                f"The fitted model forecasts held-out times worse than {BASELINES[self.beaten_by]}"
                f": its error at lead {self.leads[worst]} is {np.sqrt(ratio[worst]):.2g} times as "
                "large. Give it more data or more history, or try ds.da.fit_linear() with its "
                "defaults. See model.validation.",
                SkillWarning,
            )


def _contested(errors: np.ndarray) -> int:
    """How many leads count: those at which a baseline has skill, and the next.

    Later, even a perfect model of a chaotic system has twice the squared error of climatology.
    """
    skilful = errors[2:].min(axis=0) < _SKILFUL**2 * errors[1]
    return min(int(np.append(skilful, False).argmin()) + 1, errors.shape[1])


def _winner(squares: np.ndarray, errors: np.ndarray) -> str:
    """The simplest baseline that is better over the contested leads, in most blocks of starts."""
    if squares.shape[2] < _BLOCKS or not errors.size:
        return ""
    smooth = errors[-1, 0] < _SMOOTH**2
    leads, errors = _contested(errors), errors + _SLIGHT**2
    for row, name in enumerate(BASELINES, start=1):
        if name == "autoregression" and smooth:
            continue  # it extrapolates digits that only a simulation has
        ratio = np.exp(np.mean(np.log(errors[0, :leads] / errors[row, :leads])) / 2)
        excess = ((squares[0] - squares[row]) / (errors[0] + errors[row])[:, None])[:leads]
        blocks = np.array([part.mean() for part in np.array_split(excess, _BLOCKS, axis=1)])
        if ratio > _MARGIN and blocks.mean() > 2 * blocks.std(ddof=1) / np.sqrt(_BLOCKS):
            return name
    return ""
