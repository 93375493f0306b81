"""A right-hand side with named states and parameters."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._derivatives import Derivative
from .._solvers.solution import Solution
from .._solvers.solve import solve
from .._support.names import require_known
from ._binding import (
    break_times,
    checked_params,
    checked_start,
    in_state_order,
    require_covariates,
    scaled_params,
)
from ._definition import Definition, defined, read_expression
from ._equations import Equations
from ._expression import CONSTANTS, ORDER, TIME
from ._hints import likely_slips
from ._syntax import quoted

MAX_STATES = 500
MAX_PARAMETERS = 1000


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model(Definition):
    """D y = function(t, y, params): `y` is a vector in the order of `states`, `params` a dict.

    Attributes:
        defaults: Values for parameters that a call leaves out.
        rates: The parameters that carry 1/time. Inferred for equation text.
        ranges: Closed intervals that parameters must lie in.
        breaks: Times at which `function` jumps.
        covariates: Measured series, as (times, values). They reach `function` in `params`.
        infected: The states that carry the disease, for the reproduction number.
        thresholds: Named expressions in the parameters, such as R0.
        equations: The text that the model was made from, if it was.
        definitions: Named expressions that the equations, and what is observed, may use.
    """

    @classmethod
    def from_equations(cls, equations: Mapping[str, str], **details: Any) -> "Model":
        """A model from {state: right-hand side}. Every other name but t and pi is a parameter.

        In a power of parameters, such as `r^q`, q is the order. Keywords are those of `Model`, such
        as `definitions={"N": "S + I + R"}`. The text is parsed, and never executed.
        """
        if not isinstance(equations, Mapping) or not 0 < len(equations) <= MAX_STATES:
            raise ValueError(
                f'Give from 1 to {MAX_STATES} equations as a dict, such as {{"N": "r*N"}}.'
            )
        covariates = details.get("covariates", ())
        function = Equations(equations, details.get("definitions"), covariates)
        given = {*equations, *covariates, TIME}
        implied = {*CONSTANTS, ORDER} if function.uses_order else set(CONSTANTS)
        implied -= {*details.get("defaults", ()), *details.get("ranges", ())}
        parameters = [name for name in function.names if name not in given | implied]
        if len(parameters) > MAX_PARAMETERS:
            raise ValueError(f"The equations have more than {MAX_PARAMETERS} parameters.")
        for time in function.switch_times:
            if moving := given.intersection(time.names):
                raise ValueError(
                    f"In {quoted(time.text)}: the time of a switch must be a number or a "
                    f"parameter, so it cannot depend on {min(moving)!r}."
                )
        for doubt in likely_slips(list(function.expressions.values()), list(equations), parameters):
            warnings.warn(doubt, stacklevel=2)
        return cls(function, tuple(equations), parameters, equations=dict(equations), **details)

    def __repr__(self) -> str:
        return f"Model({self.name!r}, states={self.states}, parameters={self.parameters})"

    def rhs(self, t: Any, y: Any, params: Mapping[str, Any]) -> jax.Array:
        """The vector of rates; a right-hand side for `fj.solve`."""
        times = jnp.result_type(t, 1.0) if isinstance(t, jax.Array) else jnp.result_type(y)
        measured = {
            name: jnp.interp(t, *(x.astype(times) for x in series)).astype(jnp.result_type(y))
            for name, series in self.covariates.items()
        }
        return jnp.asarray(self.function(t, y, {**params, **measured}))

    def simulate(
        self,
        derivative: Derivative,
        ts: Any,
        params: Mapping[str, Any] | None = None,
        y0: Any = None,
        *,
        scenario: str | None = None,
        scaling: str = "none",
        **options: Any,
    ) -> Solution:
        """Solve the model. `ys` has a row for each time and a column for each state.

        `params` and `y0` override the `scenario`. `scaling` raises "none", the "rates" or "all"
        of the parameters to the power q. Other keywords go to `fj.solve`.
        """
        params, y0 = checked_params(self, params, scenario), checked_start(self, y0, scenario)
        for name, ndim in [
            *((n, np.ndim(x)) for n, x in params.items()),
            ("Each start", y0.ndim - 1),
        ]:
            if ndim:
                raise ValueError(f"{name} must be one number. For many, use fj.simulate_batch.")
        derivative = in_state_order(self, derivative)
        breaks = break_times(self, params, options.pop("breaks", None))
        require_covariates(self, options.get("t0"), ts)
        if len(breaks) > 100 and not {"mesh", "method", "max_steps"} & options.keys():
            options["max_steps"] = 4096 + 32 * len(breaks)
        args = scaled_params(self, params, derivative.q, scaling)
        return solve(self.rhs, derivative, y0, ts, args, breaks=breaks, **options)

    def evaluate(
        self,
        expression: str,
        params: Mapping[str, Any] | None = None,
        *,
        scenario: str | None = None,
    ) -> Any:
        """The value of a threshold such as "R0", or of any expression in the parameters."""
        parsed = read_expression(self, self.thresholds.get(expression, expression))
        require_known("parameter", parsed.names, [*self.parameters, *self.thresholds])
        values = checked_params(self, params, scenario)
        values |= {
            name: read_expression(self, text)(values) for name, text in self.thresholds.items()
        }
        return parsed(values)

    def derived(
        self,
        derivative: Derivative,
        solution: Solution,
        params: Mapping[str, Any] | None = None,
        *,
        scenario: str | None = None,
        scaling: str = "none",
    ) -> dict[str, jax.Array]:
        """Each definition at the times of a `solution`, given the arguments that simulated it."""
        q, ts = in_state_order(self, derivative).q, solution.ts
        values = scaled_params(self, checked_params(self, params, scenario), q, scaling)
        values |= {name: jnp.interp(ts, *series) for name, series in self.covariates.items()}
        values |= {TIME: ts, **dict(zip(self.states, solution.ys.T, strict=True))}
        return {name: jnp.broadcast_to(e(values), ts.shape) for name, e in defined(self).items()}
