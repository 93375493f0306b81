"""What the filter solves: a study's equations, with process noise in each growth rate."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from fode_jax._solvers.problem.past import Forcing
from fode_jax.models._expression import TIME, Expression

from ..._study.doses import Regimen
from ..._study.setup import Setup
from ..likelihood import LEAST_MEAN
from ..system import Changes, Measure, Rates, measures_of
from .history import PowerLaw


class BatchValues(NamedTuple):
    """The values of one series at each of a batch of points."""

    parameters: Float[Any, "parameter member"]
    start: Float[Any, "state member"]
    shock_sds: Float[Any, "state member"]  # in an interval of the usual length
    spreads: Float[Any, "column member"]  # sigma^2, or for a count 1/phi
    flux_scales: Float[Any, "column member"]
    history: PowerLaw
    past: Float[Any, "level state member"] | None  # the weights of its forcing


class Dosing(NamedTuple):
    place: int
    amount: Expression | None
    is_infusion: bool


class NoisyEquations(eqx.Module):
    states: tuple[str, ...] = eqx.field(static=True)
    measures: tuple[Measure, ...] = eqx.field(static=True)
    noises: tuple[str, ...] = eqx.field(static=True)
    floors: tuple[float, ...] = eqx.field(static=True)  # of each mean whose log may be of 0
    doses: tuple[Dosing, ...] = eqx.field(static=True)
    rates: Rates
    past_times: Float[np.ndarray, " level"]

    def __init__(
        self, setup: Setup, group: int, changes: Changes = (), doses: Sequence[Regimen] = ()
    ) -> None:
        self.states, self.rates = tuple(setup.model.states), Rates(setup, changes, group)
        # Without the orders, which `flux_scales` has, every rival has the same form.
        self.measures = tuple(measure._replace(order=None) for measure in measures_of(setup))
        self.doses = tuple(
            Dosing(self.states.index(own.state), own.amount, own.ends is not None)
            for own in (*setup.doses, *doses)
        )
        self.past_times = setup.origin - np.array(setup.past_ages)
        self.noises = tuple(o.noise for o in setup.observations)
        self.floors = tuple(LEAST_MEAN if o.is_count else 0.0 for o in setup.observations)

    @property
    def incidences(self) -> list[int]:
        return [i for i, measure in enumerate(self.measures) if measure.is_incidence]

    def _parameters(self, members: BatchValues, t: Array) -> dict[str, Array]:
        def in_force(own: Array, q: Array) -> dict[str, Array]:
            values = dict(zip(self.rates.parameters, own, strict=True))
            return self.rates.in_force(t, self.rates.regimes(values, q))

        return jax.vmap(in_force, in_axes=-1)(members.parameters, members.history.orders[0])

    def rate(
        self, members: BatchValues, t: Array, y: Float[Array, "state member"], shocks: Array
    ) -> Float[Array, "state member"]:
        def one(y: Array, params: dict[str, Array]) -> Array:
            return jnp.asarray(self.rates.function(t, y, params))

        f = jax.vmap(one, in_axes=-1, out_axes=-1)(y, self._parameters(members, t))
        if members.past is not None:
            f += Forcing(-self.past_times, members.past, -members.history.orders)(t)
        return f + y * shocks

    def dosed(
        self,
        members: BatchValues,
        t: Array,
        y: Float[Array, "state member"],
        sizes: Array,
        infused: bool,
    ) -> Float[Array, "state member"]:
        """What the doses of these sizes add: those given at once, or those `infused`."""
        known = self._parameters(members, t)
        known |= dict(zip(self.states, y, strict=True)) | {TIME: t}
        rows = list(jnp.zeros_like(y))
        for size, (place, amount, is_infusion) in zip(sizes, self.doses, strict=True):
            if is_infusion == infused:
                rows[place] += jnp.where(
                    size == 0, 0, size * (1 if amount is None else amount(known))
                )
        return jnp.stack(rows)

    def measured(
        self, members: BatchValues, t: Array, y: Float[Array, "state member"]
    ) -> Float[Array, "column member"]:
        """For an incidence, its flux."""
        known = self._parameters(members, t) | dict(zip(self.states, y, strict=True)) | {TIME: t}
        return jnp.stack([m.expression(known) for m in self.measures]) * members.flux_scales
