"""The one form that every derivative is brought to, on the unit interval:

y(u) = y0 + u slope + direct g + I^order g,    g = field(u, y)
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array


class Function(eqx.Module):
    """A function traced once, with everything it closed over made an explicit array."""

    jaxpr: Any = eqx.field(static=True)
    constants: list[Array]

    def __init__(self, function: Callable[..., Array], *examples: Any) -> None:
        traced = jax.make_jaxpr(function)(*examples)
        self.jaxpr = traced.jaxpr
        self.constants = [jnp.asarray(constant) for constant in traced.consts]

    def __call__(self, *arguments: Any) -> Array:
        return jax.core.eval_jaxpr(self.jaxpr, self.constants, *jax.tree.leaves(arguments))[0]


class Equation(eqx.Module):
    field: Function  # (u, segment, y, args) -> g
    args: list[Array]
    y0: Array
    breaks: Array  # sorted, in [0, 1]; they divide the interval into segments
    order: Array | None = None  # None: the ordinary integral
    direct: Array | None = None
    slope: Array | None = None
    kernel: Function | None = None  # lag -> weight of y' in a generalised Caputo derivative
    singular_start: bool = eqx.field(static=True, default=False)

    @property
    def jumps(self) -> bool:
        """Whether y may jump where g does."""
        return self.direct is not None or self.kernel is not None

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

    def rates(self, nodes: Array, segment: Array, states: Array) -> Array:
        return jax.vmap(lambda u, y: self.field(u, segment, y, self.args))(nodes, states)

    def jacobians(self, nodes: Array, segment: Array, states: Array) -> Array:
        jacobian = jax.jacfwd(lambda y, u: self.field(u, segment, y, self.args))
        return jax.vmap(jacobian)(states, nodes)


def local_power(function: Callable[[Array], Array], at: Array) -> Array:
    """The exponent of the power law that `function` follows near `at`."""
    return jnp.log(function(4 * at) / function(at)) / jnp.log(jnp.asarray(4, at.dtype))
