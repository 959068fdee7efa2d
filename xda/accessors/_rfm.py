"""``ds.rfm.fit``."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Literal

from xda.accessors._base import Accessor

if TYPE_CHECKING:
    from xda._checks import Seed
    from xda.learn._prepared_record import Names, Season, Switch
    from xda.learn.rfm._model import RandomFeatureMap


class RandomFeatureMethods(Accessor):
    """Forecast models learned from a record."""

    def fit(
        self,
        *,
        width: int | None = None,
        depth: int = 1,
        skip: bool = True,
        local: Mapping[Hashable, tuple[int, int]] | None = None,
        delays: int | Sequence[int] = 0,
        ridge: float | Literal["auto"] = "auto",
        noise: float | Literal["auto"] = "auto",
        season: Season = "auto",
        trend: Switch = "auto",
        stochastic: Switch = "auto",
        inputs: Names = None,
        member_dim: Hashable | None = None,
        seed: Seed = None,
        progress: bool | None = None,
    ) -> RandomFeatureMap:
        """Learn a forecast model from this time series, as a random feature map.

        The method is that of Mandal and Gottwald (2025). The state is every floating-point
        variable on the time dimension. Variables are scaled inside, so their units do not matter.
        Where features cannot follow the record almost exactly, as on real data, they correct a
        damped linear map, and only if that improves held-out forecasts. No training pair spans a
        missing time, scattered gaps are filled, and cells that are always missing are land. A
        chunked record is read piece by piece, and is gathered only if gaps must be filled.

        Parameters
        ----------
        width : int, optional
            The number of random features in each unit. By default 512 for up to six inputs and
            2048 for more, or fewer if the record is short. Time grows with its square.
        depth : int
            Units in a chain, each of which refines the estimate of the one before.
        skip : bool
            Learn the change over one step, or what the linear map misses of it. If False, the
            features give the next state itself, and there is no linear map.
        local : dict, optional
            ``{dim: (block, halo)}``, in grid points. One map, shared by all places, predicts each
            block from itself and ``halo`` points on either side. A global longitude wraps, and so
            does a coordinate with a ``period`` attribute. Use it for more than about ten values.
        delays : int or sequence of int
            Earlier states that the map also sees, for a partly observed system: so many steps, or
            a list such as ``[5, 10]`` of how many steps back. A forecast needs that much history.
            With 0, a small record that is not clean chooses its own, and uses what history a
            forecast has. ``[]`` allows none.
        ridge : float or "auto"
            The penalty on the squared outer weights, beside the summed squared error of the scaled
            variables. ``"auto"`` chooses it by forecasts over the end of the record. Infinity
            gives the damped linear map without features.
        noise : float or "auto"
            Noise added to the training inputs, in standard deviations of each variable. It teaches
            the map to damp errors. ``"auto"`` adds it where those forecasts gain by it.
        season, trend, stochastic, inputs
            As in ``ds.da.fit_linear``.
        member_dim : str, optional
            A dimension of separate trajectories; pad shorter ones with NaN. By default one with
            a usual name of a member dimension, or ``trajectory``.
        seed : int or numpy.random.Generator, optional
            Draws the features, the noise and the patches to train on.
        progress : bool, optional
            Whether to show progress bars. By default they appear if the fit is slow.

        Returns
        -------
        RandomFeatureMap
            Its step is the record's. It has the attributes ``ridge``, ``noise`` and
            ``validation``. That Dataset holds the ``error`` of held-out forecasts by ``lead``, in
            standard deviations, beside that of three simple forecasts.

        Examples
        --------
        >>> import xda
        >>> truth = xda.Lorenz63().simulate(steps=3100, seed=0)
        >>> model = truth.isel(time=slice(3001)).rfm.fit(width=100, seed=1)
        >>> forecast = truth.isel(time=3000).da.forecast(model, steps=100)
        >>> bool(abs(forecast.x - truth.x).max() < 0.01)
        True
        """
        from xda.learn._prepared_record import PreparedRecord
        from xda.learn.rfm._fit import MapOptions, fit

        options = MapOptions.of(width, depth, skip, local, delays, ridge, noise)
        prepared = PreparedRecord.of(
            self._ds,
            season=season,
            trend=trend,
            stochastic=stochastic,
            inputs=inputs,
            member_dim=member_dim,
        )
        return fit(prepared, options, seed, progress)
