"""Many independent Caputo problems as one system on one mesh, with the members in SIMD lanes.

The state has shape [state, member]. There is no Newton iteration and no step control: a member
that the mesh does not hold to the tolerance is reported, for its caller to solve alone.
"""

import functools

import jax.numpy as jnp
from jax import Array, lax

from .equation import Equation
from .memory import ExponentialMemory, row
from .radau import fold
from .replay import Grid
from .stages import Stages, apply_local
from .step import (
    begin_track,
    count_up_to,
    extend_track,
    interpolate,
    known_states,
    step_error,
    write_outputs,
)

_ITERATION_SHARE = 0.02
_MOST_ROUNDS = 20


def sweep_block(equation: Equation, grid: Grid, members: int) -> tuple[Array, Array]:
    """The states at the outputs, and each member's largest error as a multiple of its tolerance."""
    memory = ExponentialMemory(equation, grid.resolution)
    rtol, y0 = grid.resolution.rtol, equation.y0

    def worst(ratios: Array) -> Array:
        return fold(jnp.maximum, jnp.where(jnp.isnan(ratios), jnp.inf, ratios).reshape(-1, members))

    def advance(n: Array, carry: tuple) -> tuple:
        track, ys, written, watched, error = carry
        place = grid.place(equation, n)
        step = memory.step(grid.edges, n, place.h)
        known = known_states(equation, memory, step, place, track.history)

        def refine(states: Array) -> tuple[Array, Array]:
            rates = equation.rates(place.nodes, place.segment, states)
            return known + apply_local(step.local, rates), rates

        def iterate(inner: tuple) -> tuple:
            states, _, change, _, count = inner
            states, _ = refine(states)
            new, rates = refine(states)
            scale = _ITERATION_SHARE * (grid.atol + rtol * jnp.abs(new[-1]))
            return new, rates, worst(jnp.abs(new - states) / scale[None]), change, count + 1

        def contracting(inner: tuple) -> Array:
            _, _, change, last, count = inner
            moving = jnp.any((change > 1) & (change < last / 4))
            return (count == 0) | (moving & (count < _MOST_ROUNDS))

        guess = known + fold(jnp.add, step.local) * track.rate[None]
        unknown = jnp.full(members, jnp.inf, y0.dtype)
        states, rates, change, _, _ = lax.while_loop(
            contracting, iterate, (guess, known, unknown, unknown, 0)
        )
        stages = Stages(states, rates, change <= 1, change <= 1)
        watched = jnp.where(place.fresh, row(grid.outputs, written), watched)
        own = step_error(memory.order, step, place, track, stages, watched, rtol, grid.atol)
        error = jnp.maximum(error, jnp.where(stages.converged, worst(own), jnp.inf))

        read = functools.partial(interpolate, equation, track.state, states, place.fresh)
        ys, reached = write_outputs(ys, grid.outputs, written, place, row(grid.edges, n + 1), read)
        return extend_track(memory, step, track, stages), ys, reached, watched, error

    zero, none = jnp.zeros((), y0.dtype), jnp.zeros((), jnp.int32)
    ys = jnp.broadcast_to(y0[None], (grid.outputs.shape[0], y0.shape[0]))
    start = (
        begin_track(memory, y0),
        ys,
        count_up_to(grid.outputs, zero, none),
        zero,
        jnp.zeros(members, y0.dtype),
    )
    _, ys, _, _, error = lax.fori_loop(none, grid.n_steps, advance, start)
    return ys, error
