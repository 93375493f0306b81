"""Detect errors in small states that the absolute tolerance allows, but that go on to matter.

A state cannot pass zero for the first time unless f pushes it over there: for orders up to 1, the
derivative of a state is negative where it is lower than ever before. And a state that fell below
its tolerance has lost its relative accuracy, which matters if it grows back from what was left.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from ..numerics import loops
from ..numerics.linear import AtNodes, finite
from ..numerics.radau import radau
from ..numerics.sums import any_of, combine, fold
from ..problem.equation import Equation
from .step import ByState, ErrorWeights, Place, Snapshot

# A state within this many absolute tolerances of zero may be noise.
NOISE = 10
# The end of a step is more accurate than the estimate, which is for its inside: by this factor,
_END_GAINS = 30
# until the estimated relative error, times this and squared, is the larger.
_UNRESOLVED = 10
# The uncertain part of a state may be this many absolute tolerances, beside the relative one.
_REGROWN = 30
# A state has fallen if it is this many times smaller than it has been.
_FALLEN = 10
# What a state gains in one step beyond this factor has flowed in, and is accurate.
_MOST_GROWTH = 30
# Keeps an exponential finite in float32.
_MOST_LOG = 40


class Monitor(NamedTuple):
    sign: ByState  # the sign that each state has always had; 0 before it has one
    free: Bool[Array, " state"]  # it may have either sign
    rel_error: ByState  # the relative error that it took on while it was small

    @property
    def kept_sign(self) -> ByState:
        return jnp.where(self.free, 0, self.sign)


class Violations(NamedTuple):
    """Above 1, each is more than the tolerance allows."""

    crossed: ByState  # it is past zero, where nothing pushed it
    regrown: ByState


class Sizes(NamedTuple):
    """Of each state in one step."""

    size: ByState
    floor: ByState  # the absolute tolerance, with rounding
    error: ByState


def begin_monitor(equation: Equation, order: Array) -> Monitor:
    y0 = equation.y0
    free = jnp.broadcast_to((order > 1) | (equation.kernel is not None), y0.shape)
    # The parts of a state with memory on a flux have no sign of their own.
    places, count = np.arange(len(y0)), len(equation.remembering)
    free |= np.isin(places, equation.remembering) | (places >= len(y0) - count)
    return Monitor(jnp.sign(y0), free, jnp.zeros_like(y0))


def is_inaccurate(rel_error: ByState, rtol: float) -> Array:
    return rel_error > rtol


def keep_sign(ys: Array, sign: ByState, atol: ByState) -> Array:
    """Outputs, without the noise beyond zero of a state that cannot go there."""
    return jnp.where((ys * sign[None] < 0) & (jnp.abs(ys) <= NOISE * atol[None]), 0, ys)


def _each_alone_at(equation: Equation, place: Place, states: AtNodes, values: AtNodes) -> AtNodes:
    """Each state's rates while it alone takes its `values`."""
    alone = equation.independent_states

    def rates(mask: Array | np.ndarray) -> AtNodes:
        return equation.rates(place.nodes, place.segment, jnp.where(mask[None], values, states))

    return fold(jnp.add, jnp.where(alone[:, None], finite(jax.vmap(rates)(alone)), 0), 0)


def check_small_states(
    equation: Equation,
    order: Array,
    place: Place,
    weights: ErrorWeights,
    before: tuple[Monitor, Snapshot],
    states: AtNodes,
    sizes: Sizes,
    rtol: float,
) -> tuple[Monitor, Violations]:
    (monitor, snapshot), (size, floor, error) = before, sizes
    sign, end, precision = monitor.kept_sign, states[-1], jnp.finfo(size.dtype)
    tiny, eps = float(precision.tiny), float(precision.eps)
    beyond = jnp.maximum(fold(jnp.maximum, -sign[None] * states), 0)
    fallen = (rtol * size < floor) & (_FALLEN * size < snapshot.largest)
    # What grows back is the end of the step, which in a steep fall is far below its size.
    share = jnp.minimum((error + tiny) / (jnp.abs(end) + tiny), 1)
    taken_on = jnp.minimum(jnp.maximum(share / _END_GAINS, (_UNRESOLVED * share) ** 2), 1)
    rel_error = jnp.maximum(monitor.rel_error, jnp.where(fallen, taken_on, 0))

    def look_closer() -> tuple[Array, ByState]:
        mirrored = sign[None] * jnp.abs(states)
        # Just short of zero, where y log y is still defined.
        zero = mirrored * eps**3
        is_noise = (sign[None] * states < 0) & (jnp.abs(states) <= NOISE * floor[None])
        cleaned = jnp.where(is_noise, zero, states)
        had = jnp.abs(snapshot.state) + tiny
        uncertain = jnp.minimum(rel_error, 1)[None] * jnp.clip(
            cleaned, -_MOST_GROWTH * had[None], _MOST_GROWTH * had[None]
        )
        inflow, without_error, whole = jax.vmap(functools.partial(_each_alone_at, equation, place))(
            jnp.stack([cleaned, cleaned - uncertain, cleaned]), jnp.stack([zero, zero, mirrored])
        )

        def moved_by(rates: AtNodes) -> ByState:
            return weights.response * fold(jnp.maximum, rates)

        # The relative error is now a mean over what the state had, what flows in, and its memory.
        supplied = moved_by(jnp.abs(inflow))
        inherited = jnp.minimum(moved_by(jnp.abs(inflow - without_error)), supplied)
        remembered = jnp.abs(1 - order) * place.h * snapshot.largest
        total = had + supplied + remembered
        pushed = (beyond > 0) & (moved_by(-sign[None] * inflow) > eps * beyond)
        kept = jnp.minimum(rel_error, 1) * (had / total) + inherited / total

        # Far below its tolerance, a step can miss most of a state's growth. Its own rate tells.
        own = finite((whole - inflow) / mirrored)
        growth = weights.response * combine(radau(len(states)).integral[-1], own)
        due = had * jnp.exp(jnp.minimum(growth, _MOST_LOG)) / (jnp.abs(end) + tiny)
        on_its_own = (order == 1) & (sign != 0) & (supplied < had) & (not equation.jumps)
        missed = jnp.where(
            on_its_own & is_inaccurate(rel_error, rtol), (1 + rel_error) * due - 1, 0
        )
        return pushed, jnp.maximum(kept, jnp.minimum(missed, float(precision.max) ** 0.5))

    pushed, rel_error = loops.cond(
        any_of((beyond > 0) | is_inaccurate(rel_error, rtol)),
        look_closer,
        lambda: (jnp.zeros_like(monitor.free), rel_error),
    )
    tolerance = floor + rtol * size
    takes_sign = (monitor.sign == 0) & (jnp.abs(end) > NOISE * floor)
    return (
        Monitor(
            jnp.where(takes_sign, jnp.sign(end), monitor.sign), monitor.free | pushed, rel_error
        ),
        Violations(
            jnp.where(pushed, 0, beyond) / (NOISE * tolerance),
            rel_error * jnp.abs(end) / (_REGROWN * floor + rtol * size),
        ),
    )
