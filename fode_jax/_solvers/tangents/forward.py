"""Solve the forward sensitivity equations along with each step, under the same error control.

With a few states and inputs each input has a tangent, so that one loop gives the whole Jacobian.
Otherwise the tangents are probes in mixed directions. Without them, a start at an equilibrium or a
term that is switched off would get steps far too long for its gradient.
"""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ..._checks import greater, lesser
from ..collocation.stages import Stages, solve_stages
from ..collocation.step import ByState, ErrorWeights, Place, Snapshot, first_snapshot, next_snapshot
from ..collocation.stiffness import CONTRACTING, coupling
from ..kernel.memory import ExponentialMemory, MemoryIntegral, Step
from ..numerics import loops
from ..numerics.linear import AtNodes, apply_local, eliminate, finite, newton_matrix
from ..numerics.sums import fold, highest
from ..problem.equation import Equation

ByDirection = Float[Array, "direction state"]

# Up to this many stages times states, a tangent's step is solved directly.
MOST_UNKNOWNS = 24
_MOST_TANGENTS = 40  # states times inputs
# Tangents are held to this many times the tolerance, but not to more than 1e-3 for that reason.
_LOOSENESS = 30
# Each state's tangent may count as this share of the direction's largest, in the states' scales.
_SHARE_OF_LARGEST = 1e-3
# A tangent that moves a state by fewer epsilons than this, for a change of the input by its own
# size or by `_LEAST_INPUT`, may be nothing but rounding.
_ROUNDINGS, _LEAST_INPUT = 1e3, 1e-6


class TangentKind(enum.Enum):
    JACOBIAN = enum.auto()  # one direction for each input
    PROBES = enum.auto()  # for a gradient that is found otherwise
    PRECAUTION = enum.auto()  # no gradient is asked yet, but the mesh may be frozen for one


@dataclasses.dataclass(frozen=True)
class Request:
    """Which tangents to carry."""

    kind: TangentKind
    wanted: tuple[bool, ...] = ()  # for each leaf of the equation
    by_output: bool = False  # also the derivative by the output times
    moves: bool = False  # whether the breaks depend on those leaves

    def marks(self, equation: Equation) -> Equation:
        """The equation with True for each leaf that is differentiated by."""
        if self.kind is not TangentKind.PRECAUTION:
            return jax.tree.unflatten(jax.tree.structure(equation), self.wanted)
        none = jax.tree.map(lambda _: False, equation)
        return eqx.tree_at(lambda e: (e.y0, e.args), none, (True, [True] * len(equation.args)))


def suits_forward_sensitivity(equation: Equation, stages: int, inputs: int) -> bool:
    states = equation.y0.size
    few = 0 < states * inputs <= _MOST_TANGENTS and states * stages <= MOST_UNKNOWNS
    return few and equation.kernel is None


def tangent_rtol(rtol: Any) -> Any:
    return lesser(_LOOSENESS * rtol, greater(rtol, 1e-3))


def _mixed(like: Array, skipped: int = 0) -> Array:
    """Numbers near 1 with no pattern that a symmetric model could cancel."""
    counts = skipped + np.arange(1, like.size + 1)
    return jnp.asarray((0.5 + (0.618034 * counts) % 1).reshape(like.shape), like.dtype)


def _directions(kind: TangentKind, inputs: Equation, y0_scale: ByState) -> list[Array]:
    """Each input's change, with a leading axis for the directions."""
    leaves = jax.tree.leaves(inputs)
    ends = np.cumsum([leaf.size for leaf in leaves])
    found = []
    for leaf, end in zip(leaves, ends, strict=True):
        mixed, is_start = _mixed(leaf, end - leaf.size), leaf is inputs.y0
        if kind is TangentKind.JACOBIAN:
            columns = np.eye(ends[-1], dtype=leaf.dtype)[:, end - leaf.size : end]
            found.append(jnp.asarray(columns.reshape(-1, *leaf.shape)))
        elif kind is TangentKind.PRECAUTION:
            # A parameter that is 0 hides its term from the solution, but not from the gradient.
            found.append((mixed * y0_scale if is_start else jnp.where(leaf == 0, mixed, 0))[None])
        else:
            # In proportion to each input, and alike for all, which brings out the tiny ones.
            size, alike = (y0_scale, 0 * mixed) if is_start else (jnp.abs(leaf), mixed)
            found.append(jnp.stack([mixed * size, alike]))
    return found


