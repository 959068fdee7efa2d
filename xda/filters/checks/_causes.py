"""From the departures of one variable to the likely cause of their size.

With the observations ``y``, the prior mean ``m`` at them and the variance ``v`` that spread and
error predict for ``y - m``, the *misfit* is a robust root mean square of ``(y - m) / sqrt(v)``.
It is 1 for a sound prior, a climatological one too, and 2 to 5 for many real ensembles, which have
too little spread. So its size alone says little. A fault shows in the *shape* of the departures:
most of them go away under one offset, factor or turn, or they ignore where the observations lie.

The limits are judgements, scored by benchmarks/planted_faults.py.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xda.obs._land import is_customary_fill
from xda.obs._stencil import LEAST_WET
from xda.state._units import standard_spelling

FEW = 20  # observations, below which departures have no shape to speak of
ABSURD = 50.0  # a misfit far beyond any filter that is only poorly tuned
_FAR = 10.0  # a misfit beyond any want of spread, given more than a few observations
SOUND = 1.5  # the misfit up to which a prior agrees with its observations
_BETTER = 0.8  # the most that undoing a mirror, a swap or a turn may leave of the departures
_SUSPECT = 2.5  # a misfit that counts if the departures have the shape of a fault
_SHARED = 3.5  # deviations that an offset must reach, since all errors of a prior may be alike
_LEAST_TURN = 15.0  # degrees; a model's flow may well be out by less
_COASTAL = 5  # observations beside cells of zero, below which they may share a sign by chance
_SAMPLE = 2000  # observations, which bound the cost

#: A value in the first unit is ``factor`` times that in the second, plus ``offset``.
_CONVERSIONS = [
    ("K", "degC", 1.0, 273.15),
    ("degF", "degC", 1.8, 32.0),
    ("degF", "K", 1.8, -459.67),
    ("Pa", "hPa", 100.0, 0.0),
    ("cm", "m", 100.0, 0.0),
    ("cm s-1", "m s-1", 100.0, 0.0),
    ("%", "1", 100.0, 0.0),
    ("mm", "m", 1000.0, 0.0),
    ("g kg-1", "kg kg-1", 1000.0, 0.0),
    ("m2 s-2", "m", 9.80665, 0.0),
    ("knots", "m s-1", 1.943844, 0.0),
    ("km h-1", "m s-1", 3.6, 0.0),
]
_CONVERSIONS += [(b, a, 1 / factor, -offset / factor) for a, b, factor, offset in _CONVERSIONS]


class Subject(NamedTuple):
    """An observed variable ``name``, and the variable ``quantity`` that it is compared with.

    Attributes
    ----------
    units : pair of str or None
        Those that the observations and the state say they have.
    layered : bool
        Whether the state has levels, or was taken at one.
    linear : bool
        False if the departures are those of a transform, or of a direction.
    turn : float
        For a direction, the full circle in its units; else 0.
    along : str or None
        For an eastward or northward component, the standard name of that along a grid.
    unoriented : bool
        Whether such a component meets one on a mesh that does not say which way it points.
    """

    name: Hashable
    quantity: Hashable
    units: tuple[str | None, str | None]
    layered: bool
    linear: bool
    turn: float
    along: str | None
    unoriented: bool


class Departures(NamedTuple):
    """The used observations of one variable: ``y``, ``m`` and ``v``, each ``(rows,)``.

    ``places (rows, 4)`` has the analysis, the level, the latitude and the longitude of each.
    """

    subject: Subject
    value: np.ndarray
    mean: np.ndarray
    expected: np.ndarray
    places: np.ndarray

    def rows(self, index: np.ndarray | slice) -> Departures:
        """Those of some observations."""
        return Departures(self.subject, *(array[index] for array in self[1:]))

    @property
    def normalized(self) -> np.ndarray:
        """Each departure in its own expected deviations."""
        return (self.value - self.mean) / np.sqrt(self.expected)

    @property
    def misfit(self) -> float:
        """The typical size of those."""
        return _size(self.normalized)


class Finding(NamedTuple):
    """The text of a warning. It is ``certain`` if no poor first guess could look the same."""

    text: str
    certain: bool = False
    of_units: bool = False


def _size(values: np.ndarray) -> float:
    """The root mean square of Gaussian ``values``, by their median, which outliers do not move."""
    return float(np.median(np.abs(values))) / 0.6745


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))


def cause_of(every: Departures) -> Finding | None:
    """What is likely wrong with one variable. The most telling sign goes first."""
    count, own = every.value.size, every
    if count > _SAMPLE:
        own = every.rows(np.random.default_rng(0).integers(count, size=_SAMPLE))
    misfit = own.misfit
    if own.subject.linear:
        if found := _fill_among(every, misfit) or _other_units(own, misfit):
            return found
        if count >= FEW and (found := _mirrored(own)):
            return found
        shaped = count >= FEW and misfit > _SUSPECT
        if shaped and (found := _offset_or_factor(own) or _misplaced(own) or _other_size(own)):
            return found
    elif count >= FEW and misfit > _SUSPECT and (found := _half_turn(own)):
        return found
    if misfit < (_FAR if count >= FEW else ABSURD):
        return None
    return Finding(
        f"{_differ(own)}. Check units and fill values with ds.da.departures(obs), and "
        f"{'levels, ' * own.subject.layered}positions and times. If all are right, the spread or "
        f"the error is far too small.{_about_units(own.subject)}"
    )


def _differ(own: Departures) -> str:
    return (
        f"The observations of {own.subject.name!r} differ from the prior by {own.misfit:.3g} times "
        "what spread and error explain"
    )


def _about_units(subject: Subject, guess: tuple[str, str] | None = None) -> str:
    """The calls that state missing units. ``guess`` has those of observations and state."""
    (theirs, ours), guessed = subject.units, guess or ("...", "...")
    if theirs and ours:
        return ""
    calls = [f"obs[{subject.name!r}].attrs['units'] = {guessed[0]!r}"] * (not theirs)
    calls += [f"ds.da.declare(units={{{subject.quantity!r}: {guessed[1]!r}}})"] * (not ours)
    who = "Neither side has units"
    if theirs or ours:
        who = f"Only the {'observations have' if theirs else 'state has'} units ({theirs or ours})"
    return f" {who}, so nothing was converted. State them with {' and '.join(calls)}."


def _fill_among(own: Departures, misfit: float) -> Finding | None:
    """A few observations, or the prior at a few, that are no values of this quantity at all."""
    z = np.abs(own.normalized) / max(misfit, 1.0)
    if not (far := z > _FAR).any() or far.all():
        return None
    name, rest = own.subject.name, np.append(own.value[~far], own.mean[~far])
    low, high = rest.min() - np.ptp(rest), rest.max() + np.ptp(rest)
    values, counts = np.unique(own.value[far], return_counts=True)
    suspect = (is_customary_fill(values) | (counts > 2)) & ((values < low) | (values > high))
    if suspect.any():
        fill = values[suspect][counts[suspect].argmax()]
        return Finding(
            f"{counts[values == fill][0]} of the observations of {name!r} are {fill:.8g}, far "
            "from the prior and from all others. Likely cause: a fill value. Make them NaN with "
            ".where, or pass background_check=.",
            certain=True,
        )
    absurd = (z > ABSURD**2) & (np.abs(own.mean) > 100 * max(-low, high))
    if not absurd.any() or own.value.size < FEW:
        return None
    key = own.subject.quantity
    return Finding(
        f"At {absurd.sum()} of the observations of {name!r} the prior is absurd, such as "
        f"{own.mean[absurd][0]:.3g}. Likely cause: a fill value in the state. Say which cells "
        f"count with ds.da.declare(valid={{{key!r}: ...}}).",
        certain=True,
    )


def _other_units(own: Departures, misfit: float) -> Finding | None:
    """A customary change of units that takes away nearly all of the departures.

    This needs no large misfit, which a spread that was estimated from them would never show.
    """
    subject, y, m = own.subject, own.value[:200], own.mean[:200]
    theirs, ours = map(standard_spelling, subject.units)
    if y.size < FEW and misfit < (_FAR if (theirs is None) != (ours is None) else ABSURD):
        return None
    if not m.any() or not y.any():  # a first guess of zero is in any units
        return None
    factors, offsets = np.array([each[2:] for each in _CONVERSIONS]).T[:, :, None]
    # What is left, in the units that have the larger numbers, as the departures mostly are.
    left = np.abs(y - factors * m - offsets).mean(axis=1) / np.minimum(factors[:, 0], 1)
    scale = np.maximum(factors[:, 0], 1 / factors[:, 0])
    if misfit > _SUSPECT:  # a factor of a hundred is plain even in a poor forecast
        left[scale > 50] /= 3
    else:  # and a sound prior may be out by a small one
        left[(scale < 5) & (offsets[:, 0] == 0)] = np.inf
    if left.min() >= 0.1 * np.abs(y - m).mean():
        return None
    best = [each for each, rest in zip(_CONVERSIONS, left, strict=True) if rest == left.min()]
    # Other units that both sides state have been converted already, so one of them is untrue.
    stated = [each for each in best if theirs in (None, each[0]) and ours in (None, each[1])]
    pairs = ", or ".join(f"{a} against {b}" for a, b, *_ in (stated or best))
    factor, offset = best[0][2:]
    if factor == 1:
        told = f"lie about {abs(offset):.5g} {'below' if offset < 0 else 'above'} the prior"
    else:
        told = f"are about {factor:.4g} times the prior"
        told += f", {'minus' if offset < 0 else 'plus'} {abs(offset):.5g}" * (offset != 0)
    remedy = _about_units(subject, stated[0][:2] if len(stated) == 1 else None)
    return Finding(
        f"The observations of {subject.name!r} {told}. Likely cause: other units, such "
        f"as {pairs}.{remedy or _untrue_units(subject)}",
        certain=misfit > _FAR or offset != 0 or not 0.2 < factor < 5,
        of_units=True,
    )


def units_beside_fill(own: Departures, share: np.ndarray) -> Finding | None:
    """A certain fault of units in the observations that have no ``share`` in the state's fill."""
    clear = own.rows(share == 0)
    found = _other_units(clear, clear.misfit) if own.subject.linear and clear.value.size else None
    return found if found and found.certain else None


