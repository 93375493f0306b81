"""Define the integral equation on the unit interval that every derivative is brought to:

y(u) = y0 + u slope + direct g + I^order g,    g = field(u, y)
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from ..numerics import loops
from ..numerics.sparse import Sparsity


class Function(eqx.Module):
    """A function traced once, with everything it closed over made an explicit array."""

    jaxpr: Any = eqx.field(static=True)
    constants: list[Array]
    only_reverse: bool = eqx.field(static=True)

    def __init__(self, function: Callable[..., Array], *examples: Any) -> None:
        with loops.off_the_mesh(examples) as plain:
            traced = jax.make_jaxpr(function)(*plain)
        self.jaxpr = traced.jaxpr
        self.constants = [jnp.asarray(constant) for constant in traced.consts]
        self.only_reverse = any(
            step.primitive.name == "custom_vjp_call" for step in operations(traced.jaxpr)
        )

    def typed(self, *arguments: Any) -> list[Array]:
        """The arguments' leaves, as differing between devices where the examples did."""
        pairs = zip(jax.tree.leaves(arguments), self.jaxpr.invars, strict=True)
        return [loops.varying(leaf, loops.varying_axes(var.aval)) for leaf, var in pairs]

    def __call__(self, *arguments: Any) -> Array:
        evaluate = _forward_by_reverse if self.only_reverse else _evaluate
        return evaluate((self.constants, self.typed(*arguments)), jaxpr=self.jaxpr)


def operations(jaxpr: Any) -> Iterator[Any]:
    """Those of a jaxpr, and of all the jaxprs inside it."""
    for step in jaxpr.eqns:
        yield step
        for inner in jax.tree.leaves(step.params):
            if isinstance(inner, core.Jaxpr | core.ClosedJaxpr):
                yield from operations(getattr(inner, "jaxpr", inner))


def _evaluate(inputs: tuple[list[Array], list[Array]], *, jaxpr: Any) -> Array:
    constants, arguments = inputs
    return jax.core.eval_jaxpr(jaxpr, constants, *arguments)[0]


_forward_by_reverse = eqx.filter_custom_jvp(_evaluate)


@_forward_by_reverse.def_jvp
def _transposed_pullback(primals: tuple, tangents: tuple, *, jaxpr: Any) -> tuple[Array, Array]:
    """A `custom_vjp` has no forward rule, but its pullback is linear and can be pulled back."""
    moves = jax.tree.map(lambda _, change: change is not None, primals[0], tangents[0])
    moved, rest = eqx.partition(primals[0], moves)
    value, pullback = jax.vjp(lambda x: _evaluate(eqx.combine(x, rest), jaxpr=jaxpr), moved)
    _, push_forward = jax.vjp(pullback, jnp.zeros_like(value))
    return value, push_forward((tangents[0],))[0]


class Schedule(eqx.Module):
    """A problem's events. Each function also takes the equation's `args`."""

    motion: Function  # -> the breaks, and then the gaps between jumps that coincide
    dose: Function | None  # (segment, y) -> the change at the segment's start
    infusing: Function | None  # (segment) -> what flows in, in a unit of time
    elapsed: Function | None  # (u, segment) -> the time since t0
    looks_back_to: Function | None  # (u, segment) -> u for each delay; negative before t0
    before_t0: Function | None  # (u, segment) -> the history, for each delay
    gaps: Function | None  # (u, segment, y) -> the distance beyond each threshold
    margin: Array  # the rounding of a break

    @property
    def changes_the_equation(self) -> bool:
        return any(x is not None for x in (self.dose, self.infusing, self.looks_back_to, self.gaps))


