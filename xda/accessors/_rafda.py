"""``ds.rfm.rafda`` and ``ds.rfm.fit_closure``."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Literal

from xda.accessors._base import Accessor

if TYPE_CHECKING:
    from xda._checks import Seed
    from xda.learn._prepared_record import Names, Season, Switch
    from xda.learn.closure._model import ClosureModel
    from xda.learn.rafda._model import RafdaModel
    from xda.learn.rfm._model import RandomFeatureMap
    from xda.models._base import ModelLike
    from xda.obs._observed import ObsError


class RafdaMethods(Accessor):
    """Learning from noisy observations."""

    def rafda(
        self,
        *,
        obs_error: ObsError = None,
        width: int | None = None,
        method: Literal["smoother", "ensemble"] = "smoother",
        members: int | None = None,
        inflation: float = 1.0,
        localize: bool = False,
        local: Mapping[Hashable, tuple[int, int]] | None = None,
        season: Season = "auto",
        trend: Switch = "auto",
        stochastic: Switch = "auto",
        inputs: Names = None,
        member_dim: Hashable | None = None,
        seed: Seed = None,
        progress: bool | None = None,
    ) -> RafdaModel | RandomFeatureMap:
        """Learn a forecast model from noisy observations of all its variables.

        Regression on noisy states learns a model that is too damped. RAFDA (Gottwald and Reich
        2021) estimates the true states along with the weights of a random feature map. NaN means
        not observed, and times may be missing. The record is read into memory.

        Parameters
        ----------
        obs_error : float, dict or xarray.Dataset, optional
            The standard deviation of the errors, in the units of the variables. By default the
            variables ``<name>_error``.
        width : int, optional
            The number of random features. By default 150 to 1000 for the smoother, by the number
            of patterns that stand above the noise, and 300 for the ensemble. With ``local``, 200
            to 1000, by the number of values that the map sees.
        method : {"smoother", "ensemble"}
            ``"smoother"`` iterates over the whole record and tunes itself. ``"ensemble"`` is the
            paper's single pass of an ensemble Kalman filter. Only that uses the next three
            arguments, and the smoother warns if one is set.
        members : int, optional
            The size of that ensemble; ``width`` by default.
        inflation : float
            The factor on its anomalies before each analysis.
        localize : bool
            Update each value of the state, and its row of weights, from its own observation only.
            This is the localization of the paper, against spurious correlations.
        local : dict, optional
            ``{dim: (block, halo)}``, in grid points, as in ``ds.rfm.fit``. The smoother then learns
            one map that all places share, from a field of any size.
        season, trend, stochastic, inputs
            As in ``ds.da.fit_linear``. The members' noise is that of the system, without the errors
            of observation. Inputs are taken as exact, and a time that lacks them cuts the record.
        member_dim : str, optional
            A dimension of independent trajectories, if it has none of the usual names.
        seed : int or numpy.random.Generator, optional
            Chooses the features and every other random draw.
        progress : bool, optional
            Show a progress bar; by default only when the fit is slow.

        Returns
        -------
        RafdaModel, or with ``local`` RandomFeatureMap
            With the record's time step. Its ``validation`` compares held-out forecasts with the
            observations, so it includes their errors.

        Examples
        --------
        >>> import xda
        >>> truth = xda.Lorenz63(dt=0.02).simulate(steps=1000, seed=0)
        >>> obs = truth.da.observe(error=0.5, seed=1)
        >>> model = obs.rfm.rafda(width=40, seed=2)
        >>> truth.da.forecast(model, steps=50).sizes["time"]
        51
        """
        from xda.learn.rafda._fit import rafda

        return rafda(
            self._ds,
            obs_error=obs_error,
            width=width,
            method=method,
            members=members,
            inflation=inflation,
            localize=localize,
            local=local,
            season=season,
            trend=trend,
            stochastic=stochastic,
            inputs=inputs,
            member_dim=member_dim,
            seed=seed,
            progress=progress,
        )

    def fit_closure(
        self,
        model: ModelLike,
        *,
        obs_error: ObsError = None,
        width: int = 50,
        stochastic: bool = True,
        inputs: Names = None,
        member_dim: Hashable | None = None,
        seed: Seed = None,
        progress: bool | None = None,
    ) -> ClosureModel:
        """Learn the term that a known model lacks, from noisy observations of its variables.

        The term is a function of the values at one cell, the same at every cell. NaN means not
        observed, and times may be missing. The record is read into memory.

        Parameters
        ----------
        model : Model or callable
            The known model, or a function ``f(ds, dt) -> ds``. It must be deterministic, and the
            record's time step a whole number of its own.
        obs_error : float, dict or xarray.Dataset, optional
            The standard deviation of the errors, in the units of the variables. By default the
            variables ``<name>_error``.
        width : int
            The number of random features.
        stochastic : bool
            Also fit what the term leaves unexplained, as red noise that forces the members of an
            ensemble. Forecasts without a member dimension never get it.
        inputs : str or list of str, optional
            Variables of this Dataset that drive the known model. It is given them as in
            ``forecast(inputs=...)``; the term does not see them.
        member_dim : str, optional
            A dimension of independent trajectories, if it has none of the usual names.
        seed : int or numpy.random.Generator, optional
            Chooses the features.
        progress : bool, optional
            Show a progress bar; by default only when the fit is slow.

        Returns
        -------
        ClosureModel
            ``model`` with the term added. Its method ``closure(ds)`` gives the term itself, and
            ``validation`` its skill on held-out times.

        Examples
        --------
        >>> import xda
        >>> obs = xda.TwoScaleLorenz96(dt=0.005).simulate(steps=500, seed=0)[["u"]]
        >>> known = xda.Lorenz96(size=8, forcing=20.0, dt=0.005)
        >>> obs.rfm.fit_closure(known, obs_error=0.1, seed=1)
        <Lorenz96(size=8, forcing=20.0, dt=0.005, substeps=1) with a learned closure>
        """
        from xda.learn.closure._fit import fit_closure

        return fit_closure(
            self._ds, model, obs_error, width, stochastic, inputs, member_dim, seed, progress
        )
