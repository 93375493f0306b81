"""One collocation step and the estimate of its error."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._checks import lesser
from .equation import Equation
from .memory import Memory, Resolution, Step, row, with_row
from .radau import combine, fold, lagrange_basis, radau
from .stages import Stages, jump, solve_stages

# However little a step matters to the outputs, it must follow the solution this closely.
_LOOSEST_RTOL = 1e-3


class Place(NamedTuple):
    """Where a step lies."""

    start: Array
    h: Array
    nodes: Array
    segment: Array
    segment_start: Array

    @property
    def fresh(self) -> Array:
        """Whether it is the first after t0 or a break, where the solution is singular."""
        return self.start == self.segment_start


class Track(NamedTuple):
    """What the next step needs of a solution."""

    history: Any
    state: Array
    rate: Array
    largest: Array


def place_step(equation: Equation, stages: int, start: Array, h: Array) -> Place:
    segment, segment_start, _ = equation.locate(start)
    nodes = start + h * jnp.asarray(radau(stages).nodes, h.dtype)
    return Place(start, h, nodes, segment, segment_start)


def begin_track(memory: Memory, y0: Array) -> Track:
    return Track(memory.begin(y0), y0, jnp.zeros_like(y0), jnp.abs(y0))


def extend_track(memory: Memory, step: Step, track: Track, stages: Stages) -> Track:
    history = memory.record(step, track.history, stages.rates)
    largest = jnp.maximum(track.largest, jnp.abs(stages.states[-1]))
    return Track(history, stages.states[-1], stages.rates[-1], largest)


def known_states(
    equation: Equation, memory: Memory, step: Step, place: Place, history: Any
) -> Array:
    known = memory.recall(step, history)
    if equation.slope is None:
        return known
    return known + place.nodes[:, None] * equation.slope[None]


def take_step(
    equation: Equation,
    resolution: Resolution,
    step: Step,
    place: Place,
    known: Array,
    last_rate: Array,
    atol: Array,
) -> Stages:
    guess = last_rate
    if equation.jumps:
        after_jump = jump(
            lambda y: equation.field(place.nodes[0], place.segment, y, equation.args),
            known[0],
            jnp.sum(step.local[0], axis=0),
            place.fresh,
        )
        guess = jnp.where(place.fresh, after_jump, guess)
    share = resolution.iteration_share
    return solve_stages(
        lambda states: equation.rates(place.nodes, place.segment, states),
        lambda states: equation.jacobians(place.nodes, place.segment, states),
        known,
        step.local,
        jnp.broadcast_to(guess[None], known.shape),
        share * resolution.step_rtol,
        share * atol,
    )


def step_error(
    order: Array,
    step: Step,
    place: Place,
    track: Track,
    stages: Stages,
    next_output: Array,
    rtol: float,
    atol: Array,
) -> Array:
    """Each state's estimated error, as a multiple of its tolerance."""
    count = stages.states.shape[0]
    to_legendre = radau(count).to_legendre_with_start

    def coefficient(degree: int, start: Array, values: Array) -> Array:
        weights = to_legendre[degree]
        return jnp.abs(float(weights[0]) * start + combine(weights[1:], values))

    response = jnp.abs(fold(jnp.add, step.local[-1]))
    of_rates = (
        response
        * jnp.exp(-math.log(count) * jnp.minimum(order, 1))
        * coefficient(-1, track.rate, stages.rates)
    )
    last, previous = (coefficient(degree, track.state, stages.states) for degree in (-1, -2))
    # A stiff state damps the error of its rates, so its own coefficients cap the estimate. The
    # two terms of the maximum are of opposite parity, and do not vanish by accident together.
    smooth = jnp.maximum(jnp.minimum(of_rates, last + 0.1 * previous), 0.03 * last)
    # On a fresh step, take all of the rates' variation for a singularity. This also grades the
    # start at q = 1, where y is smooth but its derivative by q is not.
    singular = 0.05 / count**2 * response * jnp.abs(stages.rates[-1] - stages.rates[0])
    # An error made early in a segment has faded, as the kernel does, by the next output.
    elapsed = place.start + place.h - place.segment_start
    nearness = elapsed / jnp.maximum(next_output - place.segment_start, elapsed)
    fading = jnp.exp(jnp.log(nearness) * jnp.maximum(1 - order, 0))
    error = jnp.where(
        place.fresh,
        singular * fading,
        smooth * jnp.maximum(fading, lesser(rtol / _LOOSEST_RTOL, 1)),
    )
    precision = jnp.finfo(error.dtype)
    size = jnp.maximum(fold(jnp.maximum, jnp.abs(stages.states)), jnp.abs(track.state))
    rounding = 8 * precision.eps * track.largest + precision.tiny
    ratio = error / (atol + rtol * size + rounding)
    return jnp.where(jnp.isnan(ratio), jnp.inf, ratio)


def interpolate(
    equation: Equation, before: Array, states: Array, fresh: Array, fraction: Array
) -> Array:
    """The state a `fraction` of the way through a step that began at `before`."""
    rule = radau(states.shape[0])
    if equation.jumps:
        before = jnp.where(fresh, combine(rule.to_start, states), before)
    basis = lagrange_basis(np.r_[0.0, rule.nodes], fraction)
    return basis[0] * before + combine(basis[1:], states)


def count_up_to(points: Array, value: Array, known: Array) -> Array:
    """How many sorted `points` are at most `value`, given that the first `known` are."""
    size = points.shape[0]
    return lax.while_loop(lambda i: (i < size) & (row(points, i) <= value), lambda i: i + 1, known)


def write_outputs(
    rows: Any,
    outputs: Array,
    written: Array,
    place: Place,
    end: Array,
    read: Callable[[Array], Any],
) -> tuple[Any, Array]:
    """Fill in the rows of the outputs up to `end`, each read at its fraction of the step."""

    def write(i: Array, rows: Any) -> Any:
        values = read((row(outputs, i) - place.start) / place.h)
        return jax.tree.map(lambda whole, value: with_row(whole, i, value), rows, values)

    reached = count_up_to(outputs, end, written)
    return lax.fori_loop(written, reached, write, rows), reached