class Tangents(NamedTuple):
    snapshots: Snapshot  # with a leading axis for the directions
    order_history: Any  # of the integral's derivative by the order


class ForwardSensitivity:
    """Solves the sensitivity equations of each step, for the tangents of one solve."""

    def __init__(
        self,
        equation: Equation,
        memory: MemoryIntegral,
        request: Request,
        y0_scale: ByState,
        rtol: Any,
    ) -> None:
        self._equation, self._memory, self.rtol = equation, memory, tangent_rtol(rtol)
        self.exact = request.kind is TangentKind.JACOBIAN
        # Equal leaves may be one object, and y0 is known by its identity.
        distinct = eqx.tree_at(lambda e: e.y0, equation, jnp.copy(equation.y0))
        inputs, self._rest = eqx.partition(distinct, request.marks(equation))
        self._inputs, self._structure = jax.tree.flatten(inputs)
        directions = _directions(request.kind, inputs, y0_scale)
        pairs = zip(directions, self._inputs, strict=True)
        self._directions = [loops.varying(x, loops.varying_axes(leaf)) for x, leaf in pairs]
        self._changes: Equation = jax.tree.unflatten(self._structure, self._directions)
        self._count = len(directions[0])
        self._by_order = None
        if self._changes.order is not None and isinstance(memory, ExponentialMemory):
            self._by_order = memory.order_slope()
        self._start = self._changes.y0
        if self._start is None:
            self._start = jnp.zeros((self._count, equation.y0.size), equation.y0.dtype)
        # A tangent that starts from nothing is at first much smaller than at any output.
        from_nothing = jnp.all(self._start == 0, axis=1, keepdims=True)
        self.fading_orders = jnp.where(from_nothing, 0, memory.order[None])
        self._input_sizes = jnp.ones(self._count, equation.y0.dtype)
        if self.exact:
            sizes = [jnp.abs(x).ravel().astype(equation.y0.dtype) for x in self._inputs]
            self._input_sizes = jnp.maximum(jnp.concatenate(sizes), _LEAST_INPUT)

    def begin(self) -> Tangents:
        snapshots = jax.vmap(lambda start: first_snapshot(self._memory, start))(self._start)
        nothing = jnp.zeros_like(self._equation.y0)
        return Tangents(snapshots, None if self._by_order is None else self._memory.begin(nothing))

    def with_inputs(self, inputs: list[Array]) -> Equation:
        return eqx.combine(jax.tree.unflatten(self._structure, inputs), self._rest)

    def forcing(self, function: Callable[[Equation], Array]) -> Array:
        """The derivative of a function of the equation, in each direction."""

        def along(change: list[Array]) -> Array:
            return jax.jvp(lambda x: function(self.with_inputs(x)), [self._inputs], [change])[1]

        return jax.vmap(along)(self._directions)

    def known(
        self, step: Step, place: Place, before: Tangents, stages: Stages
    ) -> tuple[Array, Any]:
        """The tangents at the nodes if the rates did not change; and the next `order_history`."""
        memory, changes, order_history = self._memory, self._changes, before.order_history
        known = jax.vmap(lambda history: memory.recall(step, history))(before.snapshots.history)
        if self._by_order is not None and changes.order is not None:
            slope, order_history = self._by_order.advance(
                step, place.h, order_history, stages.rates
            )
            known += slope[None] * changes.order[:, None]
        if changes.direct is not None:
            known += stages.rates[None] * changes.direct[:, None]
        if changes.slope is not None:
            known += place.nodes[None, :, None] * changes.slope[:, None]
        return known, order_history

    def advance(
        self, step: Step, place: Place, weights: ErrorWeights, before: Tangents, stages: Stages
    ) -> tuple[Stages, Tangents]:
        """The tangents' stages, each array with a leading axis for the directions."""
        known, order_history = self.known(step, place, before, stages)
        forcing = self.forcing(lambda e: e.rates(place.nodes, place.segment, stages.states))
        found = self.solve(step, place, weights, stages.states, known, self._cleaned(forcing))
        return found, Tangents(self.extended(step, before.snapshots, found), order_history)

    def extended(self, step: Step, snapshots: Snapshot, found: Stages) -> Snapshot:
        def of_one(snapshot: Snapshot, states: AtNodes, rates: AtNodes) -> Snapshot:
            own = found._replace(states=states, rates=rates)
            return next_snapshot(self._memory, step, snapshot, own)

        return jax.vmap(of_one)(snapshots, found.states, found.rates)

    def _cleaned(self, x: Array) -> Array:
        """A probe must outlast a point where f has no derivative."""
        return x if self.exact else finite(x)

    def solve(
        self,
        step: Step,
        place: Place,
        weights: ErrorWeights,
        states: AtNodes,
        known: Array,
        forcing: Array,
    ) -> Stages:
        equation = self._equation
        if states.size > MOST_UNKNOWNS:
            _, linear = jax.linearize(
                lambda y: equation.rates(place.nodes, place.segment, y), states
            )
            return self.iterate(step, place, equation, states, known, forcing, linear)
        jacobians = self._cleaned(equation.jacobians(place.nodes, place.segment, states))
        forcing += fold(jnp.add, jacobians[None, ..., 0] * known[:, :, None, :], -1)
        columns = forcing.reshape(self._count, -1).T
        matrix = newton_matrix(jacobians, step.local[..., None])[..., 0]
        rates = eliminate(matrix, columns)[0].T.reshape(known.shape)
        found = known + jax.vmap(apply_local, (None, 0))(step.local, rates)
        contractive = highest(coupling(jacobians[-1], weights)) < CONTRACTING
        return Stages(found, rates, jnp.array(True), contractive)

    def iterate(
        self,
        step: Step,
        place: Place,
        equation: Equation,
        states: AtNodes,
        known: Array,
        forcing: Array,
        through_states: Callable[[AtNodes], AtNodes],
    ) -> Stages:
        axes = loops.varying_axes(states)

        def solve(known: AtNodes, forcing: AtNodes) -> Stages:
            return solve_stages(
                lambda change: finite(through_states(loops.varying(change, axes))) + forcing,
                lambda _, at: finite(equation.jacobians(place.nodes, place.segment, states, at)),
                known,
                step.local,
                jnp.zeros_like(known),
                lesser(self.rtol / 100, 1e-6),
                0.0,
                sparsity=equation.sparsity,
            )

        found = lax.map(lambda pair: solve(*pair), (known, forcing))
        if self.exact:
            # A Jacobian that is carried has no other judge.
            lost = jnp.where(found.converged, 0, jnp.nan).astype(known.dtype)[:, None, None]
            found = found._replace(states=found.states + lost, rates=found.rates + lost)
        return found._replace(contractive=jnp.all(found.contractive))

    def worst(self, errors: ByDirection, largest: ByDirection, scale: ByState) -> Array:
        """The largest error as a multiple of the tolerance, given the states' own `scale`."""
        scale = jnp.where(scale > 0, scale, 1)[None]
        overall = _SHARE_OF_LARGEST * fold(jnp.maximum, finite(largest / scale), 1)
        noise = _ROUNDINGS * jnp.finfo(errors.dtype).eps / self._input_sizes
        tolerance = self.rtol * largest + (self.rtol * overall + noise)[:, None] * scale
        # A tangent that has overflowed is loud by itself.
        return highest(finite(errors / tolerance))
