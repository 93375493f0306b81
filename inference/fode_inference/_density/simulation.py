"""Solve a study's model and evaluate what its columns measure."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

import fode_jax as fj
from fode_jax.models._expression import TIME, Expression

from .._study.setup import Setup
from .._study.system import Operator
from .outputs import Outputs, plan_outputs
from .parameters import Values
from .system import Changes, Measure, Rates, breaks_of, measures_of, time_scales

# Keywords of `fj.solve`.
Options = Mapping[str, Any]


class Chosen(NamedTuple):
    """The steps that step control took."""

    edges: Float[Array, "group edge"]  # padded
    n_steps: Int[Array, " group"]
    atol: Float[Array, "group state"]


class Simulated(NamedTuple):
    states: Float[Array, "group time state"]
    means: dict[str, Float[Array, "group time"]]  # for each column
    ok: Bool[Array, " group"]
    error: Float[Array, " group"]  # of the worst step, as a multiple of the tolerance
    chosen: Chosen | None  # with step control


class Simulator(eqx.Module):
    """States and means at the table's times, then at `extra_times`, then at padding."""

    states: tuple[str, ...] = eqx.field(static=True)
    operator: Operator = eqx.field(static=True)
    measures: tuple[Measure, ...] = eqx.field(static=True)
    rates: Rates
    origin: float
    time_scales: Float[np.ndarray, " column"]
    covariates: dict[str, Float[np.ndarray, "group knot"]]
    breaks: Float[np.ndarray, " break"]
    outputs: Outputs

    def __init__(
        self, setup: Setup, extra_times: np.ndarray, changes: Changes, fineness: int
    ) -> None:
        self.states, self.operator = tuple(setup.model.states), setup.operator
        self.measures, self.rates = measures_of(setup), Rates(setup, changes)
        self.origin, self.breaks = setup.origin, breaks_of(setup, changes)
        self.time_scales = time_scales(setup)
        self.covariates = {name: own.values for name, own in setup.covariates.items()}
        self.outputs = plan_outputs(setup, extra_times, self.breaks, fineness)

    def within(self, since: float, until: float) -> "Simulator":
        """One that solves only between these times, and repeats its end states beyond them."""
        ts = np.clip(self.outputs.ts, since, until)
        return eqx.tree_at(lambda s: (s.origin, s.outputs.ts), self, (float(since), ts))

    def _one_group(self, group: Any, values: Mapping[str, Array], options: Options) -> Simulated:
        rates = self.rates.with_covariates(
            {n: jnp.asarray(x)[group] for n, x in self.covariates.items()}
        )
        (ts, wanted, quadrature), derivative = self.outputs, self.operator(values)
        regimes = rates.regimes(values, derivative.q)
        y0 = [values[f"{state}_0"] for state in self.states]
        fixed: Options = {"t0": self.origin, "breaks": self.breaks, "throw": False}
        sol = fj.solve(rates, derivative, y0, ts, regimes, **fixed, **options)

        def at(expression: Expression, places: np.ndarray) -> Array:
            t = ts[places]
            states = {state: sol.ys[places, i] for i, state in enumerate(self.states)}
            return expression({**rates.in_force(t, regimes), **states, TIME: t})

        means, counted = {}, [measure.column for measure in self.measures if measure.is_incidence]
        for i, (column, expression, is_incidence, order) in enumerate(self.measures):
            if quadrature is not None and is_incidence:
                panels = jnp.sum(at(expression, quadrature.nodes) * quadrature.weights, axis=1)
                if order is not None:
                    panels *= self.time_scales[i] ** (values[order] - 1)
                total = jnp.cumsum(jnp.pad(panels, (1, 0)))
                since = jnp.asarray(quadrature.since)[:, counted.index(column), group]
                means[column] = total[quadrature.until] - total[since]
            else:
                means[column] = at(expression, wanted)
        chosen = None
        if sol.mesh is not None and "mesh" not in options:
            chosen = Chosen(sol.mesh.edges, sol.mesh.n_steps, jnp.asarray(sol.mesh.atol))
        return Simulated(sol.ys[wanted], means, sol.ok, sol.error_estimate, chosen)

    def __call__(self, values: Values, options: Options) -> Simulated:
        if (count := max(map(len, values.values()))) > 1:
            return jax.vmap(lambda g, own: self._one_group(g, own, options))(
                jnp.arange(count), values
            )
        single = self._one_group(0, {name: value[0] for name, value in values.items()}, options)
        return jax.tree.map(lambda x: jnp.asarray(x)[None], single)
