"""What the innovations of an analysis say about its settings.

Two facts carry the reasoning. Innovations of a sound filter have the variance of spread and
observation error together, so chi-squared is 1. They are also white in time, and stay so if only
the observation error is misstated, because a cycled ensemble scales with it. A spread that is too
small leaves errors uncorrected, and then one innovation resembles the last.
"""

from __future__ import annotations

import textwrap
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
import xarray as xr

from xda.state._coords import find_member_dim, is_float
from xda.state._diagnostics import without_diagnostics
from xda.verify._desroziers import observation_errors
from xda.verify._trends import Trend, runaways, trends

_LONG = 20  # analyses that make a run
_DIVERGED = 3.0  # chi-squared
_SLIGHT = 0.05  # a spread ratio, or a share of the variance, that changes next to nothing
_MISTIMED = 0.3  # observation errors by which the state moves before an observation is compared
_SPURIOUS = 0.5  # the share of the variance that chance may take; a judgement

#: A verdict, or None for a remark, and what to tell the user.
_Finding: TypeAlias = tuple[str | None, str]


@dataclass(frozen=True, repr=False)
class Advice:
    """A verdict on an analysis, which prints as its reasons and what to try.

    Attributes
    ----------
    verdict : str
        ``"healthy"``, ``"diverged"``, ``"spread too small"``, ``"spread too large"``,
        ``"obs_error too small"``, ``"obs_error too large"``, ``"unbounded growth"``,
        ``"too few members"``, ``"little effect"`` or ``"no observations"``.
    errors : xarray.Dataset or None
        From kept departures, along ``variable``: the observations' ``bias`` and ``error``, their
        ``stated_error``, and the ``correlation`` of neighbours' errors, NaN if none shows.
    """

    verdict: str
    _paragraphs: tuple[str, ...]
    errors: xr.Dataset | None = field(default=None, compare=False)

    def __repr__(self) -> str:
        lines = (
            textwrap.fill(text, 88, initial_indent="- ", subsequent_indent="  ")
            for text in self._paragraphs
        )
        return "\n".join([f"Verdict: {self.verdict}", *lines])


def diagnostics_of(ds: xr.Dataset, member_dim: Hashable | None) -> xr.Dataset:
    """The report that a filter left in ``ds``, as variables in memory."""
    if member_dim is not None:  # the report has no members, but a wrong name is still wrong
        find_member_dim(ds, member_dim)
    if "chi_squared" not in ds.coords:
        raise ValueError(
            "The Dataset has no diagnostics such as 'chi_squared'. Use the result of enkf or "
            "enks, before any mean over time."
        )
    kept, dims = without_diagnostics(ds).coords, ds["chi_squared"].dims
    names = [name for name in ds.coords if name not in kept and ds[name].dims == dims]
    return ds.reset_coords(names)[names].compute()


def _lag_one(series: np.ndarray) -> float:
    return float(series[1:] @ series[:-1] / (series @ series or 1.0))


