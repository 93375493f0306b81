"""Find a gradient by the discrete adjoint of a finished solve, in one sweep back over its steps.

Its cost does not grow with the inputs. The stage equations of each step are transposed and solved
like the step itself, and JAX pulls the result back through f, the doses and the delays. Names
that begin with `c_` are cotangents.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, Int

from ..collocation.stages import solve_stages
from ..collocation.step import ByState, Place, Scalar, basis_at, state_at
from ..events.delays import DelayInterpolant, Past, lagged_states, polynomial
from ..events.dosing import dose_at, infused
from ..events.moved_mesh import Motion
from ..kernel.memory import Step, exponential_memory, row, with_row
from ..numerics import loops
from ..numerics.linear import AtNodes
from ..numerics.radau import radau
from ..numerics.sums import fold
from ..problem.equation import Equation
from ..stepping.frozen import FrozenGrid
from ..stepping.fusion import fused
from ..stepping.outcome import SavedStages
from ..tangents.forward import Request

Polynomial = Float[Array, "point state"]


class Cotangents(NamedTuple):
    """The gradient by all that a solve depends on. A part that was not asked for is None."""

    inputs: Float[Array, " input"]  # the request's leaves of the equation, in one vector
    order: Float[Any, " state"]  # as far as it acts through the memory
    knots: Float[Any, " knot"]  # with the two ends of the interval
    outputs: Float[Any, " output"]


class _PastCotangent(NamedTuple):
    """Of the steps' polynomials, from the delays that read them.

    The last step's part is added only in the next, since a write after a read costs a copy.
    """

    total: Past
    steps: Int[Array, "time delay"]
    rows: Float[Array, "time delay point state"]

    def added_up(self) -> Past:
        """By a loop, since XLA cannot compile a scatter inline."""
        steps, rows = self.steps.ravel(), self.rows.reshape(-1, *self.total.shape[1:])

        def add(i: Array, past: Past) -> Past:
            return with_row(past, row(steps, i), row(past, row(steps, i)) + row(rows, i))

        return loops.repeat(len(steps), add, self.total)


class _Carry(NamedTuple):
    found: Cotangents
    c_history: Array
    c_state: ByState  # at the end of the step, before any dose
    c_past: _PastCotangent | None
    unread: Int[Array, ""]  # the outputs up to the end of the step


class _Change(NamedTuple):
    """What one step's equations depend on, beside the memory and its own states."""

    inputs: Array
    before: ByState
    earlier: Any  # the steps that its delays look back to
    # If the knots move: of the nodes, the step's start, and the places that delays look back to.
    drifts: tuple[Array, Scalar, Any] | None


