"""Frozen steps that carry their whole Jacobian along, for a few states and a few inputs.

One loop then gives the value and every derivative, in either mode. That compiles and runs faster
than the three sweeps of `replay`, whose cost does not grow with the inputs.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .equation import Equation
from .memory import ExponentialMemory, row
from .replay import Grid, frozen_step
from .stages import apply_local, eliminate, newton_matrix
from .step import begin_track, count_up_to, extend_track, interpolate, write_outputs

_MOST_UNKNOWNS = 24
_MOST_TANGENTS = 40  # states times inputs


class Linearised(NamedTuple):
    ys: Array
    by_output: Array  # the derivative of each row by its own time
    by_input: Array  # [output, input, state]
    code: Any
    error: Any


def is_small(equation: Equation, stages: int, inputs: int) -> bool:
    states = equation.y0.size
    few = 0 < states * inputs <= _MOST_TANGENTS and states * stages <= _MOST_UNKNOWNS
    return few and equation.kernel is None


def as_vector(
    equation: Equation, wanted: tuple[bool, ...]
) -> tuple[Array, Callable[[Array], Equation]]:
    """The `wanted` leaves as one vector, and the equation with other values for them."""
    mask = jax.tree.unflatten(jax.tree.structure(equation), wanted)
    inputs, rest = eqx.partition(equation, mask)
    vector, restore = ravel_pytree(inputs)
    return vector, lambda values: eqx.combine(restore(values), rest)


def sweep_with_jacobian(equation: Equation, grid: Grid, wanted: tuple[bool, ...]) -> Linearised:
    memory, y0 = ExponentialMemory(equation, grid.resolution), equation.y0
    vector, with_inputs = as_vector(equation, wanted)
    seeds = jnp.eye(vector.size, dtype=vector.dtype)

    def along_seeds(function: Callable[[Equation], Any]) -> Any:
        return jax.vmap(
            lambda seed: jax.jvp(lambda x: function(with_inputs(x)), [vector], [seed])[1]
        )(seeds)

    d_y0, d_order, d_direct, d_slope = along_seeds(lambda e: (e.y0, e.order, e.direct, e.slope))
    by_order = None if d_order is None else memory.order_slope()

    def advance(carry: tuple) -> tuple:
        n, _, error, track, passed, (d_histories, d_state, order_history), written, rows = carry
        place, step, stages, own_error, passed = frozen_step(
            equation, grid, memory, n, track, passed
        )
        code = grid.verdict(stages.converged, own_error)

        d_known = jax.vmap(lambda history: memory.recall(step, history))(d_histories)
        if by_order is not None:
            slope, order_history = by_order(step, place.h, order_history, stages.rates)
            d_known += slope[None] * d_order[:, None]
        if d_direct is not None:
            d_known += stages.rates[None] * d_direct[:, None]
        if d_slope is not None:
            d_known += place.nodes[None, :, None] * d_slope[:, None]
        jacobians = equation.jacobians(place.nodes, place.segment, stages.states)
        forcing = along_seeds(lambda e: e.rates(place.nodes, place.segment, stages.states))
        forcing += jnp.sum(jacobians[None] * d_known[:, :, None, :], axis=-1)
        solved, _ = eliminate(
            newton_matrix(jacobians, step.local), forcing.reshape(len(seeds), -1).T
        )
        d_rates = solved.T.reshape(forcing.shape)
        d_states = d_known + jax.vmap(apply_local, (None, 0))(step.local, d_rates)
        d_histories = jax.vmap(lambda history, rates: memory.record(step, history, rates))(
            d_histories, d_rates
        )

        def read(fraction: Array) -> tuple[Array, Array, Array]:
            def at(before: Array, states: Array, fraction: Array = fraction) -> Array:
                return interpolate(equation, before, states, place.fresh, fraction)

            y, speed = jax.jvp(
                lambda x: at(track.state, stages.states, x), [fraction], [1 / place.h]
            )
            return y, speed, jax.vmap(at)(d_state, d_states)

        end = jnp.where(code == 0, row(grid.edges, n + 1), place.start)
        rows, written = write_outputs(rows, grid.outputs, written, place, end, read)
        tangents = d_histories, d_states[:, -1], order_history
        track = extend_track(memory, step, track, stages)
        return n + 1, code, jnp.maximum(error, own_error), track, passed, tangents, written, rows

    none, zero = jnp.zeros((), jnp.int32), jnp.zeros((), y0.dtype)
    at_start = grid.outputs <= 0
    rows = tuple(
        jnp.where(at_start.reshape(-1, *(1,) * first.ndim), first[None], jnp.nan)
        for first in (y0, jnp.zeros_like(y0), d_y0)
    )
    tangents = jax.vmap(memory.begin)(d_y0), d_y0, memory.begin(jnp.zeros_like(y0))
    start = (
        none,
        none,
        zero,
        begin_track(memory, y0),
        none,
        tangents,
        count_up_to(grid.outputs, zero, none),
        rows,
    )
    _, code, error, *_, rows = lax.while_loop(
        lambda c: (c[1] == 0) & (c[0] < grid.n_steps), advance, start
    )
    return Linearised(rows[0], rows[1], rows[2], code, error)
