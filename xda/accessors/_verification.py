"""Scores, advice, tuning and plots."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import xarray as xr

from xda.accessors._base import Accessor


class VerificationMethods(Accessor):
    """The part of ``ds.da`` that judges a result."""

    def verify(
        self,
        truth: xr.Dataset,
        *,
        by: str | Sequence[Hashable] | None = None,
        climatology: xr.Dataset | None = None,
        interval: float = 0.9,
        threshold: float | None = None,
        scale: float | Mapping[Hashable, float] | xr.Dataset | None = None,
        member_dim: Hashable | None = None,
    ) -> xr.Dataset:
        """Score an analysis, forecast or hindcast against a truth or withheld observations.

        Grids on the sphere are weighted by area, and missing values are skipped. Against a
        truth on the same grid, the scores are lazy if the data are.

        Parameters
        ----------
        truth : xarray.Dataset
            Variables named like this Dataset's: on its grid, matched by label, or anywhere as
            observations. A ``<name>_error`` is allowed for in the scores of calibration.
        by : str or list of str, optional
            Dimensions that the scores keep. The default keeps ``lead`` and pools all else.
        climatology : xarray.Dataset, optional
            What anomalies are taken from: a record such as the training data, one field, or
            fields along ``month``, ``season``, ``dayofyear`` or ``hour``. The default is the
            truth, if it is a record of several times.
        interval : float, default 0.9
            Probability of the central interval whose coverage is scored.
        threshold : float, optional
            Adds the valid prediction time: the last lead before the root mean square of error
            over ``scale``, across all variables, first reaches this value. Typically 0.3 to 0.5.
        scale : float, dict or xarray.Dataset, optional
            What errors are divided by for ``threshold``, in each variable's units. The default
            is the standard deviation over time of each value of ``climatology``.
        member_dim : str, optional
            The member dimension, if it has an unusual name.

        Returns
        -------
        xarray.Dataset
            For each variable, ``<name>_`` followed by:

            - ``rmse`` and ``bias`` (estimate minus truth) of the ensemble mean, and ``count``;
            - ``correlation`` of anomalies, where there is a climatology;
            - ``spread``, ``spread_skill`` (the error that the spread predicts over the RMSE, 1
              when calibrated), ``crps`` and ``coverage``, for members or a ``<name>_spread``;
            - ``rank_histogram``, as shares along ``rank``, for members.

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
            interval=interval,
            threshold=threshold,
            scale=scale,
            member_dim=member_dim,
        )
