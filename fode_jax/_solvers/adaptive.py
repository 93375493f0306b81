"""Choose the steps. A probe, the tangent in one mixed direction, is controlled along with the
solution: otherwise a start at an equilibrium would get steps far too long for its gradient."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._checks import greater, lesser
from .equation import Equation
from .kernel_memory import KernelMemory
from .memory import Control, ExponentialMemory, Memory, Resolution, Step, row, with_row
from .solution import Status
from .stages import Stages, diagonal, eliminate, solve_linear_stages
from .step import (
    Place,
    Track,
    begin_track,
    count_up_to,
    extend_track,
    interpolate,
    known_states,
    place_step,
    step_error,
    take_step,
    write_outputs,
)

_RUNNING = -1
_LONGEST_STEP = 0.125
_PROBE_LOOSENESS = 30


class Outcome(NamedTuple):
    ys: Array
    edges: Array
    n_steps: Array
    code: Array
    error: Array


class _Progress(NamedTuple):
    solution: Track
    probe: Track
    probe_forcing: Array
    outcome: Outcome
    start: Array
    h: Array
    attempts: Array
    written: Array  # outputs so far
    watched: Array  # the first output after the segment's start


def _mixed(shape: tuple[int, ...], dtype: Any) -> Array:
    """Numbers near 1 with no pattern that a symmetric model could cancel."""
    count = int(np.prod(shape))
    return jnp.asarray((0.5 + (0.618034 * np.arange(1, count + 1)) % 1).reshape(shape), dtype)


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)


def _probe_stages(
    equation: Equation,
    memory: Memory,
    step: Step,
    place: Place,
    progress: _Progress,
    states: Array,
    jacobians: Array,
    rtol: float,
) -> Stages:
    # A parameter that is exactly 0 hides its term from the solution but not from the gradient.
    dormant = [jnp.where(arg == 0, _mixed(arg.shape, arg.dtype), 0) for arg in equation.args]

    def rates(args: list[Array]) -> Array:
        changed = eqx.tree_at(lambda e: e.args, equation, args)
        return changed.rates(place.nodes, place.segment, states)

    forcing = jnp.zeros_like(states)
    if dormant:
        forcing = progress.probe_forcing * _finite(jax.jvp(rates, [equation.args], [dormant])[1])
    known = memory.recall(step, progress.probe.history)
    return solve_linear_stages(jacobians, forcing, known, step.local, lesser(rtol / 100, 1e-6))


def _outruns_growth(jacobian: Array, response: Array) -> Array:
    """Whether a mode grows so fast that the step would land on a spurious, damped branch."""
    matrix = jnp.eye(jacobian.shape[0], dtype=jacobian.dtype) - response[:, None] * jacobian
    _, sign = eliminate(matrix, jnp.zeros_like(jacobian[0]))
    return (sign < 0) | (jnp.sum(diagonal(matrix)) < 0)


def _failure(track: Track, y0: Array, atol: Array, stages: Stages, rtol: float) -> Array:
    """Why the steps collapsed."""
    size = jnp.abs(track.state)
    at_peak = (size >= track.largest) & (size > 30 * jnp.abs(y0) + atol / rtol)
    # The state would change by its own size within a millionth of the interval.
    runaway = jnp.abs(track.rate) > 1e2 * size
    overflowing = size > jnp.finfo(y0.dtype).max ** 0.5
    stalled = jnp.where(
        stages.converged, Status.STEP_TOO_SMALL.value, Status.ITERATION_FAILED.value
    )
    return jnp.where(jnp.any(at_peak & (runaway | overflowing)), Status.BLOW_UP.value, stalled)


def choose_steps(
    equation: Equation, resolution: Resolution, outputs: Array, atol: Array, max_steps: int
) -> Outcome:
    """Integrate with step control. Outputs that were not reached are NaN."""
    control = resolution.looser or Control(resolution.rtol, resolution.smallest_step, max_steps)
    y0, rtol, count = equation.y0, control.rtol, resolution.stages
    dtype = y0.dtype
    eps = float(jnp.finfo(dtype).eps)
    memory: Memory = (
        ExponentialMemory(equation, resolution)
        if equation.kernel is None
        else KernelMemory(equation, count, max_steps)
    )
    lowest_order = jnp.min(memory.order)
    probe_rtol = lesser(_PROBE_LOOSENESS * rtol, greater(rtol, 1e-3))
    first_share = rtol if equation.singular_start else 1 / 16

    def attempt(progress: _Progress) -> _Progress:
        solution, probe, _, outcome, start, h, attempts, written, watched = progress
        n = outcome.n_steps
        _, segment_start, segment_end = equation.locate(start)
        elapsed = start - segment_start
        fresh = elapsed == 0
        next_output = row(outputs, written)
        watched = jnp.where(fresh, next_output, watched)

        # Grade away from each singular point, more gently once outputs fall inside the steps.
        graded = jnp.where(start + 3 * elapsed < next_output, 3 * elapsed, 1.5 * elapsed)
        graded = jnp.maximum(graded, jnp.minimum(3 * elapsed, next_output - start))
        floor = jnp.maximum(control.smallest_step, 8 * eps * start)
        h = jnp.minimum(h, jnp.where(fresh, first_share * (watched - start), graded))
        h = jnp.maximum(jnp.minimum(h, _LONGEST_STEP), floor)
        at_floor = h <= floor
        left = segment_end - start
        end = jnp.where(left <= 1.05 * h, segment_end, start + jnp.minimum(h, left / 2))
        h = end - start

        place = place_step(equation, count, start, h)
        step = memory.step(outcome.edges, n, h)
        known = known_states(equation, memory, step, place, solution.history)
        stages = take_step(equation, resolution, step, place, known, solution.rate, atol)
        jacobians = _finite(equation.jacobians(place.nodes, place.segment, stages.states))
        tangent = _probe_stages(
            equation, memory, step, place, progress, stages.states, jacobians, probe_rtol
        )
        own_error = jnp.max(
            step_error(memory.order, step, place, solution, stages, watched, rtol, atol)
        )
        probe_error = step_error(
            memory.order, step, place, probe, tangent, watched, probe_rtol,
            probe_rtol * probe.largest,
        )  # fmt: skip
        error = jnp.maximum(own_error, jnp.where(at_floor, 0, jnp.max(probe_error)))
        error = jnp.where(stages.converged, error, jnp.inf)
        if not equation.jumps:
            # The first step must resolve the Jacobian, or have nothing growing to miss.
            unresolved = (n == 0) & ~(stages.contractive & tangent.contractive)
            growing = lax.cond(
                unresolved & at_floor,
                lambda: _outruns_growth(jacobians[0], jnp.sum(step.local[-1], axis=0)),
                lambda: jnp.array(True),
            )
            error = jnp.where(unresolved & growing, jnp.maximum(error, 1e4), error)
        # An output inside the very first step could not be interpolated.
        accepted = (error <= 1) & ~((n == 0) & (end > next_output))

        read = functools.partial(interpolate, equation, solution.state, stages.states, fresh)
        ys, reached = write_outputs(
            outcome.ys, outputs, written, place, jnp.where(accepted, end, start), read
        )

        # Rescale the probe, which is linear, before it overflows beside an unstable state.
        shrink = jnp.where(accepted & (jnp.max(probe.largest / probe0) > 1e8), 1e-8, 1).astype(
            dtype
        )
        new_probe = extend_track(memory, step, probe, tangent)
        new_probe = jax.tree.map(lambda x: _finite(x) * shrink, new_probe)
        tracks = jax.tree.map(
            lambda new, old: jnp.where(accepted, new, old),
            (extend_track(memory, step, solution, stages), new_probe),
            (solution, probe),
        )

        exponent = jnp.where(fresh, 1 + lowest_order, count + lowest_order)
        least = jnp.where(fresh, 1e-3, 0.2).astype(dtype)
        change = jnp.clip(0.85 * jnp.maximum(error, 1e-30) ** (-1 / exponent), least, 4)
        change = jnp.where(
            fresh & accepted, 4, jnp.where(accepted, change, jnp.minimum(change, 0.7))
        )
        n_next = n + accepted.astype(n.dtype)
        exhausted = (n_next >= control.max_steps) | (attempts >= 4 * control.max_steps + 100)
        code = jnp.where(exhausted, Status.MAX_STEPS.value, _RUNNING)
        code = jnp.where(at_floor & ~accepted, _failure(solution, y0, atol, stages, rtol), code)
        code = jnp.where(accepted & (end >= 1), Status.OK.value, code)
        outcome = Outcome(
            ys,
            with_row(outcome.edges, n + 1, jnp.where(accepted, end, 1)),
            n_next,
            code.astype(jnp.int32),
            jnp.maximum(outcome.error, jnp.where(accepted, own_error, 0)),
        )
        forcing = progress.probe_forcing * shrink
        start = jnp.where(accepted, end, start)
        return _Progress(
            tracks[0],
            tracks[1],
            forcing,
            outcome,
            start,
            h * change,
            attempts + 1,
            reached,
            watched,
        )

    probe0 = _mixed(y0.shape, dtype) * (jnp.abs(y0) + atol / rtol)
    probe0 = jnp.where(probe0 > 0, probe0, 1)
    one, none = jnp.ones((), dtype), jnp.zeros((), jnp.int32)
    outcome = Outcome(
        ys=jnp.where(outputs[:, None] <= 0, y0[None], jnp.nan),
        edges=jnp.minimum(jnp.arange(max_steps + 1), 1).astype(dtype),
        n_steps=none,
        code=jnp.where(outputs[-1] > 0, _RUNNING, Status.OK.value).astype(jnp.int32),
        error=0 * one,
    )
    written = count_up_to(outputs, 0 * one, none)
    tracks = begin_track(memory, y0), begin_track(memory, probe0)
    progress = _Progress(*tracks, one, outcome, 0 * one, one, none, written, one)
    return lax.while_loop(lambda p: p.outcome.code == _RUNNING, attempt, progress).outcome
