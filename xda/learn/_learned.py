"""What every learned model has around its dynamics: a calendar, inputs, noise and validation.

One step of a learned model ``f``, from the time ``t``, is::

    x[t + 1] = f(x[t] - c(t), drivers(t)) + noise + c(t + 1)

``c`` is the cycles and the trend, and ``x - c`` is called the *adjusted* state. Only the members of
an ensemble get noise. A subclass gives ``f``, and :class:`LearnedModel` does the rest.
"""

from __future__ import annotations

import copy
from dataclasses import astuple, dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from xda._checks import listed
from xda._warnings import AssumptionWarning, DataWarning, SkillWarning, warn
from xda.backend._arrays import Array, like, namespace, to_host
from xda.learn._calendar import Calendar
from xda.learn._noise import Noise
from xda.learn._validation import Validation
from xda.models._base import Model
from xda.models._clock import after
from xda.models._run import Run
from xda.models._storage import Stored
from xda.state._layout import Layout
from xda.state._time import Step

_SHARED = "shared"  # the key of these settings in a stored model, and the prefix of these arrays
_INPUT_ARRAYS = ("input_weights", "input_scale", "input_range")
_SCORES = ("leads", "errors", "diverged")


class Drivers(NamedTuple):
    """What a step depends on beside the state, with one row or one for each state.

    Attributes
    ----------
    waves : (rows, 2 cycles) array
        The sine and cosine of each cycle, at the start of the step.
    inputs : (rows, 2 inputs) array
        The standardized inputs at the start of the step, then at its end.
    """

    waves: Array
    inputs: Array

    def at(self, rows: np.ndarray | slice) -> Drivers:
        """Those of some ``rows``."""
        return Drivers(self.waves[rows], self.inputs[rows])

    def on(self, x: Array) -> Drivers:
        """On the device of ``x``."""
        return Drivers(like(self.waves, x), like(self.inputs, x))


NO_DRIVERS = Drivers(np.empty((1, 0)), np.empty((1, 0)))


@dataclass(frozen=True)
class Adjustment:
    """The way between a user's values and the adjusted ones on which a model works.

    Attributes
    ----------
    weights : (terms, size) array
        A state is its adjusted value plus ``calendar.terms(times) @ weights``.
    input_weights : (terms + 1, inputs) array
        The same for the inputs, and then their mean.
    input_scale : (inputs,) array
    input_range : (2, inputs) array
        Their least and greatest values in training. With none, the inputs are only handed on.
    unseen : (cycles, parts) array of bool
        The ``calendar.parts`` in which the record had no values, so that its cycle is a guess.
    """

    calendar: Calendar = field(default_factory=Calendar)
    weights: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    input_layout: Layout | None = None
    input_weights: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    input_scale: np.ndarray = field(default_factory=lambda: np.empty(0))
    input_range: np.ndarray = field(default_factory=lambda: np.empty((2, 0)))
    unseen: np.ndarray = field(default_factory=lambda: np.empty((0, 0), dtype=bool))

    def standardized(self, inputs: np.ndarray, times: np.ndarray | None) -> np.ndarray:
        """The ``inputs (rows, inputs)`` at ``times``, as a model takes them."""
        usual = self.calendar.terms(times) @ self.input_weights[:-1] + self.input_weights[-1]
        return (inputs - usual) / self.input_scale


