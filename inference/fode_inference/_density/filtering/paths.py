"""Paths of a model with shocks: through the data, beyond them, or from the prior."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from fode_jax._programs.programs import Argument, Batch, Program
from fode_jax._programs.threads import in_chunks

from ..._study.doses import Regimen
from ..posterior import Posterior
from ..protocol import ModelPath, Points
from ..system import Changes
from . import following, kalman, smoothing
from .equations import BatchValues, NoisyEquations
from .layout import BATCH, FilterLayout, in_batch
from .timetable import Timetable

Reader = Callable[[Timetable, np.ndarray, int], Any]  # of a group's nodes


class Hindsight(NamedTuple):
    """The centre and the variance of each row's mean."""

    ahead: Float[np.ndarray, "point 2 row"]  # given the rows before it
    left_out: Float[np.ndarray, "point 2 row"]  # given all the others
    log_spreads: Float[np.ndarray, "point group state"]  # the filter's usual sd of a log state


class FilteredPaths:
    """A simulator up to `end`. `fitted` paths are given the data, and others take new shocks."""

    def __init__(
        self,
        posterior: Posterior,
        level: int,
        end: float,
        changes: Changes = (),
        fitted: bool = True,
        doses: Sequence[Regimen] = (),
    ) -> None:
        setup, self.posterior = posterior.setup, posterior
        self._layout = layout = FilterLayout(
            posterior, level, max(end, setup.times[-1]), changes, doses
        )
        self._first_change = min((time for time, _ in changes), default=np.inf)
        self._retrace: Program | None = None
        if fitted and setup.process_noise:
            self._retrace = layout.program(kalman.retrace, layout.equations[0])
        # The data were not changed, so only the paths are.
        self._changed = [
            Argument(NoisyEquations(setup, g, changes, doses)) for g in range(len(layout.plans))
        ]

    @functools.cached_property
    def follow(self) -> Program:
        """The program that solves under known shocks, which `hindsight` alone does not need."""
        course = Batch(self._unanchored(self._layout.example))
        return self._layout.program(following.follow, self._changed[0], course)

    def _unanchored(self, members: BatchValues) -> following.KnownShocks:
        room, shape = self._layout.room_for_intervals, members.start.shape
        anchors = np.zeros((room, members.history.terms, *shape))
        return following.KnownShocks(np.zeros((room, *shape)), anchors, np.zeros((room, BATCH)))

    def _trace(self, members: BatchValues, group: int) -> smoothing.Trace:
        assert self._retrace is not None
        layout, timetable = self._layout, self._layout.plans[group].timetable
        rows, crossings = self._retrace(
            layout.equations[group], layout.series[group], Batch(members)
        )

        def first(count: int, arrays: Any) -> Any:
            return jax.tree.map(lambda x: np.moveaxis(np.asarray(x)[:count], -1, 1).copy(), arrays)

        return smoothing.Trace(
            timetable, first(timetable.rows, rows), first(timetable.intervals, crossings)
        )

    def _course(
        self, members: BatchValues, group: int, rng: np.random.Generator, is_new: bool
    ) -> following.KnownShocks:
        (timetable, edges, _), course = self._layout.plans[group], self._unanchored(members)
        normals = rng.standard_normal((timetable.intervals, *members.start.shape))
        shocks = normals * members.shock_sds * timetable.shock_scales[:, None, None]
        if self._retrace is not None and not is_new:
            trace = self._trace(members, group)
            anchors, given = smoothing.draw_starts(trace, shocks.swapaxes(1, 2), rng)
            # Beyond the data, and after a change, the filter's linear model has nothing to say.
            count = (
                min(timetable.last_observed, int(np.searchsorted(edges, self._first_change))) + 1
            )
            course.anchors[:count] = np.moveaxis(anchors[:count], 1, -1)
            course.is_anchored[:count] = 1
            shocks[: timetable.last_observed + 1] = given.swapaxes(1, 2)[
                : timetable.last_observed + 1
            ]
        course.shocks[: len(shocks)] = shocks
        return course

    def _of_each_group(
        self, z: Points, function: Callable[[BatchValues, int, int], Any]
    ) -> list[Any]:
        """`function` of a batch's members, their group and the first point. Points come first."""
        values = self.posterior.values(z)

        @np.errstate(all="ignore")
        def some(points: np.ndarray) -> list[Any]:
            batch, groups = in_batch(values, points), range(len(self._layout.plans))
            found = [function(self._layout.members(batch, g), g, int(points[0])) for g in groups]
            return jax.tree.map(lambda x: np.moveaxis(x, -1, 0)[: len(points)], found)

        return in_chunks(some, np.arange(len(z)), BATCH)

    def _read(
        self, z: Points, rng: np.random.Generator, start: Mapping[int, float] | None, reader: Reader
    ) -> list[Any]:
        seed, follow = int(rng.integers(2**63)), self.follow

        def read(members: BatchValues, group: int, first: int) -> Any:
            for state, factor in (start or {}).items():
                members.start[state] *= factor
                if members.past is not None:
                    members.past[:, state] *= factor
            own = np.random.default_rng([seed, group, first])
            course = Batch(self._course(members, group, own, start is not None))
            nodes = follow(self._changed[group], self._layout.series[group], Batch(members), course)
            return reader(self._layout.plans[group].timetable, np.asarray(nodes), group)

        return self._of_each_group(z, read)

    def _means(
        self,
        timetable: Timetable,
        nodes: np.ndarray,
        column: int,
        times: np.ndarray,
        since: np.ndarray | None,
    ) -> Float[np.ndarray, "time member"]:
        setup = self.posterior.setup
        own = nodes[:, :, len(setup.model.states) + column, None]
        if since is None:
            return following.values_at(timetable, own, times)[:, 0]
        return following.integrals_between(timetable, own, np.maximum(since, setup.origin), times)[
            :, 0
        ]

    def at(
        self,
        z: Points,
        times: np.ndarray,
        rng: np.random.Generator,
        start: Mapping[int, float] | None = None,
    ) -> ModelPath:
        """With `start` it is a new series, whose starts are multiplied by these factors."""
        setup = self.posterior.setup

        def reader(timetable: Timetable, nodes: np.ndarray, _: int) -> ModelPath:
            means = {
                o.name: self._means(
                    timetable, nodes, i, times, times - o.interval if o.is_incidence else None
                )
                for i, o in enumerate(setup.observations)
            }
            return ModelPath(
                means, following.values_at(timetable, nodes[:, :, : len(setup.model.states)], times)
            )

        return jax.tree.map(lambda *x: np.stack(x, axis=1), *self._read(z, rng, start, reader))

    def at_rows(
        self, z: Points, rng: np.random.Generator
    ) -> dict[str, Float[np.ndarray, "draw row"]]:
        """The mean of each observation."""

        def reader(timetable: Timetable, nodes: np.ndarray, group: int) -> dict[str, np.ndarray]:
            return {
                o.name: self._means(timetable, nodes, i, o.times, o.since)[o.groups == group]
                for i, o in enumerate(self.posterior.setup.observations)
            }

        return jax.tree.map(lambda *x: np.hstack(x), *self._read(z, rng, None, reader))

    def hindsight(self, z: Points) -> Hindsight:
        def look_back(members: BatchValues, group: int, _: int) -> tuple[np.ndarray, np.ndarray]:
            trace = self._trace(members, group)
            spreads = smoothing.log_spreads(trace)[: trace.timetable.last_observed + 1]
            moments = np.array([trace.rows[:2], smoothing.left_out(trace)])
            return moments, np.median(np.nan_to_num(spreads), axis=0).T

        found = self._of_each_group(z, look_back)
        rows = sum(len(o.values) for o in self.posterior.setup.observations)
        moments = np.zeros((len(z), 2, 2, rows))
        for own, (part, _) in zip(self._layout.plans, found, strict=True):
            moments[..., own.places] = part
        return Hindsight(moments[:, 0], moments[:, 1], np.stack([x for _, x in found], axis=1))


class PathsAtTimes(NamedTuple):
    """`FilteredPaths` at set times, as the protocol `Paths` has them."""

    paths: FilteredPaths
    times: np.ndarray

    def at(
        self, z: Points, rng: np.random.Generator, start: Mapping[int, float] | None = None
    ) -> ModelPath:
        return self.paths.at(z, self.times, rng, start)