class _Sweep:
    def __init__(
        self, equation: Equation, grid: FrozenGrid, saved: SavedStages, request: Request
    ) -> None:
        self._equation, self._grid, self._saved, self._request = equation, grid, saved, request
        inputs, self._rest = eqx.partition(equation, request.marks(equation))
        self.inputs, self.unravel = ravel_pytree(inputs)
        self.memory = exponential_memory(equation, grid.resolution)
        self.by_order = None if inputs.order is None else self.memory.order_slope()
        self._motion = Motion(equation.breaks) if request.moves else None
        self.past = None
        if equation.has_delays:
            self.past = jax.vmap(polynomial)(saved.starts, saved.states)

    def at(self, inputs: Array) -> Equation:
        return eqx.combine(self.unravel(inputs), self._rest)

    def _through_outputs(
        self, place: Place, own: Polynomial, outputs: Array, c_ys: Array, carry: _Carry
    ) -> tuple[_Carry, Polynomial]:
        """Take up the outputs inside a step, and return the cotangent of its polynomial."""

        def read(fraction: Array, own: Polynomial) -> ByState:
            basis = basis_at(len(own) - 1, fraction)
            return state_at(self._equation, basis, place.is_first, own[0], own[1:])

        def is_inside(reading: tuple) -> Array:
            unread = reading[0]
            return (unread > 0) & (row(outputs, jnp.maximum(unread - 1, 0)) > place.start)

        def take_up(reading: tuple) -> tuple:
            unread, c_own, c_outputs, c_ends = reading
            u, c_y = row(outputs, unread - 1), row(c_ys, unread - 1)
            fraction = (u - place.start) / place.h
            # Each point's share, which is all that `read` does to the states.
            shares = read(fraction, jnp.eye(len(own), dtype=own.dtype))
            speed = jax.jvp(lambda x: read(x, own), [fraction], [1 / place.h])[1]
            c_u = fold(jnp.add, c_y * speed, 0)
            if c_outputs is not None:
                c_outputs = with_row(c_outputs, unread - 1, c_u)
            if c_ends is not None:
                c_ends -= c_u * jnp.stack([jnp.ones_like(u), u - place.start])
            return unread - 1, c_own + shares[:, None] * c_y[None], c_outputs, c_ends

        found, c_own = carry.found, jnp.pad(carry.c_state[None], ((len(own) - 1, 0), (0, 0)))
        c_ends = None if self._motion is None else jnp.zeros(2, own.dtype)
        unread, c_own, c_outputs, c_ends = loops.while_loop(
            is_inside, take_up, (carry.unread, c_own, found.outputs, c_ends)
        )
        found = found._replace(outputs=c_outputs)
        if c_ends is not None:
            found = self._with_motion(found, place, c_ends[0], c_ends[1])
        return carry._replace(found=found, unread=unread), c_own

    def _with_motion(
        self, found: Cotangents, place: Place, c_drift: Scalar, c_stretch: Scalar
    ) -> Cotangents:
        """For the drift of the step's start, and the relative change of its length."""
        assert self._motion is not None
        c_knots = c_drift * self._motion.drift(place.start, place.segment)
        c_knots += c_stretch * self._motion.stretch(place.segment)
        return found._replace(knots=found.knots + c_knots)

    def _solve(
        self,
        place: Place,
        step: Step,
        states: AtNodes,
        interpolant: DelayInterpolant | None,
        c_states: AtNodes,
        c_history: Array,
    ) -> tuple[AtNodes, AtNodes]:
        """The cotangents of the rates and of the states, once each has acted on the other."""

        def bound(states: AtNodes) -> Equation:
            equation = self._equation
            return equation if interpolant is None else interpolant.bound(equation, states)

        def jacobians(_: AtNodes, at: slice) -> Array:
            own = bound(states)
            return own.transposed(own.jacobians(place.nodes, place.segment, states, at))

        _, pull = jax.vjp(lambda y: bound(y).rates(place.nodes, place.segment, y), states)
        resolution = self._grid.resolution
        found = solve_stages(
            lambda c_rates: c_states + pull(c_rates)[0],
            jacobians,
            self.memory.by_rates(step, c_history),
            step.local.swapaxes(0, 1),
            c_states,
            resolution.rtol * resolution.iteration_share,
            0.0,
            members=self._equation.members,
            sparsity=self._equation.sparsity,
        )
        return found.states, found.rates

    def _terms(
        self, place: Place, states: AtNodes, rates: AtNodes, interpolant: DelayInterpolant | None
    ) -> Callable[[_Change], tuple[AtNodes, AtNodes, ByState]]:
        """-> the rates, what is added to the states outside the memory, and to its start."""

        def terms(change: _Change) -> tuple[AtNodes, AtNodes, ByState]:
            equation, nodes, start, drift = self.at(change.inputs), place.nodes, place.start, 0.0
            if change.drifts is not None:
                nodes, start = nodes + change.drifts[0], start + change.drifts[1]
                drift = change.drifts[2]
            added = inflow = jnp.zeros_like(states)
            if equation.schedule is not None and equation.schedule.infusing is not None:
                added = inflow = infused(equation, start, nodes, place.segment)
            if equation.slope is not None:
                added += nodes[:, None] * equation.slope[None]
            if equation.direct is not None:
                added += rates * equation.direct[None]
            if interpolant is not None:
                own, lookup = polynomial(change.before, states), interpolant.lookup
                equation = equation.given(
                    lagged_states(
                        equation, lookup, nodes, place.segment, change.earlier, own, drift
                    )
                )
            return equation.rates(nodes, place.segment, states), added, inflow[-1]

        return terms

    def _with_drifts(
        self, found: Cotangents, place: Place, interpolant: DelayInterpolant | None, c_drifts: Any
    ) -> Cotangents:
        assert self._motion is not None
        c_nodes, c_start, c_back = c_drifts
        offsets = place.h * jnp.asarray(radau(len(c_nodes)).nodes, c_nodes.dtype)
        found = self._with_motion(
            found, place, c_start + fold(jnp.add, c_nodes, 0), fold(jnp.add, c_nodes * offsets, 0)
        )
        if interpolant is None:
            return found
        weights = self._motion.drift(*interpolant.looked_back_to(self._equation, place))
        return found._replace(knots=found.knots + jnp.sum(c_back[..., None] * weights, (0, 1)))

    def _through_dose(self, n: Array, place: Place, carry: _Carry) -> _Carry:
        schedule = self._equation.schedule
        if schedule is None or schedule.dose is None:
            return carry
        y = row(self._saved.states, jnp.maximum(n - 1, 0))[-1]
        _, pull = jax.vjp(lambda x, y: dose_at(self.at(x), place, y), self.inputs, y)
        c_inputs, c_y = pull(carry.c_state + self.memory.start_in(carry.c_history))
        found = carry.found._replace(inputs=carry.found.inputs + c_inputs)
        return carry._replace(found=found, c_state=carry.c_state + c_y)

    def step_back(self, n: Array, outputs: Array, c_ys: Array, carry: _Carry) -> _Carry:
        equation, memory, grid = self._equation, self.memory, self._grid
        place, c_next, c_past = grid.place(equation, n), carry.c_history, carry.c_past
        step = memory.step(grid.edges, n, place.h)
        states, rates, before, history = jax.tree.map(lambda x: row(x, n), self._saved[:-1])
        carry, c_own = self._through_outputs(
            place, polynomial(before, states), outputs, c_ys, carry
        )
        found, interpolant, drifts = carry.found, None, None
        if self.past is not None and c_past is not None:
            c_past = c_past._replace(total=c_past.added_up())
            c_own += row(c_past.total, n)
            interpolant = DelayInterpolant.of(
                equation, self.past, grid.edges, n, place, place.nodes, before
            )
        c_rates, c_states = self._solve(place, step, states, interpolant, c_own[1:], c_next)

        if self._motion is not None:
            back = interpolant and interpolant.lookup.start
            drifts = jax.tree.map(jnp.zeros_like, (place.nodes, place.start, back))
        at = _Change(self.inputs, before, interpolant and interpolant.earlier, drifts)
        _, pull = jax.vjp(self._terms(place, states, rates, interpolant), at)
        (c_at,) = pull((c_rates, c_states, memory.start_in(c_next)))
        found = found._replace(inputs=found.inputs + c_at.inputs)
        if self.by_order is not None:
            c_order = fold(jnp.add, rates * self.by_order.by_rates(step, place.h, c_next, c_states))
            found = found._replace(order=found.order + c_order)
        if self._motion is not None:
            found = self._with_drifts(found, place, interpolant, c_at.drifts)
            of_states, of_history = memory.length_slope(step, place.h, history, rates)
            c_stretch = jnp.sum(c_states * of_states) + jnp.sum(
                jnp.sum(c_next * of_history, axis=0)
            )
            found = self._with_motion(found, place, jnp.zeros_like(c_stretch), c_stretch)
        if interpolant is not None and c_past is not None:
            c_past = _PastCotangent(c_past.total, interpolant.lookup.step, c_at.earlier)
        c_history = memory.by_history(step, c_next, c_states)
        carry = _Carry(found, c_history, c_own[0] + c_at.before, c_past, carry.unread)
        return self._through_dose(n, place, carry)


