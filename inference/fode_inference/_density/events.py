"""A study's breaks, doses and delays, as the keywords of a solve."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from fode_jax._solvers.problem.event_spec import Breaks, DoseSchedule
from fode_jax._solvers.problem.knots import count_knots
from fode_jax.models._equations import Equations
from fode_jax.models._expression import TIME, Expression

from .._study.doses import NEVER, Regimen
from .._study.setup import Setup
from .system import Changes, Rates, Regimes, breaks_of, fitted_switches, jumps_of


def _of_parameters(*times: Expression) -> Callable[[Regimes], Array]:
    """The members of a block have the same times."""
    return lambda regimes: jnp.array([jnp.ravel(time(regimes[0]))[0] for time in times])


class _Doses(eqx.Module):
    place: int = eqx.field(static=True)
    amount: Expression | None = eqx.field(static=True)
    written: tuple[Expression | None, ...] = eqx.field(static=True)  # the start, and any end
    known: list[Float[np.ndarray, "group dose"] | None]
    sizes: Float[np.ndarray, "group dose"]

    def __init__(self, regimen: Regimen, states: Sequence[str]) -> None:
        times = [x for x in (regimen.starts, regimen.ends) if x is not None]
        self.place, self.amount, self.sizes = (
            states.index(regimen.state),
            regimen.amount,
            regimen.sizes,
        )
        self.written = tuple(x if isinstance(x, Expression) else None for x in times)
        self.known = [None if isinstance(x, Expression) else x for x in times]

    def unit(self, t: Array, values: Mapping[str, Any]) -> Any:
        """What a dose of size 1 adds."""
        return 1.0 if self.amount is None else self.amount({**values, TIME: t})

    def course(self, groups: Array, states: Sequence[str], skip_before: Any) -> DoseSchedule:
        def times(regimes: Regimes) -> list[Array]:
            start, *ends = (
                jnp.asarray(known)[groups[0]] if text is None else _of_parameters(text)(regimes)
                for text, known in zip(self.written, self.known, strict=True)
            )
            is_gone = start < skip_before
            return [
                jnp.where(is_gone, NEVER, start),
                *(jnp.where(is_gone, 2 * NEVER, x) for x in ends),
            ]

        def amount(t: Array, y: Array | None, regimes: Regimes) -> Any:
            sizes = {} if y is None else dict(zip(states, y, strict=False))
            return self.unit(t, {**regimes[0], **sizes})

        return DoseSchedule(
            tuple(range(self.place * len(groups), (self.place + 1) * len(groups))),
            lambda regimes: times(regimes)[0],
            jnp.asarray(self.sizes)[groups].T,
            (lambda regimes: times(regimes)[1]) if len(self.known) > 1 else None,
            None if self.amount is None else amount,
        )


class StudyEvents(eqx.Module):
    """All that happens at set times in a study's model."""

    states: tuple[str, ...] = eqx.field(static=True)
    switches: tuple[Expression, ...] = eqx.field(static=True)  # those that are fitted
    delays: tuple[Expression, ...] = eqx.field(static=True)
    # Whether the steps go with knots that may differ between draws, or between series.
    steps_move: bool = eqx.field(static=True)
    doses: list[_Doses]
    breaks: Float[np.ndarray, " break"]  # every known one
    jumps: Float[np.ndarray, " jump"]  # those of them that are more than kinks
    origin: float
    past_ages: Float[np.ndarray, " level"]

    def __init__(
        self, setup: Setup, rates: Rates, changes: Changes, doses: Sequence[Regimen]
    ) -> None:
        self.states, self.switches = tuple(setup.model.states), fitted_switches(setup)
        self.delays = rates.function.delays if isinstance(rates.function, Equations) else ()
        self.doses = [_Doses(regimen, self.states) for regimen in doses]
        times = [x for own in self.doses for x in own.known]
        doses_move = any(x is None or np.any(x != x[0]) for x in times)
        self.steps_move = bool(self.switches or self.delays or doses_move)
        self.breaks, self.origin = breaks_of(setup, changes), setup.origin
        self.past_ages = np.array(setup.past_ages)
        self.jumps = jumps_of(setup, changes) if self._has_knots else np.zeros(0)

    @property
    def _has_knots(self) -> bool:
        return bool(self.switches or self.delays or self.doses)

    @property
    def knots(self) -> int:
        at_once, infused = (
            sum(own.sizes.shape[1] for own in self.doses if len(own.known) == ends)
            for ends in (1, 2)
        )
        strong = at_once + 2 * infused + len(self.jumps) + len(self.switches)
        strong += len(self.past_ages) * len(self.delays)
        return count_knots(strong, len(self.delays)) + len(self.breaks)

    def keywords(self, groups: Array, since: Any) -> dict[str, Any]:
        """For a solve from `since`. A later one than the origin has missed the doses before it."""
        if not self._has_knots:
            return {"breaks": Breaks(self.breaks)}
        skip_before = jnp.where(since > self.origin, since, -jnp.inf)
        return {
            "breaks": Breaks(self.breaks, (self.jumps, *map(_of_parameters, self.switches))),
            "doses": tuple(own.course(groups, self.states, skip_before) for own in self.doses),
            "delays": _of_parameters(*self.delays) if self.delays else None,
        }
