"""``ds.da``: the ensemble Kalman filter and smoother."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import xarray as xr

from xda.accessors._base import Accessor

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from xda._checks import Seed
    from xda._files import PathLike
    from xda.models._base import ModelLike

_NO_OPTIONS = ("self", "assimilate")


class FilterMethods(Accessor):
    """Analyses, and what they make of each observation."""

    def enkf(
        self,
        obs: xr.Dataset | pd.DataFrame,
        *,
        model: ModelLike | None = None,
        inputs: xr.Dataset | None = None,
        method: Literal["etkf", "denkf", "stochastic"] | Callable[..., np.ndarray] = "etkf",
        obs_error: float | Mapping[str, Any] | xr.Dataset | None = None,
        obs_correlation: float | str | Mapping[str, Any] | xr.DataArray | None = None,
        radius: float | str | Mapping[str, Any] | None = None,
        variables: Sequence[str] | Mapping[str, Sequence[str]] | None = None,
        inflation: float | Literal["adaptive"] | Mapping[str, Any] | xr.DataArray = 1.0,
        relaxation: float | str = 0.0,
        noise: float | Mapping[str, Any] | xr.DataArray | xr.Dataset | None = None,
        noise_per: Any = None,
        rotate: bool = False,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        operator: Callable[[xr.Dataset], xr.Dataset] | None = None,
        transform: Mapping[str, Literal["log", "logit", "ranks"]] | None = None,
        static: xr.Dataset | None = None,
        static_weight: float | None = None,
        iterations: int = 1,
        window: Any = None,
        obs_time: Literal["analysis", "exact"] = "analysis",
        times: Any = None,
        background_check: float | None = None,
        buddy_check: float | None = None,
        lapse_rate: float | Literal["auto"] | None = "auto",
        estimate: Mapping[str, float] | None = None,
        iau: Any = None,
        failed: Literal["error", "replace"] = "error",
        keep: str | Sequence[str] = "members",
        store: PathLike | None = None,
        member_dim: Hashable | None = None,
        seed: Seed = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Correct this ensemble with observations, by an ensemble Kalman filter.

        Every floating-point variable with the member dimension is analysed; all else passes
        through. Without ``model`` this is one analysis, or an independent one for each time,
        and is lazy if the ensemble is. With ``model`` the filter starts from the last time of
        the ensemble, and forecasts and analyses in turn up to the last observation.

        Parameters
        ----------
        obs : xarray.Dataset or pandas.DataFrame
            Variables named like the state's, with coordinates that say where and when: points,
            stations by time, or a grid. NaN means not observed. Units are converted.
        model : Model or callable, optional
            The forecast model, or a function ``f(ds, dt) -> ds``.
        inputs : xarray.Dataset, optional
            The values of the model's known drivers over the whole run, as in :meth:`forecast`.
        method : {"etkf", "denkf", "stochastic"} or callable
            The ensemble transform filter, the deterministic filter of Sakov and Oke, or the
            filter with perturbed observations. Or your own update,
            ``f(predicted, observed, error, taper)``: it gets the ``(members, observations)`` and
            the three vectors within reach of one place, and returns ``W (members, members)``,
            so that the analysis there is ``W @ prior``. If it has an argument ``rng``, every
            place gets a generator in the same state.
        obs_error : float, dict or xarray.Dataset, optional
            Standard deviations, in the units of the observations. By default the variables
            ``<name>_error`` of ``obs``.
        obs_correlation : dict, optional
            By observed variable, how its errors are correlated within an analysis. Either a
            length as in ``radius``, for ``exp(-distance / length)``: ``{"sst": 50}``,
            ``{"thetao": {"depth": 30}}`` or ``{"ssh": {"time": "10s", "satellite": 0}}``, where 0
            makes them independent. Or a labelled matrix, such as channel by channel. A single
            entry may stand for all variables. With ``radius`` the correlation is localized too,
            to at most about a sixth of it.
        radius : float, dict or "auto", optional
            The distance at which an observation stops counting (the Gaspari-Cohn taper's
            zero): km on latitude and longitude, coordinate units otherwise. A dict adds axes,
            as in ``{"horizontal": 1000, "depth": 200}``, and a size may have units, as in
            ``"200 hPa"``. A key may also be an observed variable, with a radius of its own:
            ``{"sst": 150, "thetao": {"horizontal": 450, "depth": 200}}``. By default the filter
            is global. ``"auto"`` chooses it by cross-validation, in the vertical too, and follows
            it through a run: see the result's ``localization_radius`` and ``vertical_radius``.
            Values without places, such as named parameters, are tapered by their correlations.
        variables : list or dict, optional
            The variables to analyse. Or a dict from observed variables to those that each may
            change; one that it does not name may change all.
        inflation : float, dict, xarray.DataArray or "adaptive"
            A factor on the prior anomalies: one number, a field, or a dict of either by variable.
            ``"adaptive"`` estimates it from the innovations, with ``radius`` by place and variable.
        relaxation : float or "auto"
            The share, 0 to 1, of the spread lost in an analysis that is given back (RTPS).
            ``"auto"`` estimates it from the innovations through a run, and reports it as
            ``relaxation``. With ``radius="auto"``, a filter then needs no tuning.
        noise : float, dict, xarray.DataArray or xarray.Dataset, optional
            The standard deviation of white noise added to the prior of each analysis, in each
            variable's units: a number, a field, or a dict of either by variable. Only a dict
            reaches estimated parameters. Or a Dataset of samples, along ``sample``, members or
            time, of which each member gets one (additive inflation). The mean does not change.
        noise_per : float, timedelta or str, optional
            With a model, the time in which ``noise`` builds up, such as ``"1D"``. Each step of the
            model then gets its share, however far apart the analyses are.
        rotate : bool
            Mix the members by a random rotation that keeps their mean and covariance.
        bounds : dict, optional
            ``{name: (lower, upper)}``, with None for an open end. The analysis is clipped.
        operator : callable, optional
            ``operator(ensemble)`` returns a Dataset of the observed quantities, such as wind
            speed from its components. These are then interpolated to the observations. It is
            called once for each analysis that has observations, and once more to begin a run.
            ``static``, ``iterations``, ``background_check`` with an inflation, and observations
            that span time need further calls.
        transform : dict, optional
            ``{name: "log" or "logit" or "ranks"}``. The update works on the transformed variable
            and its observations, whose errors are still given in their own units.
        static : xarray.Dataset, optional
            A fixed ensemble on the same grid, along members or times, whose covariance is blended
            with that of the members.
        static_weight : float, optional
            Its share of the covariance, from 0 to 1; a half by default.
        iterations : int
            For a nonlinear problem, the passes in which the observations are used. Each runs
            ``operator`` again, or the model from the analysis before.
        window : float, timedelta or str, optional
            The width of the time window centred on each analysis, such as ``"6h"``. By default
            an observation goes to the nearest time of the ensemble, or step of the model. A
            window of several steps sets the time between analyses.
        obs_time : {"analysis", "exact"}
            Compare each observation with the ensemble at the time of its analysis, or at its own.
            A mean or a total with time bounds is always compared over its interval.
        times : array, optional
            For a prior without time: a lazy analysis of it at each of these, as in ``obs.time``.
        background_check : float, optional
            Leave out an observation that is further from the prior mean than this many times
            ``sqrt(spread**2 + error**2)``; 3 to 5 is usual.
        buddy_check : float, optional
            Leave out an observation that is this many standard deviations from what the prior and
            all the others of its variable predict for it; 3 or 4 is usual.
        lapse_rate : "auto", float or None
            The fall of temperature with height in K/m, such as 0.0065. If both the ground and the
            stations have an altitude, near-surface temperature and pressure are compared at the
            station's. ``"auto"`` estimates the rate in each analysis, and None ignores altitudes.
        estimate : dict, optional
            Parameters of the model to estimate, each with its first standard deviation. They
            join the state, and appear in the result. A parameter whose values already differ
            between the members starts from those.
        iau : float, timedelta or str, optional
            With a model that has a step, the time after each analysis over which the model gets
            the increment, in equal shares (incremental analysis update). The result still holds
            the whole analysis.
        failed : {"error", "replace"}
            What follows if a member's forecast is NaN, overflows or raises. ``"replace"`` warns,
            puts a blend of two other members in its place, and counts it in
            ``members_replaced``. It still stops if more than half fail between two analyses.
        keep : {"members", "summary"} or list
            Keep every member, or only the mean as ``<name>`` and the spread as ``<name>_spread``.
            A list may add ``"prior"``, for each forecast as ``<name>_prior`` in the same form, and
            ``"departures"``, for the table that ``result.da.departures()`` then returns.
        store : str or path, optional
            A Zarr store to which a cycling run writes each analysis. The same call resumes it
            after a crash, and later observations extend it. After a failure of the model it goes
            on with other settings too. The result is read from it lazily. With no store, the
            exception that ends a run has the analyses so far as its attribute ``run``.
            Without a model, a file that carries what ``"auto"`` and ``"adaptive"`` have learned
            from call to call.
        member_dim : str, optional
            The member dimension, if it has none of the usual names.
        seed : int or numpy.random.Generator, optional
            For every random choice. The result does not depend on chunks or threads.
        progress : bool, optional
            Show a progress bar. By default one appears if the run is slow, and there is a terminal
            or a notebook.

        Returns
        -------
        xarray.Dataset
            The analysis, with diagnostics such as ``obs_used``, ``obs_rejected``,
            ``innovation_rms`` and ``chi_squared`` as coordinates.

        See Also
        --------
        departures : Each observation beside the ensemble, and why it was left out.

        Examples
        --------
        >>> import xda
        >>> model = xda.Lorenz96()
        >>> truth = model.simulate(steps=200, seed=0)
        >>> obs = truth.da.observe(error=1.0, seed=1)
        >>> first = truth.isel(time=0).da.perturb(members=10, std=1.0, seed=2)
        >>> run = first.da.enkf(obs, model=model, radius=15, inflation=1.03)
        >>> bool(abs(run.u.mean("member") - truth.u).mean() < 0.3)
        True
        """
        from xda.filters._assimilate import assimilate

        options = {name: value for name, value in locals().items() if name not in _NO_OPTIONS}
        return assimilate(self._ds, **options)

    def enks(
        self,
        obs: xr.Dataset | pd.DataFrame,
        *,
        model: ModelLike | None = None,
        lag: int | None = None,
        **options: Any,
    ) -> xr.Dataset:
        """Correct each time with later observations too, by an ensemble Kalman smoother.

        Without a model this is one joint update of all times of the ensemble, and of its
        variables that have none, as in history matching. With one it cycles as :meth:`enkf` does,
        with a fixed lag. Inflation, relaxation and noise then act on the present state only, and
        the diagnostics are those of the filter.

        Parameters
        ----------
        obs : xarray.Dataset or pandas.DataFrame
            The observations.
        model : Model or callable, optional
            The forecast model, or a function ``f(ds, dt) -> ds``.
        lag : int, optional
            With a model, how many later analyses correct each one. With 0 this is the filter.
        **options
            Any other argument of :meth:`enkf`.

        Returns
        -------
        xarray.Dataset
            The smoothed ensemble at each analysis time.

        Examples
        --------
        >>> import xda
        >>> model = xda.Lorenz63()
        >>> truth = model.simulate(steps=200, seed=0)
        >>> obs = truth.isel(time=slice(None, None, 10)).da.observe(error=1.0, seed=1)
        >>> first = truth.isel(time=0).da.perturb(members=10, std=1.0, seed=2)
        >>> first.da.enks(obs, model=model, lag=4).x.shape
        (21, 10)
        """
        from xda.filters._assimilate import assimilate

        return assimilate(self._ds, obs, model=model, lag=lag, **options)

    def departures(
        self,
        obs: xr.Dataset | pd.DataFrame | None = None,
        *,
        obs_error: float | Mapping[str, Any] | xr.Dataset | None = None,
        operator: Callable[[xr.Dataset], xr.Dataset] | None = None,
        window: Any = None,
        obs_time: Literal["analysis", "exact"] = "analysis",
        times: Any = None,
        background_check: float | None = None,
        buddy_check: float | None = None,
        lapse_rate: float | Literal["auto"] | None = "auto",
        radius: float | str | Mapping[str, Any] | None = None,
        obs_correlation: Any = None,
        std: float | Mapping[str, Any] | xr.Dataset | xr.DataArray | None = None,
        length_scale: float | Mapping[str, Any] | None = None,
        member_dim: Hashable | None = None,
    ) -> xr.Dataset:
        """Set each observation beside this ensemble, and say why a filter would leave it out.

        The Dataset may also be a single state, or a run with ``keep="summary"``.

        Parameters
        ----------
        obs : xarray.Dataset or pandas.DataFrame, optional
            The observations. Their error may be unknown. Without them, this must be the result
            of a filter with ``"departures"`` in ``keep``, and the rows are those that it saw.
        obs_error, operator, window, obs_time, times, member_dim
            As in :meth:`enkf`.
        background_check, buddy_check, lapse_rate, radius, obs_correlation
            As in :meth:`enkf`. The last two matter only to the buddy check.
        std, length_scale
            As in :meth:`oi`, for the checks of a single state. The buddy check estimates them
            if they are left out.

        Returns
        -------
        xarray.Dataset
            One row per observation along ``obs``, in the state's units: ``value``, ``error``,
            the ensemble's ``mean`` and ``spread`` there, ``departure`` (value minus mean),
            ``used``, and ``reason``, which is empty for a used one. The coordinates are those
            of the observations, and ``variable``. In a filter's own rows the ensemble is its
            inflated prior. They add the mean of the ``analysis``, the ``residual`` (value minus
            that), the ``analysis_spread`` that the Kalman gain leaves before any relaxation, and
            the coordinate ``analysis_time``.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> prior = xr.Dataset({"t": (("member", "x"), [[1.0, 3.0], [3.0, 5.0]])}, {"x": [0, 10]})
        >>> obs = xr.Dataset({"t": ("obs", [3.5, 1.0])}, {"x": ("obs", [5, 40])})
        >>> rows = prior.da.departures(obs)
        >>> rows.departure.values, rows.reason.values.tolist()
        (array([0.5, nan]), ['', 'outside the domain'])
        """
        given = {name: value for name, value in locals().items() if name not in ("self", "obs")}
        from xda.filters._kept_departures import kept_departures
        from xda.filters._screening import departures

        if obs is not None:
            return departures(self._ds, obs, **given)
        given["obs_time"] = None if obs_time == "analysis" else obs_time
        given["lapse_rate"] = None if lapse_rate == "auto" else str(lapse_rate)
        if idle := [name for name, value in given.items() if value is not None]:
            raise TypeError(f"{idle[0]}= says how to compare observations. Pass obs too.")
        return kept_departures(self._ds)
