"""Take one step, write the outputs inside it, and judge it. All single solves go through here."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from . import loops
from .equation import Equation
from .kernel_memory import KernelMemory
from .linear import finite
from .memory import ExponentialMemory, Memory, Resolution, row, with_row
from .small_states import Alarms, Sizes, Watch, begin_watch, keep_side, watch_step
from .stages import Stages
from .step import (
    ByState,
    Gauge,
    Place,
    Scalar,
    Track,
    basis_at,
    begin_track,
    blend,
    extend_track,
    gauge_step,
    known_states,
    rounding,
    state_at,
    step_error,
    step_size_of,
    take_step,
)
from .stiffness import Stiffness, examine, not_stiff
from .sums import highest
from .switches import jumps_inside, moving_choices
from .tangents import ByDirection, Carrier, Kind, Request, Tangents

# On a smooth problem, the rates at an output miss their polynomial by less than this many of its
# highest coefficients. So the check of the outputs rejects no step that the others accept.
DEFECT_OF_SMOOTH = 2


class Rows(NamedTuple):
    """The outputs, and their derivatives if the Jacobian is carried."""

    ys: Float[Array, "output state"]
    by_input: Float[Array, "output input state"] | None
    by_output: Float[Array, "output state"] | None  # of each row by its own time


class Outcome(NamedTuple):
    """Of a whole solve. Rows that were not reached are NaN."""

    rows: Rows
    edges: Float[Array, " edge"]
    n_steps: Int[Array, ""]
    atol: ByState
    code: Int[Array, ""]
    error: Scalar
    gradient_is_sound: Bool[Array, ""]
    kept: "Kept | None"


class Kept(NamedTuple):
    """The stages of every step that succeeded, for a derivative to be found afterwards."""

    states: Float[Array, "step node state"]
    rates: Float[Array, "step node state"]
    n_good: Int[Array, ""]

    def with_step(self, stages: Stages, good: Array) -> "Kept":
        states, rates, n = self
        count = n + good.astype(n.dtype)
        return Kept(with_row(states, n, stages.states), with_row(rates, n, stages.rates), count)


class Course(NamedTuple):
    """What the next step needs."""

    solution: Track
    watch: Watch
    tangents: Tangents | None
    written: Int[Array, ""]  # outputs so far
    first_output: Scalar  # after the segment's start


class Attempt(NamedTuple):
    course: Course  # if the step is accepted
    rows: Rows
    stages: Stages
    error: Scalar  # as a multiple of the tolerance
    tangent_errors: ByDirection | None
    stiffness: Stiffness
    is_stiff: Bool[Array, ""]
    alarms: Alarms
    switched: Bool[Array, ""]  # f jumped at a place that the inputs move


class _Reading(NamedTuple):
    written: Int[Array, ""]
    rows: Rows
    defect: ByState  # how far f at the outputs is from the polynomial of the rates
    tangent_defect: ByDirection | None


class Stepper:
    def __init__(
        self,
        equation: Equation,
        resolution: Resolution,
        outputs: Array,
        atol: ByState,
        capacity: int,
        request: Request | None,
        judge_tangents: bool = True,
    ) -> None:
        self._equation, self._resolution, self._outputs = equation, resolution, outputs
        self._capacity, self._request, self._rtol = capacity, request, resolution.step_rtol
        self.memory: Memory = (
            ExponentialMemory(equation, resolution)
            if equation.kernel is None
            else KernelMemory(equation, resolution.stages, capacity)
        )
        self.carrier, self._choices, self._forced = None, None, False
        self._judge_tangents = judge_tangents and request is not None
        self._least_scale = atol / self._rtol
        if request is not None:
            scale = jnp.abs(equation.y0) + self._least_scale
            scale = jnp.where(scale > 0, scale, 1)
            self.carrier = Carrier(equation, self.memory, request, scale, self._rtol)
            self._forced = judge_tangents and equation.depends_on_time
            if judge_tangents and request.kind is not Kind.FORESIGHT:
                self._choices = moving_choices(equation, request.marks(equation))

    def begin(self) -> tuple[Course, Rows]:
        equation, carrier, y0 = self._equation, self.carrier, self._equation.y0
        tangents = None if carrier is None else carrier.begin()
        first = Rows(y0, None, None)
        if self._request and self._request.kind is Kind.JACOBIAN and tangents:
            speed = jnp.zeros_like(y0) if self._request.by_output else None
            first = Rows(y0, tangents.tracks.state, speed)
        rows = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(self._outputs), *x.shape)), first)
        written = jnp.sum(self._outputs <= 0, dtype=jnp.int32)
        solution, watch = begin_track(self.memory, y0), begin_watch(equation, self.memory.order)
        return Course(solution, watch, tangents, written, jnp.ones((), y0.dtype)), rows

    def nothing_kept(self) -> Kept:
        y0 = self._equation.y0
        empty = jnp.zeros((self._capacity, self._resolution.stages, len(y0)), y0.dtype)
        return Kept(empty, empty, jnp.zeros((), jnp.int32))

    def finish(self, course: Course, rows: Rows, atol: ByState) -> Rows:
        floor = atol + rounding(course.solution.largest)
        rows = rows._replace(ys=keep_side(rows.ys, course.watch.kept_side, floor))
        reached = jnp.arange(len(self._outputs), dtype=jnp.int32) < course.written
        return jax.tree.map(
            lambda x: jnp.where(reached.reshape(-1, *(1,) * (x.ndim - 1)), x, jnp.nan), rows
        )

    def tangent_error(self, errors: ByDirection | None, course: Course) -> Scalar:
        """As a multiple of the tangents' tolerance, for their sizes at the end of `course`."""
        if errors is None or self.carrier is None or course.tangents is None:
            return jnp.zeros((), self._outputs.dtype)
        scale = course.solution.largest + self._least_scale
        return self.carrier.worst(errors, course.tangents.tracks.largest, scale)

    def attempt(
        self,
        course: Course,
        rows: Rows,
        edges: Array,
        n: Array,
        place: Place,
        end: Scalar,
        atol: ByState,
        rounding_share: ByState | float = 1.0,
    ) -> Attempt:
        equation, memory, rtol, track = self._equation, self.memory, self._rtol, course.solution
        step = memory.step(edges, n, place.h)
        known = known_states(equation, memory, step, place, track.history)
        stages = take_step(equation, self._resolution, step, place, known, track, atol)
        first = jnp.where(place.fresh, row(self._outputs, course.written), course.first_output)
        gauge = gauge_step(memory.order, step, place, first)
        size = step_size_of(track, stages)
        floor = atol + rounding(rounding_share * track.largest)
        tolerance = floor + rtol * size

        is_stiff, changes, tangents = ~stages.contractive, None, None
        if self.carrier is not None and course.tangents is not None:
            changes, tangents = self.carrier.advance(step, place, gauge, course.tangents, stages)
            if self._judge_tangents:
                is_stiff |= ~changes.contractive
        stiffness = self._stiffness(is_stiff, place, gauge, stages, tolerance)

        reading = self._read(course, rows, place, end, stages, changes)
        of_defect = jnp.where(place.fresh, 0, gauge.reach / (DEFECT_OF_SMOOTH * stiffness.damping))
        error = step_error(gauge, memory.order, place.fresh, track, stages, stiffness.damping, rtol)
        error = jnp.maximum(error, of_defect * reading.defect)
        ratio = error / tolerance
        worst = highest(jnp.where(stages.converged & ~jnp.isnan(ratio), ratio, jnp.inf))

        tangent_errors = None
        if self._judge_tangents:
            tangent_errors = self._tangent_errors(course, place, gauge, changes, stiffness)
            if reading.tangent_defect is not None:
                missed = of_defect[None] * reading.tangent_defect
                tangent_errors = jnp.maximum(tangent_errors, missed)
        sizes = Sizes(size, floor, error)
        watch, alarms = watch_step(
            equation, memory.order, place, gauge, (course.watch, track), stages.states, sizes, rtol
        )
        solution = extend_track(memory, step, track, stages)
        return Attempt(
            Course(solution, watch, tangents, reading.written, first),
            reading.rows,
            stages,
            worst,
            tangent_errors,
            stiffness,
            is_stiff,
            alarms,
            self._switched(track, place, stages, tolerance),
        )

    def _stiffness(
        self, is_stiff: Array, place: Place, gauge: Gauge, stages: Stages, tolerance: ByState
    ) -> Stiffness:
        def at_the_end() -> Stiffness:
            (jacobian,) = self._equation.jacobians(
                place.nodes[-1:], place.segment, stages.states[-1:]
            )
            found = examine(finite(jacobian), gauge, tolerance)
            # Where y follows g at once, no shorter step would help.
            return not_stiff(tolerance)._replace(damping=found.damping) if jumps else found

        jumps = self._equation.jumps
        return loops.cond(is_stiff, at_the_end, lambda: not_stiff(tolerance))

    def _tangent_errors(
        self, course: Course, place: Place, gauge: Gauge, changes: Any, stiffness: Stiffness
    ) -> ByDirection:
        carrier = self.carrier
        assert carrier is not None and course.tangents is not None

        def of_one(order: Array, track: Track, states: Array, rates: Array) -> ByState:
            own = changes._replace(states=states, rates=rates)
            damping = stiffness.damping
            return step_error(gauge, order, place.fresh, track, own, damping, carrier.rtol)

        tracks = course.tangents.tracks
        return jax.vmap(of_one)(carrier.fading_orders, tracks, changes.states, changes.rates)

    def _switched(self, track: Track, place: Place, stages: Stages, tolerance: ByState) -> Array:
        if self._choices is None:
            return jnp.array(False)

        def state(fraction: Array) -> ByState:
            basis = basis_at(len(stages.states), fraction)
            return state_at(self._equation, basis, place.fresh, track.state, stages.states)

        return jumps_inside(self._equation, self._choices, place, state, stages.rates, tolerance)

    def _read(
        self, course: Course, rows: Rows, place: Place, end: Scalar, stages: Stages, changes: Any
    ) -> _Reading:
        """Write the outputs up to `end`, and evaluate f at them: a pulse may miss every node."""
        equation, outputs, track = self._equation, self._outputs, course.solution
        count = len(stages.states)

        def state(fraction: Array, before: Array, states: Array) -> ByState:
            return state_at(equation, basis_at(count, fraction), place.fresh, before, states)

        def read_one(reading: _Reading) -> _Reading:
            i, rows, defect, tangent_defect = reading
            u = row(outputs, i)
            fraction = (u - place.start) / place.h
            basis, y = basis_at(count, fraction), state(fraction, track.state, stages.states)

            def rate(equation: Equation, y: ByState = y) -> ByState:
                return equation.field(u, place.segment, y, equation.args)

            missed = rate(equation) - blend(basis, track.rate, stages.rates)
            found = Rows(y, None, None)
            if self.carrier is not None and course.tangents is not None:
                tracks = course.tangents.tracks
                d_y = jax.vmap(state, (None, 0, 0))(fraction, tracks.state, changes.states)
                found = found._replace(by_input=None if rows.by_input is None else d_y)
                if tangent_defect is not None:
                    along = jax.vmap(lambda x: jax.jvp(lambda y: rate(equation, y), [y], [x])[1])
                    d_rate = self.carrier.forcing(rate) + along(d_y)
                    d_rate -= jax.vmap(blend, (None, 0, 0))(basis, tracks.rate, changes.rates)
                    tangent_defect = jnp.maximum(tangent_defect, finite(jnp.abs(d_rate)))
            if rows.by_output is not None:
                speed = jax.jacfwd(state)(fraction, track.state, stages.states) / place.h
                found = found._replace(by_output=speed)
            rows = jax.tree.map(lambda whole, value: with_row(whole, i, value), rows, found)
            defect = jnp.maximum(defect, finite(jnp.abs(missed)))
            return _Reading(i + 1, rows, defect, tangent_defect)

        none = jnp.zeros_like(changes.states[:, 0]) if self._forced else None
        return loops.while_loop(
            lambda r: (r.written < len(outputs)) & (row(outputs, r.written) <= end),
            read_one,
            _Reading(course.written, rows, jnp.zeros_like(track.state), none),
        )
