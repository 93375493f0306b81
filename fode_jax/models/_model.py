"""Define `Model`, a right-hand side with named states and parameters that can be simulated."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import is_concrete
from .._derivatives import Derivative, FluxMemory
from .._solvers.solution import Solution
from .._solvers.solve import solve
from .._support.names import require_known
from ._alike import stacked
from ._binding import (
    break_times,
    checked_params,
    checked_start,
    for_fluxes,
    in_state_order,
    moving_breaks,
    require_covariates,
    scaled_params,
)
from ._definition import (
    MAX_PARAMETERS,
    Definition,
    delays,
    implied_names,
    read_expression,
    structured,
    uses,
)
from ._doses import TimeOf, for_solve, with_parameters_of
from ._equations import Equations
from ._expression import CONSTANTS, DELAY, MEMORY, ORDER, THRESHOLDS, TIME
from ._hints import likely_slips
from ._kinks import from_inside, makes_choices
from ._shapes import bound, is_unbound
from ._sizes import MAX_STATES, method_for, structured_equations
from ._structure import Grid, stem_of
from ._syntax import calls_in, quoted

Rates = Callable[[Any, Any, Mapping[str, Any]], jax.Array]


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
        dose_parameters: Those of the parameters that only doses use. They are never scaled.
        definitions: Named expressions that the equations, and what is observed, may use.
        equilibrium_names: What a paper calls them, for tables and figures: {"S+I": "E3"}.
    """

    @classmethod
    def from_equations(
        cls,
        equations: Mapping[str, str],
        *,
        groups: Sequence[str] | None = None,
        space: Any = None,
        boundary: Any = None,
        scalars: Sequence[str] = (),
        **details: Any,
    ) -> "Model":
        """A model from equation text, which is parsed and never executed.

        Every name but the states, t and pi is a parameter. In a power of parameters, such as `r^q`,
        q is the order.

        With `groups` or `space` each state is a vector, and `states` names all their entries, such
        as `S[child]`. A parameter is a number, a vector or a matrix, by the value that it is given.
        The text may then use `C @ x`, `sum(x)`, `x[child]` and, in space, `laplacian(x)`.

        Args:
            equations: The right-hand side of each state.
            groups: Their labels, such as `["child", "adult", "old"]`.
            space: (start, end, cells) for a line, or two of those for a rectangle, on which the
                position is `x` and `y`. Or a matrix with the rate of movement from each row's patch
                to each column's, which `groups` or its own index may label.
            boundary: "closed" (the default), "periodic", "fixed" at 0, or the value at which it is
                fixed. A list has one for each end, and a dict has one for each state.
            scalars: The states that stay single numbers, such as a shared resource.
            details: Attributes of `Model`, such as `definitions={"N": "S + I + R"}`.

        Returns:
            The model.

        Raises:
            ValueError: If the text cannot be read, or the model is too large.

        Examples:
            >>> fj.Model.from_equations({"N": "r*N*(1 - N/K)"}).parameters
            ('r', 'K')
        """
        if not isinstance(equations, Mapping) or not 0 < len(equations) <= MAX_STATES:
            raise ValueError(
                f'Give from 1 to {MAX_STATES} equations as a dict, such as {{"N": "r*N"}}.'
            )
        covariates = details.get("covariates", ())
        texts, given = (
            (equations, details.get("definitions"), covariates),
            {*equations, *covariates, TIME},
        )
        if groups is None and space is None:
            if scalars or boundary is not None:
                raise ValueError("scalars and boundary need a model with groups or space.")
            function = Equations(*texts)
        else:
            function = structured_equations(*texts, groups, space, boundary, scalars)
            given |= function.positions.keys()
        implied = {*CONSTANTS, ORDER} if function.uses_order else set(CONSTANTS)
        valued = [details.get(key) or () for key in ("defaults", "ranges", "rates")]
        valued += [scenario.params for scenario in details.get("scenarios", {}).values()]
        implied = implied.difference(*valued)
        parameters = [name for name in function.names if name not in given | implied]
        if len(parameters) > MAX_PARAMETERS:
            raise ValueError(f"The equations have more than {MAX_PARAMETERS} parameters.")
        for time in function.switch_times:
            if moving := given.intersection(time.names):
                raise ValueError(
                    f"In {quoted(time.text)}: the time of a switch must be a number or a "
                    f"parameter, so it cannot depend on {min(moving)!r}."
                )
        for doubt in likely_slips(list(function.written.values()), list(equations), parameters):
            warnings.warn(doubt, stacklevel=2)
        return cls(
            function, tuple(function.places), parameters, equations=dict(equations), **details
        )

    def __repr__(self) -> str:
        states, entries = self.states, ""
        if function := structured(self):
            states, entries = (
                tuple(function.parts_of_y),
                f", {function.structure.nouns}={function.structure.size}",
            )
        return f"Model({self.name!r}, states={states}, parameters={self.parameters}{entries})"

    @property
    def groups(self) -> tuple[str, ...]:
        """The labels of its groups or patches, if it has any."""
        function = structured(self)
        return () if function is None or self.positions else function.structure.labels

    @property
    def positions(self) -> dict[str, np.ndarray]:
        """The centres of its cells along "x", and along "y" on a rectangle."""
        function = structured(self)
        structure = function.structure if function else None
        return dict(structure.centres) if isinstance(structure, Grid) else {}

    def by_state(self, ys: Any) -> dict[str, Any]:
        """Take the states apart.

        Args:
            ys: An array whose last axis is in the order of `states`, such as a solution's.

        Returns:
            An array for each state. With groups or space, the last axis becomes the groups, or the
            axes of the space.

        Raises:
            ValueError: If the last axis has another length.
        """
        if np.shape(ys)[-1:] != (len(self.states),):
            raise ValueError(
                f"ys has shape {np.shape(ys)}, but its last axis needs {len(self.states)}."
            )
        if (function := structured(self)) is None:
            return {state: ys[..., i] for i, state in enumerate(self.states)}
        return {
            state: ys[..., part].reshape(
                *ys.shape[:-1], *function.structure.shape * (state in function.vectors)
            )
            for state, part in function.parts_of_y.items()
        }

    def _with_covariates(self, t: Any, y: Any, params: Mapping[str, Any]) -> dict[str, Any]:
        times = jnp.result_type(t, 1.0) if isinstance(t, jax.Array) else jnp.result_type(y)
        measured = {
            name: jnp.interp(t, *(x.astype(times) for x in series)).astype(jnp.result_type(y))
            for name, series in self.covariates.items()
        }
        return {**params, **measured}

    def rhs(self, t: Any, y: Any, params: Mapping[str, Any], *lagged: Any) -> jax.Array:
        """The right-hand side, in the form that `fj.solve` takes.

        Args:
            t: The time.
            y: The states, in their order.
            params: The value of every parameter.
            lagged: For a model with delays, a tuple with the states at each, in the order of its
                text.

        Returns:
            The rate of each state.

        Raises:
            ValueError: If the model has delays, and their states are not given.
        """
        if delays(self) and not lagged:
            raise ValueError("This model has delays. Use model.simulate, which supplies its past.")
        y, lagged = _as_vector(y), tuple(tuple(map(_as_vector, past)) for past in lagged)
        return jnp.asarray(self.function(t, y, self._with_covariates(t, y, params), *lagged))

    def _in_parts(self, t: Any, y: Any, params: Mapping[str, Any], *lagged: Any) -> Any:
        assert isinstance(self.function, Equations)
        return self.function.in_parts(t, y, self._with_covariates(t, y, params), *lagged)

    def _gaps(self, t: Any, y: Any, params: Mapping[str, Any]) -> Any:
        assert isinstance(self.function, Equations)
        values = self.function.values_at(t, y, self._with_covariates(t, y, params))
        return stacked([gap.tree for gap in self.function.gaps], values, y.dtype)

    def simulate(
        self,
        derivative: Derivative,
        ts: Any,
        params: Mapping[str, Any] | None = None,
        y0: Any = None,
        *,
        scenario: str | None = None,
        scaling: str = "none",
        doses: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> Solution:
        """Solve the model.

        Args:
            derivative: Such as `fj.Caputo(0.9)`.
            ts: The output times.
            params: The value of each parameter. These override those of the `scenario`.
            y0: The start, in the order of the states or by their names. With groups or space, a
                state's may be an array, a dict by label, or text in the position and the
                parameters.
            scenario: The name of one of the model's sets of parameters and start.
            scaling: "none", or whether the "rates" or "all" the parameters are raised to the power
                q.
            doses: For some states a list of (time, amount), or of (start, end, amount) for
                infusions. Each may be text in the parameters, and an amount given at once in the
                states too: `{"N": [(5, "-0.3*N")]}`.
            options: Further keywords of `fj.solve`.

        Returns:
            The solution. Its `ys` has a row for each time and a column for each of `states`.

        Raises:
            ValueError: If a name is unknown, or a value is missing or out of range.
            SolveError: If the equations cannot be solved up to the last time.

        Examples:
            >>> model = fj.Model.from_equations({"N": "r*N*(1 - N/K)"})
            >>> sol = model.simulate(fj.Caputo(0.9), [0, 5, 10], {"r": 0.5, "K": 100}, y0=[2])
            >>> sol.ys.shape
            (3, 1)
        """
        is_written_out = doses is not None or isinstance(derivative, FluxMemory)
        if is_unbound(self) and (is_written_out or uses(self, *THRESHOLDS)):
            model, params, y0 = bound(self, params, y0, scenario)
            options |= {"scenario": scenario, "scaling": scaling, "doses": doses}
            return model.simulate(derivative, ts, params, y0, **options)
        model = with_parameters_of(self, doses)
        params = checked_params(model, params, scenario)
        y0 = checked_start(self, y0, scenario, params=params)
        if (function := structured(self)) and is_unbound(self):
            function.require_shapes({name: np.ndim(x) for name, x in params.items()})
        for name, ndim in [
            *((n, np.ndim(x)) for n, x in params.items() if not is_unbound(self)),
            ("Each start", y0.ndim - 1),
        ]:
            if ndim:
                raise ValueError(f"{name} must be one number. For many, use fj.simulate_batch.")
        derivative = for_fluxes(self, in_state_order(self, derivative))
        require_covariates(self, options.get("t0"), ts)
        if uses(self, *THRESHOLDS):
            options["thresholds"] = self._gaps
        keywords = solve_keywords(model, params, doses=doses, **options)
        args = scaled_params(model, params, derivative.q, scaling)
        f = self._in_parts if isinstance(derivative, FluxMemory) else self.rhs
        return solve(f, derivative, y0, ts, args, **keywords)

    def evaluate(
        self,
        expression: str,
        params: Mapping[str, Any] | None = None,
        *,
        scenario: str | None = None,
    ) -> Any:
        """The value of an expression in the parameters.

        Args:
            expression: Text, or the name of one of the `thresholds`, such as "R0".
            params: The value of each parameter. These override those of the `scenario`.
            scenario: The name of one of the model's sets of parameters and start.

        Returns:
            Its value.

        Raises:
            ValueError: If a name is unknown, or a value is missing or out of range.
        """
        if is_unbound(self):
            model, params, _ = bound(self, params, None, scenario)
            return model.evaluate(expression, params)
        parsed = read_expression(self, self.thresholds.get(expression, expression))
        require_known(
            "parameter", parsed.names, [*self.parameters, *self.thresholds, *implied_names(self)]
        )
        values = checked_params(self, params, scenario)
        texts = [parsed, *(read_expression(self, text) for text in self.thresholds.values())]
        if ORDER not in values | dict(self.thresholds) and any(ORDER in e.names for e in texts):
            raise ValueError("This needs the order. Give it in params, as q.")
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
        """The value of each definition along a solution.

        Args:
            derivative: As given to `simulate`.
            solution: From `simulate`.
            params: As given to `simulate`.
            scenario: As given to `simulate`.
            scaling: As given to `simulate`.

        Returns:
            Each at the solution's times, by its name. One that needs the past, through a delay or
            memory on a flux, is left out.

        Raises:
            ValueError: If a name is unknown, or a value is missing or out of range.
        """
        of_the_past = (DELAY, MEMORY) if isinstance(derivative, FluxMemory) else (DELAY,)
        texts = self.function.written_definitions if isinstance(self.function, Equations) else {}
        present = {n: e for n, e in texts.items() if not calls_in(e.tree, *of_the_past)}
        known = {*map(stem_of, self.parameters), *implied_names(self)}
        params = {n: x for n, x in (params or {}).items() if stem_of(n) in known}
        q, ts = in_state_order(self, derivative).q, solution.ts
        values = scaled_params(self, checked_params(self, params, scenario), q, scaling)
        cells = tuple(map(len, self.positions.values())) or (-1,)

        def at(t: Any, y: Any) -> list[Any]:
            known = values_at(self, t, y, values)
            found = [jnp.asarray(expression(known)) for expression in present.values()]
            return [x.reshape(cells) if x.ndim == 1 else x for x in found]

        return dict(zip(present, jax.vmap(at)(ts, solution.ys), strict=True))


def values_at(model: Model, t: Any, y: Any, params: Mapping[str, Any]) -> dict[str, Any]:
    """All that an expression may use at one moment."""
    params = model._with_covariates(t, y, params)  # noqa: SLF001 - as a method, it would be public.
    if isinstance(model.function, Equations):
        return model.function.values_at(t, y, params)
    return params | dict(zip(model.states, y, strict=True)) | {TIME: t}


def solve_keywords(
    model: Model, params: Mapping[str, Any], breaks: Any = None, doses: Any = None, **options: Any
) -> dict[str, Any]:
    """The `options` of a solve, with the model's breaks, doses and delays."""
    times = break_times(model, params, breaks)
    if len(times) > 100 and not {"mesh", "method", "max_steps"} & options.keys():
        options["max_steps"] = 4096 + 32 * len(times)
    if doses is not None:
        options["doses"] = for_solve(model, doses)
    if delays(model):
        options["delays"] = TimeOf(delays(model))
    has_events = {"doses", "delays", "thresholds"} & options.keys()
    if len(times) and (has_events or not is_concrete(times)):
        times = moving_breaks(model, breaks)
    if (method := method_for(model, options.get("method"))) is not None:
        options["method"] = method
    return options | {"breaks": times}


def _as_vector(y: Any) -> Any:
    """Of floats, so that whole numbers do not round the rates."""
    y = jnp.asarray(y) if isinstance(y, list | tuple) else y
    return y if jnp.issubdtype(jnp.result_type(y), jnp.inexact) else jnp.asarray(y, float)


def with_constant_past(model: Model) -> Rates:
    """The right-hand side after a constant past, which is what an equilibrium has."""
    count = len(delays(model))
    return (lambda t, y, params: model.rhs(t, y, params, (y,) * count)) if count else model.rhs


@functools.lru_cache(maxsize=32)
def has_kinks(model: Model) -> bool:
    """Whether its right-hand side chooses between branches by the state."""
    names = [*model.parameters, *implied_names(model)]
    params = dict(zip(names, np.linspace(0.31, 0.73, len(names)), strict=True))
    rates = with_constant_past(model)
    with np.errstate(all="ignore"):
        return makes_choices(lambda y: rates(0.0, y, params), np.ones(len(model.states)))


def at_rest(model: Model) -> Rates:
    """`with_constant_past`, whose derivative at a kink is from the side where populations live."""
    rates = with_constant_past(model)
    if not has_kinks(model):
        return rates
    return lambda t, y, params: from_inside(lambda y: rates(t, y, params), y)
