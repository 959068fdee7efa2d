"""The random feature map as a forecast model."""

from __future__ import annotations

import math
from dataclasses import fields
from typing import Self

import numpy as np
import xarray as xr

from xda._checks import listed
from xda._warnings import DataWarning, warn
from xda.backend._arrays import Array, device_name, like, namespace, to_host
from xda.learn._learned import Drivers, LearnedModel
from xda.learn._validation import VALID_ERROR
from xda.learn.features._linear import Linear
from xda.learn.features._map import FeatureMap, Unit
from xda.learn.features._patches import Patches
from xda.learn.rfm._history import completed
from xda.learn.rfm._tuning import Score
from xda.models._run import Run
from xda.models._start import check_complete
from xda.models._storage import Stored
from xda.state._layout import Layout
from xda.state._time import Step


class RandomFeatureMap(LearnedModel):
    """The model that ``ds.rfm.fit`` returns."""

    _kind = "random_feature_map"
    _separable = True
    _portable = True
    _layout: Layout
    _step: Step

    def __init__(
        self,
        layout: Layout,
        step: Step,
        feature_map: FeatureMap,
        limits: np.ndarray,
        ridge: float,
        noise: float,
        covariance: np.ndarray | None = None,
        score: Score | None = None,
    ) -> None:
        # A map that chose its own lags has the `covariance` of the states at them, and so can
        # start without them. Only a model of format version 1 has a `score`.
        self._layout, self._step, self._map, self._limits = layout, step, feature_map, limits
        self._ridge, self._noise, self._score = ridge, noise, score
        self._covariance, self._accepts_gaps = covariance, covariance is not None
        self._warmup = feature_map.lags[-1] + 1
        self._history = self._warmup if covariance is None else 1
        self._roles = {"past": "state"} if self._warmup > 1 else {}
        self._on_device: dict[str, FeatureMap] = {}

    @property
    def ridge(self) -> float:
        """The ridge that was given or chosen; infinite if the map has no features."""
        return self._ridge

    @property
    def noise(self) -> float:
        """The training noise that was given or chosen, in standard deviations of each variable."""
        return self._noise

    @property
    def validation(self) -> xr.Dataset:
        """The skill on held-out times, before they joined the training data.

        ``error`` is the root-mean-square error against ``lead`` (in steps), in standard deviations
        of the record, beside those of ``climatology``, damped ``persistence`` and an
        ``autoregression``. ``valid_steps`` is the lead at which it reaches 0.5, or the last one
        tried, and ``diverged`` the share of the forecasts that had blown up.
        """
        if self._score is None:
            return super().validation
        leads, error = self._score.leads, np.sqrt(self._score.errors)
        valid = np.interp(VALID_ERROR, np.maximum.accumulate([0, *error]), [0, *leads])
        return xr.Dataset(
            {
                "error": ("lead", error, {"long_name": "RMS error / standard deviation"}),
                "valid_steps": ((), valid, {"long_name": f"lead of an error of {VALID_ERROR}"}),
            },
            {"lead": ("lead", leads.copy(), {"long_name": f"lead, in steps of {self._step}"})},
        )

    def __repr__(self) -> str:
        feature_map, words = self._map, [f"dt={self._step}"]
        units, patches = feature_map.units, len(feature_map.patches.reads)
        words += [f"width={units[0].bias.size}, depth={len(units)}"] if units else ["no features"]
        words += ["damped linear map"] * bool(feature_map.linear)
        words += [f"lags={self._warmup - 1}"] * (self._covariance is not None)
        words += [f"{patches} patches"] * (patches > 1)
        words += [f"ridge={self.ridge:g}"] * bool(units) + [f"noise={self.noise:g}"]
        if self._score or self._validation:
            scores = self.validation
            over = "over " * bool(scores.error.max() < VALID_ERROR)
            words.append(f"valid for {over}{float(scores.valid_steps):.0f} steps")
        names = listed(self._layout.names)
        return f"<random feature map of {names}: {', '.join(words)}{self._choices}>"

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_on_device": {}}  # a worker may have another device

    def _begin(self, history: Array, run: Run) -> Array:
        xp, times, present = namespace(history), history.shape[0], history[-1, ...]
        if self._score and (foreign := to_host(xp.any(self._diverged(present), axis=0))).any():
            place = self._layout.describe(int(foreign.argmax()))
            warn(
                f"At step 0, {place} is far outside the range of the training record, so the "
                "forecast has no skill. Check its units.",
                DataWarning,
            )
        if self._covariance is not None:
            check_complete(present, run.layout)
            run.memory["past"] = like(self._past(to_host(history)), history)
        elif self._warmup > 1:
            # Newest first. Where a filter gives too few times, the oldest stands in for the rest.
            past = [history[max(times - 1 - lag, 0), ...] for lag in range(1, self._warmup)]
            run.memory["past"] = xp.stack(past, axis=1)
        return present

    def _past(self, history: np.ndarray) -> np.ndarray:
        """``(rows, lags, size)``, newest first, with what ``history`` lacks estimated."""
        assert self._covariance is not None
        mean, scale, rows = self._map.mean, self._map.scale, history.shape[1]
        window = np.full((rows, self._warmup, mean.size), np.nan)
        window[:, : len(history)] = history[::-1][: self._warmup].swapaxes(0, 1)
        scaled = completed(((window - mean) / scale).reshape(rows, -1), self._covariance)
        return (mean + scale * scaled.reshape(window.shape))[:, 1:]

    def _evolve(self, x: Array, run: Run, drivers: Drivers) -> Array:
        if (device := device_name(x)) not in self._on_device:
            self._on_device[device] = self._map.on(x)
        xp, states, columns = namespace(x), [x], None
        if self._warmup > 1:
            past = run.memory["past"]
            states += [past[:, lag - 1, :] for lag in self._map.lags[1:]]
            run.memory["past"] = xp.concat([x[:, None, :], past[:, :-1, :]], axis=1)
        if self._map.drivers:
            parts = drivers.inputs, drivers.waves
            columns = xp.concat(
                [xp.broadcast_to(p, (x.shape[0], p.shape[1])) for p in parts], axis=1
            )
        return self._on_device[device].step(states, columns)

    def _diverged(self, x: Array) -> Array:
        lower, upper = (like(limit, x) for limit in self._limits)
        return ~((x >= lower) & (x <= upper))

    def _pack(self) -> Stored:
        feature_map, score = self._map, self._score
        settings = {"lags": feature_map.lags, "skip": feature_map.skip}
        settings |= {"depth": len(feature_map.units), "noise": self.noise}
        settings["ridge"] = self.ridge if feature_map.units else None  # JSON has no infinity
        arrays = {"mean": feature_map.mean, "scale": feature_map.scale, "limits": self._limits}
        arrays |= vars(feature_map.patches)
        for depth, unit in enumerate(feature_map.units):
            arrays |= {f"{name}{depth}": values for name, values in unit._asdict().items()}
        if score:
            settings["bounded"] = score.bounded
            arrays |= {"leads": score.leads, "errors": score.errors}
        else:
            settings |= {"drivers": feature_map.drivers, "waves": feature_map.waves}
        if feature_map.linear:
            arrays |= {f"linear_{name}": a for name, a in feature_map.linear._asdict().items()}
        if self._covariance is not None:
            arrays["covariance"] = self._covariance
        return Stored(settings, arrays, self._layout, self._step)

    @classmethod
    def _unpack(cls, stored: Stored) -> Self:
        settings, arrays, linear, score = stored.settings, stored.arrays, None, None
        assert stored.layout is not None and stored.step is not None  # noqa: PT018
        if "linear_constant" in arrays:
            linear = Linear(*(arrays[f"linear_{name}"] for name in Linear._fields))
        feature_map = FeatureMap(
            Patches(*(arrays[field.name] for field in fields(Patches))),
            arrays["mean"],
            arrays["scale"],
            tuple(settings["lags"]),
            settings["skip"],
            tuple(
                Unit(*(arrays[f"{name}{depth}"] for name in Unit._fields))
                for depth in range(settings["depth"])
            ),
            linear,
            settings.get("drivers", 0),
            settings.get("waves", 0),
        )
        if "bounded" in settings:
            score = Score(arrays["leads"], arrays["errors"], settings["bounded"])
        ridge = settings["ridge"] if feature_map.units else math.inf
        rest = ridge, settings["noise"], arrays.get("covariance"), score
        return cls(stored.layout, stored.step, feature_map, arrays["limits"], *rest)
