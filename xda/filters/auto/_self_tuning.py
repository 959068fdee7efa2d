"""The settings that a filter chooses for itself, and what it carries from one analysis on."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xda._warnings import AssumptionWarning, warn
from xda.backend._arrays import Array
from xda.filters._innovations import Innovations
from xda.filters._options import Options
from xda.filters.auto._axes import automatic_space
from xda.filters.auto._radius import RadiusEstimate, searched
from xda.filters.auto._relaxation import Relaxation
from xda.filters.auto._withheld import Radii, Stations, Trial
from xda.obs._network import Network
from xda.state._placeless import placement
from xda.state._space import Space

_RADIUS_NAMES = "localization_radius", "vertical_radius"
_FEWEST_STATIONS = 8  # below which the first radius is a guess
# The best settings change while a run spins up. So the variances of the estimates grow, such that
# analysis i of n has the weight (i / n)**4. Past _MEMORY analyses they grow steadily.
_FORGETTING, _MEMORY = 4.0, 2000


class TuningEstimate(NamedTuple):
    """What the analyses so far have taught. It is a few plain numbers.

    Attributes
    ----------
    analyses : int
        How many have been learned from.
    radius, relaxation
        The two estimates. That of the radius is empty before the first observations.
    """

    analyses: int = 0
    radius: RadiusEstimate = RadiusEstimate()
    relaxation: Relaxation = Relaxation()

    def stored(self) -> dict[str, Any]:
        """It as plain values, under the keys of stores and inflation files."""
        own = {"radius": self.radius._asdict(), "relaxation": self.relaxation._asdict()}
        return {"analyses": self.analyses} | own

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> TuningEstimate:
        """The inverse of :meth:`stored`, after JSON. If nothing was stored, nothing is known."""
        radius = RadiusEstimate(**{k: tuple(v) for k, v in stored.get("radius", {}).items()})
        return cls(stored.get("analyses", 0), radius, Relaxation(**stored.get("relaxation", {})))


@dataclass
class SelfTuning:
    """Chooses the radii in ``space``, unless that is None, and the relaxation if it ``relaxes``.

    Attributes
    ----------
    space : Space or None
        The axes of the localization. Its radii are the extents of the state.
    least : array (axes,)
        The least radii that the cells of the state allow.
    tests : int
        The most observations that are withheld in one analysis.
    settled : tuple
        Radii that were estimated in advance, and hold for every analysis.
    """

    space: Space | None
    least: np.ndarray
    relaxes: bool
    tests: int
    settled: Radii = ()
    _stations: Stations | None = field(default=None, repr=False, compare=False)
    _scaled: tuple[Network, Radii, Network] | None = field(default=None, repr=False, compare=False)

    @classmethod
    def of(
        cls,
        options: Options,
        grid: xr.Dataset,
        obs: xr.Dataset,
        names: Sequence[Hashable],
        began: Mapping[str, str | None],
    ) -> SelfTuning | None:
        """That of the variables ``names`` of ``grid``, or None if there is nothing to choose.

        ``began`` has the :attr:`units` of a stored run that goes on, and is otherwise empty.
        """
        space, least, relaxes = None, np.empty(0), options.update.relaxation is None
        if options.estimates_radius:
            found = placement(grid, obs, options.operator is not None)
            if found.coords:
                units = [began[name] for name in _RADIUS_NAMES if name in began]
                space, least = automatic_space(found.grid, obs, names, units)
        if space is None and not relaxes:
            return None
        # Each test is solved for several radii, and all should cost less than the analysis.
        tests = min(max(sum(v.size for v in grid.values()) // 64, 512), 4096)
        return cls(space, least, relaxes, tests)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_stations": None, "_scaled": None}

    @property
    def units(self) -> dict[str, str | None]:
        """The names of its diagnostics, with their units."""
        radii = zip(_RADIUS_NAMES, self.space.units if self.space else (), strict=False)
        return dict(radii) | ({"relaxation": None} if self.relaxes else {})

    def chosen(self, estimate: TuningEstimate) -> dict[str, float]:
        """The diagnostics of an analysis that used ``estimate``."""
        values: list[float] = []
        if self.space is not None:
            values += self.radii(estimate) or [np.nan] * len(self.space.units)
        names = (*_RADIUS_NAMES[: len(values)], *["relaxation"] * self.relaxes)
        return dict(zip(names, [*values, estimate.relaxation.share], strict=False))

    def updated(
        self,
        estimate: TuningEstimate,
        innovations: Innovations,
        predicted: Array,
        mean: Array,
        factor: float,
    ) -> TuningEstimate:
        """``estimate`` after the ``innovations`` of ``predicted``, which ``factor`` inflates."""
        count, radius, relaxation = estimate
        growth = 1 + _FORGETTING / min(count + 1, _MEMORY)
        if self.relaxes:
            relaxation = relaxation.after(innovations.inflated(factor), growth)
        if self.space is not None and not self.settled:
            trial = self.trial(innovations, predicted, mean, factor, count)
            if not radius.radii:
                tried = trial if trial.places >= _FEWEST_STATIONS else None
                radius = RadiusEstimate.first(self.first_radii([trial]), tried)
            elif trial.places > 2:
                radius = radius.after(trial, growth)
        return TuningEstimate(count + 1, radius, relaxation)

    def trial(
        self, innovations: Innovations, predicted: Array, mean: Array, factor: float, seed: int
    ) -> Trial:
        """The cross-validation of one analysis."""
        network, stations = innovations.batch.network, self._stations
        assert network is not None
        if stations is None or stations.network is not network:
            stations = self._stations = Stations(network, predicted.shape[0], self.least)
        whitened = innovations.whitened(predicted, mean, factor)
        return Trial.of(stations, innovations.inflated(factor), whitened, self.tests, seed)

    def first_radii(self, trials: Sequence[Trial]) -> Radii:
        """The best radii for ``trials``, or a guess that is announced."""
        assert self.space is not None
        usable = [trial for trial in trials if trial.places > 2]
        if sum(trial.places for trial in usable) >= _FEWEST_STATIONS:
            return searched(usable)
        extents = self.space.metric.radii.tolist()
        guess = max(extents[0] / 4, float(self.least[0])), *extents[1:]
        sizes = [f"{r:.3g} {u or ''}".strip() for r, u in zip(guess, self.space.units, strict=True)]
        warn(
            f"radius='auto' has observations at {max(trial.places for trial in trials)} places, "
            f"too few to estimate it. It uses {' and, in the vertical, '.join(sizes)}, from the "
            "size of the state, and a run goes on to learn. Give a length if you know one.",
            AssumptionWarning,
        )
        return guess

    def radii(self, estimate: TuningEstimate) -> Radii:
        """Those to use, or none if they are yet to be chosen."""
        return self.settled or estimate.radius.radii

    def localized(self, network: Network | None, radii: Radii) -> Network | None:
        """``network`` with the chosen ``radii``: the same object for as long as neither changes."""
        if network is None or self.space is None:
            return network
        last = self._scaled
        if last is None or last[0] is not network or last[1] != radii:
            last = self._scaled = network, radii, network.with_radii(radii)
        return last[2]
