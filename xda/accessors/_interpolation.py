"""``ds.da``: optimal interpolation, and what each network contributes to an analysis."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import xarray as xr

from xda.accessors._base import Accessor

if TYPE_CHECKING:
    import pandas as pd

    from xda._checks import Seed
    from xda._files import PathLike
    from xda.models._base import ModelLike


class InterpolationMethods(Accessor):
    """The analysis of a single state, and the impact of observations."""

    def oi(
        self,
        obs: xr.Dataset | pd.DataFrame,
        *,
        static: xr.Dataset | None = None,
        std: float | Mapping[str, Any] | xr.Dataset | xr.DataArray | Literal["auto"] = "auto",
        length_scale: float | str | Mapping[str, Any] = "auto",
        model: ModelLike | None = None,
        inputs: xr.Dataset | None = None,
        obs_error: float | Mapping[str, Any] | xr.Dataset | None = None,
        obs_correlation: float | str | Mapping[str, Any] | xr.DataArray | None = None,
        radius: float | str | Mapping[str, Any] | None = None,
        inflation: float | Mapping[str, Any] | xr.DataArray = 1.0,
        variables: Sequence[str] | Mapping[str, Sequence[str]] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        operator: Callable[[xr.Dataset], xr.Dataset] | None = None,
        window: Any = None,
        obs_time: Literal["analysis", "exact"] = "analysis",
        times: Any = None,
        background_check: float | None = None,
        iau: Any = None,
        buddy_check: float | None = None,
        lapse_rate: float | Literal["auto"] | None = "auto",
        store: PathLike | None = None,
        member_dim: Hashable | None = None,
        seed: Seed = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Correct this single state with observations, by optimal interpolation.

        The covariance of the state's error is that of the ensemble ``static``, or else
        ``std**2 * exp(-distance**2 / (2 * length_scale**2))`` within each variable. Without
        ``model`` this is one analysis, or an independent one for each time, and is lazy if the
        state is. With ``model`` each analysis is forecast to be the background of the next.

        Parameters
        ----------
        obs : xarray.Dataset or pandas.DataFrame
            The observations, as for :meth:`enkf`.
        static : xarray.Dataset, optional
            A fixed ensemble on the grid of the state. Only its anomalies count. It lets an
            observation correct other variables too.
        std : float, dict, field or "auto"
            The standard deviation of the state's error, in each variable's units. What is not
            given is estimated from the departures.
        length_scale : float, dict or "auto"
            Km on latitude and longitude, coordinate units otherwise. A dict adds axes, as in
            ``{"horizontal": "auto", "depth": 100}``, or goes by variable. Along other
            dimensions errors are independent. The key ``"surface_altitude"`` is a length in m
            along the altitude of the ground, which is estimated too if stations have altitudes.
        model : Model or callable, optional
            The forecast model. A cycling run needs ``static``, or ``std`` and ``length_scale``.
        obs_error : float, dict or xarray.Dataset, optional
            As for :meth:`enkf`. If the observations have no error, and ``std`` or
            ``length_scale`` is estimated, one error for each variable is estimated with them.
        radius : float, dict or "auto", optional
            The distance at which an observation stops counting. With ``static`` it localizes as
            in :meth:`enkf`. With ``std`` none is needed, and leaving it out is faster.
        inflation : float, dict or field
            A factor on the anomalies of ``static``, or on ``std``.
        member_dim : str, optional
            The member dimension of ``static``, if it has none of the usual names.
        operator : callable, optional
            As for :meth:`enkf`. It needs ``static``, as does a dict as ``variables``.
        variables, bounds, window, obs_time, times : optional
            As for :meth:`enkf`.
        background_check, buddy_check, lapse_rate : optional
            As for :meth:`enkf`.
        obs_correlation, inputs, iau, store, seed, progress : optional
            As for :meth:`enkf`. Only a model draws random numbers.

        Returns
        -------
        xarray.Dataset
            The analysis as ``<name>`` and the standard deviation of its error as
            ``<name>_spread``, with the diagnostics of :meth:`enkf`. Estimates are the attributes
            ``estimated_std``, ``estimated_length_scale``, ``estimated_height_scale`` and
            ``estimated_obs_error`` of the spread.

        Examples
        --------
        >>> import numpy as np, xarray as xr, xda
        >>> background = xr.Dataset({"t": ("x", np.zeros(4))}, {"x": [0, 10, 20, 30]})
        >>> obs = xr.Dataset({"t": ("obs", [2.0])}, {"x": ("obs", [0])})
        >>> analysis = background.da.oi(obs, std=1.0, length_scale=10, obs_error=1.0)
        >>> analysis.t.values.round(2), analysis.t_spread.values.round(2)
        (array([1.  , 0.61, 0.14, 0.01]), array([0.71, 0.9 , 1.  , 1.  ]))
        """
        given = {key: value for key, value in locals().items() if key != "self"}
        from xda.filters.oi._interpolate import interpolate

        return interpolate(self._ds, **given)

    def impact(
        self,
        obs: xr.Dataset | pd.DataFrame,
        *,
        static: xr.Dataset | None = None,
        static_weight: float | None = None,
        obs_error: float | Mapping[str, Any] | xr.Dataset | None = None,
        obs_correlation: float | str | Mapping[str, Any] | xr.DataArray | None = None,
        radius: float | str | Mapping[str, Any] | None = None,
        inflation: float | Mapping[str, Any] | xr.DataArray = 1.0,
        variables: Sequence[str] | Mapping[str, Sequence[str]] | None = None,
        operator: Callable[[xr.Dataset], xr.Dataset] | None = None,
        window: Any = None,
        obs_time: Literal["analysis", "exact"] = "analysis",
        times: Any = None,
        background_check: float | None = None,
        buddy_check: float | None = None,
        lapse_rate: float | Literal["auto"] | None = "auto",
        member_dim: Hashable | None = None,
    ) -> xr.Dataset:
        """Map what each observed variable would contribute to the analysis of this prior.

        The degrees of freedom for signal, the trace of ``H K``, count the independent pieces of
        information that the analysis takes from the observations. Each adds between 0 and 1.

        Parameters
        ----------
        obs : xarray.Dataset or pandas.DataFrame
            The observations. Their values matter only to the checks.
        static : xarray.Dataset, optional
            As for :meth:`enkf`, or for :meth:`oi` if this is a single state.
        static_weight, obs_error, obs_correlation, radius, inflation, variables, operator : optional
            As for :meth:`enkf`.
        window, obs_time, times, background_check, buddy_check, lapse_rate, member_dim : optional
            As for :meth:`enkf`.

        Returns
        -------
        xarray.Dataset
            For each observed variable, on its own grid, ``<name>_count`` is the number of its
            observations within reach of each place, and ``<name>_dfs`` their degrees of freedom
            in the analysis there. ``count`` and ``dfs`` are the totals, along ``variable``,
            or along ``observed_variable`` if the state has a dimension called ``variable``.

        Examples
        --------
        >>> import xda
        >>> state = xda.Lorenz96().simulate(steps=1, seed=0).isel(time=0)
        >>> prior = state.da.perturb(members=20, std=1.0, length_scale=2, seed=1)
        >>> obs = state.isel(site=slice(0, 20)).da.observe(error=1.0, seed=2)
        >>> impact = prior.da.impact(obs, radius=5)
        >>> impact.u_count.sel(site=[10, 30]).values, impact["count"].values
        (array([9., 0.]), array([20]))
        """
        given = {key: value for key, value in locals().items() if key != "self"}
        from xda.filters._impact import impact

        return impact(self._ds, **given)
