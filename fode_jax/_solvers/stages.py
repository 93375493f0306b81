"""The equation of one step: find the rates F at the nodes with F = g(known + local F)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._checks import greater
from .radau import fold

# Up to this many unknowns, elimination inside the loop beats a call to LAPACK.
_SMALL_SYSTEM = 60
_FIXED_POINT_LIMIT = 30
_NEWTON_LIMIT = 16


class Stages(NamedTuple):
    states: Array  # [node, state]
    rates: Array  # [node, state]
    converged: Array
    contractive: Array  # plain iteration sufficed, so the step resolves the Jacobian


def apply_local(local: Array, rates: Array) -> Array:
    """Apply each state's own matrix, local[node, node, state], to its rates."""
    return fold(jnp.add, local * rates[None])


def diagonal(matrix: Array) -> Array:
    """Unlike jnp.diagonal, this compiles inline."""
    return jnp.sum(jnp.where(np.eye(len(matrix), dtype=bool), matrix, 0), axis=1)


def eliminate(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """Solve a system of the form identity minus a matrix; also the determinant's sign.

    Small systems are not pivoted, which makes the result independent of the states' units.
    """
    size = vector.shape[0]
    if size > _SMALL_SYSTEM:
        lu, pivots = jax.scipy.linalg.lu_factor(matrix)
        swaps = jnp.sum(pivots != jnp.arange(size, dtype=pivots.dtype))
        sign = jnp.prod(jnp.sign(jnp.diagonal(lu))) * (1 - 2 * (swaps % 2)).astype(lu.dtype)
        return jax.scipy.linalg.lu_solve((lu, pivots), vector), sign

    def clear_column(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, sign = carry
        row = lax.dynamic_index_in_dim(rows, k, 0)
        pivot = lax.dynamic_index_in_dim(row, k, 1)
        pivot = jnp.where(pivot == 0, jnp.finfo(rows.dtype).eps, pivot)
        row = row / pivot
        own = (jnp.arange(size) == k)[:, None]
        cleared = jnp.where(own, row, rows - lax.dynamic_index_in_dim(rows, k, 1) * row)
        return cleared, sign * jnp.sign(pivot[0, 0])

    rows = jnp.concatenate([matrix, vector.reshape(size, -1)], axis=1)
    rows, sign = lax.fori_loop(0, size, clear_column, (rows, jnp.ones((), rows.dtype)))
    return rows[:, size:].reshape(vector.shape), sign


def newton_matrix(jacobians: Array, local: Array) -> Array:
    """The derivative of F - g(known + local F) by F, from jacobians[node, rate, state]."""
    size = jacobians.shape[0] * jacobians.shape[1]
    product = jacobians[:, :, None, :] * local[:, None, :, :]
    return jnp.eye(size, dtype=local.dtype) - product.reshape(size, size)


def solve_stages(
    rates_at: Callable[[Array], Array],
    jacobians_at: Callable[[Array], Array] | None,
    known: Array,
    local: Array,
    guess: Array,
    rtol: float,
    atol: Array | float,
) -> Stages:
    """Iterate while that contracts quickly, and otherwise start again with Newton's method.

    Without `jacobians_at` there is no second try.
    """
    precision = jnp.finfo(known.dtype)
    floor = atol + precision.tiny + 16 * precision.eps * jnp.max(jnp.abs(known), axis=0)
    rtol = greater(rtol, 16 * float(precision.eps))
    infinite = jnp.full((), jnp.inf, known.dtype)
    first = known + apply_local(local, guess)

    def distance(new: Array, old: Array) -> Array:
        scale = floor + rtol * jnp.max(jnp.abs(new), axis=0)
        # NaN does not reliably survive a maximum.
        ratio = jnp.abs(new - old) / scale[None]
        return jnp.max(jnp.where(jnp.isnan(ratio), jnp.inf, ratio))

    def contracting(carry: tuple) -> Array:
        _, _, count, (change, last) = carry
        shrinking = jnp.isfinite(change) & (change <= last / 4)
        return (count == 0) | ((change > 1) & shrinking & (count < _FIXED_POINT_LIMIT))

    def iterate(carry: tuple) -> tuple:
        states, _, count, (change, _) = carry
        # Two rounds to each test of convergence, which costs as much as a round.
        states = known + apply_local(local, rates_at(states))
        rates = rates_at(states)
        new = known + apply_local(local, rates)
        return new, rates, count + 1, (distance(new, states), change)

    states, rates, _, (change, _) = lax.while_loop(
        contracting, iterate, (first, guess, 0, (infinite,) * 2)
    )
    contractive = change <= 1
    if jacobians_at is None:
        return Stages(states, rates, contractive, contractive)

    def unfinished(carry: tuple) -> Array:
        _, _, count, change = carry
        return (change > 1) & (count < _NEWTON_LIMIT) & ((count == 0) | jnp.isfinite(change))

    def newton(carry: tuple) -> tuple:
        states, rates, count, _ = carry
        matrix = newton_matrix(jacobians_at(states), local)
        correction, _ = eliminate(matrix, (rates_at(states) - rates).ravel())
        rates = rates + correction.reshape(rates.shape)
        new = known + apply_local(local, rates)
        return new, rates, count + 1, distance(new, states)

    # Without the branch, XLA would hoist a linear problem's factorisation out of the idle loop.
    states, rates, _, change = lax.cond(
        contractive,
        lambda: (states, rates, 0, change),
        lambda: lax.while_loop(unfinished, newton, (first, guess, 0, infinite)),
    )
    # Rounding can stall a stiff iteration short of its aim, still far inside the tolerance.
    return Stages(states, rates, change <= 100, contractive)


def solve_linear_stages(
    jacobians: Array, forcing: Array, known: Array, local: Array, rtol: float
) -> Stages:
    """The linear case, F = jacobians (known + local F) + forcing."""

    def rates_at(states: Array) -> Array:
        return jnp.sum(jacobians * states[:, None, :], axis=2) + forcing

    return solve_stages(
        rates_at, lambda _: jacobians, known, local, jnp.zeros_like(known), rtol, 0.0
    )


def jump(rate_at: Callable[[Array], Array], before: Array, size: Array, needed: Array) -> Array:
    """g at the root of y = before + size g(y) that is continuous from size = 0; NaN if it folds."""
    identity = jnp.eye(before.shape[0], dtype=before.dtype)

    def correct(share: Array, y: Array) -> tuple[Array, Array]:
        weight = share * size
        matrix = identity - weight[:, None] * jax.jacfwd(rate_at)(y)
        return eliminate(matrix, before + weight * rate_at(y) - y)

    def extend(carry: tuple) -> tuple:
        y, share, stride, count = carry
        target = jnp.minimum(share + stride, 1)

        def refine(_: int, inner: tuple) -> tuple:
            trial, regular, _, _ = inner
            change, sign = correct(target, trial)
            return trial + change, regular & (sign > 0), change, trial

        trial, regular, change, _ = lax.fori_loop(0, 5, refine, (y, jnp.array(True), y, y))
        settled = jnp.abs(change) <= 1e-5 * (jnp.abs(trial) + jnp.abs(before))
        # Two growing modes would hide each other's fold from the determinant's sign.
        growth = diagonal(jax.jacfwd(rate_at)(y)) * size * (target - share)
        cautious = (jnp.max(growth) < 0.25) | (stride < 1e-3)
        good = regular & jnp.all(settled) & cautious
        y, share = jnp.where(good, trial, y), jnp.where(good, target, share)
        return y, share, jnp.where(good, 2 * stride, stride / 4), count + 1

    zero = jnp.zeros((), before.dtype)
    y, share, _, _ = lax.while_loop(
        lambda carry: needed & (carry[1] < 1) & (carry[3] < 400),
        extend,
        (before, zero, zero + 0.25, 0),
    )
    return jnp.where(share >= 1, rate_at(y), jnp.nan)
