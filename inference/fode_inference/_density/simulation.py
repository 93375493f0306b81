"""Solve a study's model and evaluate what its columns measure."""

import dataclasses
import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

import fode_jax as fj
from fode_jax.models._binding import break_times, powered_names, raised_to_order
from fode_jax.models._definition import expressions
from fode_jax.models._expression import TIME, Expression

from .._study.fluxes import order_of_flux
from .._study.setup import Setup
from .._study.system import Operator
from .outputs import Outputs, plan_outputs
from .parameters import Values

# From a time on, these parameters take these values, written in terms of the fitted ones.
Changes = Sequence[tuple[float, Mapping[str, Expression]]]
# Keywords of `fj.solve`.
Options = Mapping[str, Any]
# The parameters before the first change, and after each.
Regimes = list[dict[str, Array]]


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


class _Measure(NamedTuple):
    column: str
    expression: Expression
    is_incidence: bool
    order: str | None  # whose power of time a flux has in its unit


@dataclasses.dataclass(frozen=True, repr=False)
class _PythonFunction:
    """A user's function, known by what it computes now: it may read a global that has changed."""

    function: Callable[..., Any]
    fingerprint: str

    @classmethod
    def of(cls, model: fj.Model) -> "_PythonFunction":
        params = dict.fromkeys([*model.parameters, *model.covariates], np.float64(1))
        # A new function each time, or JAX would remember the last trace.
        traced = jax.make_jaxpr(lambda *x: model.function(*x))(
            np.float64(1), np.ones(len(model.states)), params
        )
        digest = hashlib.sha256(str(traced).encode())
        for constant in traced.consts:
            digest.update(np.asarray(constant).tobytes())
        return cls(model.function, digest.hexdigest())

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __repr__(self) -> str:
        return f"PythonFunction({id(self.function)}, {self.fingerprint})"


class _Rates(eqx.Module):
    """The right-hand side, with its covariates and the changes to its parameters."""

    function: Callable[..., Any] = eqx.field(static=True)
    changes: tuple[tuple[tuple[str, Expression], ...], ...] = eqx.field(static=True)
    change_times: list[Float[np.ndarray, ""]]
    covariates: dict[str, tuple[np.ndarray, np.ndarray]]

    def in_force(self, t: Array, regimes: Regimes) -> dict[str, Array]:
        params = dict(regimes[0])
        for time, change, regime in zip(self.change_times, self.changes, regimes[1:], strict=True):
            params |= {name: jnp.where(t > time, regime[name], params[name]) for name, _ in change}
        return params | {name: jnp.interp(t, *series) for name, series in self.covariates.items()}

    def __call__(
        self, t: Array, y: Float[Array, " state"], regimes: Regimes
    ) -> Float[Array, " state"]:
        return jnp.asarray(self.function(t, y, self.in_force(t, regimes)))


class Simulator(eqx.Module):
    """States and means at the table's times, then at `extra_times`, then at padding."""

    states: tuple[str, ...] = eqx.field(static=True)
    parameters: tuple[str, ...] = eqx.field(static=True)
    powered: tuple[str, ...] = eqx.field(static=True)
    operator: Operator = eqx.field(static=True)
    measures: tuple[_Measure, ...] = eqx.field(static=True)
    rates: _Rates
    origin: float
    time_scale: float  # of an incidence
    breaks: Float[np.ndarray, " break"]
    outputs: Outputs

    def __init__(
        self, setup: Setup, extra_times: np.ndarray, changes: Changes, fineness: int
    ) -> None:
        model, changes = setup.model, sorted(changes, key=lambda change: change[0])
        self.states, self.parameters = tuple(model.states), tuple(setup.parameters)
        self.powered, self.operator = tuple(powered_names(model, setup.scaling)), setup.operator
        self.measures = tuple(
            _Measure(o.name, o.expression, o.is_incidence, order_of_flux(setup, o))
            for o in setup.observations
        )
        self.rates = _Rates(
            model.function if expressions(model) else _PythonFunction.of(model),
            tuple(tuple(change.items()) for _, change in changes),
            [np.asarray(time) for time, _ in changes],
            dict(model.covariates),
        )
        switches = [
            time(setup.fixed) for o in setup.observations for time in o.expression.switch_times
        ]
        others = [*switches, *(time for time, _ in changes)]
        self.origin, self.breaks = setup.origin, np.unique(break_times(model, setup.fixed, others))
        self.time_scale = setup.spacing if setup.scales_incidence else 1.0
        self.outputs = plan_outputs(setup, extra_times, self.breaks, fineness)

    def within(self, since: float, until: float) -> "Simulator":
        """One that solves only between these times, and repeats its end states beyond them."""
        ts = np.clip(self.outputs.ts, since, until)
        return eqx.tree_at(lambda s: (s.origin, s.outputs.ts), self, (float(since), ts))

    def _regimes(self, values: Mapping[str, Array], q: Array) -> Regimes:
        fitted = {name: values[name] for name in self.parameters}
        regimes = [fitted]
        for change in self.rates.changes:
            regimes.append(regimes[-1] | {name: new(fitted) for name, new in change})
        return [raised_to_order(regime, self.powered, q) for regime in regimes]

    def _one_group(self, values: Mapping[str, Array], options: Options) -> Simulated:
        (ts, wanted, quadrature), derivative = self.outputs, self.operator(values)
        regimes = self._regimes(values, derivative.q)
        y0 = [values[f"{state}_0"] for state in self.states]
        fixed: Options = {"t0": self.origin, "breaks": self.breaks, "throw": False}
        sol = fj.solve(self.rates, derivative, y0, ts, regimes, **fixed, **options)

        def at(expression: Expression, places: np.ndarray) -> Array:
            t = ts[places]
            states = {state: sol.ys[places, i] for i, state in enumerate(self.states)}
            return expression({**self.rates.in_force(t, regimes), **states, TIME: t})

        means = {}
        for column, expression, is_incidence, order in self.measures:
            if quadrature is not None and is_incidence:
                panels = jnp.sum(at(expression, quadrature.nodes) * quadrature.weights, axis=1)
                if order is not None:
                    panels *= self.time_scale ** (values[order] - 1)
                total = jnp.cumsum(jnp.pad(panels, (1, 0)))
                means[column] = total[quadrature.until] - total[quadrature.since]
            else:
                means[column] = at(expression, wanted)
        chosen = None
        if sol.mesh is not None and "mesh" not in options:
            chosen = Chosen(sol.mesh.edges, sol.mesh.n_steps, jnp.asarray(sol.mesh.atol))
        return Simulated(sol.ys[wanted], means, sol.ok, sol.error_estimate, chosen)

    def __call__(self, values: Values, options: Options) -> Simulated:
        if any(len(value) > 1 for value in values.values()):
            return jax.vmap(lambda own: self._one_group(own, options))(values)
        single = self._one_group({name: value[0] for name, value in values.items()}, options)
        return jax.tree.map(lambda x: jnp.asarray(x)[None], single)
