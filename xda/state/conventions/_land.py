"""CF's land mask, for the quantities that only land has."""

from __future__ import annotations

from xda.state._variables import of_the_land
from xda.state.conventions._builder import WET, CFBuilder


def translate(builder: CFBuilder) -> None:
    """Mask soil and plants over water, where land models store a fill value or saturation."""
    variables = builder.variables.items()
    masks = [name for name, v in variables if v.attrs.get("standard_name") == "land_binary_mask"]
    for name in list(builder.fields()) if masks else ():
        if name in masks or WET in builder[name].encoding or not of_the_land(name, builder[name]):
            continue
        if fitting := [mask for mask in masks if builder.dims(mask) <= builder.dims(name)]:
            builder.note(name, WET, max(fitting, key=lambda mask: len(builder.dims(mask))))
