"""Problems of parameters without places, in plain NumPy so that a peer can solve them too.

Every parameter has a standard normal prior. The first ``related`` of them go into the forward
model, which takes ``(members, related)`` and returns ``(members, observations)``.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Case(NamedTuple):
    forward: Callable
    related: int
    unrelated: int
    members: int
    error: float
    passes: int = 1


def linear(matrix, *rest):
    return Case(lambda x: x @ matrix.T, matrix.shape[1], *rest)


def sparse(rng, rows, columns, each):
    chosen = rng.random((rows, columns)).argsort(axis=1) < each
    return chosen * rng.normal(size=chosen.shape) / each**0.5


def series(rng):
    """Ten curves of three coefficients, each observed at 20 times."""
    t = np.linspace(0, 1, 20)
    return linear(np.kron(np.eye(10), np.c_[t**0, 2 * t - 1, np.exp(-5 * t)]), 50, 50, 0.3)


def cubic(rng):
    """Sums of three parameters, through a cubic."""
    matrix = sparse(rng, 60, 60, 3)
    return Case(lambda x: (y := x @ matrix.T) + 0.1 * y**3, 60, 60, 60, 0.2, 4)


def decline(rng):
    """The hyperbolic decline of 12 wells, of three parameters each."""
    t = np.linspace(0, 3, 15)

    def forward(x):
        start, rate, shape = np.exp(0.5 * x).reshape(len(x), 3, 12, 1).swapaxes(0, 1)
        return (start * (1 + shape * rate * t) ** (-1 / shape)).reshape(len(x), -1)

    return Case(forward, 36, 100, 60, 0.05, 4)


def aquifer(rng):
    """The heads between 30 layers in a row, and the flow through them, from log conductivities."""

    def forward(x):
        resistance = np.exp(-0.7 * x).cumsum(axis=1)
        return np.c_[resistance[:, :-1] / resistance[:, -1:], 10 / resistance[:, -1]]

    return Case(forward, 30, 70, 100, 0.01, 4)


def network(rng):
    """Two dense layers with a tanh between them."""
    first, second = rng.normal(size=(25, 40)) / 7, rng.normal(size=(40, 60)) / 40**0.5
    return Case(lambda x: np.tanh(x @ first) @ second, 25, 75, 80, 0.1, 4)


def tomography(rng):
    """Sums over 10 by 10 cells along 90 straight rays."""
    cells, angle = np.indices((10, 10)).reshape(2, -1) - 4.5, rng.uniform(0, np.pi, 90)
    offsets = np.c_[np.cos(angle), np.sin(angle)] @ cells - rng.uniform(-4.5, 4.5, (90, 1))
    return linear(np.maximum(1 - abs(offsets), 0), 100, 150, 0.5)


def blur(rng):
    """A signal of 150 values, smoothed over its neighbours and sampled 1,000 times."""
    offsets = rng.uniform(0, 149, (1000, 1)) - np.arange(150)
    return linear(np.exp(-(offsets**2)), 50, 40, 0.5)


def oscillator(rng):
    """The amplitude, damping, frequency and offset of an oscillation, at 25 times."""
    t = np.linspace(0, 5, 25)

    def forward(x):
        a, b, c, d = x.T[..., None]
        return np.exp(0.3 * a - 0.3 * np.exp(0.4 * b) * t) * np.cos((2 + 0.15 * c) * t) + 0.3 * d

    return Case(forward, 4, 0, 100, 0.1, 4)


#: The taper was developed on these, and on more linear problems like them.
DEVELOPED = {
    "direct": lambda rng: linear(np.eye(100), 100, 50, 0.3),
    "sparse": lambda rng: linear(sparse(rng, 100, 100, 3), 50, 50, 0.3),
    "dense": lambda rng: linear(rng.normal(size=(50, 20)) / 20**0.5, 80, 100, 0.3),
    "series": series,
    "cubic": cubic,
    "small": lambda rng: linear(rng.normal(size=(8, 8)) / 8**0.5, 0, 200, 0.1),
}
#: These were first run when its rules and constants were fixed.
SCORED = {each.__name__: each for each in (decline, aquifer, network, tomography, blur, oscillator)}


def drawn(name, seed):
    """A case, with its prior ``(members, parameters)``, its truth and its observations."""
    rng = np.random.default_rng(seed)
    case = (DEVELOPED | SCORED)[name](rng)
    x = rng.standard_normal((case.members + 1, case.related + case.unrelated))
    exact = case.forward(x[:1, : case.related])[0]
    return case, x[1:], x[0], exact + rng.normal(0, case.error, exact.size)


def scores(case, prior, truth, analysis):
    """The error of the mean over all parameters, and the spread that the unrelated ones keep."""
    kept = (analysis.std(axis=0) / prior.std(axis=0))[case.related :]
    return [np.sqrt(np.mean((analysis.mean(axis=0) - truth) ** 2)), kept.mean() if kept.size else 1]
