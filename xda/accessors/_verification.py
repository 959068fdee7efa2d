"""Scores, advice, tuning and plots."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import xarray as xr

from xda.accessors._base import Accessor
from xda.accessors._plot import Plots

if TYPE_CHECKING:
    import pandas as pd

    from xda._checks import Seed
    from xda.state._space import Lengths
    from xda.state._time import Duration
    from xda.verify._advice import Advice

    Inflation = float | str | Mapping[str, float | xr.DataArray] | xr.DataArray


class VerificationMethods(Accessor):
    """The part of ``ds.da`` that judges a result."""

    @property
    def plot(self) -> Plots:
        """Figures: ``series``, ``map``, ``increment``, ``section``, ``spacetime``, ``ranks``,
        ``skill``, ``health`` and ``impact``.
        """
        return Plots(self._ds)

    def verify(
        self,
        truth: xr.Dataset | pd.DataFrame,
        *,
        by: str | Sequence[Hashable] | None = None,
        climatology: xr.Dataset | None = None,
        probability: float = 0.9,
        threshold: float | None = None,
        scale: float | Mapping[Hashable, float] | xr.Dataset | None = None,
        operator: Callable[[xr.Dataset], xr.Dataset] | None = None,
        window: Duration | None = None,
        obs_time: Literal["analysis", "exact"] = "analysis",
        member_dim: Hashable | None = None,
        **options: Any,
    ) -> xr.Dataset:
        """Score an analysis, forecast or hindcast against a truth or withheld observations.

        Grids on the sphere are weighted by area, and land and missing values are skipped.
        Against a truth on the same grid, the scores are lazy if the data are.

        Parameters
        ----------
        truth : xarray.Dataset or pandas.DataFrame
            Variables named like this Dataset's: on its grid, matched by label, or anywhere as
            observations, which may also be matched by ``standard_name`` and are converted as in
            ``enkf``. A ``<name>_error`` is allowed for in the scores of calibration.
        by : str or list of str, optional
            What the scores keep: dimensions, coordinates, or parts of the valid time, such as
            ``"month"``, ``"season"``, ``"year"`` and ``"hour"``. The default keeps ``lead`` and
            pools all else. Against points, ``time`` is the analysis time.
        climatology : xarray.Dataset, optional
            What anomalies are taken from: one field; fields along ``month``, ``season``,
            ``dayofyear`` or ``hour``, or several of those; one dated year; or a record, such as
            the training data, whose mean and annual and daily cycles are fitted. The default is
            the truth, if it is a record on the same grid.
        probability : float, default 0.9
            Probability of the central interval whose coverage is scored.
        threshold : float, optional
            Adds the valid prediction time: the last lead before the root mean square of error
            over ``scale``, across all variables, first reaches this value. Typically 0.3 to 0.5.
        scale : float, dict or xarray.Dataset, optional
            What errors are divided by for ``threshold``, in each variable's units. The default
            is the standard deviation over time of each value of ``climatology``.
        operator : callable, optional
            As in ``enkf``: it returns the observed quantities from this Dataset, and those are
            scored. It is applied to each member, not to their mean.
        window : float, timedelta or str, optional
            For observations off the grid, the width of the window around each time, as in
            ``enkf``. By default each goes to the nearest time, and a single time takes all.
        obs_time : {"analysis", "exact"}
            Compare such observations with the nearest time, or interpolate to their own.
        member_dim : str, optional
            The member dimension, if it has an unusual name.
        **options
            Any other argument of ``enkf``, so that one dict serves both. Those that say how
            observations are compared apply to ``truth``, such as ``obs_error`` and
            ``background_check``. Those of the update, such as ``radius``, change nothing.

        Returns
        -------
        xarray.Dataset
            For each variable, ``<name>_`` followed by:

            - ``rmse`` and ``bias`` (estimate minus truth) of the ensemble mean, and ``count``;
            - ``correlation`` of anomalies, where there is a climatology;
            - ``spread``, ``spread_skill`` (the error that the spread predicts over the RMSE, 1
              when calibrated), ``crps`` and ``coverage``, for members or a ``<name>_spread``;
            - ``fair_crps``, which does not favour larger ensembles, and ``rank_histogram``, as
              shares along ``rank``, for members.

            With ``threshold``, also ``valid_prediction_time`` in the units of time, for each
            ``init`` and whatever ``by`` keeps, and ``valid_to_end``, True where the forecast
            ended before it failed.

        Examples
        --------
        >>> import xda
        >>> truth = xda.Lorenz96(forcing=8.0).simulate(steps=400, seed=0)
        >>> hindcast = truth.da.hindcast(xda.Lorenz96(forcing=8.5), steps=60, starts=10)
        >>> scores = hindcast.da.verify(truth, threshold=0.5)
        >>> scores.u_rmse.dims, scores.valid_prediction_time.dims
        (('lead',), ('init',))
        >>> bool(0.5 < scores.valid_prediction_time.mean() < 2)
        True
        """
        from xda.verify._scores import verify

        return verify(
            self._ds,
            truth,
            by=by,
            climatology=climatology,
            probability=probability,
            threshold=threshold,
            scale=scale,
            operator=operator,
            window=window,
            obs_time=None if obs_time == "analysis" else obs_time,
            member_dim=member_dim,
            **options,
        )

    def advice(self, *, member_dim: Hashable | None = None) -> Advice:
        """Say whether this analysis or run can be trusted.

        No truth is needed. The innovations are judged together and for each observed variable,
        without the spin-up of a cycling run. A run's states are also checked for growth
        where nothing is observed. If the filter kept its ``"departures"``, the bias and the error
        of each observed variable are estimated from them.

        Parameters
        ----------
        member_dim : str, optional
            The member dimension, if it has an unusual name.

        Returns
        -------
        Advice
            Prints as the evidence and what to try. Its ``verdict`` is ``"healthy"``,
            ``"diverged"``, ``"radius too wide"``, ``"spread too small"``, ``"spread too large"``,
            ``"obs_error too small"``, ``"obs_error too large"``, ``"unbounded growth"``,
            ``"too few members"``, ``"little effect"`` or ``"no observations"``. Its ``errors``
            hold those estimates.

        Examples
        --------
        >>> import xda
        >>> model = xda.Lorenz96()
        >>> truth = model.simulate(steps=200, seed=0)
        >>> obs = truth.da.observe(error=1.0, seed=1)
        >>> first = truth.isel(time=0).da.perturb(members=30, std=1.0, seed=2)
        >>> first.da.enkf(obs, model=model, obs_error=2.0, inflation=1.02).da.advice().verdict
        'obs_error too large'
        """
        from xda.verify._advice import advise

        return advise(self._ds, member_dim)

    def tune(
        self,
        obs: xr.Dataset | pd.DataFrame,
        *,
        radius: Lengths | Sequence[Lengths | None] | None = None,
        inflation: Inflation | Sequence[Inflation] = 1.0,
        withhold: float = 0.2,
        seed: Seed = None,
        progress: bool | None = None,
        **options: Any,
    ) -> xr.Dataset:
        """Run ``enkf`` for each combination of settings, and score it on withheld observations.

        Give a list in place of any number, as in ``relaxation=[0.3, 0.6]`` or
        ``radius={"horizontal": [1000, 2000], "pressure": ["200 hPa", "500 hPa"]}``.

        Every run has the same observations and the same random numbers. Stations and profiles
        are withheld whole, and in a cycling run afresh at each time. If that withholds fewer
        than 500 places, other shares are withheld in turn, each at the cost of one more run.
        The first fifth of a cycling run is not scored, and nor is more of it if the setting that
        would then win is clearly beaten later on.

        Parameters
        ----------
        obs : xarray.Dataset or pandas.DataFrame
            The observations.
        radius, inflation : list
            The values to try, each as ``enkf`` takes it. A single value is held fixed.
        withhold : float, default 0.2
            The share of places whose observations are withheld.
        seed : int or numpy.random.Generator, optional
            Chooses the withheld observations, and seeds the filter.
        progress : bool, optional
            Show a progress bar. By default one appears if the search is slow.
        **options
            Any other argument of ``enkf``, such as ``model`` and ``obs_error``, or a list of
            values to try for it. ``variables``, ``times`` and ``bounds`` are always held fixed.

        Returns
        -------
        xarray.Dataset
            ``<name>_rmse`` at the withheld observations, and ``misfit``, the root mean square of
            their departures over their errors, which would be 1 for a perfect analysis. Both are
            infinite where the model blew up. They lie on ``radius``, ``inflation`` and a dimension
            for each other list. A dict's lists take its place, as ``radius_pressure`` does.
            ``best_radius``, ``best_inflation``, ``best_relaxation`` and so on give the least
            misfit. For a cycling run, ``scored_from`` is the first time that counts.

        Examples
        --------
        >>> import xda
        >>> model = xda.Lorenz96()
        >>> truth = model.simulate(steps=200, seed=0)
        >>> obs = truth.da.observe(error=1.0, seed=1)
        >>> first = truth.isel(time=0).da.perturb(members=8, std=1.0, seed=2)
        >>> search = first.da.tune(obs, model=model, radius=[12, 200], inflation=1.05, seed=3)
        >>> search.best_radius.item()
        12.0
        """
        from xda.verify._tuning import tune

        if isinstance(inflation, xr.DataArray) and set(inflation.dims) & set(self._ds.dims):
            inflation = [inflation]  # a field, and not a list of values
        options = {"radius": radius, "inflation": inflation} | options
        return tune(self._ds.da.enkf, obs, withhold, seed, progress, options)
