"""``ds.da``: stating what a Dataset is, and showing what xda takes it to be."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import xarray as xr

from xda.accessors._base import Accessor

Named = str | xr.DataArray


class DescriptionMethods(Accessor):
    """What xda knows of a model's output."""

    def declare(
        self,
        *,
        member: Hashable | None = None,
        lat: Named | Mapping[Hashable, Named] | None = None,
        lon: Named | Mapping[Hashable, Named] | None = None,
        x: Named | None = None,
        y: Named | None = None,
        time: Named | None = None,
        depth: Named | None = None,
        altitude: Named | None = None,
        pressure: Named | None = None,
        thickness: Named | None = None,
        surface_altitude: Named | None = None,
        angle: Named | None = None,
        valid: Named | Mapping[Hashable, Named] | None = None,
        units: Mapping[Hashable, str] | None = None,
        quantities: Mapping[Hashable, str] | None = None,
    ) -> xr.Dataset:
        """State what xda would otherwise have to infer. What is stated is never overruled.

        The statements are written as CF metadata, so they last through ``to_netcdf``, analyses
        and cycling. ``lat`` to ``angle`` each take the name of a variable, or a DataArray on the
        Dataset's grid, which is added as a coordinate. Call it again for another grid of a
        staggered model, or to replace a statement. It serves for observations too.

        Parameters
        ----------
        member : str, optional
            The member dimension.
        lat, lon : str, xarray.DataArray or dict, optional
            The position of each cell, in degrees unless its units say radians. A dict gives them
            by variable, for grids that share their dimensions.
        x, y : str or xarray.DataArray, optional
            The position of each cell on a plane or a projection.
        time : str or xarray.DataArray, optional
            When the state holds: one time, or those along one dimension.
        depth, altitude : str or xarray.DataArray, optional
            Of each level or each cell: below the sea surface, or above mean sea level. They are
            in m unless they have units. Depths may be stored as negative numbers.
        pressure : str or xarray.DataArray, optional
            Of each level or each cell. It is that of the sea if it is in dbar.
        thickness : str or xarray.DataArray, optional
            Of each layer, from which the levels are summed: depths if it is a length, and air
            pressures if it is a pressure. The top is the end with the smaller label, or the first.
        surface_altitude : str or xarray.DataArray, optional
            The height of the model's ground above mean sea level, in m unless it has units.
            It may be a geopotential.
        angle : str or xarray.DataArray, optional
            From east to the grid's x axis, anticlockwise. Without units it is in radians, or in
            degrees if it exceeds 2 pi. It turns the variables whose quantities are components.
        valid : xarray.DataArray or dict, optional
            True in the cells that have a value, for all variables that it fits or by variable.
            Observations do not see the other cells, and analyses leave them as they are.
        units : dict, optional
            The units that variables are in. No number changes. The key of a DataArray given above
            is its keyword, as in ``units={"pressure": "hPa"}``.
        quantities : dict, optional
            The CF standard names of variables, by which observations are matched and converted.

        Returns
        -------
        xarray.Dataset
            The same data, with the statements. The input does not change.

        Raises
        ------
        ValueError
            If a name is absent, a field is on another grid, or statements contradict each other.

        Examples
        --------
        >>> import numpy as np, xarray as xr, xda
        >>> theta = np.array([[15.0, 15.0, 0.0], [11.0, 11.0, 0.0]])
        >>> raw = xr.Dataset({"theta": (("k", "i"), theta), "dz": ("k", [20.0, 20.0])})
        >>> ds = raw.assign(x=("i", [0.0, 1.0, 2.0])).da.declare(
        ...     lon="x", thickness="dz", valid=raw.theta != 0, units={"theta": "degC"}
        ... )
        >>> obs = xr.Dataset({"theta": 12.0}, {"lon": 1.25, "depth": 20.0})
        >>> ds.da.departures(obs)["mean"].values
        array([13.])
        """
        from xda.state._declare import declare

        roles = {
            "time": time,
            "lat": lat,
            "lon": lon,
            "x": x,
            "y": y,
            "depth": depth,
            "altitude": altitude,
            "pressure": pressure,
            "thickness": thickness,
            "surface_altitude": surface_altitude,
            "angle": angle,
        }
        return declare(self._ds, roles, member, valid, units, quantities)

    def explain(self, obs: xr.Dataset | None = None, **options: Any) -> str:
        """Say what xda takes this Dataset and these observations to be, and why.

        Each fact is marked ``stated`` (by :meth:`declare` or an argument), ``standard`` (read from
        CF metadata) or ``guessed`` (from a name, or by the rules for a known model). The warnings
        of a filter come last, or its refusal. Neither is raised. Ranges are those of the first
        member at the first time. The Dataset may also be a single state.

        Parameters
        ----------
        obs : xarray.Dataset or pandas.DataFrame, optional
            With them, the account has the variable that each is compared with and any conversion,
            how many are used and why the others are not, and the departures in the state's units
            beside what spread and error predict.
        **options
            Any argument of :meth:`enkf` but ``model``. ``variables`` also chooses those that are
            shown, which by default are the observed ones, or else the largest. For the checks of
            a single state, also ``std`` and ``length_scale`` of :meth:`oi`.

        Returns
        -------
        str
            Text for people to read, whose layout may change.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> t = ("member", "x"), [[1.0, 3.0], [3.0, 5.0]], {"units": "degC"}
        >>> prior = xr.Dataset({"t": t}, {"x": [0, 10]})
        >>> obs = xr.Dataset({"t": ("x", [276.65, 274.0], {"units": "K"})}, {"x": [5, 40]})
        >>> print(prior.da.explain(obs, obs_error=1.0))  # doctest: +ELLIPSIS
        State
          guessed   members        2 along 'member'
        ...
          standard  units          K, converted to degC
                    used           1 of 2. Left out: 1 outside the domain
                    departures     mean 0.5, RMS 0.5; spread 1.41 and error 1 predict 1.73
        """
        from xda.verify._explanation import account

        return account(self._ds, obs, **options).text()
