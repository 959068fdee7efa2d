"""``ds.da.explain``: an account of a state, and of how observations meet it."""

from __future__ import annotations

import math
import textwrap
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xda._checks import listed
from xda._warnings import DataWarning, XdaWarning, collected, warn
from xda.filters._departures import Comparison, findings_of
from xda.filters._options import Options, check_names
from xda.filters._screening import compare_checked
from xda.filters._starts import several_starts
from xda.filters.checks._review import check_directions
from xda.obs._correlation import ErrorCorrelation
from xda.obs._correlation_rules import correlations
from xda.obs._heights import STANDARD_RATE, near_surface, terrain
from xda.obs._observed import Observed, as_dataset
from xda.obs._quantities import PREDICTED
from xda.state._account import (
    Basis,
    Line,
    basis_of_attribute,
    basis_of_coordinate,
    extent,
    heading,
    of_state,
    some,
    weakest,
)
from xda.state._coords import VERTICAL, field_names, find, find_member_dim
from xda.state._diagnostics import without_diagnostics
from xda.state._fields import Fields
from xda.state._placeless import Placement, placement
from xda.state._units import standard_spelling
from xda.state._variables import quantity
from xda.state.conventions._builder import ANGLE

_WIDTH = 100
#: The arguments of ``enkf`` that have no bearing on how observations meet the prior.
_IRRELEVANT = ("keep", "seed", "progress", "store")


