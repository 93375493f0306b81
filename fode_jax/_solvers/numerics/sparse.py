"""Sparse Jacobians: found by colouring, and solved as block tridiagonal matrices.

States that never act on the same rate share a colour, and one directional derivative gives all
their columns (Curtis, Powell and Reid 1974). A matrix is kept in that form, as [colour, rate].
In the reverse Cuthill-McKee order it is banded, and so block tridiagonal.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jaxtyping import Float, Int
from scipy.sparse.csgraph import reverse_cuthill_mckee

from . import loops
from .linear import AtNodes, inverse_with_sign, product
from .sums import fold

Compressed = Float[Array, "colour rate"]
_Blocks = Float[Array, "block row column"]


def _colours(pattern: Any, kinds: Int[np.ndarray, " state"]) -> Int[np.ndarray, " state"]:
    """Greedily, each kind of state apart."""
    rivals, colours = (pattern.T @ pattern).tolil().rows, np.full(len(kinds), -1)
    for kind in np.unique(kinds):
        first = colours.max() + 1
        for state in np.flatnonzero(kinds == kind):
            taken, colour = set(colours[rivals[state]]), first
            while colour in taken:
                colour += 1
            colours[state] = colour
    return colours


class Sparsity:
    """Which states act on which rates. A weak action may be left out: iterations make up for it.

    States of different `kinds` never share a colour, so that what is left out of the `pattern`
    does not spoil the entries of another kind, whose units may differ.
    """

    def __init__(self, pattern: Any, kinds: Int[np.ndarray, " state"]) -> None:
        size = len(kinds)
        pattern = scipy.sparse.csr_array(pattern + pattern.T + scipy.sparse.eye(size) != 0)
        self.colours = _colours(pattern, kinds)
        rates, states = pattern.nonzero()
        # For each colour and rate, the state that acts on it; the rate's own if there is none.
        self.columns = np.tile(np.arange(size, dtype=np.int32), (self.colours.max() + 1, 1))
        self.columns[self.colours[states], rates] = states
        self.is_entry = self.colours[self.columns] == np.arange(len(self.columns))[:, None]
        self.is_diagonal = self.colours[None] == np.arange(len(self.columns))[:, None]
        self._order = reverse_cuthill_mckee(scipy.sparse.csr_matrix(pattern), True)
        self._places = np.argsort(self._order).astype(np.int32)
        self.bandwidth = max(int(np.abs(self._places[rates] - self._places[states]).max()), 1)
        self._count = -(-size // self.bandwidth)

    def transposed(self, matrix: Float[Array, "*node colour rate"]) -> Array:
        return jnp.where(self.is_entry, matrix[..., self.colours[None], self.columns], 0)

    def diagonal(self, matrix: Compressed) -> Float[Array, " state"]:
        return fold(jnp.add, jnp.where(self.is_diagonal, matrix, 0))

    def _in_blocks(self, values: Float[Array, "any state"]) -> Float[Array, "block row any"]:
        padding = self._count * self.bandwidth - len(self._order)
        rows = jnp.pad(values.T[self._order], ((0, padding), (0, 0)))
        return rows.reshape(self._count, self.bandwidth, -1)

    def identity_minus(self, matrix: Compressed) -> "Factors":
        """The identity minus a matrix, factored by the block Thomas algorithm."""
        width = self.bandwidth
        # Each entry's column, counted from the block before that of its row.
        offsets = self._places[self.columns] - (self._places // width - 1) * width
        entries = self._in_blocks(matrix), self._in_blocks(jnp.asarray(offsets, jnp.int32))

        def eliminate(before: Array, own: tuple[Array, Array]) -> tuple[Array, tuple]:
            values, columns = (x[..., None] for x in own)
            rows = fold(jnp.add, jnp.where(columns == np.arange(3 * width), -values, 0))
            lower, middle, upper = jnp.split(rows, 3, axis=1)
            pivot = jnp.eye(width, dtype=rows.dtype) + middle - product(lower, before)
            inverse, sign = inverse_with_sign(pivot)
            upper = product(inverse, upper)
            return upper, (lower, inverse, upper, sign)

        nothing = jnp.zeros((width, width), matrix.dtype)
        return Factors(*loops.scan(eliminate, nothing, entries)[1])

    def solver(self, matrix: Compressed) -> Callable[[AtNodes], AtNodes]:
        """Applies the inverse of the identity minus this matrix to each node's values."""
        factors = self.identity_minus(matrix)

        def solve(values: AtNodes) -> AtNodes:
            found = factors.solve(self._in_blocks(values))
            return found.reshape(-1, len(values))[self._places].T

        return solve


class Factors(NamedTuple):
    """The LU factors of a block tridiagonal matrix."""

    lower: _Blocks
    inverses: _Blocks  # of the pivots
    upper: _Blocks
    signs: Float[Array, " block"]  # of their determinants

    def solve(self, values: _Blocks) -> _Blocks:
        def forward(before: Array, own: tuple[Array, ...]) -> tuple[Array, Array]:
            lower, inverse, value = own
            return (product(inverse, value - product(lower, before)),) * 2

        def back(after: Array, own: tuple[Array, ...]) -> tuple[Array, Array]:
            upper, value = own
            return (value - product(upper, after),) * 2

        nothing = jnp.zeros_like(values[0])
        halfway = loops.scan(forward, nothing, (self.lower, self.inverses, values))[1]
        return loops.scan(back, nothing, (self.upper, halfway), reverse=True)[1]
