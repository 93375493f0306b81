"""Differentiate a finished solve by its discrete adjoint, whose cost does not grow with inputs.

All steps together form one block-triangular system. Its tangent and adjoint are each one sweep
over the real steps, so neither the iterations nor a mesh's padding are differentiated.
"""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..collocation.stages import solve_stages
from ..collocation.step import known_states
from ..kernel.memory import ExponentialMemory, row, with_row
from ..kernel.product_integration import KernelMemory
from ..numerics import loops
from ..numerics.linear import apply_local, finite, newton_matrix
from ..problem.equation import Equation
from ..stepping.frozen import FrozenGrid
from ..stepping.fusion import fused
from ..stepping.outcome import SavedStages


def _respond(
    equation: Equation, grid: FrozenGrid, rates: Array, n_steps: Array | None = None
) -> Array:
    """direct rates + I^order rates. Over all steps, padding included, it can be transposed."""
    resolution = grid.resolution
    if n_steps is None and resolution.tables_by_size:
        # This path is transformed further, and JAX cannot map its branch across devices.
        resolution = dataclasses.replace(resolution, tables=None)
    memory = ExponentialMemory(equation, resolution)
    history = memory.begin(jnp.zeros_like(equation.y0))

    def advance(history: Any, inputs: tuple[Array, Array]) -> tuple[Any, Array]:
        n, own = inputs
        step = memory.step(grid.edges, n, grid.place(equation, n).h)
        response = memory.recall(step, history) + apply_local(step.local, own)
        return memory.record(step, history, own), response

    if n_steps is None:
        return loops.scan(advance, history, (jnp.arange(len(rates), dtype=jnp.int32), rates))[1]

    def store(n: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        history, response = advance(carry[0], (n, row(rates, n)))
        return history, with_row(carry[1], n, response)

    return loops.repeat(n_steps, store, (history, jnp.zeros_like(rates)))[1]


def _order_slope(
    equation: Equation, grid: FrozenGrid, rates: Array, n_steps: Array | None
) -> Array:
    """The derivative of each state's response by its own order."""

    def respond(order: Array) -> Array:
        return _respond(eqx.tree_at(lambda e: e.order, equation, order), grid, rates, n_steps)

    assert equation.order is not None
    return jax.jvp(respond, [equation.order], [jnp.ones_like(equation.order)])[1]


@eqx.filter_custom_jvp
def _fast_order_slope(equation: Equation, rates: Array, grid: FrozenGrid, n_steps: Array) -> Array:
    return fused(_order_slope, equation, grid, rates, n_steps)


@_fast_order_slope.def_jvp
def _fast_order_slope_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    grid = primals[2]
    return eqx.filter_jvp(
        lambda equation, rates: _order_slope(equation, grid, rates, None), primals[:2], tangents[:2]
    )


def _linear_sweep(
    equation: Equation,
    grid: FrozenGrid,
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
        own, local = row(states, n), step.local
        jacobians = equation.jacobians(place.nodes, place.segment, own)
        if adjoint:
            jacobians, local = equation.transposed(jacobians), local.swapaxes(0, 1)

        def through_states(change: Array) -> Array:
            if equation.sparsity is None:
                return jnp.sum(jacobians[..., 0] * change[:, None, :], axis=2)
            # A sparse Jacobian may leave out weak actions.
            rates = functools.partial(equation.rates, place.nodes, place.segment)
            if adjoint:
                return jax.vjp(rates, own)[1](change)[0]
            return jax.jvp(rates, [own], [change])[1]

        offset, forcing = row(sources, n)[swap]
        known = (memory.by_rates if adjoint else memory.recall)(step, history) + offset
        stages = solve_stages(
            lambda change: through_states(change) + forcing,
            lambda _, at: jacobians[at],
            known,
            local,
            jnp.zeros_like(known),
            rtol,
            0.0,
            sparsity=equation.sparsity,
        )
        history = (memory.by_history if adjoint else memory.record)(step, history, stages.rates)
        return history, with_row(unknowns, n, jnp.stack([stages.states, stages.rates][swap]))

    start = memory.begin(jnp.zeros_like(equation.y0)), sources
    return loops.repeat(n_steps, advance, start)[1]


@eqx.filter_custom_jvp
def _attached(equation: Equation, grid: FrozenGrid, saved: SavedStages) -> SavedStages:
    return saved


@_attached.def_jvp
def _attached_jvp(primals: tuple, tangents: tuple) -> tuple[SavedStages, SavedStages]:
    equation, grid, _ = primals
    change: Equation = tangents[0]
    sweep = _attached(*primals)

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
    sources = loops.varying(sources, loops.varying_axes(states))
    found = lax.custom_linear_solve(system, sources, solver(False), solver(True))
    return sweep, SavedStages(found[:, 0], found[:, 1], None, None, None)  # type: ignore[arg-type]


def _with_kernel(equation: Equation, grid: FrozenGrid, saved: SavedStages) -> Array:
    """Differentiated step by step, since the kernel's weights are traced."""
    memory = KernelMemory(equation, grid.resolution.stages, len(saved.states))
    fixed = jax.tree.map(lax.stop_gradient, equation)

    def advance(history: Any, n: Array, states: Array, rates: Array) -> tuple[Any, Array]:
        place = grid.place(fixed, n)
        step = memory.step(grid.edges, n, place.h)
        known = known_states(equation, memory, step, place, history)
        # Each Newton step from the root, with a fixed matrix, makes one more derivative exact.
        jacobians = finite(fixed.jacobians(place.nodes, place.segment, states))
        matrix = newton_matrix(jacobians, lax.stop_gradient(step.local)[..., None])[..., 0]
        factors = jax.scipy.linalg.lu_factor(matrix)
        for _ in range(2):
            states = known + apply_local(step.local, rates)
            residual = equation.rates(place.nodes, place.segment, states) - rates
            rates += jax.scipy.linalg.lu_solve(factors, residual.ravel()).reshape(rates.shape)
        return memory.record(step, history, rates), known + apply_local(step.local, rates)

    @jax.checkpoint
    def maybe_advance(history: Any, inputs: tuple[Array, Array, Array]) -> tuple[Any, Array]:
        n, states, _ = inputs
        return loops.cond(
            n < saved.n_good, lambda: advance(history, *inputs), lambda: (history, states)
        )

    inputs = jnp.arange(len(saved.states), dtype=jnp.int32), saved.states, saved.rates
    return loops.scan(maybe_advance, memory.begin(equation.y0), inputs)[1]


def differentiable_states(equation: Equation, grid: FrozenGrid, saved: SavedStages) -> Array:
    """The states that were `saved` on `grid`, as a function of the equation."""
    if equation.kernel is not None:
        return _with_kernel(equation, grid, saved)
    return _attached(equation, grid, saved).states
