"""What the innovations of an analysis say about its settings.

Three facts carry the reasoning. Innovations of a sound filter have the variance of spread and
observation error together, so chi-squared is 1. They are also white in time, and stay so if only
the observation error is misstated, because a cycled ensemble scales with it. A spread that is too
small leaves errors uncorrected, and then one innovation resembles the last.

The third concerns the correlations. With the innovations ``d`` and their expected covariance
``C = H B H^T + R``, the analysis leaves the residuals ``R C^-1 d``. So ``error_ratio`` is the mean
of ``d * C^-1 d``: the chi-squared of the innovations taken together, where ``chi_squared`` takes
each alone. A wrong scale moves both alike. The first exceeds the second if the ensemble claims
correlations that the errors lack, as too few members do within too wide a radius.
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

# These are judgements, made on Lorenz-96 and the sparse atmosphere of benchmarks/untuned.py.
_LONG = 20  # analyses that make a run
_TOLERANCE = 1.25  # the factor on chi-squared that passes, however many the observations
_ONE_FIELD = 1.6  # the further factor by which the prior's errors may stray in one analysis
_SOUND_SPREAD = 0.8, 1.33  # the range of the error that the innovations imply, over the spread
_SETTLED = 1.1  # the spread over its later value, at which the spin-up ends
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
        ``"healthy"``, ``"diverged"``, ``"radius too wide"``, ``"spread too small"``,
        ``"spread too large"``, ``"obs_error too small"``, ``"obs_error too large"``,
        ``"unbounded growth"``, ``"too few members"``, ``"little effect"`` or
        ``"no observations"``.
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
    lag_of_mean: float  # the correlation of the mean innovation with that of the analysis before
    lag_of_size: float  # the same for chi-squared
    analyses: int
    count: int
    automatic: frozenset[str]  # the settings that the filter chose for itself

    @classmethod
    def of(cls, report: dict[str, np.ndarray], start: int) -> _Evidence:
        part = {name: values[start:] for name, values in report.items()}
        used, means = part["obs_used"], part["innovation_mean"]
        chosen = {"radius": "localization_radius", "relaxation": "relaxation"}

        def mean(values: np.ndarray) -> float:
            return float(np.average(values, weights=used))

        return cls(
            mean(part["chi_squared"]),
            mean(part["spread_ratio"] ** 2) ** 0.5,
            mean(part["error_ratio"]) if "error_ratio" in part else None,
            mean(means) / (mean(part["innovation_rms"] ** 2) ** 0.5 or 1.0),
            _lag_one(means),
            _lag_one(part["chi_squared"] - part["chi_squared"].mean()),
            used.size,
            int(used.sum()),
            frozenset(setting for setting, name in chosen.items() if name in report),
        )

    @property
    def cycled(self) -> bool:
        """Whether the spread has had time to settle to the observation error."""
        return self.error_ratio is not None and self.analyses >= _LONG / 2

    @property
    def chance(self) -> float:
        """The correlation in time that white innovations seldom exceed."""
        return 2 / self.analyses**0.5 if self.cycled else np.inf

    @property
    def persistence(self) -> float:
        """How much one innovation resembles the last."""
        # The mean is blind where a model conserves it. The size also drifts with the weather
        # and the network, so only a strong correlation of it counts.
        return max(self.lag_of_mean, self.lag_of_size if self.lag_of_size > 0.5 else -1.0)

    @property
    def persistent(self) -> bool:
        return self.persistence > max(0.15, self.chance)

    @property
    def alternating(self) -> bool:
        """Whether each analysis undoes the last, because it follows the observations' noise."""
        return self.lag_of_mean < -self.chance and not self.persistent

    @property
    def tolerance(self) -> float:
        """The factor by which chi-squared may stray.

        The observations' errors average out with their count. The prior's, which make up a
        ``share`` of the variance, are few in one field and average out only over the analyses.
        """
        share = 1 - 1 / (1 + self.spread_ratio**2)
        return max(_TOLERANCE * _ONE_FIELD ** (share / self.analyses**0.5), self.sampling)

    @property
    def sampling(self) -> float:
        """The factor that three standard errors make in a mean of ``count`` squares."""
        return np.exp(3 * (2 / self.count) ** 0.5)

    @property
    def unfitted(self) -> bool:
        """Whether the innovations are too large together, and more so than each alone."""
        if self.error_ratio is None or self.analyses < _LONG / 4 or self.alternating:
            return False
        return self.error_ratio > self.tolerance * max(self.chi_squared, 1.0)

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

    @property
    def error_over_spread(self) -> float:
        """The prior's error as the innovations imply it, if obs_error is right, over its spread."""
        return max(self.size**2 - 1, 0.0) ** 0.5 / (self.spread_ratio or np.nan)


def _remedy(seen: _Evidence, by_hand: str, *settings: str) -> str:
    """A sentence that suggests "auto" for those ``settings`` that lack it, or ``by_hand``."""
    calls = " and ".join(f"{name}='auto'" for name in settings if name not in seen.automatic)
    return f"Try {calls}, or {by_hand}." if calls else f"{by_hand[0].upper()}{by_hand[1:]}."


