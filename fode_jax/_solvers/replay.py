"""Take frozen steps, and differentiate the result implicitly.

All steps together form one block-triangular system. Its tangent and adjoint are each one sweep
over the real steps, so neither the iterations nor a mesh's padding are differentiated.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .equation import Equation
from .fusion import fused
from .memory import ExponentialMemory, Memory, Resolution, Step, row, with_row
from .solution import Status
from .stages import Stages, apply_local, solve_linear_stages
from .step import (
    Place,
    Track,
    begin_track,
    count_up_to,
    extend_track,
    known_states,
    place_step,
    step_error,
    take_step,
)

# A frozen step whose estimated relative error passes this is not a solution at all.
_UNUSABLE_ERROR = 0.02


class Grid(eqx.Module):
    """Frozen steps, with what is needed to judge them."""

    resolution: Resolution
    edges: Array
    n_steps: Array
    outputs: Array
    atol: Array

    def place(self, equation: Equation, n: Array) -> Place:
        start = row(self.edges, n)
        h = row(self.edges, n + 1) - start
        # Padding has no length; any length will do that keeps it finite.
        return place_step(equation, self.resolution.stages, start, jnp.where(h > 0, h, 0.5))

    def verdict(self, converged: Array, error: Array) -> Array:
        usable = error <= max(_UNUSABLE_ERROR / self.resolution.rtol, 10)
        code = jnp.where(usable, Status.OK.value, Status.MESH_TOO_COARSE.value)
        return jnp.where(converged, code, Status.ITERATION_FAILED.value).astype(jnp.int32)


class Sweep(NamedTuple):
    states: Array  # [step, node, state]
    rates: Array
    n_good: Array
    code: Array
    error: Array


def frozen_step(
    equation: Equation, grid: Grid, memory: Memory, n: Array, track: Track, passed: Array
) -> tuple[Place, Step, Stages, Array, Array]:
    """Step `n` and its error. `passed` counts the outputs up to the start of its segment."""
    resolution, place = grid.resolution, grid.place(equation, n)
    step = memory.step(grid.edges, n, place.h)
    known = known_states(equation, memory, step, place, track.history)
    stages = take_step(equation, resolution, step, place, known, track.rate, grid.atol)
    passed = count_up_to(grid.outputs, place.segment_start, passed)
    watched = row(grid.outputs, passed)
    errors = step_error(
        memory.order, step, place, track, stages, watched, resolution.rtol, grid.atol
    )
    return place, step, stages, jnp.max(errors), passed


def _sweep(equation: Equation, grid: Grid) -> Sweep:
    resolution = grid.resolution
    memory = ExponentialMemory(equation, resolution)

    def advance(carry: tuple) -> tuple:
        sweep, track, passed = carry
        n = sweep.n_good
        _, step, stages, error, passed = frozen_step(equation, grid, memory, n, track, passed)
        code = grid.verdict(stages.converged, error)
        sweep = Sweep(
            with_row(sweep.states, n, stages.states),
            with_row(sweep.rates, n, stages.rates),
            n + (code == 0).astype(n.dtype),
            code,
            jnp.maximum(sweep.error, error),
        )
        return sweep, extend_track(memory, step, track, stages), passed

    y0 = equation.y0
    empty = jnp.zeros((grid.edges.shape[0] - 1, resolution.stages, y0.shape[0]), y0.dtype)
    none = jnp.zeros((), jnp.int32)
    start = Sweep(empty, empty, none, none, jnp.zeros((), y0.dtype))
    return lax.while_loop(
        lambda carry: (carry[0].code == 0) & (carry[0].n_good < grid.n_steps),
        advance,
        (start, begin_track(memory, y0), none),
    )[0]


def _respond(equation: Equation, grid: Grid, rates: Array, n_steps: Array | None = None) -> Array:
    """direct rates + I^order rates. Over all steps, padding included, it can be transposed."""
    memory = ExponentialMemory(equation, grid.resolution)
    history = memory.begin(jnp.zeros_like(equation.y0))

    def advance(history: Any, inputs: tuple[Array, Array]) -> tuple[Any, Array]:
        n, own = inputs
        step = memory.step(grid.edges, n, grid.place(equation, n).h)
        response = memory.recall(step, history) + apply_local(step.local, own)
        return memory.record(step, history, own), response

    if n_steps is None:
        return lax.scan(advance, history, (jnp.arange(rates.shape[0], dtype=jnp.int32), rates))[1]

    def store(n: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        history, response = advance(carry[0], (n, row(rates, n)))
        return history, with_row(carry[1], n, response)

    return lax.fori_loop(jnp.int32(0), n_steps, store, (history, jnp.zeros_like(rates)))[1]


def _order_slope(equation: Equation, grid: Grid, rates: Array, n_steps: Array | None) -> Array:
    """The derivative of each state's response by its own order."""

    def respond(order: Array) -> Array:
        return _respond(eqx.tree_at(lambda e: e.order, equation, order), grid, rates, n_steps)

    assert equation.order is not None
    return jax.jvp(respond, [equation.order], [jnp.ones_like(equation.order)])[1]


