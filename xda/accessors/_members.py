"""``ds.da``: writing one file for each member."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

from xda.accessors._base import Accessor

if TYPE_CHECKING:
    from pathlib import Path

    from xda._files import PathLike
    from xda.state.members._paths import Paths


class MemberFileMethods(Accessor):
    """The way back to the model."""

    def write_members(
        self,
        paths: Paths,
        *,
        like: Paths | None = None,
        diagnostics: PathLike | None = None,
        overwrite: bool = False,
        member_dim: Hashable | None = None,
    ) -> list[Path]:
        """Write each member as a copy of its input file, with only the new values changed.

        The format, dimensions, types, packing, attributes and missing values stay as they were,
        so that the model can restart from the result. Either all files are written, or none.

        Parameters
        ----------
        paths : str, path or list
            A folder, in which the files keep their names and subfolders. Or a pattern with
            ``{member}``, the member's label, and ``{name}``, the name of its input. Or a list
            with a path for each file, member by member.
        like : str, path or list, optional
            The files to copy, if the ensemble does not come from :func:`xda.open_ensemble`:
            those of every member, or those of one state for all.
        diagnostics : str or path, optional
            A NetCDF file for the filter's diagnostics, which the members' files never get.
        overwrite : bool, default False
            Replace files that exist. They may be the inputs.
        member_dim : str, optional
            The member dimension, if it has an unusual name.

        Returns
        -------
        list of pathlib.Path
            The members' files.

        Examples
        --------
        >>> import tempfile, xarray as xr, xda
        >>> state = xr.Dataset({"t": ("x", [280.0, 281.0])})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     state.to_netcdf(f"{folder}/start.nc")
        ...     files = state.da.perturb(members=2, std=1.0).da.write_members(
        ...         folder + "/mem{member:03d}.nc", like=f"{folder}/start.nc"
        ...     )
        >>> [file.name for file in files]
        ['mem000.nc', 'mem001.nc']
        """
        from xda.state.members._write import write_members

        return write_members(self._ds, paths, like, diagnostics, overwrite, member_dim)
