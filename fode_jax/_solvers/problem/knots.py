"""Find the knots: the times at which events make the solution singular.

Steps land on the knots, and move with them.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .event_spec import times_of
from .flattened import Problem

# A singularity returns, weaker each time, after every delay. For one delay, two, three and more,
# this many returns of the one at t0 are knots. Step control finds the rest.
_RETURNS = (4, 3, 2, 1)
# Of the later ones only the first return is, and up to this many of them have their second too.
_FEW_ORIGINS = 8
# Times that are this many epsilons apart are one knot.
ROUNDINGS = 16


def _sums_of(count: int, levels: range) -> np.ndarray:
    """[sum, delay]: how often each delay is in each sum of so many."""
    sums = (c for n in levels for c in itertools.combinations_with_replacement(range(count), n))
    return np.array([np.bincount(c, minlength=count) for c in sums], float).reshape(-1, count)


def _later_levels(delays: int) -> range:
    return range(2, _RETURNS[min(delays, len(_RETURNS)) - 1] + 1)


def _second_level(strong: int, delays: int) -> range:
    return range(2, 3) if strong * delays**2 <= _FEW_ORIGINS else range(0)


def count_knots(strong: int, delays: int) -> int:
    """Those that come of so many doses and switches, and so many delays."""
    if not delays:
        return strong
    later, second = (
        len(_sums_of(delays, x)) for x in (_later_levels(delays), _second_level(strong, delays))
    )
    return strong * (1 + delays + second) + delays + later


class Segments(NamedTuple):
    """For each course, the segments that begin with its doses."""

    doses: list[Array]
    infusion_starts: list[Array]
    infusion_ends: list[Array]


class Knots:
    """`fractions` of the interval, in order. Those that coincide have the motion of the first."""

    def __init__(self, problem: Problem) -> None:
        assert problem.events is not None
        self._problem, self._events = problem, problem.events
        strong, weak = lax.stop_gradient(self._elapsed(problem.args))
        self._span = lax.stop_gradient(problem.ts[-1] - problem.t0)
        self._count = len(strong)
        # The two ends come first, so that they take the lead of whatever meets them.
        ends = jnp.stack([0 * self._span, self._span])
        times = jnp.clip(jnp.concatenate([ends, strong, weak]), 0, self._span)
        reach = abs(lax.stop_gradient(problem.t0)) + self._span
        self.margin = ROUNDINGS * jnp.finfo(problem.y0.dtype).eps * self._span
        self.margin += ROUNDINGS * jnp.finfo(times.dtype).eps * reach
        order = jnp.argsort(times, stable=True).astype(jnp.int32)
        group = jnp.cumsum(jnp.pad(jnp.diff(times[order]) > self.margin, (1, 0)), dtype=jnp.int32)
        first = jax.ops.segment_min(order, group, len(order))[group]
        self._leaders = jnp.zeros_like(order).at[order].set(first)[2:]
        self._sorted_leaders = self._leaders[jnp.argsort(times[self._leaders], stable=True)]
        self.times = times[self._sorted_leaders]
        self.segments = self._segments(times[self._leaders])

    def _elapsed(self, args: Any) -> tuple[Array, Array]:
        """Since t0: where f or y may jump, and where only their slopes do."""
        events, t0 = self._events, self._problem.t0
        courses = (*events.doses, *events.infusions)
        timed = [*(x.starts for x in courses), *(x.ends for x in events.infusions)]
        none = jnp.zeros(0, t0.dtype)
        strong = jnp.concatenate([none, *(times_of(x, args) for x in (*timed, *events.switches))])
        strong, weak = strong - t0, self._problem.breaks - t0
        if events.delays is None:
            return strong, weak
        delays = times_of(events.delays, args)
        if (past := self._problem.past) is not None and past.is_stepped:
            strong = jnp.append(strong, (past.times - t0)[:, None] + delays[None])

        def sums(levels: range) -> Array:
            counts = jnp.asarray(_sums_of(len(delays), levels), delays.dtype)
            return jnp.sum(counts * delays[None], axis=1)

        def returns(origins: Array, lags: Array) -> Array:
            return (origins[:, None] + lags[None]).ravel()

        # Only a jump of y returns as a jump of f.
        jumps = sum(len(course.sizes) for course in events.doses)
        of_jumps, of_others = returns(strong[:jumps], delays), returns(strong[jumps:], delays)
        later = sums(_later_levels(len(delays)))
        second = returns(strong, sums(_second_level(len(strong), len(delays))))
        first = (none, delays) if events.history is None else (delays, none)
        return (
            jnp.concatenate([strong, of_jumps, first[0]]),
            jnp.concatenate([first[1], of_others, later, second, weak]),
        )

    def _moves(self, args: Any) -> Array:
        """Zeros, with the derivative of each time. The two ends stay."""
        elapsed = jnp.pad(jnp.concatenate(self._elapsed(args)), (2, 0))
        return (elapsed - lax.stop_gradient(elapsed)).astype(self._problem.y0.dtype)

    def fractions(self, args: Any) -> Array:
        span = self._problem.span
        at = jnp.where(self._sorted_leaders == 1, 1, self.times.astype(span.dtype) / span)
        return at + self._moves(args)[self._sorted_leaders] / span

    def partings(self, args: Any) -> Array:
        """Zeros, with the derivative of the gap between jumps that coincide.

        A dose at t0 is part of the start, so it parts from t0 likewise.
        """
        moves, leaders = self._moves(args), self._leaders[: self._count]
        gaps = moves[2 : 2 + self._count] - moves[leaders]
        is_dose = np.arange(self._count) < sum(len(x.sizes) for x in self._events.doses)
        return jnp.where((leaders > 1) | (is_dose & (leaders == 0)), gaps, 0) / self._problem.span

    def _segments(self, own_times: Array) -> Segments:
        passed = jnp.searchsorted(self.times, own_times, side="right").astype(jnp.int32)
        doses, infusions = self._events.doses, self._events.infusions
        sizes = [len(course.sizes) for course in (*doses, *infusions, *infusions)]
        parts = jnp.split(passed, np.cumsum(sizes, dtype=int))[:-1]
        first, second = len(doses), len(doses) + len(infusions)
        return Segments(parts[:first], parts[first:second], parts[second:])

    def middle(self, segment: Array) -> Array:
        """Since t0."""
        ends = jnp.pad(self.times, 1, constant_values=(0, self._span))
        return (ends[segment] + ends[segment + 1]) / 2

    @property
    def first_segment(self) -> Array:
        return jnp.sum(self.times <= 0, dtype=jnp.int32)