@dataclass(frozen=True)
class _Evidence:
    """Statistics of the innovations over a stretch of analyses."""

    chi_squared: float
    spread_ratio: float
    error_ratio: float | None
    bias: float  # the mean innovation over its root mean square
    persistence: float  # the lag-one correlation of the innovations' mean, or of their size
    analyses: int
    count: int

    @classmethod
    def of(cls, report: dict[str, np.ndarray], start: int) -> _Evidence:
        part = {name: values[start:] for name, values in report.items()}
        used, means = part["obs_used"], part["innovation_mean"]
        swings = _lag_one(part["chi_squared"] - part["chi_squared"].mean())

        def mean(values: np.ndarray) -> float:
            return float(np.average(values, weights=used))

        return cls(
            mean(part["chi_squared"]),
            mean(part["spread_ratio"] ** 2) ** 0.5,
            mean(part["error_ratio"]) if "error_ratio" in part else None,
            mean(means) / (mean(part["innovation_rms"] ** 2) ** 0.5 or 1.0),
            # The mean is blind where a model conserves it. The size also drifts with the weather
            # and the network, so only a strong correlation of it counts.
            max(_lag_one(means), swings if swings > 0.5 else -1.0),
            used.size,
            int(used.sum()),
        )

    @property
    def cycled(self) -> bool:
        """Whether the spread has had time to settle to the observation error."""
        return self.error_ratio is not None and self.analyses >= _LONG / 2

    @property
    def persistent(self) -> bool:
        return self.cycled and self.persistence > max(0.15, 2 / self.analyses**0.5)

    @property
    def tolerance(self) -> float:
        """The factor by which chi-squared may stray. One field holds few independent errors."""
        return max(1.25 if self.analyses >= _LONG else 2.0, np.exp(3 * (2 / self.count) ** 0.5))

    @property
    def still(self) -> bool:
        """Whether the observations have next to no weight.

        Together they remove at most the share ``count * spread_ratio**2`` of any variance. A
        cycled ensemble may be narrow because many of them have already been used.
        """
        narrow = self.spread_ratio < _SLIGHT and not self.cycled
        return narrow or self.count * self.spread_ratio**2 < _SLIGHT

    @property
    def size(self) -> float:
        """About the root mean square of innovation over observation error."""
        return (self.chi_squared * (1 + self.spread_ratio**2)) ** 0.5


def _too_large(seen: _Evidence) -> tuple[str, str]:
    """The verdict and remedy where innovations exceed what the filter expects."""
    if seen.persistent:
        return "spread too small", (
            f"Each innovation resembles the last (correlation {seen.persistence:.2f}), so errors "
            "outlive the analyses. Raise inflation, try inflation='adaptive', or shorten radius. "
            "If the model is imperfect, add noise=."
        )
    if seen.still:
        return "spread too small", _hardly_moves(seen)
    if seen.cycled:
        return "obs_error too small", (
            "Innovations do not persist from one time to the next, which points to the "
            f"observations. Multiply obs_error by about {_error_factor(seen):.2g}. If chi-squared "
            "stays high, raise inflation."
        )
    spread = (seen.size**2 - 1) ** 0.5 / (seen.spread_ratio or np.nan)
    error = (seen.size**2 - seen.spread_ratio**2) ** 0.5
    remedies = f"inflation multiplied by {spread:.2g}, or obs_error by {error:.2g}"
    return "spread too small" if seen.spread_ratio > 1 else "obs_error too small", (
        f"Without a cycling run the two causes look alike. Either would mend it: {remedies}. "
        "Remember that obs_error must cover what the grid cannot resolve."
    )


def _too_small(seen: _Evidence) -> tuple[str, str]:
    """The verdict and remedy where innovations fall short of what the filter expects."""
    if seen.size < 1:
        return "obs_error too large", (
            "Innovations are smaller than the stated observation error alone. "
            f"Multiply obs_error by about {_error_factor(seen):.2g}."
        )
    if seen.cycled:
        return "spread too large", "Lower inflation, relaxation or noise."
    factor = (seen.size**2 - 1) ** 0.5 / seen.spread_ratio
    return "spread too large", (
        f"The prior is better than its spread says. Multiply inflation by about {factor:.2g}."
    )


def _hardly_moves(seen: _Evidence, whose: str = "The spread") -> str:
    if seen.spread_ratio < 1e-12:
        return (
            f"{whose} is zero at the observations, so they change nothing. Make the members "
            "differ, for example with ds.da.perturb(members, std)."
        )
    return (
        f"{whose} is {100 * seen.spread_ratio:.2g}% of the observation error, so each observation "
        f"moves the analysis by about {100 * seen.spread_ratio**2:.1g}% of its innovation. Unless "
        "the prior is that accurate, widen the ensemble, and check the units of obs_error."
    )


def _counted(seen: _Evidence) -> str:
    return f"{seen.count:,} observation{'s' * (seen.count != 1)}"


