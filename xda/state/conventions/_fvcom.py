"""FVCOM, whose sigma levels differ between nodes, and whose currents lie between three nodes."""

from __future__ import annotations

import xarray as xr

from xda.state.conventions._builder import CFBuilder

_SIGMA = "ocean_sigma_coordinate"


def translate(builder: CFBuilder) -> None:
    """Write the formula of the levels, at the nodes and at the centres of the elements."""
    if "node" not in builder.sizes or builder.first("siglay", "siglev") is None:
        return
    builder.constants(r"sig(lay|lev)(_center)?|[xy]c?|a[12]u|aw[0xy]|art[12]|h(_center)?")
    for dim in ("siglay", "siglev"):
        terms = {"sigma": dim, "eta": "zeta", "depth": "h"}
        builder.formula(dim, _SIGMA, terms)
        if "nv" in builder and all(name in builder for name in terms.values()):
            centres = {term: _at_centres(builder, name) for term, name in terms.items()}
            builder.formula(dim, _SIGMA, centres, "centres")


def _at_centres(builder: CFBuilder, name: str) -> str:
    nodes = builder.once("nv").compute().astype(int) - 1
    if "node" not in builder[name].dims or int(nodes.max()) >= builder.sizes["node"]:
        return name
    corners = [dim for dim in nodes.dims if dim != "nele"]
    around = builder[name].to_base_variable().isel(node=xr.Variable(nodes.dims, nodes.values))
    builder.put(key := f"{name}_at_centres", around.mean(corners, keep_attrs=True))
    builder.own(key).attrs.pop("positive", None)
    return key