class LearnedModel(Model):
    """A model that a fit returns."""

    # Subclasses give `_begin`, `_evolve`, `_pack` and `_unpack` in place of `_start`, `_advance`,
    # `_store` and `_restore`. Those, `_diverged` and the memory deal in adjusted values. A model
    # of format version 1 has none of what follows.
    _layout: Layout
    _step: Step
    _adjustment: Adjustment = Adjustment()
    _seasonal: bool = False  # whether `_evolve` uses the waves
    _model_noise: Noise | None = None
    _range: np.ndarray | None = None  # (2, size), of the adjusted training record
    _validation: Validation | None = None
    _margin: float = 0.5  # of the width of `_range`, by which a start may leave it

    def _begin(self, history: Array, run: Run) -> Array:
        """The present state from ``history (times, rows, size)``, both adjusted.

        It also fills ``run.memory``, as ``Model._start`` does.
        """
        return history[-1, ...]

    def _evolve(self, x: Array, run: Run, drivers: Drivers) -> Array:
        """The adjusted states ``(rows, size)`` one step after ``x``, without model noise."""
        raise NotImplementedError

    def _pack(self) -> Stored:
        """The dynamics as plain data. ``_store`` adds what all learned models have."""
        raise NotImplementedError

    @classmethod
    def _unpack(cls, stored: Stored) -> Self:
        """The dynamics that gave ``stored``. ``_restore`` adds the rest."""
        raise NotImplementedError

    def _with(self, **parts: object) -> Self:
        """A copy with these of the attributes above."""
        model = copy.copy(self)
        vars(model).update(parts)
        vars(model).pop("_seasonal_noise", None)
        if model._model_noise is not None:
            vars(model)["_separable"] = False
        return model

    @property
    def validation(self) -> xr.Dataset:
        """The skill on held-out times, before they joined the training data.

        ``error`` is the root-mean-square error against ``lead`` (in steps), in standard deviations
        of the record without its cycles and trend. ``climatology``, ``persistence`` (damped) and
        ``autoregression`` are the errors of those forecasts from the same starts. ``valid_steps``
        is the lead at which ``error`` reaches 0.5, or the last one tried, and ``diverged`` the
        share of the forecasts that had blown up. ``model.validation.da.plot.skill()`` draws it.
        """
        if self._validation is None:
            raise AttributeError(
                "This model has no validation: it was saved by the first release, or its record "
                "was too short to hold any times out. Fit it again, on a longer record."
            )
        return self._validation.dataset(self._step)

    @property
    def _input_layout(self) -> Layout | None:  # type: ignore[override]
        return self._adjustment.input_layout

    @property
    def _noises(self) -> list[Noise]:
        """All the noise that members get."""
        return [] if self._model_noise is None else [self._model_noise]

    @cached_property
    def _seasonal_noise(self) -> bool:
        return any(len(noise.seasonal) for noise in self._noises)

    @property
    def _choices(self) -> str:
        """What the fit found, for the end of a repr."""
        words = self._adjustment.calendar.names
        words += ["seasonal dynamics"] * self._seasonal
        if self._noises:
            words.append("seasonal noise" if self._seasonal_noise else "stochastic")
        if self._input_layout is not None:
            words.append(f"inputs {listed(self._input_layout.names)}")
        return "".join(f", {word}" for word in words)

    @property
    def _follows_date(self) -> bool:
        return self._seasonal or self._seasonal_noise or self._adjustment.calendar.size > 0

    def _times(self, run: Run, ahead: int = 0) -> np.ndarray | None:
        """The time of each row ``ahead`` steps from now, or None if the run has no date."""
        if not (run.dated and self._follows_date) or run.origin is None:
            return None
        return self._adjustment.calendar.readable(run.origin, run.step, run.elapsed + ahead)

    def _offset(self, run: Run, ahead: int = 0) -> np.ndarray:
        """What the calendar adds ``ahead`` steps from now, as ``(1 or rows, size)``."""
        return self._adjustment.calendar.terms(self._times(run, ahead)) @ self._adjustment.weights

    def _adjusted(self, states: Array, run: Run, first: int) -> Array:
        """``states (times, rows, size)``, which begin ``first`` steps from now, adjusted."""
        if not self._adjustment.calendar.size:
            return states
        offsets = np.stack([self._offset(run, first + i) for i in range(states.shape[0])])
        return states - like(offsets, states)

    def _drivers(self, run: Run, rows: int) -> Drivers:
        adjustment = self._adjustment
        if not adjustment.calendar.cycles and adjustment.input_layout is None:
            return NO_DRIVERS
        waves = adjustment.calendar.waves(self._times(run))
        if (layout := adjustment.input_layout) is None or not adjustment.input_scale.size:
            return Drivers(waves, NO_DRIVERS.inputs)
        assert run.inputs is not None
        ends = [
            adjustment.standardized(run.inputs.values(layout, run, rows, i), self._times(run, i))
            for i in (0, 1)
        ]
        return Drivers(waves, np.hstack(ends))

    def _adjusted_start(self, history: Array, run: Run) -> Array:
        """``history`` adjusted, with a warning if it has no date or is unlike the record."""
        if self._follows_date and self._times(run) is None:
            warn(
                "The model follows the calendar, and the start has no date, so it uses the annual "
                "mean. Give the date with ds.assign_coords(time=date).",
                AssumptionWarning,
            )
        adjusted = self._adjusted(history, run, 1 - history.shape[0])
        self._check_range(adjusted[-1, ...], run)
        return adjusted

    def _start(self, history: Array, run: Run) -> Array:
        adjusted = self._adjusted_start(history, run)
        x = self._begin(adjusted, run)
        if not self._adjustment.calendar.size:
            return x
        # What `_begin` left alone comes back to the last bit.
        restored = x + like(self._offset(run), x)
        return namespace(x).where(x == adjusted[-1, ...], history[-1, ...], restored)

    def _advance(self, x: Array, run: Run) -> Array:
        drivers, calendar = self._drivers(run, x.shape[0]), self._adjustment.calendar
        if calendar.size:
            x = x - like(self._offset(run), x)
        self._check_season(run)
        x = self._evolve(x, run, drivers.on(x))
        if run.ensemble and self._model_noise is not None:
            x = x + like(self._model_noise.draw(run.rng, x.shape[0], drivers.waves), x)
        return x + like(self._offset(run, 1), x) if calendar.size else x

    def _diverged_along(self, path: Array, run: Run) -> Array:
        return self._diverged(self._adjusted(path, run, 1 - path.shape[0]))

    def _check_season(self, run: Run) -> None:
        """Warn of a step into a part of a cycle that the training record never showed."""
        calendar, unseen = self._adjustment.calendar, self._adjustment.unseen
        if not unseen.any() or self._times(run) is None:
            return
        now, guessed = (
            (calendar.parts(after(run.origin, run.step, run.elapsed + i)) & unseen).any(axis=1)
            for i in (0, 1)
        )
        if guessed.any() and not (run.elapsed and now.any()):  # on entering, not at every step
            warn(
                f"The forecast reaches a part of the {calendar.cycles[guessed.argmax()]} in which "
                "the training record has no values, so its climatology there is a guess. Take "
                "fewer steps, or train on a record that covers the whole cycle.",
                SkillWarning,
            )

    def _check_range(self, x: Array, run: Run) -> None:
        """Warn of adjusted starts ``x (rows, size)`` that the training record has nothing like."""
        if self._range is None:
            return
        (lower, upper), x = self._range, to_host(x)
        beyond = np.nan_to_num(np.maximum(lower - x, x - upper), nan=-np.inf)
        if run.ensemble:  # some members of a wide ensemble always stray
            origins = np.ravel(run.origin)
            starts = 1 + np.count_nonzero(origins[1:] != origins[:-1])
            if len(x) % starts == 0:
                beyond = np.median(beyond.reshape(starts, -1, x.shape[1]), axis=1)
        for part in self._layout.slices.values():
            width = upper[part] - lower[part]
            width = np.maximum(width, np.median(width)) + 1e-6 * np.abs(upper[part]) + 1e-300
            with np.errstate(over="ignore"):
                excess = beyond[:, part] / width
            # In a field, a few cells set a record every month. The limits are judgements.
            if np.mean(excess > self._margin, axis=1).max() > 0.2 or excess.max() > 2:
                row, cell = np.unravel_index(excess.argmax(), excess.shape)
                self._warn_outside(part.start + int(cell), float(excess[row, cell]))
                return

    def _check_inputs(self, table: np.ndarray) -> None:
        layout, known = self._input_layout, self._adjustment.input_range
        if layout is None or not known.size:
            return
        for name, part in layout.slices.items():
            lower, upper, given = known[0, part].min(), known[1, part].max(), table[..., part]
            given, width = given[np.isfinite(given)], upper - lower
            far = np.mean(np.maximum(lower - given, given - upper) > 2 * width) if given.size else 0
            # Rain in metres lies within the range of rain in millimetres, but hardly moves in it.
            if width > 0 and (far > 0.1 or (given.size > 20 and 0 < np.ptp(given) < 2e-3 * width)):
                warn(
                    f"The input {name!r} runs from {given.min():.4g} to {given.max():.4g}, and in "
                    f"training it ran from {lower:.4g} to {upper:.4g}. Check its units.",
                    DataWarning,
                )

    def _warn_outside(self, entry: int, excess: float) -> None:
        assert self._range is not None
        lower, upper = self._range[:, entry]
        less = " and ".join(self._adjustment.calendar.names)
        warn(
            f"At step 0, {self._layout.describe(entry)} is {'far ' * (excess > 2)}outside the "
            f"range of the training record ({lower:.4g} to {upper:.4g}"
            f"{less and f', without the {less}'}), so the forecast may have no skill. Check its "
            "units and date, or train on a record that includes such states.",
            DataWarning,
        )

    def _store(self) -> Stored:
        stored, adjustment = self._pack(), self._adjustment
        if self._range is None:
            return stored
        settings = {"calendar": astuple(adjustment.calendar), "seasonal": self._seasonal}
        arrays = {"range": self._range, "weights": adjustment.weights}
        arrays |= {name: getattr(adjustment, name) for name in _INPUT_ARRAYS}
        if adjustment.unseen.any():
            arrays["unseen"] = adjustment.unseen
        if self._model_noise is not None:
            arrays |= {f"noise_{name}": array for name, array in vars(self._model_noise).items()}
        if (validation := self._validation) is not None:
            settings["beaten_by"] = validation.beaten_by
            arrays |= {name: getattr(validation, name) for name in _SCORES}
        return replace(
            stored,
            settings=stored.settings | {_SHARED: settings},
            arrays=stored.arrays | {f"{_SHARED}_{name}": array for name, array in arrays.items()},
            inputs=adjustment.input_layout,
            version=2,
        )

    @classmethod
    def _restore(cls, stored: Stored) -> Self:
        if _SHARED not in stored.settings:
            return cls._unpack(stored)
        own, prefix = dict(stored.settings), f"{_SHARED}_"
        settings = own.pop(_SHARED)
        arrays = {
            k.removeprefix(prefix): v for k, v in stored.arrays.items() if k.startswith(prefix)
        }
        rest = {k: v for k, v in stored.arrays.items() if not k.startswith(prefix)}
        calendar = Calendar.parse(settings["calendar"])
        optional = {name: arrays[name] for name in (*_INPUT_ARRAYS, "unseen") if name in arrays}
        noise, validation = None, None
        if "noise_factor" in arrays:
            noise = Noise(arrays["noise_factor"], arrays["noise_rest"], arrays["noise_seasonal"])
        if "leads" in arrays:
            validation = Validation(
                beaten_by=settings["beaten_by"], **{n: arrays[n] for n in _SCORES}
            )
        return cls._unpack(replace(stored, settings=own, arrays=rest))._with(
            _adjustment=Adjustment(calendar, arrays["weights"], stored.inputs, **optional),
            _seasonal=settings["seasonal"],
            _model_noise=noise,
            _range=arrays["range"],
            _validation=validation,
        )
