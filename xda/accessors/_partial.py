"""``ds.da``: models learned from observations of part of a system."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import xarray as xr

from xda.accessors._base import Accessor

if TYPE_CHECKING:
    from xda._checks import Seed
    from xda.learn._prepared_record import Names, Season, Switch
    from xda.learn.hybrid._model import HybridModel
    from xda.learn.linear._model import LinearModel
    from xda.models._base import ModelLike
    from xda.obs._observed import ObsError
    from xda.state._space import Lengths


class PartialObservationMethods(Accessor):
    """Latent linear models and hybrid reservoirs."""

    def fit_linear(
        self,
        *,
        latent: int | Literal["auto"] = "auto",
        eofs: int | Literal["auto"] | None = "auto",
        obs_error: ObsError = None,
        method: Literal["auto", "sampling", "em"] = "auto",
        iterations: int = 300,
        season: Season = "auto",
        trend: Switch = "auto",
        stochastic: Switch = "auto",
        inputs: Names = None,
        seed: Seed = None,
        progress: bool | None = None,
    ) -> LinearModel:
        """Learn a linear Gaussian model, with latent variables for what is not observed.

        Latent variables are added one at a time, each by iterating regression and Kalman
        smoothing (Tandeo, Ailliot and Sévellec 2023). NaN and absent times are gaps, and the
        other values of a time with a gap still count. The record is read into memory.

        Parameters
        ----------
        latent : int or "auto"
            The number of latent variables. ``"auto"`` adds them, up to 8, while the likelihood
            rises by more than chance, and then takes plain lags in their place unless they
            forecast clearly better (or ``obs_error`` or ``method`` is given). With 0 this is a
            linear inverse model.
        eofs : int, "auto" or None
            Model this many leading EOFs, and let the rest decay. ``"auto"`` takes 20 (at most one
            per ten times) if a state has more than 30 values. None models every value.
        obs_error : float, dict or xarray.Dataset, optional
            Standard deviation of the observations, in their units. By default the variables
            ``<name>_error``, or else a thousandth of each component's spread.
        method : {"auto", "sampling", "em"}
            Regress on draws from the smoother, as the paper does, or on its exact moments.
            Draws need nearly exact observations, so ``"auto"`` takes them only then.
        iterations : int
            The most for each latent variable. The fit stops when the likelihood does.
        season : "auto", bool, period or list of periods
            The cycles that are taken out of the record and put back into forecasts, and with
            which the dynamics and the noise may vary. ``"auto"`` looks for the year and the day
            in a dated record, and True insists on them. A period is ``"year"``, ``"day"``, a
            length such as ``"12.42h"``, or a number in the units of a numeric time.
        trend : "auto" or bool
            The same for a straight line in time. ``"auto"`` takes one that stands out of the
            slow variations of a dated record, unless an input has one too.
        stochastic : "auto" or bool
            Whether the members of an ensemble get the noise that the model leaves unexplained.
            ``"auto"`` always gives it to a linear model, and to the others unless the record is
            all but deterministic.
        inputs : str or list of str, optional
            Variables that drive the system and are not forecast, such as rain. A forecast or a
            filter is then given their values.
        seed : int or numpy.random.Generator, optional
            For the first guess of the latent variables, and the draws.
        progress : bool, optional
            Show a progress bar. By default one appears if the fit is slow.

        Returns
        -------
        LinearModel
            With ``latent``, ``log_likelihood``, ``latent_series(ds)`` and
            ``interval(ds, steps)``, and ``validation``, its skill on held-out times. Its repr
            shows what was chosen. A fit warns if it has not converged, is unstable, or loses to
            a simple forecast.

        Examples
        --------
        >>> import xda
        >>> seen = xda.Lorenz63(dt=0.01).simulate(steps=2000, seed=0)[["y", "z"]]
        >>> model = seen.da.fit_linear(latent=2, seed=0)
        >>> seen.da.forecast(model, steps=5).y.shape
        (6,)
        """
        from xda.learn._prepared_record import PreparedRecord
        from xda.learn.linear._fit import fit_linear

        prepared = PreparedRecord.of(
            self._ds, season=season, trend=trend, stochastic=stochastic, inputs=inputs
        )
        return fit_linear(prepared, latent, eofs, obs_error, method, iterations, seed, progress)

    def fit_hybrid(
        self,
        model: ModelLike,
        *,
        ensemble: xr.Dataset | int = 30,
        obs_error: ObsError = None,
        inflation: float | Literal["adaptive"] = 1.2,
        radius: Lengths | None = None,
        noise: float | Mapping[str, float] | None = None,
        width: int = 512,
        ridge: float | Literal["auto"] = "auto",
        iterations: int = 1,
        spectral_radius: float = 0.4,
        input_scale: float = 0.7,
        season: Season = "auto",
        trend: Switch = "auto",
        stochastic: Switch = "auto",
        inputs: Names | xr.Dataset = None,
        member_dim: Hashable | None = None,
        seed: Seed = None,
        progress: bool | None = None,
        **options: Any,
    ) -> HybridModel:
        """Learn a reservoir that corrects an imperfect model, from partial, noisy observations.

        The observations are assimilated with ``model``, and the reservoir learns to predict each
        analysis from the earlier ones and the model's forecast (Wikner et al. 2021).

        Parameters
        ----------
        model : Model or callable
            The imperfect model, or a function ``f(ds, dt) -> ds``.
        ensemble : xarray.Dataset or int
            The first ensemble of the filter. For a test system, a number of members will do.
        obs_error, inflation, radius, noise, member_dim
            As in ``enkf``. Model error calls for more inflation than a perfect model needs.
        width : int
            Nodes of the reservoir, at least as many as the state has values.
        ridge : float or "auto"
            Penalty on the squared weights. ``"auto"`` takes the one that forecasts the last
            analyses best when they are held out, and then fits to all.
        iterations : int
            Rounds of assimilating and fitting. Each later one assimilates with the last hybrid.
        spectral_radius : float
            Of the links between nodes, below 1. A larger one lengthens the memory and warm-up.
        input_scale : float
            The largest weight of an input, per standard deviation of it.
        season, trend, stochastic
            As in :meth:`fit_linear`. The state keeps its cycles and trend, which ``model`` needs,
            and the correction may follow them.
        inputs : str, list of str or xarray.Dataset, optional
            The known drivers that ``model`` reads: variables of this Dataset, or their values.
        seed : int or numpy.random.Generator, optional
            For the reservoir, and any randomness of the filter.
        progress : bool, optional
            Show progress bars. By default they appear if the fit is slow.
        **options
            Other settings of the filter, as in ``enkf``: ``method`` (a name or your own update),
            ``operator``, ``bounds`` and so on, but not ``keep`` or ``store``.

        Returns
        -------
        HybridModel
            Its step is the interval between observations. A forecast needs about 20 earlier
            analyses to warm up. A hybrid that is unstable, or no better than ``model``, warns.
            ``validation`` holds its skill on held-out analyses.

        Examples
        --------
        >>> import xda
        >>> truth = xda.Lorenz63().simulate(steps=2000, seed=0)
        >>> obs = truth[["x", "z"]].da.observe(error=0.1, seed=1)
        >>> hybrid = obs.da.fit_hybrid(xda.Lorenz63(rho=30.8), width=50, seed=2)
        >>> truth.da.forecast(hybrid, steps=5).y.shape
        (6,)
        """
        from xda.learn._prepared_record import PreparedRecord, switch
        from xda.learn.hybrid._fit import Design, fit_hybrid

        design = Design.checked(width, ridge, spectral_radius, input_scale)
        options |= {"obs_error": obs_error, "inflation": inflation, "radius": radius}
        options |= {"noise": noise, "member_dim": member_dim, "inputs": inputs}
        switch(trend, "trend"), switch(stochastic, "stochastic")  # before the filter, and not after
        prepared = partial(PreparedRecord.of, season=season, trend=trend, stochastic=stochastic)
        return fit_hybrid(
            self._ds, model, ensemble, options, design, iterations, prepared, seed, progress
        )
