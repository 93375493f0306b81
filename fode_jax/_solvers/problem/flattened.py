"""Define `Problem`, which is a user's problem with its pytree state flattened to one vector."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._derivatives import Derivative
from ..numerics.sparse import Sparsity
from .event_spec import Events
from .past import Forcing, Past

# With events, times this many epsilons apart may have been made one.
_MERGED = 64


def with_value(x: Array, value: Array) -> Array:
    """`value`, which differs from x only by rounding, with the derivative of x."""
    return lax.stop_gradient(value) + (x - lax.stop_gradient(x))


class Layout(eqx.Module):
    """How a pytree state maps to a vector."""

    structure: Any = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @classmethod
    def of_vector(cls, size: int) -> "Layout":
        return cls(jax.tree.structure(0), ((size,),))

    @property
    def size(self) -> int:
        return sum(int(np.prod(shape)) for shape in self.shapes)

    def unflatten(self, flat: Any) -> Any:
        """Restore the last axis."""
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + int(np.prod(shape))
            leaves.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape))
            start = stop
        return jax.tree.unflatten(self.structure, leaves)

    def flatten_state(self, state: Any, dtype: Any) -> Array:
        return self.flatten_rate(state, dtype)

    def flatten_rate(self, rate: Any, dtype: Any) -> Array:
        if self.structure.num_nodes == 1 and isinstance(rate, list | tuple):
            rate = jnp.asarray(rate)
        leaves, structure = jax.tree.flatten(rate)
        shapes = tuple(jnp.shape(leaf) for leaf in leaves)
        if structure != self.structure or shapes != self.shapes:
            got, wanted = (
                jax.tree.unflatten(tree, [f"shape {shape}" for shape in sizes])
                for tree, sizes in ((structure, shapes), (self.structure, self.shapes))
            )
            raise ValueError(
                f"f(t, y, args) returned {got}, but y0 has {wanted}. "
                "Return one rate for each state, in the structure and shape of y0."
            )
        if any(jnp.iscomplexobj(leaf) for leaf in leaves):
            raise TypeError("f returned complex values. Solve for the real and imaginary parts.")
        return jnp.concatenate([jnp.ravel(jnp.asarray(leaf, dtype)) for leaf in leaves])


@eqx.filter_custom_jvp
def _constant(breaks: Array) -> Array:
    return breaks


@_constant.def_jvp
def _refuse_moving_breaks(primals: tuple, tangents: tuple) -> tuple[Array, None]:
    if tangents[0] is not None:
        raise ValueError(
            "The solution cannot be differentiated by t0 when there are fixed breaks, nor by the "
            "time of a break under a fixed-step scheme. Keep those times out of the arguments "
            "that you differentiate by."
        )
    return primals[0], None


class SideBySide(eqx.Module):
    """A right-hand side for independent problems. Each leaf of its state has one entry for each."""

    f: Callable[..., Any]
    members: int = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        return self.f(*arguments)


class Problem(eqx.Module):
    f: Callable[..., Any]
    derivative: Derivative
    args: Any
    layout: Layout
    y0: Array
    q: Array  # one order, or one for each state
    ts: Array
    t0: Array
    slope: Array | None
    breaks: Array
    wide_time: bool = eqx.field(static=True)  # f gets the time in float64, for a float32 state
    events: Events | None = None
    past: Past | None = None
    forcing: Forcing | None = None  # of the past, if the derivative remembers it
    sparsity: Sparsity | None = eqx.field(static=True, default=None)

    @property
    def span(self) -> Array:
        span = lax.stop_gradient(self.ts[-1] - self.t0)
        return jnp.where(span > 0, span, 1).astype(self.y0.dtype)

    @property
    def float_args(self) -> list[Array]:
        return jax.tree.leaves(eqx.filter(self.args, eqx.is_inexact_array))

    def _margin(self, times: Array) -> Array:
        """How far apart two times must be to differ by more than rounding."""
        precision = jnp.finfo(times.dtype)
        if self.events is not None:
            reach = lax.stop_gradient(abs(self.t0) + (self.ts[-1] - self.t0))
            return jnp.full_like(times, _MERGED * precision.eps * reach)
        return 4 * precision.eps * jnp.abs(times) + float(precision.tiny) ** 0.5

    def args_with(self, float_args: list[Array]) -> Any:
        floats, rest = eqx.partition(self.args, eqx.is_inexact_array)
        return eqx.combine(jax.tree.unflatten(jax.tree.structure(floats), float_args), rest)

    def fractions(self, breaks: Array | None = None) -> tuple[Array, Array]:
        """Output times and breaks, as fractions of the interval. The `breaks` may be known."""
        dtype = self.y0.dtype
        outputs = (self.ts - self.t0).astype(dtype) / self.span
        exact = jnp.where(
            (self.ts >= self.ts[-1]) & (self.ts > self.t0), 1, jnp.minimum(outputs, 1)
        )
        if self.breaks.size == 0:
            return with_value(outputs, exact), self.breaks.astype(dtype)
        margin = self._margin(self.breaks)
        if breaks is None:
            lags = _constant(self.breaks - self.t0)
            breaks = jnp.where(lags <= margin, 0, lags.astype(dtype) / self.span)
            breaks = lax.stop_gradient(jnp.where(self.breaks + margin >= self.ts[-1], 1, breaks))
        # An output that is a break but for rounding gets the value from before the break.
        on_break = jnp.abs(self.ts[:, None] - self.breaks[None]) <= margin[None]
        snapped = jnp.max(jnp.where(on_break, breaks[None], -1), axis=1)
        return with_value(outputs, jnp.where(snapped >= 0, snapped, exact)), breaks

    def rate(
        self,
        elapsed: Array,
        segment: Array,
        y: Array,
        float_args: list[Array],
        lagged: Array | None = None,
    ) -> Array:
        """f, with the term of any past.

        Its time is kept strictly inside the segment, so that `>` and `>=` switch alike.
        """
        t = self.t0 + elapsed.astype(self.t0.dtype)
        if self.breaks.size:
            margin = self._margin(self.breaks)
            far = jnp.full(1, jnp.inf, t.dtype)
            lower = jnp.concatenate([-far, self.breaks + margin])[segment]
            upper = jnp.concatenate([self.breaks - margin, far])[segment]
            inside = jnp.where(t < lower, lower, jnp.where(t > upper, upper, t))
            t = inside if self.events is None else with_value(t, inside)
        t, unflatten = t if self.wide_time else t.astype(y.dtype), self.layout.unflatten
        arguments = [t, unflatten(y), self.args_with(float_args)]
        if lagged is not None and self.events is not None:
            delayed = tuple(map(unflatten, lagged))
            arguments.append(delayed[0] if self.events.is_one_delay else delayed)
        rate = self.layout.flatten_rate(self.f(*arguments), y.dtype)
        return rate if self.forcing is None else rate + self.forcing(elapsed)
