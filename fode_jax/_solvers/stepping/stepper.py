"""Attempt one step, write the outputs inside it, and estimate its error.

Every single solve goes through here, both with step control and on a frozen mesh.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Int

from ..collocation.small_states import (
    Monitor,
    Sizes,
    Violations,
    begin_monitor,
    check_small_states,
    keep_sign,
)
from ..collocation.stages import Stages
from ..collocation.step import (
    ByState,
    ErrorWeights,
    Place,
    Scalar,
    Snapshot,
    basis_at,
    error_weights,
    first_snapshot,
    known_states,
    next_snapshot,
    rounding,
    state_at,
    step_error,
    step_size_of,
    take_step,
)
from ..collocation.stiffness import Stiffness, examine, examine_sparse, not_stiff
from ..events.delays import DelayInterpolant, polynomial
from ..events.dosing import dose_at, infused, monitor_after_dose, with_dose, with_start_raised
from ..events.switches import jumps_inside, moving_choices
from ..events.thresholds import (
    Approach,
    ThresholdCrossing,
    approach_after,
    first_approach,
    impulse,
    look_for_crossing,
)
from ..kernel.memory import MemoryIntegral, Resolution, Step, exponential_memory, row, with_row
from ..kernel.product_integration import KernelMemory
from ..numerics import loops
from ..numerics.linear import finite
from ..numerics.sums import highest
from ..problem.equation import Equation
from ..problem.flux import for_each_part, summed
from ..tangents.forward import ByDirection, ForwardSensitivity, Request, TangentKind, Tangents
from ..tangents.through_events import EventSensitivity
from .dense_output import Taken, read_outputs
from .outcome import OutputRows, SavedStages, Saving

# On a smooth problem, the rates at an output miss their polynomial by less than this many of its
# highest coefficients. So the check of the outputs rejects no step that the others accept.
DEFECT_OF_SMOOTH = 2


class SolverState(NamedTuple):
    """What the next step needs."""

    solution: Snapshot
    monitor: Monitor
    tangents: Tangents | None
    written: Int[Array, ""]  # outputs so far
    first_output: Scalar  # after the segment's start
    approach: Approach | None  # to thresholds
    last: tuple[Array, Array | None] | None  # with delays: the step before, as in the past


class Attempt(NamedTuple):
    current: SolverState  # if the step is accepted
    rows: OutputRows
    before: Snapshot  # at the start of the step, after any dose
    stages: Stages
    error: Scalar  # as a multiple of the tolerance
    tangent_errors: ByDirection | None
    stiffness: Stiffness
    is_stiff: Bool[Array, ""]
    violations: Violations
    switched: Bool[Array, ""]  # f jumped at a place that the inputs move
    crossing: ThresholdCrossing | None


def is_eventful(equation: Equation, breaks_move: bool) -> bool:
    """Whether its derivative needs more than the rates' own."""
    schedule = equation.schedule
    return schedule is not None and (breaks_move or schedule.changes_the_equation)