def _error_factor(seen: _Evidence) -> float:
    return max(seen.error_ratio or 0.0, 0.0) ** 0.5 if seen.cycled else seen.size


def _judge(seen: _Evidence, late: _Evidence) -> tuple[str, list[str]]:
    for stretch in (late, seen):
        if late.chi_squared > _DIVERGED and stretch.persistent:
            return "diverged", [
                f"Chi-squared is {late.chi_squared:.3g} towards the end, where 1 is healthy, and "
                "the misses persist: the ensemble has lost the truth and is too sure of itself to "
                "be drawn back.",
                "Raise inflation, set or shorten radius, or add members. Check that obs_error is "
                "not too small. A faulty model needs noise= or estimate=. "
                "plot.health() shows when it began.",
            ]
    finding = (
        f"Chi-squared is {seen.chi_squared:.2f} over {_counted(seen)} (1 is ideal): "
        f"innovations are {seen.chi_squared**0.5:.2f} times the size that the filter expects."
    )
    if 1 / seen.tolerance <= seen.chi_squared <= seen.tolerance:
        if seen.still:
            return "little effect", [_hardly_moves(seen), finding]
        chance = " With so little data, that can be chance."
        return "healthy", [finding + ("" if 0.8 <= seen.chi_squared <= 1.25 else chance)]
    verdict, remedy = _too_large(seen) if seen.chi_squared > 1 else _too_small(seen)
    return verdict, [finding, remedy]


def _by_variable(report: dict[str, np.ndarray], start: int, whole: _Evidence) -> list[_Finding]:
    """What is wrong with single observed variables, which the others can hide."""
    findings: list[_Finding] = []
    for name in (key.removesuffix("_chi_squared") for key in report if "_chi_squared" in key):
        used = report[f"{name}_obs_used"][start:]
        if not used.any():
            findings.append((None, f"No observation of {name!r} was used. See departures(obs)."))
            continue
        chi = report[f"{name}_chi_squared"][start:][used > 0]
        ratio = report[f"{name}_spread_ratio"][start:][used > 0]
        own = replace(
            whole,
            chi_squared=float(np.average(chi, weights=used[used > 0])),
            spread_ratio=float(np.average(ratio**2, weights=used[used > 0]) ** 0.5),
            analyses=chi.size,
            count=int(used.sum()),
        )
        tolerance = max(own.tolerance, 1.5)  # among several, one strays further by chance
        finding = f"For {name!r} alone, chi-squared is {own.chi_squared:.2f} over {_counted(own)}."
        narrow = own.spread_ratio > 1 or own.still or whole.persistent
        if own.chi_squared > tolerance:
            error = (own.size**2 - own.spread_ratio**2) ** 0.5
            remedy = f"Inflate its spread, or multiply its obs_error by about {error:.2g}."
            verdict = "spread too small" if narrow else "obs_error too small"
        elif own.chi_squared < 1 / tolerance and own.size < 1:
            verdict = "obs_error too large"
            remedy = f"Multiply its obs_error by about {own.size:.2g}."
        elif own.chi_squared < 1 / tolerance:
            verdict, remedy = "spread too large", "Give it less inflation or noise."
        elif own.still and not whole.still:
            verdict, remedy = "little effect", _hardly_moves(own, "Its spread")
        else:
            continue
        findings.append((verdict, f"{finding} {remedy}"))
    return findings


def _too_few_members(report: dict[str, np.ndarray]) -> list[_Finding]:
    """Advice on a global analysis whose observations use up the directions of the ensemble."""
    if "spurious_loss" not in report:
        return []
    loss = np.average(report["spurious_loss"], weights=report["obs_used"])
    text = (
        "The members are too few for so many independent observations. By chance correlations "
        f"alone, a value that has nothing to do with them loses {loss:.0%} of its variance, and "
        "its mean gets worse. Localize with radius='auto', or add members."
    )
    return [("too few members", text)] if loss > _SPURIOUS else []


