"""``ds.da``: models that forecast a density."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import xarray as xr

from xda.accessors._base import Accessor

if TYPE_CHECKING:
    from xda._checks import Seed
    from xda.learn._prepared_record import Names, Season, Switch
    from xda.learn.diffusion._model import DiffusionModel
    from xda.learn.semiparametric._model import SemiparametricModel
    from xda.models._base import ModelLike
    from xda.obs._observed import ObsError
    from xda.state._space import Lengths


class DensityMethods(Accessor):
    """The diffusion forecast, alone and as the driver of a model's parameters."""

    def fit_diffusion(
        self,
        *,
        delays: int = 0,
        modes: int | None = None,
        season: Season = "auto",
        trend: Switch = "auto",
        stochastic: Switch = "auto",
        member_dim: Hashable | None = None,
        seed: Seed = None,
        progress: bool | None = None,
    ) -> DiffusionModel:
        """Learn to forecast the probability density of a few variables from their record.

        No form is assumed for the dynamics, which may be chaotic or random. The record must
        fill its attractor, so this suits indices and leading EOFs rather than whole fields.

        Parameters
        ----------
        delays : int
            Earlier times that join the present one in the state, to stand in for variables
            that the record lacks.
        modes : int, optional
            Basis functions, at most one for every 10 times. More resolve sharper densities, and
            are noisier. By default one for every 25 times, up to 200.
        season, trend, stochastic
            As in :meth:`fit_linear`. The dynamics are the same all year, and members are random
            unless ``stochastic`` is False.
        member_dim : str, optional
            A dimension of separate trajectories, if it has none of the usual names.
        seed : int or numpy.random.Generator, optional
            Starts the eigenvalue solver.
        progress : bool, optional
            Show a progress bar. By default one appears if the fit is slow.

        Returns
        -------
        DiffusionModel
            With the methods ``density(ds, steps)`` and ``sample(ds, steps, members)``, and the
            attributes ``eigenvalues``, ``basis`` and ``validation``. Its forecast is a random path
            for each member, or the mean of the density for a Dataset without members.

        Examples
        --------
        >>> import xda
        >>> record = xda.Lorenz63(dt=0.1, substeps=10).simulate(steps=1000, seed=0)[["x"]]
        >>> model = record.da.fit_diffusion(delays=2, seed=0)
        >>> record.da.forecast(model, steps=10).x.shape
        (11,)
        >>> model.density(record, steps=10).probability.dims
        ('time', 'sample')
        """
        from xda.learn._prepared_record import PreparedRecord
        from xda.learn.diffusion._fit import fit_diffusion

        prepared = PreparedRecord.of(
            self._ds, season=season, trend=trend, stochastic=stochastic, member_dim=member_dim
        )
        return fit_diffusion(prepared, delays, modes, seed, progress)

    def fit_semiparametric(
        self,
        model: ModelLike,
        estimate: str | Sequence[str] | Mapping[str, float] | None = None,
        *,
        ensemble: xr.Dataset | int = 80,
        obs_error: ObsError = None,
        inflation: float | Literal["adaptive"] = 1.05,
        radius: Lengths | None = None,
        noise: float | Mapping[str, float] | None = None,
        delays: int = 4,
        modes: int | None = None,
        inputs: Names | xr.Dataset = None,
        member_dim: Hashable | None = None,
        seed: Seed = None,
        progress: bool | None = None,
        **options: Any,
    ) -> SemiparametricModel:
        """Learn how the parameters of a model vary in time, from noisy observations alone.

        A smoother recovers the parameters as random walks with the most likely noise, and
        :meth:`fit_diffusion` learns their dynamics (Berry and Harlim).

        Parameters
        ----------
        model : Model
            The physical model. Name a function's parameters with ``xda.Model.from_function``.
        estimate : str, list or dict, optional
            The parameters that vary; by default all. A dict gives a first guess of the standard
            deviation of each, which is otherwise a tenth of its value.
        ensemble : xarray.Dataset or int
            The first ensemble of the filter. For a test system, a number of members will do.
        obs_error, inflation, radius, member_dim
            As in ``enkf``.
        noise : float or dict, optional
            As in ``enkf``. The noise of a parameter that it does not name is estimated.
        delays, modes
            As in :meth:`fit_diffusion`.
        inputs : str, list of str or xarray.Dataset, optional
            As in :meth:`fit_hybrid`.
        seed : int or numpy.random.Generator, optional
            For every random choice.
        progress : bool, optional
            Show progress bars. By default they appear if the fit is slow.
        **options
            Other settings of the filter, as in ``enkf``: ``method`` (a name or your own update),
            ``operator``, ``bounds`` and so on, but not ``keep`` or ``store``.

        Returns
        -------
        SemiparametricModel
            Its step is the interval between analyses, and its results include the parameters.
            ``noise`` holds the size of their random steps, ``recovered`` their series and
            ``diffusion`` their dynamics, whose held-out skill is ``validation``. A fit that fails
            to converge, or is unstable, warns.

        Examples
        --------
        >>> import xda
        >>> system = xda.DrivenLorenz96()
        >>> truth = system.simulate(steps=150, seed=0)
        >>> obs = truth[["u"]].da.observe(error=0.35, seed=1)
        >>> model = obs.da.fit_semiparametric(system.parametric, "theta", seed=2)
        >>> list(truth[["u"]].expand_dims(member=10).da.forecast(model, steps=5, seed=3))
        ['u', 'theta', 'theta_history']
        """
        from xda.learn.semiparametric._fit import fit_semiparametric

        options |= {"obs_error": obs_error, "inflation": inflation, "radius": radius}
        options |= {"noise": noise, "member_dim": member_dim, "inputs": inputs}
        return fit_semiparametric(
            self._ds, model, estimate, ensemble, delays, modes, options, seed, progress
        )
