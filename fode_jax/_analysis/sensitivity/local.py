"""Differentiate trajectories and equilibria by the inputs, for a local sensitivity analysis."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import scipy.linalg
import xarray as xr

from ..._batches.inputs import SUMMARIES, Inputs, summarise
from ..._derivatives import Derivative, FluxMemory
from ..._solvers.numerics.linear import FEW_STATES
from ..._solvers.solution import SolveError
from ..._support.names import require_known
from ..._support.precision import in_float64
from ...models._alike import stacked
from ...models._binding import scaled_params
from ...models._definition import implied_names, read_each, read_expression, switch_parameters
from ...models._expression import DELAY, MEMORY, TIME, Expression
from ...models._model import Model, at_rest, values_at
from ...models._shapes import entries_named
from ...models._syntax import Name, calls_in, is_name
from ..equilibria import stability
from ..equilibria.equilibrium import Equilibrium


def differentiable(inputs: Inputs, names: Sequence[str] | None) -> list[str]:
    """The inputs to differentiate by: those named, or all but the times of switches."""
    possible = list(inputs.values)
    names = [names] if isinstance(names, str) else names
    require_known("input", names or (), possible)
    return list(names or [x for x in possible if x not in switch_parameters(inputs.model)])


def times_among(inputs: Inputs, doses: Any) -> set[str]:
    """The inputs that the time of a switch or of a dose is written in."""
    entries = [entry for own in (doses or {}).values() for entry in own]
    texts = [time for entry in entries for time in entry[:-1] if isinstance(time, str)]
    of_doses = {name for text in texts for name in read_expression(inputs.model, text).names}
    return switch_parameters(inputs.model) | of_doses


def outputs_of(model: Model, of: Sequence[str]) -> dict[str, Expression]:
    """By name. A vector gives one for each of its entries."""
    if list(of) == list(model.states):
        return {state: Expression(state, Name(state)) for state in of}
    found: dict[str, Expression] = {}
    for text in of:
        each = read_each(model, text if is_name(text) else f"({text})", text)
        found |= dict(zip([text], each.values(), strict=True)) if len(each) == 1 else each
    return found


def measure(
    inputs: Inputs, changes: Mapping[str, Any], ts: Any, of: Sequence[str], **options: Any
) -> Any:
    """[time, output]: expressions in the states and parameters, along one run."""
    model, expressions = inputs.model, outputs_of(inputs.model, of).values()
    require_known(
        "name",
        [n for e in expressions for n in e.names],
        [*model.states, *model.parameters, *implied_names(model), TIME],
    )
    of_the_past = (DELAY, MEMORY) if isinstance(inputs.derivative, FluxMemory) else (DELAY,)
    if any(calls_in(e.tree, *of_the_past) for e in expressions):
        raise ValueError("An output cannot use the past. Add a state that it flows into.")
    derivative, params, y0 = inputs.with_values(changes)
    sol = model.simulate(derivative, ts, params, y0, **options)
    values = scaled_params(model, params, derivative.q, options.get("scaling", "none"))
    trees = [expression.tree for expression in expressions]
    return jax.vmap(lambda t, y: stacked(trees, values_at(model, t, y, values), y.dtype))(
        sol.ts, sol.ys
    )


@in_float64
def sensitivity(
    model: Model,
    derivative: Derivative,
    ts: Any,
    params: Mapping[str, float] | None = None,
    y0: Any = None,
    *,
    scenario: str | None = None,
    of: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    **options: Any,
) -> xr.Dataset:
    """Differentiate a run by the order, the parameters and the start.

    Args:
        model: The model.
        derivative: Such as `fj.Caputo(0.9)`.
        ts: The output times.
        params: The value of each parameter. These override those of the `scenario`.
        y0: The start, in the order of the states or by their names.
        scenario: The name of one of the model's sets of parameters and start.
        of: Expressions to take as the outputs, in place of the states.
        inputs: Some of `q`, the parameters and `<state>_0`; by default all. With groups or space,
            the name of a vector stands for all its entries. Those of a matrix or a field, and the
            starts of cells, are inputs only if they are named.
        options: Further keywords of `Model.simulate`.

    Returns:
        `value`, `derivative` and `elasticity` by time, output and input; and `summary_...` of each,
        for the final, peak, minimum and mean value over `ts`.

    Raises:
        ValueError: If a name is unknown, or a value is missing or out of range.
        SolveError: If the equations cannot be solved up to the last time.

    Examples:
        >>> model = fj.Model.from_equations({"N": "r*N"})
        >>> found = fj.sensitivity(model, fj.Caputo(1.0), [0, 2], {"r": 0.5}, [1], inputs=["r"])
        >>> round(found["elasticity"][-1].item(), 4)
        1.0
    """
    inputs = [inputs] if isinstance(inputs, str) else list(inputs or ())
    base = Inputs.of(model, derivative, params, y0, scenario, None, options.get("doses"), inputs)
    of_cells = {f"{state}_0" for state in model.states if model.positions and "[" in state}
    usual = [name for name in base.values if name not in of_cells]
    names = differentiable(base, entries_named(base.model, inputs) or usual)
    outputs = [of] if isinstance(of, str) else list(of or model.states)
    point, ts = np.array([base.values[name] for name in names]), np.asarray(ts, float)
    options = options if "method" in options else {"rtol": 1e-8} | options
    if len(model.states) > FEW_STATES and not {"method", "mesh", "max_steps"} & options.keys():
        # Each input takes memory for all the steps that there may be.
        own, values, start = base.with_values({})
        mesh = base.model.simulate(own, ts, values, start, **options).mesh
        assert mesh is not None
        options["max_steps"] = 2 ** math.ceil(math.log2(3 * int(mesh.n_steps) + 1))

    def run(x: Any, moving: np.ndarray) -> Any:
        changes = dict(zip(np.array(names)[moving].tolist(), x, strict=True))
        values = measure(base, changes, ts, outputs, **options)
        both = values, summarise(ts, values)
        return both, both

    def by(moving: np.ndarray) -> Any:
        found, values = jax.device_get(jax.jacfwd(run, has_aux=True)(point[moving], moving))
        slopes = [np.full((*value.shape, len(names)), np.nan) for value in values]
        for whole, part in zip(slopes, found, strict=True):
            whole[..., moving] = part
        return slopes, values

    is_time = np.isin(names, list(times_among(base, options.get("doses"))))
    try:
        slopes, values = by(np.ones(len(names), bool))
    except (SolveError, ValueError) as error:
        if is_time.all() or not is_time.any():
            raise
        slopes, values = by(~is_time)
        times = ", ".join(np.array(names)[is_time])
        warnings.warn(f"The derivative by {times} is NaN. {error}", stacklevel=3)
    variables: dict[str, Any] = {}
    for prefix, axis, value, slope in zip(
        ("", "summary_"), ("time", "summary"), values, slopes, strict=True
    ):
        variables[f"{prefix}value"] = ((axis, "output"), value)
        variables[f"{prefix}derivative"] = ((axis, "output", "input"), slope)
        variables[f"{prefix}elasticity"] = (
            (axis, "output", "input"),
            _elasticity(slope, value, point),
        )
    coords = {
        "time": ts,
        "summary": list(SUMMARIES),
        "output": list(outputs_of(base.model, outputs)),
        "input": names,
        "at": ("input", point),
    }
    return xr.Dataset(variables, coords)


def _elasticity(slope: np.ndarray, value: np.ndarray, point: np.ndarray) -> np.ndarray:
    """Per cent change of the output for one per cent of the input; NaN where the output is 0."""
    return slope * point / np.where(value == 0, np.nan, value)[..., None]


def is_regular(at: Equilibrium) -> bool:
    return bool(np.all(np.abs(at.eigenvalues) > 0))


@in_float64
def equilibrium_sensitivity(at: Equilibrium) -> xr.Dataset:
    """Differentiate an equilibrium by the parameters. Under scaling, q is an input too.

    Args:
        at: From `fj.equilibria`.

    Returns:
        The `value`, `derivative` and `elasticity` of its states and of its `critical_order`.

    Raises:
        ValueError: If it lies at a bifurcation or on a curve of equilibria.
    """
    model, names = at.model, [*at.params, *(["q"] if at.moves_with_order else [])]
    if not is_regular(at):
        raise ValueError(
            "This equilibrium is at a bifurcation or on a curve, so it has no derivative."
        )
    point = np.array([at.params.get(name, at.order) for name in names], float)

    def rates(y: Any, x: Any) -> Any:
        params = dict(zip(at.params, x, strict=False))
        return at_rest(model)(0.0, y, scaled_params(model, params, x[-1], at.scaling))

    moves = -np.linalg.solve(at.jacobian, np.asarray(jax.jit(jax.jacfwd(rates, 1))(at.y, point)))
    by_state, by_input = jax.jit(jax.jacfwd(jax.jacfwd(rates), (0, 1)))(at.y, point)
    changes = np.asarray(by_state) @ moves + np.asarray(by_input)
    eigenvalues, left, right = scipy.linalg.eig(at.jacobian, left=True)
    k = int(np.argmin(stability.angles(eigenvalues)))
    shifts = np.einsum("i,ijp,j->p", left[:, k].conj(), changes, right[:, k]) / (
        left[:, k].conj() @ right[:, k]
    )
    turn = 2 / np.pi * np.sign(eigenvalues[k].imag) * (shifts / eigenvalues[k]).imag
    turn = np.where(np.isnan(at.critical_order), np.nan, turn)
    value, slope = np.r_[at.y, at.critical_order], np.vstack([moves, turn])
    dims = ("output", "input")
    return xr.Dataset(
        {
            "value": ("output", value),
            "derivative": (dims, slope),
            "elasticity": (dims, _elasticity(slope, value, point)),
        },
        {"output": [*model.states, "critical_order"], "input": names, "at": ("input", point)},
    )
