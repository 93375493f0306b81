"""Address the inputs of a run by name: each parameter, `<state>_0`, and `q` or `q_<state>`."""

import collections
import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._checks import is_concrete
from .._derivatives import Derivative
from .._support.names import require_known
from ..models._binding import checked_params, checked_start, in_state_order
from ..models._definition import with_given
from ..models._doses import with_parameters_of
from ..models._model import Model
from ..models._shapes import bound
from .batch import simulate_batch

SUMMARIES = {
    "final": lambda ts, ys: ys[-1],
    "peak": lambda ts, ys: jnp.max(ys, axis=0),
    "minimum": lambda ts, ys: jnp.min(ys, axis=0),
    "mean": lambda ts, ys: jnp.trapezoid(ys, ts, axis=0) / (ts[-1] - ts[0]),
}


def summarise(ts: Any, ys: Any) -> Any:
    """[summary, state], and NaN throughout for a run that failed."""
    summaries = jnp.stack([summary(ts, ys) for summary in SUMMARIES.values()])
    return jnp.where(jnp.isnan(ys).any(), jnp.nan, summaries)


@dataclasses.dataclass(frozen=True)
class Inputs:
    model: Model
    derivative: Derivative
    values: dict[str, float]

    @classmethod
    def of(
        cls,
        model: Model,
        derivative: Derivative,
        params: Mapping[str, Any] | None,
        y0: Any,
        scenario: str | None,
        varied: Mapping[str, Any] | None = None,
        doses: Any = None,
        named: Collection[str] = (),
    ) -> "Inputs":
        """`varied` inputs need no other value: their first stands in.

        The arrays and entries that are `named` are inputs too, however many they are.
        """
        model, params, y0 = bound(model, params, y0, scenario, [*(varied or ()), *named])
        model = with_parameters_of(model, doses)
        model = with_given(model, {*(params or {}), *(set(varied or {}) - {"q"})})
        derivative = in_state_order(model, derivative)
        first = {name: float(np.ravel(values)[0]) for name, values in (varied or {}).items()}
        per_state = np.size(derivative.q) > 1 or any(
            f"q_{state}" in first for state in model.states
        )
        orders = [f"q_{state}" for state in model.states] if per_state else ["q"]
        starts = [f"{state}_0" for state in model.states]
        names = [*orders, *model.parameters, *starts]
        if clash := next((n for n, count in collections.Counter(names).items() if count > 1), None):
            raise ValueError(
                f"The parameter {clash!r} is named like an order or a start. Rename it."
            )
        require_known("input", first, names)
        # A value out of range should fail as one member, not as the whole design.
        own = {
            n: float(np.clip(first[n], *model.ranges.get(n, (None, np.inf))))
            for n in model.parameters
            if n in first
        }
        if y0 is None or isinstance(y0, Mapping):
            y0 = {
                state: first[f"{state}_0"] for state in model.states if f"{state}_0" in first
            } | dict(y0 or {})
        values = [
            *np.broadcast_to(np.ravel(derivative.q), len(orders)),
            *checked_params(model, own | dict(params or {}), scenario).values(),
            *checked_start(model, y0, scenario),
        ]
        return cls(model, derivative, dict(zip(names, map(float, values), strict=True)))

    def with_values(
        self, changes: Mapping[str, Any]
    ) -> tuple[Derivative, dict[str, Any], dict[str, Any]]:
        """The derivative, params and y0 with some inputs changed, to numbers or to batches."""
        values, model = self.values | dict(changes), self.model
        if "q" in values and "q" not in model.parameters:
            q = values["q"]
        else:
            orders = [values[f"q_{state}"] for state in model.states]
            xp: Any = np if is_concrete(orders) else jnp
            q = xp.stack(xp.broadcast_arrays(*orders), axis=-1)
        params = {name: values[name] for name in model.parameters}
        return self.derivative.with_order(q), params, {s: values[f"{s}_0"] for s in model.states}

    def batch(self, ts: Any, changes: Mapping[str, Any], **options: Any) -> Any:
        derivative, params, y0 = self.with_values(changes)
        if "q" not in self.values:
            derivative = derivative.with_order(np.atleast_2d(derivative.q))
        return simulate_batch(self.model, derivative, ts, params, y0, **options)
