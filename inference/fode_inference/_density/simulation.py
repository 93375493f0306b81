"""Solve a study's model and evaluate what its columns measure."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

import fode_jax as fj
from fode_jax._derivatives import FluxMemoryOfSome, Ordinary
from fode_jax._solvers.events.moved_mesh import carried_over, even_knots
from fode_jax._solvers.problem.flattened import SideBySide
from fode_jax._solvers.problem.past import Past
from fode_jax.models._equations import Equations
from fode_jax.models._expression import TIME, Expression

from .._study.doses import Regimen
from .._study.model.past import levels_by_time
from .._study.model.system import Operator
from .._study.observations.reporting import weekday_name
from .._study.preparation.combinations import counts_in_solver
from .._study.setup import Setup
from .blocks import Blocks, in_common, varies
from .events import StudyEvents
from .outputs import Outputs, plan_outputs
from .parameters import Values
from .reports import Reporter
from .system import Changes, Measure, Rates, Regimes, dose_times, measures_of, time_scales

# Keywords of `fj.solve`.
Options = Mapping[str, Any]


class Chosen(NamedTuple):
    """The steps that step control took."""

    edges: Float[Array, "block edge"]  # padded
    n_steps: Int[Array, " block"]
    atol: Float[Array, "block state"]
    # If the steps move with their knots, those are spread evenly, so that meshes can be merged.
    knots: Float[Any, "block knot"]


class Simulated(NamedTuple):
    states: Float[Array, "group time state"]
    means: dict[str, Float[Array, "group time"]]  # for each column
    # For a column whose samples are listed among doses: its mean with the doses that they include.
    beside_doses: dict[str, Float[Array, "group time"]]
    ok: Bool[Array, " block"]
    error: Float[Array, " block"]  # of the worst step, as a multiple of the tolerance
    chosen: Chosen | None  # with step control


class _Series(NamedTuple):
    """What one series is solved from. In a block, each array has a first axis for the members."""

    covariates: dict[str, Array]
    regimes: Regimes
    y0: Float[Array, " state"]
    past: Float[Array, "level state"] | None  # from the oldest level


def _for_each(function: Callable[..., Any], *trees: Any) -> Any:
    """`jax.vmap`, but for a single item, which compiles and runs faster without."""
    if len(jax.tree.leaves(trees)[0]) > 1:
        return jax.vmap(function)(*trees)
    found = function(*jax.tree.map(lambda x: x[0], trees))
    return jax.tree.map(lambda x: jnp.asarray(x)[None], found)


class Simulator(eqx.Module):
    """States and means at a block's times, then at `extra_times`, then at padding."""

    states: tuple[str, ...] = eqx.field(static=True)
    operator: Operator = eqx.field(static=True)
    measures: tuple[Measure, ...] = eqx.field(static=True)
    orders_vary: bool = eqx.field(static=True)  # between the series
    blocks: Blocks
    rates: Rates
    origin: float
    time_scales: Float[np.ndarray, " column"]
    covariates: dict[str, Float[np.ndarray, "group knot"]]
    events: StudyEvents
    outputs: Outputs
    reporters: dict[str, Reporter]
    dosed: dict[str, Float[np.ndarray, "group time regimen"]]  # as in an `Observation`

    def __init__(
        self,
        setup: Setup,
        extra_times: np.ndarray,
        changes: Changes,
        fineness: int,
        doses: Sequence[Regimen] = (),
        side_by_side: bool = True,
    ) -> None:
        self.states, self.operator = tuple(setup.model.states), setup.operator
        self.measures, self.origin = measures_of(setup), setup.origin
        self.orders_vary = any(varies(setup, name) for name in setup.operator.order_names)
        doses = [*setup.doses, *doses]
        self.blocks = blocks = Blocks.of(setup, doses, side_by_side)
        if blocks.members > 1:
            doses = list(map(in_common, doses))
        self.rates = Rates(setup, changes, counts=counts_in_solver(setup))
        self.events = StudyEvents(setup, self.rates, changes, doses)
        self.time_scales = time_scales(setup)
        self.covariates = {name: own.values for name, own in setup.covariates.items()}
        singular = np.union1d(self.events.breaks, dose_times(doses))
        self.outputs = plan_outputs(setup, blocks, extra_times, singular, fineness)
        self.reporters = {o.name: Reporter(o) for o in setup.observations if o.is_reported}
        self.dosed = {}
        for o in setup.observations:
            if o.dosed is None:
                continue
            rows = o.has_own_doses
            sizes = np.zeros((blocks.groups.size, self.outputs.wanted.shape[1], len(setup.doses)))
            sizes[o.groups[rows], blocks.places(o.groups[rows], o.times[rows])] = o.dosed[rows]
            self.dosed[o.name] = sizes

    @property
    def counters(self) -> int:
        """The states beyond the model's, each of which adds up an incidence."""
        return 0 if self.outputs.since is None else self.outputs.since.shape[2]

    @property
    def size(self) -> int:
        """The number of states in one solve."""
        return (len(self.states) + self.counters) * self.blocks.members

    def within(self, since: float, until: float) -> "Simulator":
        """One that solves only between these times, and repeats its end states beyond them."""
        ts = np.clip(self.outputs.ts, since, until)
        return eqx.tree_at(lambda s: (s.origin, s.outputs.ts), self, (float(since), ts))

    def _series(self, group: Array, values: Mapping[str, Any]) -> _Series:
        covariates = {name: jnp.asarray(x)[group] for name, x in self.covariates.items()}
        y0 = jnp.stack([values[f"{state}_0"] for state in self.states])
        regimes, past = self.rates.regimes(values, self.operator(values).q), None
        if len(self.events.past_ages):
            past = jnp.array([[values[x] for x in row] for row in levels_by_time(self.states)])
        return _Series(covariates, regimes, y0, past)

    def _derivative(self, values: Values) -> fj.Derivative:
        if self.operator.name == "ordinary":
            return Ordinary()
        given, members = (
            self.operator({name: x[0] for name, x in values.items()}),
            self.blocks.members,
        )
        if isinstance(given, fj.FluxMemory):
            assert isinstance(self.rates.function, Equations)
            firsts = [i * members for i in self.rates.function.remembering]
            return FluxMemoryOfSome(given.q, tuple(i + j for i in firsts for j in range(members)))
        if not (self.counters or (members > 1 and (self.orders_vary or np.ndim(given.q)))):
            return given
        orders = jnp.reshape(jnp.asarray(self.operator.order(values)), (-1, members))
        orders = jnp.broadcast_to(orders, (len(self.states), members)).ravel()
        return given.with_order(jnp.pad(orders, (0, self.counters * members), constant_values=1))

    def _solve(
        self, groups: Array, values: Values, series: _Series, ts: Any, options: Options
    ) -> tuple[Float[Array, "member output state"], fj.Solution]:
        derivative, members = self._derivative(values), len(groups)
        keywords = {"t0": self.origin, "throw": False, **self.events.keywords(groups, self.origin)}

        def rates_of(covariates: dict[str, Array]) -> Callable[..., Any]:
            rates = self.rates.with_covariates(covariates)
            return rates.in_parts if isinstance(derivative, fj.FluxMemory) else rates

        covariates, regimes, y0, past = series
        if past is not None:
            levels = jnp.moveaxis(past, 0, -1).reshape(past.shape[1], -1)
            keywords["past"] = Past(self.origin - self.events.past_ages, levels, is_stepped=True)
        y0 = jnp.pad(y0, ((0, 0), (0, self.counters)))
        if members == 1:
            covariates, regimes, y0 = jax.tree.map(lambda x: x[0], (covariates, regimes, y0))
            sol = fj.solve(rates_of(covariates), derivative, y0, ts, regimes, **keywords, **options)
            return sol.ys[None], sol

        def of_member(t: Array, covariates: dict[str, Array], y: tuple, *rest: Any) -> Any:
            # With each state an array of its own, XLA leaves the members next to each other.
            return jax.tree.map(tuple, rates_of(covariates)(t, jnp.stack(y), *rest))

        def rates(t: Array, *rest: Any) -> Any:
            return jax.vmap(functools.partial(of_member, t))(covariates, *rest)

        f = SideBySide(rates, members)
        sol = fj.solve(f, derivative, tuple(y0.T), ts, regimes, **keywords, **options)
        return jnp.stack(sol.ys, axis=-1).swapaxes(0, 1), sol

    def _measured(
        self, outputs: Outputs, place: Array, group: Array, values: Values, own: _Series, ys: Array
    ) -> tuple[Array, dict[str, Array], dict[str, Array]]:
        """The first three parts of `Simulated`, for the member at this `place` in its block."""
        (ts, wanted, quadrature, begun, bins, days), (covariates, regimes, y0, _) = outputs, own
        rates = self.rates.with_covariates(covariates)

        def at(expression: Expression, places: np.ndarray) -> Array:
            t = ts[places]
            states = {state: ys[places, i] for i, state in enumerate(self.states)}
            return expression({**rates.in_force(t, regimes), **states, TIME: t})

        def beside_doses(expression: Expression, sizes: Array) -> Array:
            t = ts[wanted]
            states = jnp.where((t <= self.origin)[:, None], y0[None], ys[wanted, : len(y0)])
            before = dict(zip(self.states, states.T, strict=True))
            after = dict(before)
            for size, doses in zip(sizes.T, self.events.doses, strict=False):
                after[self.states[doses.place]] += size * doses.unit(t, regimes[0] | before)
            return expression({**rates.in_force(t, regimes), **after, TIME: t})

        beside = {
            measure.column: beside_doses(measure.expression, jnp.asarray(sizes)[group])
            for measure in self.measures
            if (sizes := self.dosed.get(measure.column)) is not None
        }
        means, counted = {}, [measure.column for measure in self.measures if measure.is_incidence]
        for i, (column, expression, is_incidence, order) in enumerate(self.measures):
            if not is_incidence:
                means[column] = at(expression, wanted)
                continue
            which = counted.index(column)
            if quadrature is None:
                total, until, since = ys[:, len(self.states) + which], wanted, begun
            else:
                panels = jnp.sum(at(expression, quadrature.nodes) * quadrature.weights, axis=1)
                total = jnp.cumsum(jnp.pad(panels, (1, 0)))
                until, since = quadrature.until, quadrature.since
            if column in bins:
                means[column] = self.reporters[column].reports(total, bins[column], place, values)
            else:
                means[column] = total[until] - total[jnp.asarray(since)[:, which, place]]
            if order is not None:
                means[column] *= self.time_scales[i] ** (values[order] - 1)
        for found, column in itertools.product((means, beside), days):
            if column in found:
                found[column] *= values[weekday_name(column)][days[column]]
        return ys[wanted, : len(self.states)], means, beside

    def _block(
        self, options: Options, groups: Array, values: Values, outputs: Outputs
    ) -> Simulated:
        series = _for_each(self._series, groups, values)
        ys, sol = self._solve(groups, values, series, outputs.ts, options)
        measure = functools.partial(self._measured, outputs)
        states, means, beside = _for_each(
            measure, np.arange(len(groups)), groups, values, series, ys
        )
        chosen = None if sol.mesh is None or "mesh" in options else self._chosen(sol.mesh)
        return Simulated(states, means, beside, sol.ok, sol.error_estimate, chosen)

    def _chosen(self, mesh: fj.Mesh) -> Chosen:
        if not self.events.steps_move:
            return Chosen(mesh.edges, mesh.n_steps, jnp.asarray(mesh.atol), np.zeros(0))
        knots = even_knots(self.events.knots)
        edges = carried_over(mesh.edges, mesh.knots, jnp.asarray(knots))
        return Chosen(edges, mesh.n_steps, jnp.asarray(mesh.atol), knots)

    def __call__(self, values: Values, options: Options) -> Simulated:
        groups, count = self.blocks.groups, max(x.shape[-1] for x in values.values())

        def in_blocks(x: Any) -> Array:
            padding = [(0, groups.size - count)] + [(0, 0)] * (x.ndim - 1)
            return jnp.pad(x.T, padding, mode="edge").reshape(groups.shape + x.shape[:-1])

        by_block = {name: in_blocks(x) for name, x in values.items()}
        found = _for_each(functools.partial(self._block, options), groups, by_block, self.outputs)
        by_group = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], found[:3])
        return Simulated._make([*by_group, *found[3:]])
