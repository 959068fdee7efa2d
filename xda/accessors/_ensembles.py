"""``ds.da``: making ensembles and synthetic observations, and choosing the device."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import xarray as xr

from xda.accessors._base import Accessor

if TYPE_CHECKING:
    from xda._checks import Seed


class EnsembleMethods(Accessor):
    """The inputs of a filter."""

    def perturb(
        self,
        members: int,
        std: float | Mapping[str, float | xr.DataArray] | xr.Dataset,
        *,
        length_scale: float | str | Mapping[str, float | str] | None = None,
        seed: Seed = None,
        member_dim: Hashable | None = None,
    ) -> xr.Dataset:
        """Make an ensemble whose mean is this state.

        Parameters
        ----------
        members : int
            How many, along the new dimension ``member``.
        std : float, dict or xarray.Dataset
            The standard deviation of the Gaussian noise, in each variable's units: one number,
            or a number or field by variable. A variable that is not named gets no spread. One
            number spares terrain, masks, map factors and the other constants of a model.
        length_scale : float or dict, optional
            ``L`` in the correlation ``exp(-distance**2 / (2 * L**2))``: km on latitude and
            longitude, coordinate units otherwise. A dict adds axes, as in
            ``{"horizontal": 300, "pressure": "100 hPa"}``. Along other dimensions, between
            variables, and everywhere by default, the noise is independent.
        seed : int or numpy.random.Generator, optional
            The result does not depend on chunks.
        member_dim : str, optional
            Another name for the new dimension.

        Returns
        -------
        xarray.Dataset
            Lazy if this one is. Land stays as it is, whether NaN or a number under a wet mask.

        Examples
        --------
        >>> import xda
        >>> state = xda.Lorenz96().simulate(steps=0, seed=0).isel(time=0)
        >>> state.da.perturb(members=20, std=1.0, length_scale=2, seed=1).u.shape
        (20, 40)
        """
        from xda.filters._synthetic import perturb

        return perturb(self._ds, members, std, length_scale, seed, member_dim)

    def observe(
        self,
        at: xr.Dataset | Mapping[str, Any] | None = None,
        *,
        error: float | Mapping[str, float | xr.DataArray] | xr.Dataset,
        seed: Seed = None,
    ) -> xr.Dataset:
        """Make synthetic observations of this state, for a twin experiment.

        Parameters
        ----------
        at : xarray.Dataset or dict, optional
            The places, as coordinates: a Dataset of points, stations or a grid, or a dict of
            equally long lists such as ``{"lat": [...], "lon": [...]}``. Places without a time
            are observed at every time. A field without levels is observed once at each place,
            however many levels that has. By default, every cell.
        error : float, dict or xarray.Dataset
            The standard deviation of the Gaussian noise, in each variable's units. A dict
            observes only the variables that it names.
        seed : int or numpy.random.Generator, optional
            For the noise.

        Returns
        -------
        xarray.Dataset
            Each variable with its ``<name>_error``; NaN on land and outside the domain.

        Examples
        --------
        >>> import xda
        >>> truth = xda.Lorenz96().simulate(steps=10, seed=0)
        >>> obs = truth.da.observe({"site": [0, 10.5, 39.5]}, error=0.5, seed=1)
        >>> obs.u.dims, float(obs.u_error)
        (('time', 'obs'), 0.5)
        """
        from xda.filters._synthetic import observe

        return observe(self._ds, at, error, seed)

    def to_device(self, device: str) -> xr.Dataset:
        """Move the floating-point fields to the GPU as CuPy arrays, or back.

        Every method then runs where the data is. Dask arrays stay lazy, and coordinates stay on
        the CPU. The GPU needs the extra ``gpu``.

        Parameters
        ----------
        device : {"gpu", "cpu"}
            Where to.

        Returns
        -------
        xarray.Dataset

        Examples
        --------
        >>> import xarray as xr, xda
        >>> xr.Dataset({"u": ("x", [1.0, 2.0])}).da.to_device("cpu").u.data
        array([1., 2.])
        """
        from xda.state._devices import to_device

        return to_device(self._ds, device)
