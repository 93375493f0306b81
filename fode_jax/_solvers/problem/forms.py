"""Bring a problem under any derivative to the integral equation on the unit interval."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._derivatives import AtanganaBaleanu, Conformable, GeneralizedCaputo, NonSingular, Ordinary
from ..numerics import loops
from .equation import Equation, Function, Schedule, local_power
from .flattened import Problem, SideBySide, with_value
from .flux import remembering_of
from .knots import Knots
from .schedule import TimeMap, dosed, make_schedule


class SharedClockConformable(Conformable):
    """Khalil's derivative, on a clock that others share. `exponent` is at most each order."""

    exponent: Any

    def __init__(self, q: Any, exponent: Any) -> None:
        self.q, self.kernel, self.exponent = q, None, exponent


def _field(problem: Problem, rate: Callable[..., Array], schedule: Schedule | None) -> Function:
    point = problem.y0[0], jnp.zeros((), jnp.int32), problem.y0
    lagged = None
    if schedule is not None and schedule.before_t0 is not None:
        lagged = jnp.zeros(schedule.before_t0.jaxpr.outvars[0].aval.shape, problem.y0.dtype)
    axes = loops.result_axes(rate, *point, problem.float_args, lagged)
    point, lagged = loops.varying((point, lagged), axes)
    return Function(rate, *point, problem.float_args, lagged)


def kernel_at(kernel: Callable[..., Any], t: Array, q: Array) -> Array:
    """A user's kernel, which sees one time and one order, for each order in `q`."""
    return jax.vmap(lambda one: jnp.asarray(kernel(t, one), t.dtype))(q)


def tiny_time(span: Array) -> Array:
    """A time so early that a kernel is a plain power law there, and cannot yet underflow."""
    return span * float(jnp.finfo(span.dtype).tiny) ** 0.25


def to_equation(problem: Problem) -> tuple[Equation, Array]:
    """The equation, and the output times on its interval."""
    given, knots, y0 = problem, None, problem.y0
    if problem.events is None:
        outputs, breaks = problem.fractions()
    else:
        knots = Knots(given)
        problem = dataclasses.replace(given, breaks=lax.stop_gradient(given.t0) + knots.times)
        outputs, breaks = problem.fractions(knots.fractions(given.args))
        y0 = y0 + dosed(given, knots, knots.first_segment, y0, given.args)
    if isinstance(problem.derivative, Conformable) and not isinstance(problem.derivative, Ordinary):
        form = _on_conformable_clock(problem, problem.derivative, outputs, breaks, knots)
    else:
        form = _on_plain_clock(problem, outputs)
    schedule = None if knots is None else make_schedule(given, knots, form.clock)
    field = _field(problem, form.rate, schedule)
    parts: dict[str, Any] = {"schedule": schedule, "remembering": remembering_of(problem)}
    parts["sparsity"] = problem.sparsity
    if isinstance(problem.f, SideBySide):
        parts["members"] = problem.f.members
    return Equation(field, problem.float_args, y0, breaks, **parts, **form.parts), form.outputs


class _Form(NamedTuple):
    rate: Callable[..., Array]  # the equation's field
    clock: TimeMap
    outputs: Array
    parts: dict[str, Any]  # its other fields


def _on_plain_clock(problem: Problem, outputs: Array) -> _Form:
    derivative, q, span = problem.derivative, problem.q, problem.span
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
    elif isinstance(derivative, Ordinary):
        scale = span[None]
    else:
        scale = span**q
        parts = {"order": q, "slope": None if problem.slope is None else span * problem.slope}

    def rate(u: Array, segment: Array, y: Array, args: list[Array], lagged: Any) -> Array:
        return scale * problem.rate(span * u, segment, y, args, lagged)

    clock = TimeMap(lambda u, *_: span * u, lambda elapsed, _: elapsed / span)
    return _Form(rate, clock, outputs, parts)


def _power(base: Array, exponent: Array) -> Array:
    positive = base > 0
    return jnp.where(positive, jnp.where(positive, base, 1) ** exponent, 0)


