"""A sparse echo-state reservoir, r <- tanh(A r + W u + b)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xda.backend._arrays import Array, like, namespace, on_host
from xda.backend._compile import compiled
from xda.learn.features._sampling import _shifted_tanh

_DEGREE = 3  # connections of each node


@dataclass(frozen=True)
class Reservoir:
    """Each node listens to three nodes and to one input.

    ``sources`` (4, width) index the concatenation of the nodes and the inputs, ``weights``
    (4, width) are the nonzero entries of A and W, and ``bias`` (width,) is b.
    """

    sources: np.ndarray
    weights: np.ndarray
    bias: np.ndarray

    @classmethod
    def draw(
        cls,
        width: int,
        inputs: int,
        spectral_radius: float,
        input_scale: float,
        rng: np.random.Generator,
    ) -> Reservoir:
        """A random reservoir in which every input drives the same number of nodes, within one."""
        nodes = rng.integers(width, size=(_DEGREE, width))
        edges = rng.random((_DEGREE, width))
        edges *= spectral_radius / _largest_eigenvalue(nodes, edges)
        return cls(
            np.vstack([nodes, width + np.arange(width) % inputs]),
            np.vstack([edges, rng.uniform(-input_scale, input_scale, width)]),
            rng.uniform(-1.0, 1.0, width),  # without it the nodes are odd functions of the inputs
        )

    @property
    def width(self) -> int:
        """The number of nodes."""
        return self.bias.shape[0]

    def advance(self, nodes: Array, inputs: Array) -> Array:
        """The nodes (batch, width) after they have heard ``inputs`` (batch, inputs)."""
        if on_host(nodes):
            return self.drive(nodes, inputs[None])[0]
        xp, sources = namespace(nodes), like(self.sources.ravel(), nodes)
        heard = xp.take(xp.concat([nodes, inputs], axis=1), sources, axis=1)
        heard = xp.reshape(heard, (nodes.shape[0], *self.sources.shape))
        heard *= like(self.weights, nodes)
        return xp.tanh(xp.sum(heard, axis=1) + like(self.bias, nodes))

    def drive(self, nodes: np.ndarray, series: np.ndarray) -> np.ndarray:
        """The nodes (times, batch, width) after each of ``series`` (times, batch, inputs).

        NumPy only. The batch goes innermost, where it fills the vector lanes.
        """
        nodes, series = (np.require(a.mT, np.float64, ["C", "W"]) for a in (nodes, series))
        return _drive(self.sources, self.weights, self.bias, nodes, series).mT


@compiled()
def _drive(
    sources: np.ndarray, weights: np.ndarray, bias: np.ndarray, nodes: np.ndarray, u: np.ndarray
) -> np.ndarray:
    width, batch = nodes.shape
    out = np.empty((len(u), width, batch))
    for t in range(len(u)):
        for i in range(width):
            a, b, c, d = sources[0, i], sources[1, i], sources[2, i], sources[3, i] - width
            wa, wb, wc, wd = weights[0, i], weights[1, i], weights[2, i], weights[3, i]
            for j in range(batch):
                heard = wa * nodes[a, j] + wb * nodes[b, j] + wc * nodes[c, j]
                out[t, i, j] = heard + wd * u[t, d, j]
        nodes = out[t]
        _shifted_tanh(nodes, bias)
    return out


def _largest_eigenvalue(sources: np.ndarray, weights: np.ndarray) -> float:
    """The spectral radius of a non-negative A, by power iteration on A + I, which cannot cycle."""
    vector = np.ones(sources.shape[1])
    for _ in range(500):
        vector += (vector[sources] * weights).sum(axis=0)
        growth = vector.max()
        vector /= growth
    return float(growth - 1.0)