@eqx.filter_custom_jvp
def _fast_order_slope(equation: Equation, rates: Array, grid: Grid, n_steps: Array) -> Array:
    return fused(_order_slope, equation, grid, rates, n_steps)


@_fast_order_slope.def_jvp
def _fast_order_slope_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    grid = primals[2]
    return eqx.filter_jvp(
        lambda equation, rates: _order_slope(equation, grid, rates, None), primals[:2], tangents[:2]
    )


def _linear_sweep(
    equation: Equation,
    grid: Grid,
    states: Array,
    n_steps: Array,
    sources: Array,
    adjoint: bool,
) -> Array:
    """Solve  dy = respond(dg) + offset,  dg = jacobian dy + forcing,  or its transpose.

    Sources and unknowns come in pairs on their second axis.
    """
    memory = ExponentialMemory(equation, grid.resolution)
    rtol = grid.resolution.rtol * grid.resolution.iteration_share
    # In the transpose, time runs backwards and the two unknowns swap roles.
    swap = slice(None, None, -1 if adjoint else 1)

    def advance(k: Array, carry: tuple) -> tuple:
        history, unknowns = carry
        n = n_steps - 1 - k if adjoint else k
        place = grid.place(equation, n)
        step = memory.step(grid.edges, n, place.h)
        jacobians = equation.jacobians(place.nodes, place.segment, row(states, n))
        local = step.local
        if adjoint:
            jacobians, local = jacobians.swapaxes(1, 2), local.swapaxes(0, 1)
        offset, forcing = row(sources, n)[swap]
        known = memory.recall(step, history, adjoint) + offset
        stages = solve_linear_stages(jacobians, forcing, known, local, rtol)
        history = memory.record(step, history, stages.rates, adjoint)
        return history, with_row(unknowns, n, jnp.stack([stages.states, stages.rates][swap]))

    start = memory.begin(jnp.zeros_like(equation.y0)), sources
    return lax.fori_loop(jnp.int32(0), n_steps, advance, start)[1]


@eqx.filter_custom_jvp
def replay(equation: Equation, grid: Grid) -> Sweep:
    """The states at every node of `grid`, up to the first step that fails."""
    return fused(_sweep, equation, grid)


@replay.def_jvp
def _replay_jvp(primals: tuple, tangents: tuple) -> tuple[Sweep, Sweep]:
    equation, grid = primals
    change: Equation = tangents[0]
    sweep = replay(equation, grid)

    # Steps that were never taken stand in for the first, so that f is finite on them.
    steps = jnp.arange(sweep.states.shape[0], dtype=jnp.int32)
    taken = steps < sweep.n_good
    places = jax.vmap(lambda n: grid.place(equation, n))(steps)
    nodes, segments, states, rates = (
        jnp.where(taken.reshape(-1, *(1,) * (x.ndim - 1)), x, x[:1])
        for x in (places.nodes, places.segment, sweep.states, sweep.rates)
    )

    def all_rates(equation: Equation, states: Array) -> Array:
        return jax.vmap(equation.rates)(nodes, segments, states)

    offset = jnp.zeros_like(states)
    if change.y0 is not None:
        offset += change.y0[None, None]
    if change.slope is not None:
        offset += nodes[:, :, None] * change.slope[None, None]
    if change.direct is not None:
        offset += rates * change.direct[None, None]
    if change.order is not None:
        offset += _fast_order_slope(equation, rates, grid, sweep.n_good) * change.order[None, None]
    forcing = None
    if jax.tree.leaves((change.field, change.args)):
        _, forcing = eqx.filter_jvp(lambda e: all_rates(e, states), (equation,), (change,))

    def system(unknowns: Array) -> Array:
        d_states, d_rates = unknowns[:, 0], unknowns[:, 1]
        _, through_states = jax.jvp(lambda y: all_rates(equation, y), [states], [d_states])
        _, response = jax.jvp(lambda g: _respond(equation, grid, g), [rates], [d_rates])
        return unknowns - jnp.stack([response, through_states], axis=1)

    def solver(adjoint: bool) -> Any:
        return lambda _, sources: fused(
            _linear_sweep, equation, grid, states, jnp.maximum(sweep.n_good, 1), sources, adjoint
        )

    sources = jnp.stack([offset, jnp.zeros_like(states) if forcing is None else forcing], axis=1)
    found = lax.custom_linear_solve(system, sources, solver(False), solver(True))
    return sweep, Sweep(found[:, 0], found[:, 1], None, None, None)  # type: ignore[arg-type]
