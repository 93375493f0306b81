"""What long runs do as a parameter varies."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr

from .._batches.inputs import Inputs
from .._derivatives import Derivative
from .._support.precision import in_float64
from ..models._model import Model


def _extremes(ts: Any, ys: Any) -> Any:
    return jnp.where(jnp.isnan(ys).any(), jnp.nan, jnp.stack([ys.min(axis=0), ys.max(axis=0)]))


@in_float64
def bifurcation_diagram(
    model: Model,
    derivative: Derivative,
    parameter: str,
    values: Any,
    horizon: float,
    params: Mapping[str, float] | None = None,
    y0: Any = None,
    *,
    scenario: str | None = None,
    **options: Any,
) -> xr.Dataset:
    """The `low` and `high` of each state over the last quarter of a run, for each of `values`.

    `parameter` may also be "q". Other keywords go to `simulate_batch`.
    """
    varied = {parameter: np.ravel(values).astype(float)}
    inputs = Inputs.of(model, derivative, params, y0, scenario, varied, options.get("doses"))
    ts = np.linspace(0.75 * horizon, horizon, 2001)
    batch = inputs.batch(ts, varied, t0=0.0, reduce=_extremes, **options)
    dims = (parameter, "state")
    variables = {
        "low": (dims, batch.reduced[:, 0]),
        "high": (dims, batch.reduced[:, 1]),
        "ok": (parameter, batch.ok),
    }
    return xr.Dataset(variables, varied | {"state": list(model.states)})
