"""The held-out skill of a learned model, beside its baselines."""

from __future__ import annotations

from typing import TYPE_CHECKING

import xarray as xr

from xda.learn._validation import BASELINES
from xda.plot import _drawing as draw

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLES = {"climatology": ":", "persistence": "-.", "autoregression": "--"}


def validation(ds: xr.Dataset, label: str | None, ax: Axes | None) -> Axes:
    """The errors in ``model.validation`` against lead."""
    if "error" not in ds or ds["error"].dims != ("lead",):
        raise ValueError("skill needs a truth to score against, unless it draws model.validation.")
    ax, lead = draw.axes(ax, 7.0), ds["lead"].values
    drawn = {line.get_label() for line in ax.lines}  # several models share their baselines
    marker = "o" if lead.size < 30 else None
    name = draw.escaped(label or "model")
    ax.plot(lead, ds["error"], marker=marker, markersize=3, label=name, zorder=3)
    for key, words in BASELINES.items():
        if key in ds and (words := words.removeprefix("an ")) not in drawn:
            ax.plot(lead, ds[key], _STYLES[key], color="0.35", linewidth=1, label=words)
    if "diverged" in ds and (lost := ds["diverged"].values > 0).any():
        ax.plot(lead[lost], ds["error"][lost], "x", color="C3", label="some blew up", zorder=4)
    ax.update_datalim([(0.0, 0.0)])
    ax.lines[0].sticky_edges.y.append(0.0)
    ax.set(xlabel=draw.label(ds["lead"]), ylabel=draw.label(ds["error"]), xmargin=0)
    ax.autoscale_view()
    ax.set_title("Skill on held-out times", loc="left", fontsize="medium")
    draw.legend(ax)
    return ax
