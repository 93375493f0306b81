"""A study as the filter's programs take it: its series' steps, and the members for each point."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from fode_jax._programs.programs import Argument, Batch, Program
from fode_jax._solvers.problem.past import Forcing
from fode_jax.models._binding import powered_names
from fode_jax.models._expression import ORDER, TIME

from ..._study.doses import Regimen
from ..._study.model.past import levels_by_time
from ..._study.model.process_noise import sd_name, usual_spacing
from ..posterior import Posterior
from ..system import Changes, breaks_of, measures_of, time_scales
from .equations import BatchValues, NoisyEquations
from .history import RULE, Exponentials
from .kalman import FilterSeries
from .timetable import plan, with_room

Values = dict[str, Float[np.ndarray, "*point group"]]

BATCH = 32
# Room for steps costs nothing while it is empty, and to outgrow it costs a compilation.
_LEAST_ROOM = 512
# So many levels share their terms, and with them their programs.
_LEVELS_ALIKE = 2
# Of the kernel at the first levels. The filter's cost goes with the cube of the terms.
_KERNEL_ERROR = 4e-3
_PASSES = 2


class FilterLayout:
    """With steps to `end`, by default the last observation. Each `level` halves them."""

    def __init__(
        self,
        posterior: Posterior,
        level: int,
        end: float = -np.inf,
        changes: Changes = (),
        doses: Sequence[Regimen] = (),
    ) -> None:
        setup, breaks = posterior.setup, breaks_of(posterior.setup, changes)
        self.posterior, self.level = posterior, level
        self._spacing = usual_spacing(setup.observations, setup.origin)
        self._measures = measures_of(setup)
        groups = range(max(len(setup.groups), 1))
        until, given = posterior.window.until, [*setup.doses, *doses]
        self.plans = [plan(setup, g, until, end, breaks, level, given) for g in groups]
        self._kernel = self._exponentials()
        room = _LEAST_ROOM
        while room < max(p.timetable.steps for p in self.plans):
            room *= 4
        passes = _PASSES if setup.process_noise else 1
        timetables, kernel = with_room(self.plans, room), self._kernel
        self.room_for_intervals = len(timetables[0].shock_scales)
        self.series = [
            Argument(FilterSeries(table, kernel.tables(table.lengths), passes))
            for table in timetables
        ]
        self.equations = [Argument(NoisyEquations(setup, group, doses=doses)) for group in groups]

    def _exponentials(self) -> Exponentials:
        if self.posterior.setup.operator.name == "ordinary":
            return Exponentials.constant()
        lengths = np.concatenate([p.timetable.lengths for p in self.plans])
        finest = 2.0 ** (self.level % _LEVELS_ALIKE - _LEVELS_ALIKE + 1) * RULE.nodes[0]
        usual = min(p.edges[1] - p.edges[0] for p in self.plans if len(p.edges) > 1)
        span = max(p.edges[-1] - p.edges[0] for p in self.plans)
        tolerance = _KERNEL_ERROR / 10 ** min(self.level // _LEVELS_ALIKE, 2)
        return Exponentials.fewest(
            tolerance, finest * lengths.min(), finest * usual / 2**self.level, span
        )

    @property
    def example(self) -> BatchValues:
        return self.members(self.posterior.values(np.zeros((BATCH, self.posterior.sites.size))), 0)

    def program(self, function: Callable, equations: Argument, *others: Argument) -> Program:
        """Of the equations, a series, its members, and arguments like the `others`."""
        examples = equations, self.series[0], Batch(self.example), *others
        return Program(function, *examples, portable=self.posterior.portable, vectorised=True)

    @np.errstate(all="ignore")
    def members(self, values: Values, group: int) -> BatchValues:
        """From the `values` of a batch of points."""
        setup, states = self.posterior.setup, self.posterior.setup.model.states

        def rows(names: Any, otherwise: float = np.nan) -> Float[np.ndarray, "name member"]:
            found = np.full((len(names), BATCH), otherwise)
            for row, name in zip(found, names, strict=True):
                if name in values:
                    row[:] = values[name][..., group]
            return found

        def of_columns(prefix: str, otherwise: float) -> Float[np.ndarray, "column member"]:
            return rows([o.parameters.get(prefix) for o in setup.observations], otherwise)

        names = setup.operator.order_names or [""]
        orders = rows([names[i % len(names)] for i in range(len(states))], 1.0)
        past = None
        if setup.past_ages:
            by_time = [*levels_by_time(states), [f"{state}_0" for state in states]]
            levels = np.array(list(map(rows, by_time)))
            past = Forcing.of_steps(setup.past_ages, levels, orders, np).weights
        return BatchValues(
            parameters=rows(setup.parameters),
            start=self._start(rows, orders[0], group),
            shock_sds=rows([sd_name(s) if s in setup.process_noise else None for s in states], 0.0)
            * self._spacing**-orders,
            spreads=of_columns("sigma", 0.0) ** 2 + 1 / of_columns("phi", np.inf),
            flux_scales=time_scales(setup)[:, None]
            ** (rows([m.order for m in self._measures], 1.0) - 1),
            history=self._kernel.power_law(orders),
            past=past,
        )

    def _start(self, rows: Callable, order: np.ndarray, group: int) -> np.ndarray:
        """With any doses at the origin."""
        setup, states = self.posterior.setup, self.posterior.setup.model.states
        start = rows([f"{state}_0" for state in states])
        if not setup.doses:
            return start
        known = dict(zip(setup.parameters, rows(setup.parameters), strict=True))
        known |= {name: known[name] ** order for name in powered_names(setup.model, setup.scaling)}
        known = (
            {ORDER: order, TIME: setup.origin}
            | known
            | dict(zip(states, start.copy(), strict=True))
        )
        for own in setup.doses:
            assert isinstance(own.starts, np.ndarray)
            size = own.sizes[group][own.starts[group] == setup.origin].sum()
            if size and own.ends is None:
                start[states.index(own.state)] += size * (
                    1 if own.amount is None else own.amount(known)
                )
        return start


def in_batch(values: Values, points: Int[np.ndarray, " point"]) -> Values:
    """At these points, with the last repeated to fill a batch."""
    chosen = points[np.minimum(np.arange(BATCH), len(points) - 1)]
    return {name: x[chosen] if x.ndim > 1 else x for name, x in values.items()}
