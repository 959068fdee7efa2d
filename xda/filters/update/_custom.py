"""A user's own update, which ``method=`` takes. It sees NumPy arrays, one place at a time."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xda._warnings import FilterWarning, warn
from xda.backend._arrays import Array, like, to_host
from xda.filters.update._tiles import Tiles


@dataclass(frozen=True)
class UserUpdate:
    """``function(predicted, observed, error, taper)``, which is ``random`` if it takes ``rng``."""

    function: Callable[..., np.ndarray]
    random: bool

    @classmethod
    def checked(cls, function: Callable[..., np.ndarray]) -> UserUpdate:
        """The update, if ``function`` can be called as one."""
        try:
            signature = inspect.signature(function)
        except ValueError:  # some compiled functions have none
            return cls(function, False)
        keywords = dict.fromkeys({"rng"} & set(signature.parameters))
        try:
            signature.bind(None, None, None, None, **keywords)
        except TypeError as error:
            raise TypeError(
                f"method must be callable as f(predicted, observed, error, taper): {error}. "
                "Fix its other arguments with functools.partial."
            ) from None
        return cls(function, bool(keywords))


@dataclass(frozen=True)
class UserInnovations:
    """The observations as a user's update gets them. ``observed`` is NaN where one is not used."""

    update: UserUpdate
    predicted: np.ndarray  # (members, observations)
    observed: np.ndarray  # (observations,)
    error: np.ndarray  # (observations,), standard deviations
    seed: int  # the same at every site, so that neighbours draw alike

    @property
    def size(self) -> int:
        """The number of observations."""
        return self.observed.size

    def subset(self, rows: np.ndarray) -> UserInnovations:
        """The same for the observations ``rows``."""
        parts = self.predicted[:, rows], self.observed[rows], self.error[rows]
        return replace(self, predicted=parts[0], observed=parts[1], error=parts[2])

    def everywhere(self) -> np.ndarray:
        """The weights ``W (k, k)`` of a global update, whose analysis is ``W @ x``."""
        rows = np.arange(self.size)
        weights = self._weights(rows, np.ones(rows.size), lambda: "the whole state")
        return np.eye(len(self.predicted)) if weights is None else weights

    def locally(self, x: Array, tiling: Tiles) -> Array:
        """The analysis of ``x (members, columns)``, each site with its neighbours."""
        result = np.array(to_host(x))
        for part in tiling.parts:
            firsts, columns, (starts, nearby, taper) = tiling.tile(part)
            for i, site in enumerate(range(*part)):
                seen, own = slice(*starts[i : i + 2]), columns[slice(*firsts[i : i + 2])]
                place = partial(tiling.describe, site)
                if (weights := self._weights(nearby[seen], taper[seen], place)) is not None:
                    result[:, own] = weights @ result[:, own]
        return like(result, x)

    def _weights(
        self, rows: np.ndarray, taper: np.ndarray, place: Callable[[], str]
    ) -> np.ndarray | None:
        """The user's weights for the observations ``rows``; None if none of them counts."""
        # In their given order, so that the way in which the state is cut has no say.
        order = np.argsort(rows)
        order = order[~np.isnan(self.observed[rows[order]]) & (taper[order] > 0)]
        if order.size == 0:
            return None
        near, k = self.subset(rows[order]), len(self.predicted)
        keywords = {"rng": np.random.default_rng(self.seed)} if self.update.random else {}
        try:
            weights = self.update.function(
                near.predicted, near.observed, near.error, taper[order], **keywords
            )
        except Exception as error:
            error.add_note(f"method= was updating {place()}.")
            raise
        weights = np.asarray(weights)
        if weights.shape != (k, k) or weights.dtype.kind not in "biuf":
            raise ValueError(
                f"method= returned {weights.dtype} values of shape {weights.shape} for {place()}. "
                f"Return real weights W of shape {(k, k)}, so that W @ prior is the analysis."
            )
        if not np.isfinite(weights).all():
            raise ValueError(
                f"method= returned NaN or infinite weights for {place()}, which sees "
                f"{order.size} observations. Guard its divisions and exponentials."
            )
        if np.abs(weights.sum(axis=1) - 1).max() > 1e-4:
            warn(
                "The rows of the weights from method= do not sum to one, so the analysis depends "
                "on the zero of each variable's units. It is W @ prior: is W transposed?",
                FilterWarning,
            )
        return weights.astype(float)