class _Stretch(NamedTuple):
    """The clock at each knot, and its speed between them."""

    knots: Array
    clocks: Array
    speeds: Array

    @classmethod
    def of(cls, breaks: Array, exponent: Array) -> "_Stretch":
        return cls.between(jnp.pad(breaks, 1, constant_values=(0, 1)), exponent)

    @classmethod
    def between(cls, knots: Array, exponent: Array) -> "_Stretch":
        clocks, empty = _power(knots, exponent), jnp.diff(knots) <= 0
        speeds = jnp.where(empty, 1, jnp.diff(clocks) / jnp.where(empty, 1, jnp.diff(knots)))
        return cls(knots, clocks, speeds)

    def clock_at(self, u: Array, segment: Array | int) -> tuple[Array, Array]:
        speed = self.speeds[segment]
        return self.clocks[segment] + speed * (u - self.knots[segment]), speed

    def position(self, fractions: Array, exponent: Array) -> Array:
        """Of times that are these fractions of the interval."""
        knots, clocks, speeds = self
        segments = jnp.maximum(jnp.sum(knots[None] < fractions[:, None], 1, jnp.int32) - 1, 0)
        inside = (
            knots[segments] + (_power(fractions, exponent) - clocks[segments]) / speeds[segments]
        )
        return with_value(inside, jnp.minimum(inside, knots[segments + 1]))


def _on_conformable_clock(
    problem: Problem, derivative: Conformable, outputs: Array, breaks: Array, moving: Knots | None
) -> _Form:
    """Integrate by clock = (t/span)^exponent, which absorbs the singularity of 1/T at t0.

    With breaks, the clock is stretched piecewise so that they stay where they are as q changes,
    and a frozen mesh keeps landing on them.
    """
    q, span, kernel = problem.q, problem.span, derivative.kernel
    earliest = tiny_time(span)
    own_clock = q.size == 1 and not isinstance(derivative, SharedClockConformable)
    if kernel is None:
        exponent = getattr(derivative, "exponent", jnp.min(q))
    else:
        powers = local_power(lambda t: kernel_at(kernel, t, q), earliest)
        exponent = lax.stop_gradient(jnp.clip(1 - jnp.max(powers), 1e-6, 1))

    stretched, khalil = breaks.size > 0, span**q / exponent
    whole = _Stretch.of(breaks, exponent)

    def stretch(args: list[Array]) -> _Stretch:
        return (
            whole
            if moving is None
            else _Stretch.of(moving.fractions(problem.args_with(args)), exponent)
        )

    def clock_at(u: Array, segment: Array, args: list[Array]) -> tuple[Array, Array | float]:
        """Also its speed."""
        if not stretched:
            return u, 1.0
        if moving is None:
            return whole.clock_at(u, segment)
        ends = jnp.pad(moving.fractions(problem.args_with(args)), 1, constant_values=(0, 1))
        return _Stretch.between(lax.dynamic_slice_in_dim(ends, segment, 2), exponent).clock_at(u, 0)

    def rate(u: Array, segment: Array, y: Array, args: list[Array], lagged: Any) -> Array:
        clock, speed = clock_at(u, segment, args)
        elapsed = span * clock ** (1 / exponent)
        if kernel is not None:
            # Before `earliest`, continue the kernel by its power law.
            t = jnp.maximum(elapsed, earliest)
            power = 1 - local_power(lambda t: kernel_at(kernel, t, q), earliest)
            early = jnp.minimum(jnp.log(clock) / exponent - jnp.log(earliest / span), 0)
            factor = t / kernel_at(kernel, t, q) * jnp.exp(power * early) / (exponent * clock)
        else:
            factor = khalil if own_clock else khalil * jnp.exp(jnp.log(clock) * (q / exponent - 1))
        return factor * speed * problem.rate(elapsed, segment, y, args, lagged)

    def position(elapsed: Array, args: list[Array]) -> Array:
        return jnp.where(
            elapsed > 0, stretch(args).position(elapsed / span, exponent), elapsed / span
        )

    clock = TimeMap(lambda *at: span * _power(clock_at(*at)[0], 1 / exponent), position)
    fastest = jnp.max(whole.knots[1:] ** (1 - exponent) * whole.speeds) / exponent
    parts = {
        "fastest_clock": lax.stop_gradient(fastest),
        "singular_start": kernel is not None or not own_clock,
    }
    on_clock = whole.position(outputs, exponent) if stretched else _power(outputs, exponent)
    return _Form(rate, clock, on_clock, parts)