def _mistimed(report: dict[str, np.ndarray], seen: _Evidence, found: list[Trend]) -> list[_Finding]:
    """Advice on observations that were compared at another time, if the state changes by then."""
    known = np.isfinite(report.get("time_offset", np.nan * report["obs_used"]))
    paces = {trend.name: trend.pace for trend in found if np.isfinite(trend.pace)}
    if not known.any() or not paces:
        return []
    offset = np.average(report["time_offset"][known] ** 2, weights=report["obs_used"][known]) ** 0.5
    observed = [pace for name, pace in paces.items() if f"{name}_chi_squared" in report]
    miss = offset * np.median(observed or list(paces.values())) * seen.spread_ratio
    text = (
        f"Observations lie {offset:.0%} of a cycle from the time at which they are compared, and "
        f"the state changes by about {miss:.2g} observation errors meanwhile. Try "
        "obs_time='exact' before any other remedy."
    )
    return [(None, text)] if miss > _MISTIMED else []


def _of_states(
    ds: xr.Dataset, member_dim: Hashable | None, report: dict[str, np.ndarray], seen: _Evidence
) -> list[_Finding]:
    """What the states themselves show, where there are several times."""
    dims = ds["chi_squared"].dims
    run = "error_ratio" in report and report["obs_used"].size >= _LONG
    if len(dims) != 1 or ds.sizes[dims[0]] < 2:
        return []
    if not any(dims[0] in v.dims and is_float(v) for v in ds.data_vars.values()):
        return []  # a file of diagnostics alone
    if not run and not (report.get("time_offset", np.zeros(1)) > 0).any():
        return []
    found = trends(without_diagnostics(ds), dims[0], find_member_dim(ds, member_dim))
    findings = _mistimed(report, seen, found)
    if run and (growing := runaways(found, report["spread_ratio"])):
        remedy = (
            "Innovations cannot show this where nothing is observed. Unless it is physical, give "
            "that variable or region no inflation, leave it out of variables=, or use "
            "relaxation= in place of inflation."
        )
        findings.insert(0, ("unbounded growth", " ".join([*growing, remedy])))
    return findings


def advise(ds: xr.Dataset, member_dim: Hashable | None) -> Advice:
    """The verdict on the analysis or run ``ds``."""
    columns = {str(name): np.ravel(v.values) for name, v in diagnostics_of(ds, member_dim).items()}
    used, rejected = columns["obs_used"], int(columns["obs_rejected"].sum())
    why = f"{rejected:,} of {rejected + used.sum():,} observations were left out. "
    why += "departures(obs) gives the reason for each."
    if not used.any():
        return Advice("no observations", (why,))
    report = {name: values[used > 0] for name, values in columns.items()}
    length = report["obs_used"].size
    spin_up = length // 5 if "error_ratio" in report else 0
    seen = _Evidence.of(report, spin_up)
    verdict, paragraphs = _judge(
        seen, _Evidence.of(report, max(0, min(4 * spin_up, length - _LONG)))
    )
    errors, estimates = observation_errors(ds, "error_ratio" in report, verdict == "diverged")
    if verdict != "diverged":
        findings = _of_states(ds, member_dim, report, seen) + _by_variable(report, spin_up, seen)
        findings += estimates
        findings += _too_few_members(report)
        paragraphs += [text for _, text in findings]
        worse = next((found for found, _ in findings if found), verdict)
        verdict = worse if verdict == "healthy" or worse == "unbounded growth" else verdict
    else:
        paragraphs += [text for _, text in estimates]
    least = 0.3 if seen.analyses >= _LONG else 0.6  # one field can be off as a whole by chance
    if verdict != "diverged" and abs(seen.bias) > max(least, 3 / seen.count**0.5):
        paragraphs.append(
            f"Observations lie {'above' if seen.bias > 0 else 'below'} the prior on average, by "
            f"{abs(seen.bias):.0%} of the typical innovation. If that recurs, one is biased."
        )
    if rejected > 0.25 * used.sum():
        paragraphs.append(why)
    return Advice(verdict, tuple(paragraphs), errors)
