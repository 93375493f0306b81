"""Solve the stage equations of one step, F = g(known + local F), for the rates F at its nodes.

Fixed-point iteration comes first, and Newton's method takes over if the step is stiff. With several
states, the blended iteration of Brugnano and Magherini (2002) is tried between the two.
With a sparse Jacobian it is the last resort, since Newton's matrix would be too large.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from ..._checks import greater
from ..numerics import loops
from ..numerics.linear import (
    AtNodes,
    ByMember,
    Local,
    apply_local,
    blended_inverse,
    by_member,
    dense_solver,
    diagonal,
    eliminate,
    newton_matrix,
)
from ..numerics.sparse import Sparsity
from ..numerics.sums import fold, highest

# (states, which of the nodes) -> [node, rate, state, member]; if sparse, [node, colour, rate]
Jacobians = Callable[[AtNodes, slice], Array]

_FIXED_POINT_LIMIT = 30
_BLENDED_LIMIT = 60
_NEWTON_LIMIT = 16
# From this many states on, many cheap rounds beat a few that factor stages times states.
_BLENDED_FROM = 3
# Rounding can stall a stiff iteration this far short of its aim, still far inside the tolerance.
_STALLED = 100


class Stages(NamedTuple):
    states: AtNodes
    rates: AtNodes
    converged: Bool[Array, ""]
    contractive: Bool[Array, ""]  # plain iteration sufficed, so the step is not stiff


class _Iterate(NamedTuple):
    states: ByMember
    rates: ByMember
    number: Any
    change: Float[Array, ""]  # as a multiple of the aim
    last_change: Float[Array, ""]


def solve_stages(
    rates_at: Callable[[AtNodes], AtNodes],
    jacobians_at: Jacobians,
    known: AtNodes,
    local: Local,
    guess: AtNodes,
    rtol: float,
    atol: Array | float,
    anchor: Array | None = None,
    members: int = 1,
    sparsity: Sparsity | None = None,
) -> Stages:
    """Iterate while that contracts quickly, and otherwise start again with Newton's method.

    That starts from the state `anchor`, if there is one: a stiff state stays near its last value,
    while a `guess` of its rates may carry it across a pole of f.
    """
    precision = jnp.finfo(known.dtype)
    floor = atol + precision.tiny + 16 * precision.eps * fold(jnp.maximum, jnp.abs(known))
    rtol = greater(rtol, 16 * float(precision.eps))
    infinite, shape = jnp.full((), jnp.inf, known.dtype), known.shape
    # XLA puts the members in SIMD lanes only if they have an axis of their own.
    known, local, guess, floor, anchor = jax.tree.map(
        lambda x: by_member(x, members), (known, local, guess, floor, anchor)
    )

    def rates_of(states: ByMember) -> ByMember:
        return rates_at(states.reshape(shape)).reshape(states.shape)

    first = _Iterate(known + apply_local(local, guess), guess, 0, infinite, infinite)

    def after(last: _Iterate, rates: ByMember) -> _Iterate:
        states = known + apply_local(local, rates)
        scale = floor + rtol * fold(jnp.maximum, jnp.abs(states), 0)
        ratio = jnp.abs(states - last.states) / scale[None]
        # NaN does not reliably survive a maximum.
        change = highest(jnp.where(jnp.isnan(ratio), jnp.inf, ratio))
        return _Iterate(states, rates, last.number + 1, change, last.change)

    def unfinished(last: _Iterate, limit: int) -> Array:
        going = (last.change > 1) & jnp.isfinite(last.change) & (last.number < limit)
        return (last.number == 0) | going

    def plain(last: _Iterate) -> _Iterate:
        # Two rounds to each test of convergence, which costs as much as a round.
        last = last._replace(states=known + apply_local(local, rates_of(last.states)))
        return after(last, rates_of(last.states))

    def corrected(
        correction: Callable[[_Iterate], ByMember], start: _Iterate, limit: int
    ) -> _Iterate:
        return loops.while_loop(
            lambda last: unfinished(last, limit),
            lambda last: after(last, last.rates + correction(last)),
            start,
        )

    def newton() -> _Iterate:
        def correction(last: _Iterate) -> ByMember:
            jacobians = jacobians_at(last.states.reshape(shape), slice(None))
            residual = rates_of(last.states) - last.rates
            if anchor is not None:
                gap = jnp.where(last.number == 0, first.states - last.states, 0)
                residual += fold(jnp.add, jacobians * gap[:, None], 2)
            return eliminate(newton_matrix(jacobians, local), residual)[0]

        states = first.states if anchor is None else jnp.broadcast_to(anchor[None], known.shape)
        return corrected(correction, first._replace(states=states), _NEWTON_LIMIT)

    def blended() -> _Iterate:
        middle = slice(len(known) // 2, len(known) // 2 + 1)
        (jacobian,) = jacobians_at(first.states.reshape(shape), middle)

        def solver_for(factors: Array) -> Callable[[ByMember], ByMember]:
            if sparsity is None:
                return dense_solver(jacobian * factors[None])
            by_state = jnp.broadcast_to(factors[:, 0], shape[1:])
            solve = sparsity.solver(jacobian * by_state[sparsity.columns])
            return lambda values: solve(values[..., 0])[..., None]

        solve = blended_inverse(solver_for, local)
        return corrected(lambda x: solve(rates_of(x.states) - x.rates), first, _BLENDED_LIMIT)

    def blended_or_newton() -> _Iterate:
        found = blended()
        return loops.cond(found.change <= _STALLED, lambda: found, newton)

    iterated = loops.while_loop(
        lambda last: unfinished(last, _FIXED_POINT_LIMIT) & (last.change <= last.last_change / 4),
        plain,
        first,
    )
    contractive = iterated.change <= 1
    stiff = blended if sparsity else blended_or_newton if shape[1] >= _BLENDED_FROM else newton
    # Without the branch, XLA would hoist a linear problem's factorisation out of the idle loop.
    found = loops.cond(contractive, lambda: iterated, stiff)
    states, rates = found.states.reshape(shape), found.rates.reshape(shape)
    return Stages(states, rates, found.change <= _STALLED, contractive)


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

        def refine(_: Array, inner: tuple) -> tuple:
            trial, regular, _ = inner
            change, sign = correct(target, trial)
            return trial + change, regular & (sign > 0), change

        trial, regular, change = loops.repeat(5, refine, (y, jnp.array(True), y))
        settled = jnp.abs(change) <= 1e-5 * (jnp.abs(trial) + jnp.abs(before))
        # Two unstable eigenvalues would hide each other's fold from the determinant's sign.
        growth = diagonal(jax.jacfwd(rate_at)(y)) * size * (target - share)
        cautious = (jnp.max(growth) < 0.25) | (stride < 1e-3)
        good = regular & jnp.all(settled) & cautious
        y, share = jnp.where(good, trial, y), jnp.where(good, target, share)
        return y, share, jnp.where(good, 2 * stride, stride / 4), count + 1

    def going(carry: tuple) -> Array:
        _, share, _, count = carry
        return needed & (share < 1) & (count < 400)

    zero = jnp.zeros((), before.dtype)
    y, share, _, _ = loops.while_loop(going, extend, (before, zero, zero + 0.25, 0))
    return jnp.where(share >= 1, rate_at(y), jnp.nan)