def zero_for_land(own: Departures, share: np.ndarray) -> Finding | None:
    """Observations beside cells of zero that fit the prior only without those cells.

    With the weight ``share (rows,)`` on them, the other cells alone predict ``m / (1 - share)``.
    A true zero, as of open water, differs from land in two ways. The field falls off towards it,
    so that its neighbours are within their spread of zero. And if the members misplace its edge,
    observations amid the zeros disagree too, whereas land has few.
    """
    beside = (share > LEAST_WET) & (share < 1 - LEAST_WET)
    beside &= np.abs(own.mean) > 3 * np.sqrt(own.expected)
    if not own.subject.linear or (count := beside.sum()) < _COASTAL:
        return None
    coast, clear, amid = map(own.rows, (beside, share <= LEAST_WET, share >= 1 - LEAST_WET))
    if coast.misfit < _SUSPECT * max(clear.misfit if clear.value.size else 1.0, 1.0):
        return None
    left = (coast.value - coast.mean / (1 - share[beside])) / np.sqrt(coast.expected)
    if _size(left) > 0.4 * coast.misfit or (np.abs(amid.normalized) > 3).sum() > count / 2:
        return None
    return Finding(
        f"{count} of the observations of {own.subject.name!r} touch cells that are 0 in all "
        f"members. They differ from the prior by {coast.misfit:.3g} times what spread and error "
        "explain, and fit far better without those cells. Likely cause: a fill value of 0 for land "
        "or water. As 0 may be a true value elsewhere, give the model's own mask with "
        f"ds.da.declare(valid={{{own.subject.quantity!r}: ...}})."
    )


