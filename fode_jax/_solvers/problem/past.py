"""The course of the states before t0, which Caputo's memory and any delays read.

A Caputo derivative that begins at t0 says that the state stood still until then. Any other past
adds a known term to the equation:

    D^q y = f(t, y) - ∫ y'(s) (t - s)^(-q) ds / Γ(1 - q),   over s < t0
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.special
import scipy.special
from jax import Array
from jaxtyping import Float


class Forcing(NamedTuple):
    """The added term: a sum of powers of the time since each change in the past."""

    ages: Float[Any, " change"]  # at t0
    weights: Float[Any, "change ..."]
    power: Float[Any, "..."]

    @classmethod
    def of_steps(cls, ages: Any, levels: Any, q: Any, xp: ModuleType) -> "Forcing":
        """The state left each of its `levels` for the next that long ago. The last is y0."""
        special = jax.scipy.special if xp is jnp else scipy.special
        # 1/Γ(1 - q), in a form that has a value and a derivative at q = 1.
        factor = (1 - q) / special.gamma(2 - q)
        return cls(ages, -factor[None] * xp.diff(levels, axis=0), -q)

    @classmethod
    def of_lines(cls, ages: Array, levels: Array, q: Array) -> "Forcing":
        """The state went straight from each of its `levels` to the next. The last is y0."""
        ages = jnp.pad(ages, (0, 1))
        lengths = -jnp.diff(ages)[:, None]
        slopes = jnp.diff(levels, axis=0) / jnp.where(lengths > 0, lengths, jnp.inf)
        kinks = jnp.diff(jnp.pad(slopes, ((1, 1), (0, 0))), axis=0)
        return cls(ages, -kinks / jax.scipy.special.gamma(2 - q)[None], 1 - q)

    def __call__(self, elapsed: Array) -> Array:
        """This long after t0."""
        logs = jnp.log(jnp.maximum(self.ages + elapsed, jnp.finfo(self.weights.dtype).tiny))
        powers = jnp.exp(logs.reshape(-1, *[1] * self.power.ndim) * self.power[None])
        return jnp.sum(self.weights * powers, axis=0)


class Past(eqx.Module):
    """The flat state at increasing `times` up to t0. Before the first it stood still.

    Attributes:
        levels: A row for each time, or a function of `args` that gives them. States beyond the
            last column were 0.
        is_stepped: Whether it kept each level until that level's time, and was y0 after the last.
            Otherwise straight lines join the levels to each other and to y0.
    """

    times: Any
    levels: Any | Callable[[Any], Any]
    is_stepped: bool = eqx.field(static=True)

    def rows(self, y0: Array, args: Any) -> Float[Array, "time state"]:
        """The levels, and then y0."""
        levels = jnp.asarray(self.levels(args) if callable(self.levels) else self.levels, y0.dtype)
        return jnp.vstack([jnp.pad(levels, ((0, 0), (0, len(y0) - levels.shape[1]))), y0])

    def forcing(self, t0: Array, y0: Array, q: Array, args: Any) -> Forcing:
        given = jnp.asarray(t0 - self.times, y0.dtype), self.rows(y0, args), jnp.asarray(q)
        return Forcing.of_steps(*given, jnp) if self.is_stepped else Forcing.of_lines(*given)

    def at(self, times: Array, t0: Array, rows: Array) -> Float[Array, "time state"]:
        """The states at these times, given its `rows`."""
        if self.is_stepped:
            places = jnp.sum(self.times[None] <= times[:, None], axis=1)
            is_own = places[:, None, None] == jnp.arange(len(rows))[None, :, None]
            return jnp.sum(jnp.where(is_own, rows[None], 0), axis=1)
        known = jnp.append(self.times, t0)
        return jax.vmap(lambda y: jnp.interp(times, known, y), 1, 1)(rows).astype(rows.dtype)