def _sweep_back(
    equation: Equation,
    outputs: Array,
    grid: FrozenGrid,
    saved: SavedStages,
    c_ys: Array,
    request: Request,
) -> tuple[Cotangents, ByState]:
    sweep, y0 = _Sweep(equation, grid, saved, request), equation.y0
    nothing = Cotangents(
        jnp.zeros_like(sweep.inputs),
        None if sweep.by_order is None else jnp.zeros_like(y0),
        jnp.zeros(len(equation.breaks) + 2, y0.dtype) if request.moves else None,
        jnp.zeros_like(outputs) if request.by_output else None,
    )
    c_past = None
    if (past := sweep.past) is not None:
        steps = jnp.zeros((grid.resolution.stages, equation.delay_count), jnp.int32)
        rows = jnp.zeros(steps.shape + past.shape[1:], past.dtype)
        c_past = _PastCotangent(jnp.zeros_like(past), steps, rows)
    start = _Carry(
        nothing,
        sweep.memory.begin(jnp.zeros_like(y0)),
        jnp.zeros_like(y0),
        c_past,
        jnp.int32(len(outputs)),
    )
    last = loops.repeat(
        saved.n_good,
        lambda k, carry: sweep.step_back(saved.n_good - 1 - k, outputs, c_ys, carry),
        start,
    )
    return last.found, last.c_state + sweep.memory.start_in(last.c_history)


def pull_back(
    equation: Equation,
    outputs: Array,
    grid: FrozenGrid,
    saved: SavedStages,
    c_ys: Float[Array, "output state"],
    request: Request,
) -> tuple[list[Array], Array | None]:
    """The cotangents of the request's leaves of the equation, and of the output times."""
    found, c_y0 = fused(_sweep_back, equation, outputs, grid, saved, c_ys, request)
    c_y0 += jnp.sum(jnp.where(outputs[:, None] <= 0, c_ys, 0), axis=0)
    inputs, rest = eqx.partition(equation, request.marks(equation))

    def uses(inputs: Equation) -> Array:
        """A function with the gradient that the sweep found."""
        whole = eqx.combine(inputs, rest)
        total = jnp.sum(c_y0 * whole.y0)
        if found.order is not None:
            total += jnp.sum(found.order * whole.order)
        if found.knots is not None:
            knots = whole.schedule.motion(whole.args)[: len(whole.breaks)]
            total += jnp.sum(found.knots[1:-1] * knots)
        if found.inputs.size:
            total += jnp.sum(found.inputs * ravel_pytree(inputs)[0])
        return total

    return jax.tree.leaves(jax.grad(uses)(inputs)), found.outputs