def _untrue_units(subject: Subject) -> str:
    return (
        " Check units and fill values on both sides. If the state's are wrong, correct them with "
        f"ds.da.declare(units={{{subject.quantity!r}: ...}})."
    )


def _offset_or_factor(own: Departures) -> Finding | None:
    """One offset or one factor that is large beside both the spread and what it leaves."""
    subject, y, m, deviation = own.subject, own.value, own.mean, np.sqrt(own.expected)
    offset = float(np.median(y - m))
    factor = float(np.median(y[m != 0] / m[m != 0])) if m.any() else 1.0
    shifted, scaled = _size(y - m - offset), _size(y - factor * m)
    # Beside a large mean, a factor near one is just an offset.
    if not 0.67 < factor < 1.5 and scaled < 0.8 * shifted:
        if _size(y - m) * min(abs(factor), 1) < _SUSPECT * scaled:
            return None
        cause = "the opposite sign convention" if -1.5 < factor < -0.67 else "other units"
        return Finding(
            f"{_differ(own)}, and are about {factor:.3g} times the prior. Likely cause: {cause}"
            f"{', or the wrong level' * subject.layered}."
            f"{(_about_units(subject) or _untrue_units(subject)) * (cause == 'other units')}"
        )
    z = (y - m) / deviation
    even = abs(offset) > _SHARED * max(shifted, float(np.median(deviation)))
    # Between two levels the difference varies from place to place, but it keeps its sign.
    one_sided = abs(np.median(z)) > 1.5 * _SHARED and (z * offset > 0).mean() > 0.9
    if not (even or one_sided):
        return None
    cause = "a bias, or another datum or reference"
    if subject.layered:
        uneven = _size((y - m - offset) / deviation) > 2
        cause = f"the wrong level, or else {cause}" if uneven else f"{cause}, or the wrong level"
    return Finding(
        f"{_differ(own)}, and share an offset of {offset:+.4g}. Likely cause: {cause}. "
        "See ds.da.explain(obs)."
    )


