"""Define `optimal_control`, for a model with given values."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._derivatives import Derivative
from ..._support.precision import in_float64
from ...models._definition import implied_names, with_dose_parameters
from ...models._model import Model
from ...models._structure import stem_of
from ..ensemble import Ensemble
from .plan import ControlPlan
from .problem import Bounds, Goal, idle_values, names_used, require_controls

PLANNING_DRAWS = 32


@in_float64
def optimal_control(
    model: Model,
    derivative: Derivative,
    controls: Bounds,
    *,
    cost: str | None = None,
    until: float,
    params: Mapping[str, Any] | None = None,
    y0: Any = None,
    final_cost: str | None = None,
    budget: Mapping[str, float] | None = None,
    ceiling: Mapping[str, float] | None = None,
    every: float | None = None,
    start: float | None = None,
    changes: str | Mapping[str, str] | None = None,
    draws: int = PLANNING_DRAWS,
    scenario: str | None = None,
    scaling: str = "none",
    **options: Any,
) -> ControlPlan:
    """Find the course of some parameters that minimises the integral of `cost`, plus `final_cost`.

    Args:
        model: The model.
        derivative: Such as `fj.Caputo(0.9)`.
        controls: The lower and upper bound of each: `{"u": (0, 0.9)}`. None is no bound.
        cost: Text in the states, parameters, definitions and t. Its integral is an ordinary one at
            every order.
        until: The end.
        params: The model's values, and any that only the costs use. A control's value is what it
            has without control: by default 0, or the nearest bound.
        y0: The start, in the order of the states or by their names.
        final_cost: Text that is evaluated at the end.
        budget: The most that the integral of each expression may be: `{"u": 10}`.
        ceiling: The most that each expression may be at any time: `{"I": 5000}`.
        every: Hold the controls constant for periods of this length.
        start: When control, its costs and its limits begin. By default that is `t0`.
        changes: How controls act that the model does not have: `"beta=beta*(1 - u)"`.
        draws: If the values have an axis of members, so many of them are used for planning.
        scenario: The name of one of the model's sets of parameters and start.
        scaling: "none", or whether the "rates" or "all" the parameters are raised to the power q.
        options: `t0`, `doses`, `history`, `past`, `breaks` and `max_step`, as in `Model.simulate`.

    Returns:
        The schedule, with its cost and its checks.

    Raises:
        ValueError: If a name is unknown, or a value is missing or out of range.
        ControlError: If a limit cannot be met, or the search did not converge.
    """
    goal = Goal(controls, cost, until, final_cost, budget, ceiling, every, start, changes)
    params, used = dict(params or {}), [name for names in names_used(goal) for name in names]
    taken = [*model.parameters, *map(stem_of, model.states), *model.definitions, *model.covariates]
    known = {*params, *model.defaults, *getattr(model.scenarios.get(scenario or ""), "params", ())}
    entries = [name for name in idle_values(controls) if stem_of(name) in model.parameters]
    require_controls(
        goal, model, [*model.parameters, *entries, *(x for x in params if x not in used)]
    )
    params |= {n: x for n, x in idle_values(controls).items() if n in taken and n not in known}
    extra = [name for name in params if name in used and name not in taken + implied_names(model)]
    if extra:
        model = with_dose_parameters(model, tuple(extra))
    ensemble = Ensemble.of(
        model, derivative, params, y0, scenario, scaling, options, (list(controls), changes)
    )

    def at_order_one() -> Ensemble:
        ordinary = ensemble.derivative.with_order(np.ones_like(ensemble.derivative.q))
        return dataclasses.replace(ensemble, derivative=ordinary)

    return ControlPlan(ensemble, goal, draws, at_order_one)
