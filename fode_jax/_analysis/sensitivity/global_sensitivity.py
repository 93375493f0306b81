"""Measure how much each input matters to a trajectory, over the whole range of that input.

The indices are those of `indices`, or the derivative-based bound of Sobol' and Kucherenko (2009).
"""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr

from ..._batches.design import Design, checked_ranges
from ..._batches.inputs import SUMMARIES, Inputs, summarise
from ..._derivatives import Derivative
from ..._solvers.solution import SolveError
from ..._support.names import require_known
from ..._support.precision import in_float64
from ...models._model import Model
from .indices import KEYS, columns_of, sampled_indices, warn_if_dependent
from .local import differentiable, measure

METHODS = (*KEYS, "derivative")


def _require_solved(outputs: np.ndarray) -> None:
    if failed := int(np.isnan(outputs.reshape(len(outputs), -1)).any(axis=1).sum()):
        raise SolveError(
            f"{failed} of {len(outputs)} runs failed, and leaving them out would bias the indices. "
            "Narrow the ranges, or end ts earlier."
        )


def _by_gradients(
    inputs: Inputs, ts: Any, over: Any, size: int, seed: int, options: dict
) -> dict[str, np.ndarray]:
    design = over if isinstance(over, Design) else Design.sobol(over, size, seed=seed)
    warn_if_dependent(over, "so ST_bound bounds no share of the variance. The derivatives hold.")
    names = differentiable(inputs, list(design.columns))
    points = np.column_stack(list(design.columns.values()))
    points = points[np.linspace(0, len(points) - 1, min(size, len(points))).astype(int)]

    def run(x: Any) -> Any:
        changes = dict(zip(names, x, strict=True))
        summaries = summarise(
            ts, measure(inputs, changes, ts, inputs.model.states, throw=False, **options)
        )
        return summaries, summaries

    options = {"max_steps": 1024} | options if "method" not in options else options
    slopes, outputs = jax.device_get(
        jax.jit(lambda xs: jax.lax.map(jax.jacfwd(run, has_aux=True), xs))(points)
    )
    _require_solved(outputs)
    # Poincaré's constant: of a uniform distribution for ranges, of a normal one for draws.
    constant = (
        points.var(axis=0)
        if isinstance(over, Design)
        else np.diff(checked_ranges(over))[:, 0] ** 2 / np.pi**2
    )
    squares, variance = np.mean(slopes**2, axis=0), outputs.var(axis=0)
    bound = squares * constant / np.where(np.ptp(outputs, axis=0) > 0, variance, np.nan)[..., None]
    return {"mean_derivative": slopes.mean(axis=0), "mean_square": squares, "ST_bound": bound}


@in_float64
def global_sensitivity(
    model: Model,
    derivative: Derivative,
    ts: Any,
    over: Mapping[str, tuple[float, float]] | Design,
    params: Mapping[str, float] | None = None,
    y0: Any = None,
    *,
    scenario: str | None = None,
    method: str = "sobol",
    size: int = 1024,
    seed: int = 0,
    **options: Any,
) -> xr.Dataset:
    """Find how much each input matters over a whole range of values.

    Args:
        model: The model.
        derivative: Such as `fj.Caputo(0.9)`.
        ts: The output times.
        over: (low, high) for each input by its name, or a `Design` of draws.
        params: The value of each parameter. These override those of the `scenario`.
        y0: The start, in the order of the states or by their names.
        scenario: The name of one of the model's sets of parameters and start.
        method: "sobol" gives SALib's `S1` and `ST`, "morris" its `mu_star` and `sigma`, "prcc"
            partial rank correlations with their 95% intervals, and "derivative" the mean squared
            gradient with the bound `ST_bound` that it puts on the total index.
        size: The size of the sample. Sobol's and Morris's methods make that many runs for each
            input.
        seed: Of the random numbers.
        options: Further keywords of the solver.

    Returns:
        Indices by summary (final, peak, minimum, mean), state and input.

    Raises:
        ValueError: If a name is unknown, or a value is missing or out of range.
        SolveError: If any run fails, since leaving it out would bias the indices.
    """
    require_known("method", [method], METHODS)
    columns = columns_of(over)
    inputs = Inputs.of(model, derivative, params, y0, scenario, columns, options.get("doses"))
    ts = np.asarray(ts, float)

    def evaluate(samples: Mapping[str, Any]) -> np.ndarray:
        outputs = inputs.batch(ts, samples, reduce=summarise, **options).reduced
        _require_solved(outputs)
        return outputs

    if method == "derivative":
        indices = _by_gradients(inputs, ts, over, size, seed, options)
    else:
        indices = sampled_indices(method, over, size, seed, evaluate)
    coords = {"summary": list(SUMMARIES), "output": list(model.states), "input": list(columns)}
    return xr.Dataset(
        {key: (list(coords), x) for key, x in indices.items()}, coords, {"method": method}
    )