def _half_turn(own: Departures) -> Finding | None:
    """Directions that mostly oppose the prior. Their departures take the shorter way round."""
    if not 0 < 0.4 * own.subject.turn < np.median(np.abs(own.value - own.mean)):
        return None
    return Finding(
        f"{_differ(own)}, and point the opposite way. Likely cause: one side gives the direction "
        "from which, and the other that to which. Add half a turn to the observations.",
        certain=True,
    )


def _other_size(own: Departures) -> Finding | None:
    """Observations that vary far more than the members do, as anomalies in other units would."""
    ratio = _rms(own.value) / max(_rms(own.mean), 1e-300)
    if not own.mean.any() or np.ptp(own.mean) == 0 or 1 / 30 < ratio < 30:
        return None
    return Finding(
        f"{_differ(own)}, and are {ratio:.2g} times its size. Likely cause: other units."
        f"{_about_units(own.subject) or _untrue_units(own.subject)}"
    )


def _mirrored(own: Departures) -> Finding | None:
    """Observations that fit the prior far better with one of its axes in reverse order.

    The prior at a mirrored place is taken from the observation nearest to it.
    """
    if (before := _rms(own.normalized)) < SOUND or not own.places[:, 2].any():
        return None
    places = own.places.copy()
    places[:, 1] = np.unique(places[:, 1], return_inverse=True)[1]  # levels are unevenly spaced
    width = np.ptp(places, axis=0)
    # Another time or level is farther than another place.
    places = (
        (places - places.min(axis=0)) / np.where(width > 0, width, 1) * (weight := [9, 3, 1, 1])
    )
    tree, fits = KDTree(places), {}
    for axis, name in {1: "levels", 2: "latitudes", 3: "longitudes"}.items():
        mirrored = places.copy()
        mirrored[:, axis] = weight[axis] - places[:, axis]
        mean = own.mean[tree.query(mirrored)[1]]
        fits[name] = _rms((own.value - mean) / np.sqrt(own.expected)) if width[axis] else np.inf
    name = min(fits, key=fits.__getitem__)
    flat = _rms((own.value - np.mean(own.mean)) / np.sqrt(own.expected))
    # A few observations can fit by chance, and so can any prior that is merely smoother.
    if fits[name] > (_BETTER - 5 / own.value.size) * before or fits[name] > flat:
        return None
    keyword = {"levels": "depth=..., or pressure", "latitudes": "lat", "longitudes": "lon"}[name]
    return Finding(
        f"The observations of {own.subject.name!r} fit the prior far better with its {name} "
        f"mirrored. Likely cause: {name} in reverse order, or with the opposite sign. State the "
        f"right ones with ds.da.declare({keyword}=...).",
        certain=not width[0],
    )


