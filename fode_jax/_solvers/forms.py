"""Bring a problem under any derivative to the integral equation on the unit interval."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._derivatives import (
    AtanganaBaleanu,
    Conformable,
    GeneralizedCaputo,
    NonSingular,
)
from . import loops
from .equation import Equation, Function, local_power
from .problem import Problem, with_value


class PacedConformable(Conformable):
    """Khalil's derivative, solved on a clock that others share. `pace` is at most each order."""

    pace: Any

    def __init__(self, q: Any, pace: Any) -> None:
        self.q, self.kernel, self.pace = q, None, pace


def _field(problem: Problem, rate: Callable[..., Array]) -> Function:
    point = problem.y0[0], jnp.zeros((), jnp.int32), problem.y0
    point = loops.varying(point, loops.result_axes(rate, *point, problem.float_args))
    return Function(rate, *point, problem.float_args)


def kernel_at(kernel: Callable[..., Any], t: Array, q: Array) -> Array:
    """A user's kernel, which sees one time and one order, for each order in `q`."""
    return jax.vmap(lambda one: jnp.asarray(kernel(t, one), t.dtype))(q)


def tiny_time(span: Array) -> Array:
    """A time so early that a kernel is a plain power law there, and cannot yet underflow."""
    return span * float(jnp.finfo(span.dtype).tiny) ** 0.25


def to_equation(problem: Problem) -> tuple[Equation, Array]:
    """The equation, and the output times on its interval."""
    derivative, q, span = problem.derivative, problem.q, problem.span
    outputs, breaks = problem.fractions()
    if isinstance(derivative, Conformable):
        return _on_conformable_clock(problem, derivative, outputs, breaks)

    parts: dict[str, Any] = {}
    if isinstance(derivative, GeneralizedCaputo):
        scale = jnp.ones_like(q)
        kernel = Function(lambda lag: 1 / kernel_at(derivative.kernel, span * lag, q), span)
        parts = {"kernel": kernel, "singular_start": True}
    elif isinstance(derivative, NonSingular):
        direct, factor = derivative.coefficients(q)
        order = q if isinstance(derivative, AtanganaBaleanu) else None
        scale = (factor * span ** (1 if order is None else order)).astype(q.dtype)
        parts = {"order": order, "direct": (direct / scale).astype(q.dtype)}
    else:
        scale = span**q
        parts = {"order": q, "slope": None if problem.slope is None else span * problem.slope}

    def rate(u: Array, segment: Array, y: Array, args: list[Array]) -> Array:
        return scale * problem.rate(span * u, segment, y, args)

    return Equation(_field(problem, rate), problem.float_args, problem.y0, breaks, **parts), outputs


def _power(base: Array, exponent: Array) -> Array:
    positive = base > 0
    return jnp.where(positive, jnp.where(positive, base, 1) ** exponent, 0)


def _on_conformable_clock(
    problem: Problem, derivative: Conformable, outputs: Array, breaks: Array
) -> tuple[Equation, Array]:
    """Integrate by clock = (t/span)^pace, which absorbs the singularity of 1/T at t0.

    With breaks, the clock is stretched piecewise so that they stay where they are as q changes,
    and a frozen mesh keeps landing on them.
    """
    q, span, kernel = problem.q, problem.span, derivative.kernel
    earliest = tiny_time(span)
    own_clock = q.size == 1 and not isinstance(derivative, PacedConformable)
    if kernel is None:
        pace = getattr(derivative, "pace", jnp.min(q))
    else:
        powers = local_power(lambda t: kernel_at(kernel, t, q), earliest)
        pace = lax.stop_gradient(jnp.clip(1 - jnp.max(powers), 1e-6, 1))

    stretched = breaks.size > 0
    knots = jnp.concatenate([jnp.zeros(1, q.dtype), breaks, jnp.ones(1, q.dtype)])
    clocks = _power(knots, pace)
    empty = jnp.diff(knots) <= 0
    speeds = jnp.where(empty, 1, jnp.diff(clocks) / jnp.where(empty, 1, jnp.diff(knots)))
    khalil = span**q / pace

    def rate(u: Array, segment: Array, y: Array, args: list[Array]) -> Array:
        clock = clocks[segment] + speeds[segment] * (u - knots[segment]) if stretched else u
        elapsed = span * clock ** (1 / pace)
        if kernel is not None:
            # Before `earliest`, continue the kernel by its power law.
            t = jnp.maximum(elapsed, earliest)
            power = 1 - local_power(lambda t: kernel_at(kernel, t, q), earliest)
            early = jnp.minimum(jnp.log(clock) / pace - jnp.log(earliest / span), 0)
            factor = t / kernel_at(kernel, t, q) * jnp.exp(power * early) / (pace * clock)
        else:
            factor = khalil if own_clock else khalil * jnp.exp(jnp.log(clock) * (q / pace - 1))
        factor = factor * speeds[segment] if stretched else factor
        return factor * problem.rate(elapsed, segment, y, args)

    on_clock = _power(outputs, pace)
    if stretched:
        segments = jnp.maximum(jnp.searchsorted(knots, outputs, method="compare_all") - 1, 0)
        inside = knots[segments] + (on_clock - clocks[segments]) / speeds[segments]
        on_clock = with_value(inside, jnp.minimum(inside, knots[segments + 1]))
    equation = Equation(
        _field(problem, rate),
        problem.float_args,
        problem.y0,
        breaks,
        fastest_clock=lax.stop_gradient(jnp.max(knots[1:] ** (1 - pace) * speeds) / pace),
        singular_start=kernel is not None or not own_clock,
    )
    return equation, on_clock
