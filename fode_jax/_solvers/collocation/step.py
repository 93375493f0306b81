"""Take one collocation step, and estimate its error from its highest Legendre coefficients."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ..._checks import lesser
from ..kernel.memory import MemoryIntegral, Resolution, Step
from ..numerics.linear import AtNodes
from ..numerics.radau import lagrange_basis, radau
from ..numerics.sums import combine, fold
from ..problem.equation import Equation
from .stages import Stages, jump, solve_stages

Scalar = Float[Array, ""]
ByState = Float[Array, " state"]

# However little a step matters to the outputs, it must follow the solution this closely.
_LOOSEST_RTOL = 1e-3
# The weight of the state's second highest coefficient. The two highest are of opposite parity,
# and do not vanish by accident together.
_SECOND_COEFFICIENT = 0.1
# The least share of the state's highest coefficient that counts as error.
_LEAST_OF_STATE = 0.03
# The error of a step that starts at a singularity, over the variation of its rates and stages^-2.
_OF_SINGULARITY = 0.05
# The rounding of a sum of exponentials, in machine epsilons of the state's largest size.
_ROUNDINGS = 8


class Place(NamedTuple):
    """Where a step lies."""

    start: Scalar
    h: Scalar
    nodes: Float[Array, " node"]
    segment: Int[Array, ""]
    segment_start: Scalar

    @property
    def is_first(self) -> Array:
        """Whether it is the first after t0 or a break, where the solution is singular."""
        return self.start == self.segment_start


class Snapshot(NamedTuple):
    """What the next step needs of a solution."""

    history: Any
    state: ByState
    rate: ByState
    largest: ByState


def place_step(equation: Equation, stages: int, start: Array, h: Array) -> Place:
    segment, segment_start, _ = equation.locate(start)
    nodes = start + h * jnp.asarray(radau(stages).nodes, h.dtype)
    return Place(start, h, nodes, segment, segment_start)


def first_snapshot(memory: MemoryIntegral, y0: Array) -> Snapshot:
    return Snapshot(memory.begin(y0), y0, jnp.zeros_like(y0), jnp.abs(y0))


def next_snapshot(
    memory: MemoryIntegral, step: Step, snapshot: Snapshot, stages: Stages
) -> Snapshot:
    history = memory.record(step, snapshot.history, stages.rates)
    largest = jnp.maximum(snapshot.largest, jnp.abs(stages.states[-1]))
    return Snapshot(history, stages.states[-1], stages.rates[-1], largest)


def known_states(
    equation: Equation, memory: MemoryIntegral, step: Step, place: Place, history: Any
) -> AtNodes:
    known = memory.recall(step, history)
    if equation.slope is None:
        return known
    return known + place.nodes[:, None] * equation.slope[None]


def take_step(
    equation: Equation,
    resolution: Resolution,
    step: Step,
    place: Place,
    known: AtNodes,
    snapshot: Snapshot,
    atol: ByState,
    with_delays: Callable[[AtNodes], Equation] | None = None,
) -> Stages:
    """`with_delays` gives the equation with the delayed states that go with those of the step."""
    at_states = with_delays or (lambda _: equation)
    guess, anchor = snapshot.rate, snapshot.state
    if equation.jumps:
        after_jump = jump(
            lambda y: equation.rate(place.nodes[0], place.segment, y),
            known[0],
            jnp.sum(step.local[0], axis=0),
            place.is_first,
        )
        guess = jnp.where(place.is_first, after_jump, guess)
        anchor = jnp.where(
            place.is_first, known[0] + jnp.sum(step.local[0], axis=0) * guess, anchor
        )
    share = resolution.iteration_share
    return solve_stages(
        lambda states: at_states(states).rates(place.nodes, place.segment, states),
        lambda states, at: at_states(states).jacobians(place.nodes, place.segment, states, at),
        known,
        step.local,
        jnp.broadcast_to(guess[None], known.shape),
        share * resolution.step_rtol,
        share * atol,
        anchor,
        equation.members,
        equation.sparsity,
    )


class ErrorWeights(NamedTuple):
    """How a step turns a fault in the rates into an error of the states."""

    response: ByState  # to a constant rate, by the step's end
    reach: ByState  # to a rate that changes sign from node to node
    nearness: Scalar  # the log of the share of the way to the segment's first output


def error_weights(order: Array, step: Step, place: Place, first_output: Scalar) -> ErrorWeights:
    response = jnp.abs(fold(jnp.add, step.local[-1]))
    reach = response * jnp.exp(-math.log(len(step.local)) * jnp.minimum(order, 1))
    elapsed = place.start + place.h - place.segment_start
    nearness = elapsed / jnp.maximum(first_output - place.segment_start, elapsed)
    return ErrorWeights(response, reach, jnp.log(nearness))


def step_error(
    weights: ErrorWeights,
    fading_order: Array,
    is_first: Array,
    snapshot: Snapshot,
    stages: Stages,
    damping: ByState | float,
    rtol: float,
    has_delays: bool = False,
) -> ByState:
    """Each state's estimated error. `damping` is how far stiffness lessens that of its rates."""
    count = stages.states.shape[0]
    to_legendre = radau(count).to_legendre_with_start

    def coefficient(degree: int, start: ByState, values: AtNodes) -> ByState:
        row = to_legendre[degree]
        return jnp.abs(float(row[0]) * start + combine(row[1:], values))

    of_rates = weights.reach * coefficient(-1, snapshot.rate, stages.rates)
    last, previous = (coefficient(degree, snapshot.state, stages.states) for degree in (-1, -2))
    # Only a stiff state's own coefficients cap the estimate: they miss a jump before node one.
    cap = jnp.maximum(last + _SECOND_COEFFICIENT * previous, of_rates / damping)
    smooth = jnp.maximum(jnp.minimum(of_rates, cap), _LEAST_OF_STATE * last)
    # On a first step, take all of the rates' variation for a singularity. This also grades the
    # start at q = 1, where y is smooth but its derivative by q is not.
    variation = jnp.abs(stages.rates[-1] - stages.rates[0])
    singular = _OF_SINGULARITY / count**2 * weights.response * variation
    if has_delays:
        # They will read this step's polynomial, which misses t^q even where the rates are constant.
        singular = jnp.maximum(singular, last)
    # An error made early in a segment has faded, as the kernel does, by the next output.
    fading = jnp.exp(weights.nearness * jnp.maximum(1 - fading_order, 0))
    least_weight = lesser(rtol / _LOOSEST_RTOL, 1)
    return jnp.where(is_first, singular * fading, smooth * jnp.maximum(fading, least_weight))


def step_size_of(snapshot: Snapshot, stages: Stages) -> ByState:
    """Each state's largest size in the step."""
    return jnp.maximum(fold(jnp.maximum, jnp.abs(stages.states)), jnp.abs(snapshot.state))


def rounding(largest: Array) -> Array:
    precision = jnp.finfo(largest.dtype)
    return _ROUNDINGS * precision.eps * largest + precision.tiny


def basis_at(stages: int, fraction: Array) -> Float[Array, " point"]:
    """The weights of the values at a step's start and nodes, a `fraction` of the way through."""
    return lagrange_basis(np.r_[0.0, radau(stages).nodes], fraction)


def interpolate(basis: Array, before: ByState, values: AtNodes) -> ByState:
    return basis[0] * before + combine(basis[1:], values)


def state_at(
    equation: Equation, basis: Array, is_first: Array, before: ByState, states: AtNodes
) -> ByState:
    """Inside a step that began at `before`, from which the state may have jumped."""
    if equation.jumps:
        before = jnp.where(is_first, combine(radau(len(states)).to_start, states), before)
    return interpolate(basis, before, states)