def _misplaced(own: Departures) -> Finding | None:
    """Departures that are no smaller if each observation takes the place of another.

    Climate follows level and latitude, and that much still agrees if longitudes are wrong. So
    places are also exchanged only between neighbours in level and in one of the two coordinates.
    """
    _, level, lat, lon = own.places.T
    chance = np.random.default_rng(0).random(level.size)
    layer = np.searchsorted(np.quantile(level, np.linspace(0, 1, 11)), level)
    shuffles: dict[str, tuple[np.ndarray, ...]] = {"wrong positions or times": (chance, layer)}
    # Within a band the pattern is weak, and a poor forecast with too little spread may miss it.
    if own.misfit >= 6:
        shuffles["longitudes that are mirrored or shifted"] = chance, lat, layer
        shuffles["latitudes in reverse order"] = chance, lon, layer
    shuffles["levels in reverse order"] = (chance,)
    found = []
    for cause, keys in shuffles.items():
        y, m, v = (array[np.lexsort(keys)] for array in own[1:4])
        ours, theirs = (_rms(np.diff(array) / np.sqrt(v[1:])) for array in (m, y))
        # Only a prior with a pattern, as strong as that observed, can have it in the wrong place.
        if ours > 2 and 0.5 < ours / max(theirs, 1e-300) < 2:
            apart = _rms(np.diff(y - m) / np.sqrt(v[1:]))  # their hypotenuse, if they are unrelated
            found += [cause] * bool(apart > 0.85 * np.hypot(ours, theirs))
    if not found:
        return None
    cause = found[0]
    remedy = "State the right ones with ds.da.declare(lat=..., lon=...), or see" * bool(lat.any())
    return Finding(
        f"{_differ(own)}, and by no less if their places are shuffled. Likely cause: {cause}, "
        f"unless the prior knows nothing of this case. {remedy or 'See'} ds.da.explain(obs)."
    )


def mixed_components(first: Departures, second: Departures) -> Finding | None:
    """Two variables at the same places that fit the prior once they are swapped or turned.

    As complex numbers, a turn by ``a`` is ``y = exp(i a) m``, and a swap is ``y = i conj(m)``.
    The means are taken out, since a uniform flow may well be wrong in its direction.
    The positions of a mesh cannot show a turn, so if its components do not say which way they
    point, departures need only exceed what spread and error explain.
    """
    if not (first.subject.linear and second.subject.linear):
        return None
    first, second = (each.rows(slice(_SAMPLE)) for each in (first, second))
    a, b = first.subject, second.subject
    unoriented = a.unoriented and b.unoriented
    if not unoriented and max(first.misfit, second.misfit) < 0.8 * SOUND:
        return None
    keys = [np.ascontiguousarray(each.places).view("V32").ravel() for each in (first, second)]
    _, i, j = np.intersect1d(keys[0], keys[1], return_indices=True)
    if i.size < FEW:
        return None
    y, m = first.value[i] + 1j * second.value[j], first.mean[i] + 1j * second.mean[j]
    deviation = np.sqrt(first.expected[i] + second.expected[j])
    y, m = ((each - np.average(each, weights=deviation**-2)) / deviation for each in (y, m))
    angle = np.angle(np.vdot(m, y))
    left = _rms(y - np.exp(1j * angle) * m), _rms(y - 1j * m.conj())
    before, least, better = _rms(y - m), SOUND, _BETTER
    if unoriented and left[0] < left[1]:
        # An F test of one angle among 2 n numbers, at four standard errors. As departures are
        # seldom independent, many observations must still gain a tenth.
        least, better = 1.0, min((1 + 4**2 / (2 * i.size)) ** -0.5, 0.9)
    if min(left) > min(better * before, _BETTER * 1.1 * _rms(y)) or before < least:
        return None
    # Over several analyses of a run, a model's own error of phase looks like a turn too.
    certain = before >= SOUND and not np.ptp(first.places[:, 0])
    told = f"The observations of {a.name!r} and {b.name!r} fit the prior far better if they are"
    if left[1] < left[0]:
        return Finding(f"{told} exchanged. Likely cause: swapped components or names.", certain)
    if abs(np.degrees(angle)) < _LEAST_TURN:
        return None
    stated = {a.quantity: a.along or "x_wind", b.quantity: b.along or "y_wind"}
    remedy = "Give the observations their standard_name, and the state its own"
    if unoriented:
        remedy = (
            "The state does not say which way its own point. Say so, with their angle from east"
        )
    return Finding(
        f"{told} turned by {abs(np.degrees(angle)):.0f} degrees. Likely cause: components along "
        f"the grid on one side, and eastward and northward on the other. {remedy}, as in "
        f"ds.da.declare({'angle=..., ' * unoriented}quantities={stated}).",
        certain,
    )
