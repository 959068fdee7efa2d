"""The random feature map as a forecast model."""

from __future__ import annotations

from dataclasses import fields
from typing import Self

import numpy as np
import xarray as xr

from xda._checks import listed, warn
from xda.backend._arrays import Array, device_name, like, namespace, to_host
from xda.learn.features._map import FeatureMap, Unit
from xda.learn.features._patches import Patches
from xda.learn.rfm._validation import Score
from xda.models._base import Model
from xda.models._run import Run
from xda.models._storage import Stored
from xda.state._layout import Layout
from xda.state._time import Step

_VALID_ERROR = 0.5  # standard deviations


class RandomFeatureMap(Model):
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
        score: Score,
    ) -> None:
        self._layout, self._step, self._map, self._limits = layout, step, feature_map, limits
        self._ridge, self._noise, self._score = ridge, noise, score
        self._history = self._warmup = feature_map.lags[-1] + 1
        self._roles = {"past": "state"} if self._history > 1 else {}
        self._on_device: dict[str, FeatureMap] = {}

    @property
    def ridge(self) -> float:
        """The ridge that was given or chosen."""
        return self._ridge

    @property
    def noise(self) -> float:
        """The training noise that was given or chosen, in standard deviations of each variable."""
        return self._noise

    @property
    def validation(self) -> xr.Dataset:
        """The skill on held-out times, before they joined the training data.

        ``error`` is the root-mean-square error against ``lead`` (in steps), in standard deviations
        of the record. ``valid_steps`` is the lead at which it reaches 0.5, or the last one tried.
        """
        leads, error = self._score.leads, np.sqrt(self._score.errors)
        valid = np.interp(_VALID_ERROR, np.maximum.accumulate([0, *error]), [0, *leads])
        return xr.Dataset(
            {
                "error": ("lead", error, {"long_name": "RMS error / standard deviation"}),
                "valid_steps": ((), valid, {"long_name": f"lead of an error of {_VALID_ERROR}"}),
            },
            {"lead": ("lead", leads.copy(), {"long_name": f"lead, in steps of {self._step}"})},
        )

    def __repr__(self) -> str:
        units, patches = self._map.units, len(self._map.patches.reads)
        return (
            f"<random feature map of {listed(self._layout.names)}: dt={self._step}, "
            f"width={units[0].bias.size}, depth={len(units)}, "
            + (f"{patches} patches, " if patches > 1 else "")
            + f"ridge={self.ridge:g}, noise={self.noise:g}, "
            f"valid for {float(self.validation.valid_steps):.0f} steps>"
        )

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_on_device": {}}  # a worker may have another device

    def _start(self, history: Array, run: Run) -> Array:
        xp, times = namespace(history), history.shape[0]
        if (foreign := to_host(xp.any(self._diverged(history[-1, ...]), axis=0))).any():
            place = self._layout.describe(int(foreign.argmax()))
            warn(
                f"At step 0, {place} is far outside the range of the training record, so the "
                "forecast has no skill. Check its units."
            )
        if self._history > 1:
            # Newest first. Where a filter gives too few times, the oldest stands in for the rest.
            past = [history[max(times - 1 - lag, 0), ...] for lag in range(1, self._history)]
            run.memory["past"] = xp.stack(past, axis=1)
        return history[-1, ...]

    def _advance(self, x: Array, run: Run) -> Array:
        if (device := device_name(x)) not in self._on_device:
            self._on_device[device] = self._map.on(x)
        states = [x]
        if self._history > 1:
            past = run.memory["past"]
            states += [past[:, lag - 1, :] for lag in self._map.lags[1:]]
            run.memory["past"] = namespace(x).concat([x[:, None, :], past[:, :-1, :]], axis=1)
        return self._on_device[device].step(states)

    def _diverged(self, x: Array) -> Array:
        lower, upper = (like(limit, x) for limit in self._limits)
        return ~((x >= lower) & (x <= upper))

    def _store(self) -> Stored:
        feature_map, score = self._map, self._score
        settings = {"lags": feature_map.lags, "skip": feature_map.skip, "bounded": score.bounded}
        settings |= {"depth": len(feature_map.units), "ridge": self.ridge, "noise": self.noise}
        arrays = {"mean": feature_map.mean, "scale": feature_map.scale, "limits": self._limits}
        arrays |= {"leads": score.leads, "errors": score.errors, **vars(feature_map.patches)}
        for depth, unit in enumerate(feature_map.units):
            arrays |= {f"{name}{depth}": values for name, values in unit._asdict().items()}
        return Stored(settings, arrays, self._layout, self._step)

    @classmethod
    def _restore(cls, stored: Stored) -> Self:
        settings, arrays = stored.settings, stored.arrays
        assert stored.layout is not None and stored.step is not None  # noqa: PT018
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
        )
        score = Score(arrays["leads"], arrays["errors"], settings["bounded"])
        chosen = settings["ridge"], settings["noise"]
        return cls(stored.layout, stored.step, feature_map, arrays["limits"], *chosen, score)