class Equation(eqx.Module):
    field: Function  # (u, segment, y, args, delayed states or None) -> g
    args: list[Array]
    y0: Array
    breaks: Array  # sorted, in [0, 1]; they divide the interval into segments
    order: Array | None = None  # None: the ordinary integral
    direct: Array | None = None
    slope: Array | None = None
    kernel: Function | None = None  # lag -> weight of y' in a generalised Caputo derivative
    fastest_clock: Array | None = None  # the largest d(t / span) / du, if that is not 1
    schedule: Schedule | None = None
    lagged: Array | None = None  # [node, delay, state], for the step at hand
    own_shares: Array | None = None  # [node, delay]: how much of each is that node's own state
    singular_start: bool = eqx.field(static=True, default=False)
    remembering: tuple[int, ...] = eqx.field(static=True, default=())  # as in `flux.SplitLayout`
    # Independent problems that share their steps. The state is then [state, member], flattened.
    members: int = eqx.field(static=True, default=1)
    sparsity: Sparsity | None = eqx.field(static=True, default=None)

    @property
    def has_delays(self) -> bool:
        return self.schedule is not None and self.schedule.looks_back_to is not None

    @property
    def delay_count(self) -> int:
        return self.field.jaxpr.invars[-1].aval.shape[0] if self.has_delays else 0

    @property
    def has_thresholds(self) -> bool:
        return self.schedule is not None and self.schedule.gaps is not None

    def given(self, lagged: Array, own_shares: Array | None = None) -> "Equation":
        return dataclasses.replace(self, lagged=lagged, own_shares=own_shares)

    @property
    def jumps(self) -> bool:
        """Whether y may jump where g does."""
        return self.direct is not None or self.kernel is not None

    @property
    def depends_on_time(self) -> bool:
        jaxpr = self.field.jaxpr
        reached = {jaxpr.invars[0]}
        for step in jaxpr.eqns:
            if any(var in reached for var in step.invars if not isinstance(var, core.Literal)):
                reached.update(step.outvars)
        return any(var in reached for var in jaxpr.outvars if not isinstance(var, core.Literal))

    def locate(self, start: Array) -> tuple[Array, Array, Array]:
        """The segment of a step that begins at `start`: its index, first and last point."""
        if self.breaks.size == 0:
            zero = jnp.zeros_like(start)
            return zero.astype(jnp.int32), zero, zero + 1
        passed = self.breaks <= start
        first = jnp.max(jnp.where(passed, self.breaks, 0))
        last = jnp.min(jnp.where(passed, 1, self.breaks))
        return jnp.sum(passed, dtype=jnp.int32), first, last

    def on_edges(self, edges: Array) -> tuple["Equation", Array]:
        """The equation with its breaks moved onto `edges`, and whether that was only rounding."""
        if self.breaks.size == 0:
            return self, jnp.array(True)
        nearest = edges[jnp.argmin(jnp.abs(edges[None] - self.breaks[:, None]), axis=1)]
        close = jnp.all(jnp.abs(nearest - self.breaks) <= 4 * jnp.finfo(edges.dtype).eps)
        return eqx.tree_at(lambda equation: equation.breaks, self, nearest), close

    def rate(self, u: Array, segment: Array, y: Array, lagged: Array | None = None) -> Array:
        return self.field(u, segment, y, self.args, lagged)

    def rates(self, nodes: Array, segment: Array, states: Array) -> Array:
        return jax.vmap(self.rate, (0, None, 0, 0))(nodes, segment, states, self.lagged)

    @property
    def independent_states(self) -> np.ndarray:
        """[set, state]: sets of states that never act on the same rate, and so may move at once."""
        if self.sparsity is not None:
            return self.sparsity.is_diagonal
        return np.repeat(np.eye(len(self.y0) // self.members, dtype=bool), self.members, axis=1)

    def transposed(self, jacobians: Array) -> Array:
        return self.sparsity.transposed(jacobians) if self.sparsity else jacobians.swapaxes(1, 2)

    def jacobians(
        self, nodes: Array, segment: Array, states: Array, at: slice = slice(None)
    ) -> Array:
        """[node, rate, state, member]: by each node's own state, `at` some of the nodes.

        With a `sparsity` it is [node, colour, rate]. A very short delay counts as none.
        """
        changes = self.independent_states.astype(states.dtype)

        def rate(y: Array, u: Array, lagged: Array | None, shares: Array | None) -> Array:
            if lagged is not None and shares is not None:
                lagged += shares[:, None] * (y - jax.lax.stop_gradient(y))[None]
            return self.rate(u, segment, y, lagged)

        def jacobian(y: Array, *rest: Any) -> Array:
            def column(change: Array | np.ndarray) -> Array:
                return jax.jvp(lambda y: rate(y, *rest), [y], [change])[1].reshape(-1, self.members)

            columns = jax.vmap(column, out_axes=1)(loops.varying(changes, loops.varying_axes(y)))
            if self.sparsity is None:
                return columns
            return jnp.where(self.sparsity.is_entry, columns[..., 0].T, 0)

        arguments = states, nodes, self.lagged, self.own_shares
        return jax.vmap(jacobian)(*jax.tree.map(lambda x: x[at], arguments))


def local_power(function: Callable[[Array], Array], at: Array) -> Array:
    """The exponent of the power law that `function` follows near `at`."""
    return jnp.log(function(4 * at) / function(at)) / jnp.log(jnp.asarray(4, at.dtype))