class Explanation(str):
    """Text that a notebook or a prompt shows as it would be printed."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


class Account(NamedTuple):
    """The facts, the warnings that a filter would give, and its refusal if it would refuse."""

    lines: list[Line]
    warnings: list[XdaWarning]
    refusal: str = ""

    def text(self) -> Explanation:
        """All of it, in columns."""
        width = min(16, max((len(line.topic) for line in self.lines), default=0))
        parts = [
            _filled(f"  {basis:8}  {topic:{width}}  ", text, 14 + width) if topic else f"\n{text}"
            for basis, topic, text in self.lines
        ]
        notes = [(f"{type(each).__name__}: ", str(each)) for each in self.warnings]
        notes += [("Refused: ", self.refusal)] if self.refusal else []
        parts += [f"\n{_filled(label, text, 2)}" for label, text in dict.fromkeys(notes)]
        return Explanation("\n".join(parts).strip())


def _filled(start: str, text: str, indent: int) -> str:
    """``text`` wrapped, but never within a call of ``declare``, which is there to be copied."""
    prose, call, rest = text.partition("ds.da.declare(")
    whole = prose + (call + rest).replace(" ", "\0")
    lines = textwrap.wrap(
        whole, _WIDTH, initial_indent=start, subsequent_indent=" " * indent, break_long_words=False
    )
    return "\n".join(lines).replace("\0", " ")


def account(ds: xr.Dataset, obs: Any = None, times: object = None, **given: Any) -> Account:
    """What a filter would make of ``ds`` and ``obs``. The arguments are those of ``enkf``."""
    if given.pop("model", None) is not None:
        raise TypeError(
            "explain runs no model. Leave model= out, and give the observations of the time at "
            "which the ensemble holds."
        )
    scales = {k: v for k in ("std", "length_scale") if (v := given.pop(k, None)) is not None}
    options = Options.checked(**{k: v for k, v in given.items() if k not in _IRRELEVANT})
    ds, obs = without_diagnostics(ds), None if obs is None else as_dataset(obs)
    if options.member_dim is not None:  # a wrong argument is an error, and no finding
        find_member_dim(ds, options.member_dim)
    if options.named:
        check_names(options.named, field_names(ds), "variables")
    lines: list[Line] = []
    comparisons, correlated, refusal = [], {}, ""
    with collected() as warnings:
        try:
            state = Fields.of(ds, find_member_dim(ds, options.member_dim)).including(options.named)
        except ValueError as error:
            return Account([], warnings, str(error))
        if obs is not None:
            if times is None and (dim := several_starts(ds, obs)) is not None:
                lines.append(heading(f"Compared with the first start along {dim!r} only"))
                ds = ds.isel({dim: [0]})
            try:
                comparisons = compare_checked(ds, obs, options, times, **scales)
                if (stated := options.obs_correlation) is not None:
                    correlated = correlations(stated, [c.observed for c in comparisons], state.grid)
            except ValueError as error:
                refusal = str(error)
            else:
                _check(state, comparisons, options)
            lines += _of_observations(state, obs, comparisons, correlated)
        read = [each.observed.grid.name for each in comparisons]
        read = read or list(
            () if obs is None else obs.data_vars
        )  # as far as a refusal lets one tell
        shown = [name for name in dict.fromkeys([*options.named, *read]) if name in state.names]
        if options.estimates_radius:
            lines += _of_localization(placement(state.grid, obs, options.operator is not None))
        lines[:0] = of_state(state, options.member_dim is not None, shown)
    return Account(lines, warnings, refusal)


def _check(state: Fields, comparisons: Sequence[Comparison], options: Options) -> None:
    """Warn as an analysis would."""
    check_directions([each.observed for each in comparisons], state, options.named or state.names)
    for finding in findings_of(comparisons, options):
        warn(finding.text, DataWarning)


def _of_localization(found: Placement) -> Iterator[Line]:
    """Which kind of taper ``radius="auto"`` takes."""
    yield heading("Localization")
    if found.coords:
        yield Line("", "taper", f"by distance along {listed(found.coords)}")
        dims = {dim for name in found.coords for dim in found.grid[name].dims}
        if rest := [name for name, v in found.grid.items() if not dims & set(v.dims)]:
            yield Line("", "no place", f"{some(rest)}: by the members' correlations")
    else:
        yield Line("guessed", "taper", f"by the members' correlations, since {found.reason}")


def _of_observations(
    state: Fields,
    obs: xr.Dataset,
    comparisons: Sequence[Comparison],
    correlated: dict[int, ErrorCorrelation],
) -> Iterator[Line]:
    for i, comparison in enumerate(comparisons):
        observed = comparison.observed
        yield heading(f"Observations of {observed.name!r}")
        yield from _matching(state, obs, observed)
        yield from _places(obs, observed)
        yield from _heights(state, obs, comparison)
        yield _counts(observed)
        if i in correlated:
            sizes = np.bincount(correlated[i].group)
            groups = f"{sizes.size:,} independent groups" if sizes.size > 1 else "one group"
            yield Line("", "errors", f"correlated, in {groups} of up to {sizes.max():,}")
        if (observed.reason == 0).any():
            yield _departures(comparison)
    paired = {each.observed.name for each in comparisons}
    paired |= {name for each in comparisons for name in each.observed.rows.coords}
    paired |= {own.names[0] for each in comparisons if (own := each.observed.heights)}
    others = [n for n in obs.data_vars if not str(n).endswith(("_error", "_status"))]
    if comparisons and (others := [name for name in others if name not in paired]):
        yield heading(f"Not used, as they match no variable of the state: {some(others)}")


def _matching(state: Fields, obs: xr.Dataset, observed: Observed) -> Iterator[Line]:
    """Which variable they are compared with, and after what conversion."""
    name, own = observed.name, observed.grid.name
    by_quantity = weakest(*_bases(state, obs, observed, "standard_name"))
    if observed.grid.encoding.get(PREDICTED):
        yield Line("stated", "compared with", f"the operator's {own!r}")
    elif name == own:
        yield Line("stated", "compared with", f"{own!r}, by name")
    else:
        yield Line(by_quantity, "compared with", f"{own!r}, by standard name")
    if (
        quantity(obs[name])
        and not quantity(observed.grid)
        and not observed.grid.encoding.get(PREDICTED)
    ):
        yield Line("guessed", "quantity", f"{own!r} is taken to be {quantity(obs[name])}")
    others = [probe.name for probe in observed.forward.probes[1:]]
    if "along" in (known := observed.forward.known) and observed.value.size:
        angles = np.degrees(np.abs(np.arctan2(known["across"], known["along"])))
        source = [n for n, v in state.cf.variables.items() if v.attrs.get("standard_name") == ANGLE]
        basis = basis_of_attribute(state.ds, source[-1], "standard_name") if source else "guessed"
        text = f"with {listed(others)}, by up to {np.nanmax(angles):.1f} degrees, from "
        yield Line(basis, "turned", text + (repr(source[-1]) if source else "the positions"))
    elif observed.converted and own in state.cf and observed.heights is None:
        text = f"from {quantity(state.cf[own])} to {quantity(obs[name])}"
        yield Line(by_quantity, "converted", text + (f", with {listed(others)}" if others else ""))
    theirs, ours = (str(v.attrs.get("units", "")).strip() for v in (obs[name], observed.grid))
    spelled = {standard_spelling(theirs), standard_spelling(ours)}
    if None in spelled:
        text = f"{theirs or 'none'} against the state's {ours or 'none'}, taken to be the same"
        yield Line("guessed", "units", text)
    else:
        text = f"{theirs}, converted to {ours}" if len(spelled) > 1 else f"{ours} on both sides"
        text = f"{theirs}, the same as {ours}" if len(spelled) == 1 and theirs != ours else text
        yield Line(weakest(*_bases(state, obs, observed, "units")), "units", text)


def _bases(state: Fields, obs: xr.Dataset, observed: Observed, key: str) -> list[Basis]:
    sides: list[tuple[xr.Dataset, Hashable]] = [
        (obs, observed.name),
        (state.ds, observed.grid.name),
    ]
    return [basis_of_attribute(given, name, key) for given, name in sides]


def _places(obs: xr.Dataset, observed: Observed) -> Iterator[Line]:
    rows = observed.rows
    for topic, meant in (("place", ("lat", "lon")), ("level", VERTICAL), ("time", ("time",))):
        if names := [name for each in meant if (name := find(rows, each)) is not None]:
            basis = weakest(*(basis_of_coordinate(obs, name) for name in names))
            yield Line(basis, topic, "; ".join(f"{n!r}, {extent(rows[n])}" for n in names))


def _heights(state: Fields, obs: xr.Dataset, comparison: Comparison) -> Iterator[Line]:
    """Whether and how the state is carried from its ground to the altitudes of the stations."""
    observed, used = comparison.observed, comparison.observed.reason == 0
    if (heights := observed.heights) is None:
        if not near_surface(observed.grid, observed.standard_name):
            return
        text = "compared at the model's ground. It takes a lapse_rate, and for the "
        if terrain(state.cf, observed.grid) is not None:
            yield Line("", "altitude", text + "stations obs.da.declare(surface_altitude=...)")
        elif find(observed.rows, "height"):
            yield Line("", "altitude", text + "ground ds.da.declare(surface_altitude=...)")
        return
    (station, ground), gap = heights.names, heights.gap[used]
    named = quantity(obs[station]) and (quantity(observed.grid) or observed.standard_name)
    basis = basis_of_attribute(obs, station, "standard_name") if named else "guessed"
    text = f"{heights.kind} is carried from {ground!r} to the stations' {station!r}"
    if gap.size:
        text += f", by {gap.min():+,.0f} to {gap.max():+,.0f} m"
    if unknown := np.isnan(heights.altitude - heights.ground)[used].sum():
        text += f"; {unknown:,} without an altitude are compared at the ground"
    yield Line(basis, "altitude", text)
    if (rates := comparison.lapse_rate) is not None and np.isfinite(rates).any():
        ends = dict.fromkeys(f"{1000 * end(rates):.1f}" for end in (np.nanmin, np.nanmax))
        standard = ", the standard rate" * bool(np.nanmax(abs(rates - STANDARD_RATE)) == 0)
        yield Line("", "lapse rate", f"{' to '.join(ends)} K/km{standard}")


def _counts(observed: Observed) -> Line:
    reasons = Counter[str]()
    for why, count in zip(observed.reasons, np.bincount(observed.reason).tolist(), strict=False):
        reasons[why] += count
    used = f"{reasons.pop('', 0):,} of {observed.reason.size:,}"
    left_out = [f"{count:,} {why}" for why, count in reasons.most_common() if count]
    return Line("", "used", used + (f". Left out: {'; '.join(left_out)}" if left_out else ""))


def _departures(comparison: Comparison) -> Line:
    """Their mean and size, beside the size ``sqrt(spread^2 + error^2)`` that they should have."""
    used = comparison.observed.reason == 0

    def rms(values: np.ndarray) -> float:
        return float(np.sqrt(np.mean(values[used] ** 2)))

    departure = comparison.innovations.departure
    sizes = {"spread": rms(comparison.spread), "error": rms(comparison.observed.error)}
    known = {name: size for name, size in sizes.items() if np.isfinite(size)}
    text = f"mean {departure[used].mean():.3g}, RMS {rms(departure):.3g}; "
    text += " and ".join(f"{name} {size:.3g}" for name, size in known.items())
    if len(known) == 2:
        return Line("", "departures", f"{text} predict {math.hypot(*known.values()):.3g}")
    unknown = " or ".join(name for name in sizes if name not in known)
    return Line("", "departures", f"{text}{', ' if known else ''}no {unknown} is known")