def _too_wide(seen: _Evidence) -> list[str]:
    """The reasons and the remedy where the analyses leave the innovations unfitted."""
    remedy = "add members"
    if "radius" not in seen.automatic:
        remedy = "set a shorter radius, in the vertical too, or add members"
    return [
        f"The analyses stay far from the observations: error_ratio is {seen.error_ratio:.2f} "
        f"where chi-squared is {seen.chi_squared:.2f}, and both should be 1. The members are too "
        "few to fit all the observations within reach, so their chance correlations spread noise.",
        f"{_remedy(seen, remedy, 'radius')} More inflation would feed that noise. An obs_error "
        "that is far too small looks the same, and so does an observed variable that is left out "
        "of variables=.",
    ]


def _too_large(seen: _Evidence) -> tuple[str, str]:
    """The verdict and remedy where innovations exceed what the filter expects."""
    if seen.persistent:
        return "spread too small", (
            f"Each innovation resembles the last (correlation {seen.persistence:.2f}), so errors "
            f"outlive the analyses. {_more_spread(seen)}"
        )
    if seen.still:
        return "spread too small", _hardly_moves(seen)
    if seen.cycled:
        return "obs_error too small", (
            "Innovations do not persist from one time to the next, which points to the "
            f"observations. Multiply obs_error by about {_error_factor(seen):.2g}. If chi-squared "
            "stays high, raise inflation."
        )
    error = (seen.size**2 - seen.spread_ratio**2) ** 0.5
    remedies = f"inflation multiplied by {seen.error_over_spread:.2g}, or obs_error by {error:.2g}"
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
        return "spread too large", _less_spread(seen)
    factor = seen.error_over_spread
    return "spread too large", (
        f"The prior is better than its spread says. Multiply inflation by about {factor:.2g}."
    )


def _more_spread(seen: _Evidence) -> str:
    remedy = _remedy(seen, "raise inflation", "relaxation", "radius")
    return f"{remedy} If the model is imperfect, add noise=."


def _less_spread(seen: _Evidence) -> str:
    if "relaxation" in seen.automatic:
        return "Lower any inflation or noise. The surplus of a first ensemble passes by itself."
    return "Lower inflation, relaxation or noise, or use relaxation='auto' in their place."


def _slightly_wrong(seen: _Evidence) -> tuple[str, str] | None:
    """The verdict and its reasons on a spread that is wrong although chi-squared passes.

    A spread well below the observation error hardly shows in chi-squared. An obs_error that is a
    few percent off would explain as much, so the correlation in time must agree.
    """
    factor = seen.error_over_spread
    text = f"If obs_error is right, the prior's error is {factor:.2g} times its spread"
    if factor < _SOUND_SPREAD[0] and seen.alternating:
        return "spread too large", f"{text}, and analyses undo each other. {_less_spread(seen)}"
    if factor > _SOUND_SPREAD[1] and seen.lag_of_size > seen.chance:  # any bias moves the mean
        return "spread too small", f"{text}, and the misses persist. {_more_spread(seen)}"
    return None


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
    if seen.unfitted:
        return "radius too wide", _too_wide(seen)
    for stretch in (late, seen):
        if late.chi_squared > _DIVERGED and stretch.persistent:
            return "diverged", [
                f"Chi-squared is {late.chi_squared:.3g} towards the end, where 1 is healthy, and "
                "the misses persist: the ensemble has lost the truth and is too sure of itself to "
                "be drawn back.",
                _remedy(seen, "raise inflation or add members", "radius", "relaxation")
                + " Check that obs_error is not too small. A faulty model needs noise= or "
                "estimate=. plot.health() shows when it began.",
            ]
    finding = (
        f"Chi-squared is {seen.chi_squared:.2f} over {_counted(seen)} (1 is ideal): "
        f"innovations are {seen.chi_squared**0.5:.2f} times the size that the filter expects."
    )
    if 1 / seen.tolerance <= seen.chi_squared <= seen.tolerance:
        if seen.still:
            return "little effect", [_hardly_moves(seen), finding]
        if wrong := _slightly_wrong(seen):
            return wrong[0], [finding, wrong[1]]
        if not 1 / _TOLERANCE <= seen.chi_squared <= _TOLERANCE:
            few = seen.sampling == seen.tolerance
            reason = "With so little data," if few else "A field has few independent errors, so"
            finding += f" {reason} that can be chance."
        return "healthy", [finding]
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
    if "spurious_loss" not in report or report["obs_used"].max() < 3:  # too few to choose among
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


def _spin_up(spread: np.ndarray) -> int:
    """The analyses that the ``spread`` takes to come down: from a fifth of a run to half of it."""
    settled = spread <= _SETTLED * np.median(spread[spread.size // 2 :])
    return int(np.clip(settled.argmax(), spread.size // 5, spread.size // 2))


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
    spin_up = _spin_up(report["spread_ratio"]) if "error_ratio" in report else 0
    seen = _Evidence.of(report, spin_up)
    end = max(0, min(4 * (length // 5), length - _LONG)) if spin_up else 0
    verdict, paragraphs = _judge(seen, _Evidence.of(report, end))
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