def _polynomials(before: SolverState, stages: Stages, changes: Any) -> tuple[Array, Array | None]:
    """Of a step's states, and of its tangents."""
    of_tangents = before.tangents and jax.vmap(polynomial)(
        before.tangents.snapshots.state, changes.states
    )
    return polynomial(before.solution.state, stages.states), of_tangents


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
        self.memory: MemoryIntegral = (
            exponential_memory(equation, resolution)
            if equation.kernel is None
            else KernelMemory(equation, resolution.stages, capacity)
        )
        self.sensitivity, self._choices, self._forced = None, None, False
        self._judge_tangents = judge_tangents and request is not None
        self._least_scale = atol / self._rtol
        if request is not None:
            scale = jnp.abs(equation.y0) + self._least_scale
            scale = jnp.where(scale > 0, scale, 1)
            is_plain = not is_eventful(equation, request.moves)
            kind = ForwardSensitivity if is_plain else EventSensitivity
            self.sensitivity = kind(equation, self.memory, request, scale, self._rtol)
            self._forced = judge_tangents and is_plain and equation.depends_on_time
            if (
                judge_tangents
                and request.kind is not TangentKind.PRECAUTION
                and not equation.has_thresholds
            ):
                self._choices = moving_choices(equation, request.marks(equation))

    def begin(self) -> tuple[SolverState, OutputRows]:
        equation, sensitivity, y0 = self._equation, self.sensitivity, self._equation.y0
        tangents = None if sensitivity is None else sensitivity.begin()
        first = OutputRows(y0, None, None)
        if self._request and self._request.kind is TangentKind.JACOBIAN and tangents:
            speed = jnp.zeros_like(y0) if self._request.by_output else None
            first = OutputRows(y0, tangents.snapshots.state, speed)
        rows = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(self._outputs), *x.shape)), first)
        last = None
        if equation.has_delays:
            points = self._resolution.stages + 1
            last = jax.tree.map(
                lambda x: jnp.zeros((*x.shape[:-1], points, x.shape[-1]), x.dtype),
                (y0, tangents and tangents.snapshots.state),
            )
            rows = rows._replace(past=self._for_each_step(last))
        written = jnp.sum(self._outputs <= 0, dtype=jnp.int32)
        solution = first_snapshot(self.memory, y0)
        monitor = begin_monitor(equation, self.memory.order)
        approach = first_approach(equation) if equation.has_thresholds else None
        first_output = jnp.ones((), y0.dtype)
        return SolverState(solution, monitor, tangents, written, first_output, approach, last), rows

    def _for_each_step(self, like: Any) -> Any:
        return jax.tree.map(lambda x: jnp.zeros((self._capacity, *x.shape), x.dtype), like)

    def nothing_saved(self, saving: Saving) -> SavedStages | None:
        if saving is Saving.NOTHING:
            return None
        y0 = self._equation.y0
        nodes = jnp.zeros((self._resolution.stages, len(y0)), y0.dtype)
        history = self.memory.begin(y0) if saving is Saving.HISTORIES else None
        rows = self._for_each_step((nodes, nodes, y0, history))
        return SavedStages._make([*rows, jnp.zeros((), jnp.int32)])

    def finish(self, current: SolverState, rows: OutputRows, atol: ByState) -> OutputRows:
        floor = atol + rounding(current.solution.largest)
        rows = rows._replace(ys=keep_sign(rows.ys, current.monitor.kept_sign, floor), past=None)
        reached = jnp.arange(len(self._outputs), dtype=jnp.int32) < current.written
        return jax.tree.map(
            lambda x: jnp.where(reached.reshape(-1, *(1,) * (x.ndim - 1)), x, jnp.nan), rows
        )

    @property
    def jumps_part(self) -> Array:
        """Whether the inputs would part two jumps that coincide, which has no derivative."""
        sensitivity = self.sensitivity
        return (
            sensitivity.jumps_part
            if isinstance(sensitivity, EventSensitivity)
            else jnp.array(False)
        )

    def tangent_error(self, errors: ByDirection | None, current: SolverState) -> Scalar:
        """As a multiple of the tangents' tolerance, for their sizes at the end of `current`."""
        if errors is None or self.sensitivity is None or current.tangents is None:
            return jnp.zeros((), self._outputs.dtype)
        scale = current.solution.largest + self._least_scale
        return self.sensitivity.worst(errors, current.tangents.snapshots.largest, scale)

    def attempt(
        self,
        current: SolverState,
        rows: OutputRows,
        edges: Array,
        n: Array,
        place: Place,
        end: Scalar,
        atol: ByState,
        rounding_share: ByState | float = 1.0,
    ) -> Attempt:
        memory, rtol, before = self.memory, self._rtol, jnp.maximum(n - 1, 0)
        # A step joins the past only now: after a read, XLA would copy all of it to write one row.
        past = jax.tree.map(lambda x, last: with_row(x, before, last), rows.past, current.last)
        current, step = self._dosed(current, place), memory.step(edges, n, place.h)
        equation, snapshot = self._equation, current.solution
        known = known_states(equation, memory, step, place, snapshot.history)
        inflow = None
        if equation.schedule is not None and equation.schedule.infusing is not None:
            inflow = infused(equation, place.start, place.nodes, place.segment)
            known += inflow

        def interpolant(us: Array) -> DelayInterpolant | None:
            return past and DelayInterpolant.of(
                self._equation, past[0], edges, n, place, us, snapshot.state
            )

        at_nodes = interpolant(place.nodes)
        with_delays = at_nodes and functools.partial(at_nodes.bound, self._equation)
        stages = take_step(
            equation, self._resolution, step, place, known, snapshot, atol, with_delays
        )
        equation = equation if with_delays is None else with_delays(stages.states)
        first = jnp.where(place.is_first, row(self._outputs, current.written), current.first_output)
        weights = error_weights(memory.order, step, place, first)
        size = self._size(snapshot, stages)
        floor = atol + rounding(rounding_share * snapshot.largest)
        tolerance = floor + rtol * size

        crossing, approach = None, current.approach
        if approach is not None:
            crossing = look_for_crossing(
                equation, memory.order, place, snapshot.state, stages.states, approach, rtol
            )
            approach = approach_after(approach, place, snapshot.state, stages.states, crossing)

        is_stiff, changes, tangents = ~stages.contractive, None, None
        if self.sensitivity is not None and current.tangents is not None:
            delayed = at_nodes and past and (at_nodes, past[1])
            changes, tangents = self._advance_tangents(
                current, step, place, weights, stages, delayed, crossing
            )
            if self._judge_tangents:
                is_stiff |= ~changes.contractive
        stiffness = self._stiffness(equation, is_stiff, place, weights, stages, tolerance)

        taken = Taken(place, end, snapshot, stages, current.tangents, changes, interpolant)
        dense = read_outputs(
            self._equation,
            self._outputs,
            self.sensitivity,
            self._forced,
            taken,
            current.written,
            rows._replace(past=None),
        )
        of_defect = jnp.where(
            place.is_first, 0, weights.reach / (DEFECT_OF_SMOOTH * stiffness.damping)
        )
        error = step_error(
            weights,
            memory.order,
            place.is_first,
            snapshot,
            stages,
            stiffness.damping,
            rtol,
            equation.has_delays,
        )
        error = jnp.maximum(error, of_defect * dense.defect)
        ratio = error / tolerance
        is_sound = stages.converged & (crossing is None or crossing.is_located)
        worst = highest(jnp.where(is_sound & ~jnp.isnan(ratio), ratio, jnp.inf))

        tangent_errors = None
        if self._judge_tangents:
            tangent_errors = self._tangent_errors(current, place, weights, changes, stiffness)
            if dense.tangent_defect is not None:
                missed = of_defect[None] * dense.tangent_defect
                tangent_errors = jnp.maximum(tangent_errors, missed)
            if crossing is not None:
                tangent_errors = jnp.where(crossing.touches, 0, tangent_errors)
        sizes, monitor = Sizes(size, floor, error), current.monitor
        solution = next_snapshot(memory, step, snapshot, stages)
        if inflow is not None:
            monitor = monitor_after_dose(monitor, snapshot.state, inflow[-1], memory.order)
            solution = with_start_raised(memory, solution, inflow[-1])
        monitor, violations = check_small_states(
            equation, memory.order, place, weights, (monitor, snapshot), stages.states, sizes, rtol
        )
        last = past and _polynomials(current, stages, changes)
        return Attempt(
            SolverState(solution, monitor, tangents, dense.written, first, approach, last),
            dense.rows._replace(past=past),
            snapshot,
            stages,
            worst,
            tangent_errors,
            stiffness,
            is_stiff,
            violations,
            self._switched(equation, snapshot, place, stages, tolerance),
            crossing,
        )

    def _advance_tangents(
        self,
        current: SolverState,
        step: Step,
        place: Place,
        weights: ErrorWeights,
        stages: Stages,
        delayed: Any,
        crossing: ThresholdCrossing | None,
    ) -> tuple[Stages, Tangents]:
        sensitivity, before, snapshot = self.sensitivity, current.tangents, current.solution
        assert sensitivity is not None and before is not None
        if not isinstance(sensitivity, EventSensitivity):
            return sensitivity.advance(step, place, weights, before, stages)
        if crossing is None or current.approach is None:
            return sensitivity.advance_with(
                step, place, weights, before, stages, snapshot, delayed, None
            )
        d_gaps, jump = (
            sensitivity.change_of_gaps(place, snapshot.state, before),
            stages.rates[-1] - snapshot.rate,
        )
        push = impulse(
            self._equation, place, snapshot.state, jump, current.approach, crossing, d_gaps
        )
        changes, after = sensitivity.advance_with(
            step, place, weights, before, stages, snapshot, delayed, push
        )
        # With memory an impulse leaves a spike, which must not set the tolerance from then on.
        is_spiked = current.approach.has_crossed & (self.memory.order != 1)[None]
        largest = jnp.where(is_spiked, jnp.abs(after.snapshots.state), after.snapshots.largest)
        return changes, after._replace(snapshots=after.snapshots._replace(largest=largest))

    def _dosed(self, current: SolverState, place: Place) -> SolverState:
        schedule, snapshot, tangents = self._equation.schedule, current.solution, current.tangents
        if schedule is None or schedule.dose is None:
            return current
        dose = dose_at(self._equation, place, snapshot.state)
        if isinstance(self.sensitivity, EventSensitivity) and tangents is not None:
            tangents = self.sensitivity.dosed(place, snapshot.state, tangents)
        monitor = monitor_after_dose(current.monitor, snapshot.state, dose, self.memory.order)
        return current._replace(
            solution=with_dose(self.memory, snapshot, dose), monitor=monitor, tangents=tangents
        )

    def _size(self, snapshot: Snapshot, stages: Stages) -> ByState:
        """What the relative tolerance is of: a whole state, and not a part that outgrows it."""
        if remembering := self._equation.remembering:
            snapshot = snapshot._replace(state=summed(snapshot.state, remembering))
            stages = stages._replace(states=summed(stages.states, remembering))
        return for_each_part(step_size_of(snapshot, stages), remembering)

    def _stiffness(
        self,
        equation: Equation,
        is_stiff: Array,
        place: Place,
        weights: ErrorWeights,
        stages: Stages,
        tolerance: ByState,
    ) -> Stiffness:
        def at_the_end() -> Stiffness:
            (last,) = equation.jacobians(place.nodes, place.segment, stages.states, slice(-1, None))
            if equation.sparsity is not None:
                return examine_sparse(equation.sparsity, finite(last), weights, tolerance)
            found = examine(finite(last), weights, tolerance)
            # Where y follows g at once, no shorter step would help.
            return not_stiff(tolerance)._replace(damping=found.damping) if jumps else found

        jumps = equation.jumps
        return loops.cond(is_stiff, at_the_end, lambda: not_stiff(tolerance))

    def _tangent_errors(
        self,
        current: SolverState,
        place: Place,
        weights: ErrorWeights,
        changes: Any,
        stiffness: Stiffness,
    ) -> ByDirection:
        sensitivity = self.sensitivity
        assert sensitivity is not None and current.tangents is not None

        def of_one(order: Array, snapshot: Snapshot, states: Array, rates: Array) -> ByState:
            own = changes._replace(states=states, rates=rates)
            damping = stiffness.damping
            return step_error(
                weights,
                order,
                place.is_first,
                snapshot,
                own,
                damping,
                sensitivity.rtol,
                self._equation.has_delays,
            )

        snapshots = current.tangents.snapshots
        return jax.vmap(of_one)(sensitivity.fading_orders, snapshots, changes.states, changes.rates)

    def _switched(
        self,
        equation: Equation,
        snapshot: Snapshot,
        place: Place,
        stages: Stages,
        tolerance: ByState,
    ) -> Array:
        if self._choices is None:
            return jnp.array(False)

        def state(fraction: Array) -> ByState:
            basis = basis_at(len(stages.states), fraction)
            return state_at(self._equation, basis, place.is_first, snapshot.state, stages.states)

        return jumps_inside(equation, self._choices, place, state, stages.rates, tolerance)
