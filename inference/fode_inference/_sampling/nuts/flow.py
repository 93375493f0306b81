"""A small normalising flow, for a posterior that is curved where parameters trade off.

Each layer bends every component by itself, mixes them linearly, and then shifts and scales some of
them by a network of the others: the coupling layers of Dinh, Sohl-Dickstein and Bengio (2017).
Any such map leaves the posterior exact. Inside this module each point is a column.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Float

Columns = Float[Any, "size point"]
_Moved = tuple[Columns, Float[Any, " point"]]  # with the log Jacobians

LAYERS, HIDDEN = 4, 16
# No layer rescales a component by more than this on the log scale, however far out it is.
_LARGEST_LOG_SCALE = 2.0


class Layer(NamedTuple):
    """Written from the posterior's side. In a flow, each array has a first axis for the layers."""

    bends: Float[Any, "3 size 1"]  # the strength, the place and the log sharpness of each
    mixing: Float[Any, "size size"]
    unmixing: Float[Any, "size size"]  # its inverse
    offsets: Float[Any, "size 1"]
    steers: Float[Any, "size 1"]  # 1 for what the network reads, and 0 for what it moves
    inputs: Float[Any, "hidden size"]
    biases: Float[Any, "hidden 1"]
    outputs: Float[Any, "2*size hidden"]

    def _network(self, x: Columns, xp: ModuleType) -> tuple[Columns, Columns]:
        """The shifts and the log scales."""
        sums = self.inputs @ (self.steers * x) + self.biases
        shifts, scales = xp.split(self.outputs @ (sums + xp.sqrt(sums**2 + 2)), 2)
        scales = scales / xp.sqrt(1 + (scales / _LARGEST_LOG_SCALE) ** 2)
        return (1 - self.steers) * shifts, (1 - self.steers) * scales

    def to_normal(self, x: Columns, xp: ModuleType) -> Columns:
        strength, place, sharpness = xp.tanh(self.bends[0]), self.bends[1], xp.exp(self.bends[2])
        # A hyperbola, whose straight arms leave the tails as they are.
        x = x + strength * (xp.sqrt(((x - place) * sharpness) ** 2 + 1) - 1) / sharpness
        x = self.mixing @ x + self.offsets
        shifts, scales = self._network(x, xp)
        return (x - shifts) * xp.exp(scales)

    def from_normal(self, y: Columns, xp: ModuleType) -> _Moved:
        """The log Jacobian is without that of the mixing, which is constant."""
        strength, place, sharpness = xp.tanh(self.bends[0]), self.bends[1], xp.exp(self.bends[2])
        shifts, scales = self._network(y, xp)
        x = self.unmixing @ (y * xp.exp(-scales) + shifts - self.offsets)
        v, rest = (x - place) * sharpness + strength, 1 - strength**2
        root = xp.sqrt(v**2 + rest)
        log_slopes = xp.log((1 - strength * v / root) / rest) - scales
        return place + (v - strength * root) / (rest * sharpness), log_slopes.sum(axis=0)


def _through(
    layers: Layer, step: Callable[[Any, Layer], Any], start: Any, reverse: bool, xp: ModuleType
) -> Any:
    if xp is not np:
        return lax.scan(lambda *x: (step(*x), None), start, layers, reverse=reverse)[0]
    for parts in list(zip(*layers, strict=True))[:: -1 if reverse else 1]:
        start = step(start, Layer(*parts))
    return start


def to_normal(layers: Layer, x: Columns, xp: ModuleType) -> Columns:
    return _through(layers, lambda x, layer: layer.to_normal(x, xp), x, False, xp)


def from_normal(layers: Layer, y: Columns, xp: ModuleType) -> _Moved:
    def step(before: _Moved, layer: Layer) -> _Moved:
        x, log_jacobian = layer.from_normal(before[0], xp)
        return x, before[1] + log_jacobian

    return _through(layers, step, (y, xp.zeros_like(y[0])), True, xp)


class Flow(NamedTuple):
    """It acts on the first components of a vector, and leaves those of single series alone."""

    is_used: Any
    layers: Layer
    # To the posterior's own components, in units of their sds, which the layers work on; and back.
    axes: Float[Any, "size size"]
    unaxes: Float[Any, "size size"]
    centre: Float[Any, "size 1"]

    @classmethod
    def none(cls, size: int) -> "Flow":
        identity, column = np.eye(size), np.zeros((size, 1))
        network = np.zeros((HIDDEN, size)), np.zeros((HIDDEN, 1)), np.zeros((2 * size, HIDDEN))
        layer = Layer(np.zeros((3, size, 1)), identity, identity, column, column, *network)
        layers = Layer._make(np.array(LAYERS * [part]) for part in layer)
        return cls(False, layers, identity, identity, column)

    @property
    def log_constant(self) -> float:
        """What `forward` leaves out of its log Jacobian."""
        return np.linalg.slogdet([self.unaxes, *self.layers.unmixing])[1].sum()

    def forward(self, v: Any, xp: ModuleType) -> tuple[Any, Any]:
        """From the normal's side, with the log Jacobian."""
        size, rows = len(self.axes), v.reshape(-1, v.shape[-1])

        def moved() -> tuple[Any, Any]:
            x, log_jacobian = from_normal(self.layers, rows[:, :size].T, xp)
            u = xp.concatenate([(self.unaxes @ (x + self.centre)).T, rows[:, size:]], axis=1)
            return u.reshape(v.shape), log_jacobian.reshape(v.shape[:-1])

        def unmoved() -> tuple[Any, Any]:
            return v, xp.zeros(v.shape[:-1])

        if xp is np:
            return moved() if self.is_used else unmoved()
        return lax.cond(self.is_used, moved, unmoved)

    def inverse(self, u: np.ndarray) -> np.ndarray:
        if not self.is_used:
            return u
        size, rows = len(self.axes), u.reshape(-1, u.shape[-1])
        y = to_normal(self.layers, self.axes @ rows[:, :size].T - self.centre, np)
        return np.c_[y.T, rows[:, size:]].reshape(u.shape)
