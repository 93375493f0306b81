"""Solve the linear systems that arise within one step."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from . import loops
from .sums import fold

AtNodes = Float[Array, "node state"]
# How the states at the nodes respond to the rates there. One matrix may serve all the states.
Local = Float[Array, "node node #state"]
# One for each member, as in `Equation.members`.
Jacobian = Float[Array, "rate state member"]
ByMember = Float[Array, "node state member"]

# Up to this many unknowns, elimination inside the loop beats a call to LAPACK.
_SMALL_SYSTEM = 60
# With more states than this, Newton's matrix needs LAPACK, so the loop is not fused anyway.
FEW_STATES = 16
# Likewise for a sum that is written out, against a matrix product.
_MOST_WRITTEN_OUT = 16


def apply_local(local: Local, rates: AtNodes) -> AtNodes:
    """Both may also be `by_member`."""
    return fold(jnp.add, local * rates[None], 1)


def by_member(values: Array, members: int) -> Array:
    """The last axis, of the flat state or of length 1, as [state, member]."""
    return values.reshape(*values.shape[:-1], -1, members if values.shape[-1] > 1 else 1)


def identity_like(matrix: Array) -> np.ndarray:
    """For the first two axes."""
    size = len(matrix)
    return np.eye(size, dtype=matrix.dtype).reshape(size, size, *(1,) * (matrix.ndim - 2))


def diagonal(matrix: Array) -> Array:
    """Of the first two axes. Unlike jnp.diagonal, this compiles inline."""
    return fold(jnp.add, jnp.where(identity_like(matrix) > 0, matrix, 0), 1)


def finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)


def _times(matrix: Jacobian, values: ByMember) -> ByMember:
    """The matrix times each node's values."""
    if len(matrix) > _MOST_WRITTEN_OUT:
        return jnp.einsum("rsm,nsm->nrm", matrix, values)
    terms = (matrix[None, :, s] * values[:, None, s] for s in range(len(matrix)))
    return functools.reduce(jnp.add, terms)


def eliminate(matrix: Array, vector: Array, small: int = _SMALL_SYSTEM) -> tuple[Array, Array]:
    """Solve a system of the form identity minus a matrix; also the determinant's sign.

    Both may have further axes of separate systems. Small ones are not pivoted, which makes the
    result independent of the states' units.
    """
    size, systems = len(matrix), matrix.shape[2:]
    columns = vector.reshape(size, -1, *systems)
    if size > small:
        solve = jax.vmap(_by_lapack, -1, -1) if systems else _by_lapack
        solution, sign = solve(matrix, columns)
        return solution.reshape(vector.shape), sign

    def clear_column(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, sign = carry
        row = lax.dynamic_index_in_dim(rows, k, 0, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, k, 1, allow_negative_indices=False)
        pivot = jnp.where(pivot == 0, jnp.finfo(rows.dtype).eps, pivot)
        row = row * (1 / pivot)
        own = lax.broadcasted_iota(k.dtype, rows.shape, 0) == k
        column = lax.dynamic_index_in_dim(rows, k, 1, allow_negative_indices=False)
        return jnp.where(own, row, rows - column * row), sign * jnp.sign(pivot[0, 0])

    rows = jnp.concatenate([matrix, columns], axis=1)
    rows, sign = loops.repeat(size, clear_column, (rows, jnp.ones(systems, rows.dtype)))
    return rows[:, size:].reshape(vector.shape), sign


def _by_lapack(matrix: Array, columns: Array) -> tuple[Array, Array]:
    lu, pivots = jax.scipy.linalg.lu_factor(matrix)
    swaps = jnp.sum(pivots != jnp.arange(len(matrix), dtype=pivots.dtype))
    sign = jnp.prod(jnp.sign(jnp.diagonal(lu))) * (1 - 2 * (swaps % 2)).astype(lu.dtype)
    return jax.scipy.linalg.lu_solve((lu, pivots), columns), sign


def inverse_with_sign(matrix: Array) -> tuple[Array, Array]:
    """With that of its determinant."""
    return eliminate(matrix, jnp.broadcast_to(identity_like(matrix), matrix.shape), FEW_STATES)


def product(left: Array, right: Array) -> Array:
    """Of two matrices."""
    if len(right) > _MOST_WRITTEN_OUT:
        return left @ right
    return functools.reduce(jnp.add, (left[:, k, None] * right[None, k] for k in range(len(right))))


def dense_solver(matrix: Jacobian) -> Callable[[ByMember], ByMember]:
    """Applies the inverse of the identity minus this matrix to each node's values."""
    return functools.partial(_times, inverse_with_sign(identity_like(matrix) - matrix)[0])


def newton_matrix(
    jacobians: Float[Array, "node rate state member"],
    local: Float[Array, "node node #state #member"],
) -> Float[Array, "unknown unknown member"]:
    """The derivative of F - g(known + local F) by F."""
    size = jacobians.shape[0] * jacobians.shape[1]
    product = jacobians[:, :, None] * local[:, None]
    product = product.reshape(size, size, -1)
    return identity_like(product) - product


def blended_inverse(
    solver_for: Callable[[Float[Array, "#state #member"]], Callable[[ByMember], ByMember]],
    local: Float[Array, "node node #state #member"],
) -> Callable[[ByMember], ByMember]:
    """Nearly the inverse of `newton_matrix`, from one inverse of the Jacobian's size.

    `solver_for` inverts the identity minus the Jacobian, given a factor for each of its columns.

    It is exact for very slow and for very fast modes, and leaves at most a third of the error of
    a decaying one between them: the blended iteration of Brugnano and Magherini (2002), Appl.
    Numer. Math. 42:29.
    """
    undo_local = inverse_with_sign(local)[0]
    # The size of the eigenvalues, which come in conjugate pairs of nearly one size.
    trace, of_inverse = (fold(jnp.add, diagonal(x), 0) for x in (local, undo_local))
    typical = jnp.sqrt(jnp.abs(trace / of_inverse))
    undo_local *= typical[None, None]
    solve = solver_for(typical)

    def apply(residual: ByMember) -> ByMember:
        stiff = apply_local(undo_local, residual)
        return solve(stiff + solve(residual - stiff))

    return apply
