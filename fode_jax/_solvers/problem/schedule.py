"""Express a problem's events as traced functions on the unit interval."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics import loops
from .equation import Function, Schedule
from .event_spec import DoseSchedule, times_of
from .flattened import Problem, with_value
from .knots import Knots


class TimeMap(NamedTuple):
    """Between the solver's variable u and the time since t0."""

    elapsed: Callable[[Array, Array, list[Array]], Array]  # (u, segment, args)
    position: Callable[[Array, list[Array]], Array]  # (elapsed, args)


def traced(problem: Problem, function: Callable[..., Array], *examples: Any) -> Function:
    """`function(*examples, args)`."""
    axes = loops.result_axes(function, *examples, problem.float_args)
    return Function(function, *loops.varying(examples, axes), problem.float_args)


def _into_states(problem: Problem, course: DoseSchedule, amounts: Array, shares: Array) -> Array:
    """The sum of these shares of the amounts, as a flat state."""
    total = jnp.sum(jnp.where(shares[:, None] != 0, amounts * shares[:, None], 0), axis=0)
    first, end = course.places[0], course.places[-1] + 1
    if course.places == tuple(range(first, end)):
        return jnp.pad(total, (first, problem.y0.size - end))
    places = np.arange(problem.y0.size)[:, None] == np.array(course.places)[None]
    return jnp.sum(jnp.where(places, total[None], 0), axis=1)


def dosed(problem: Problem, knots: Knots, segment: Array, y: Array, args: Any) -> Array:
    """How the state changes at the start of a segment. All its doses see the state before."""
    assert problem.events is not None
    change, state = jnp.zeros_like(y), problem.layout.unflatten(y)
    for course, at in zip(problem.events.doses, knots.segments.doses, strict=True):
        amounts = course.amounts(state, args, y.dtype)
        change += _into_states(problem, course, amounts, (at == segment).astype(y.dtype))
    return change


def make_schedule(problem: Problem, knots: Knots, clock: TimeMap) -> Schedule:
    """`problem.y0` is the state before any dose at t0."""
    events, y0, with_floats = problem.events, problem.y0, problem.args_with
    assert events is not None
    u, segment, past = y0[0], jnp.zeros((), jnp.int32), problem.past
    levels = None if past is None else past.rows(y0, problem.args)

    def motion(floats: list[Array]) -> Array:
        args = with_floats(floats)
        return jnp.concatenate([knots.fractions(args), knots.partings(args)])

    def dose(segment: Array, y: Array, floats: list[Array]) -> Array:
        return dosed(problem, knots, segment, y, with_floats(floats))

    def infusing(segment: Array, floats: list[Array]) -> Array:
        args, rate = with_floats(floats), jnp.zeros_like(y0)
        for course, first, last in zip(events.infusions, *knots.segments[1:], strict=True):
            lengths = times_of(course.ends, args) - times_of(course.starts, args)
            shares = jnp.where((first <= segment) & (segment < last), 1 / lengths, 0)
            amounts = course.amounts(None, args, y0.dtype)
            rate += _into_states(problem, course, amounts, shares.astype(y0.dtype))
        return rate

    def lagging(u: Array, segment: Array, floats: list[Array]) -> Array:
        delays = times_of(events.delays, with_floats(floats))
        return clock.elapsed(u, segment, floats) - delays.astype(u.dtype)

    def looks_back_to(u: Array, segment: Array, floats: list[Array]) -> Array:
        return clock.position(lagging(u, segment, floats), floats)

    def before_t0(u: Array, segment: Array, floats: list[Array]) -> Array:
        elapsed = lagging(u, segment, floats)
        if past is not None and levels is not None:
            if past.is_stepped:
                # Its jumps return at knots, where only the segment tells the side.
                elapsed = knots.middle(segment) - times_of(events.delays, with_floats(floats))
            return past.at(problem.t0 + elapsed, problem.t0, levels)
        if (history := events.history) is None:
            return jnp.broadcast_to(y0[None], (len(elapsed), len(y0)))
        times = problem.t0 + with_value(elapsed, jnp.minimum(elapsed, 0)).astype(problem.t0.dtype)
        args = with_floats(floats)
        return jax.vmap(lambda t: problem.layout.flatten_state(history(t, args), y0.dtype))(times)

    def gaps(u: Array, segment: Array, y: Array, floats: list[Array]) -> Array:
        assert events.thresholds is not None
        t = problem.t0 + clock.elapsed(u, segment, floats).astype(problem.t0.dtype)
        found = events.thresholds(t, problem.layout.unflatten(y), with_floats(floats))
        return jnp.concatenate(
            [jnp.asarray(x, y.dtype).reshape(-1) for x in jax.tree.leaves(found)]
        )

    has_delays = events.delays is not None
    return Schedule(
        traced(problem, motion),
        traced(problem, dose, segment, y0) if events.doses else None,
        traced(problem, infusing, segment) if events.infusions else None,
        traced(problem, clock.elapsed, u, segment) if events.infusions else None,
        traced(problem, looks_back_to, u, segment) if has_delays else None,
        traced(problem, before_t0, u, segment) if has_delays else None,
        None if events.thresholds is None else traced(problem, gaps, u, segment, y0),
        (4 * knots.margin).astype(y0.dtype) / problem.span,
    )
