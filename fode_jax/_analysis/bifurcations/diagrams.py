"""Compute bifurcation diagrams by simulation: the range of long runs, and their maxima."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from ..._batches.inputs import Inputs
from ..._derivatives import Derivative
from ..._support.precision import in_float64
from ...models._model import Model

_MOST_MAXIMA = 200
# Chaos over hundreds of cycles needs far more steps than a solve is allowed by default.
_MOST_STEPS = 100_000
# A peak that lies this share of the swing above its nearest sample is not resolved.
_COARSE = 0.02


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
    """The range of each state in the long run, for each value of a parameter.

    Args:
        model: The model.
        derivative: Such as `fj.Caputo(0.9)`.
        parameter: The name of the one to vary, or "q".
        values: Its values.
        horizon: The length of each run.
        params: The value of each parameter. These override those of the `scenario`.
        y0: The start, in the order of the states or by their names.
        scenario: The name of one of the model's sets of parameters and start.
        options: Further keywords of `simulate_batch`.

    Returns:
        The `low` and `high` of each state over the last quarter of each run, and whether that run
        was `ok`.

    Raises:
        ValueError: If a name is unknown, or a value is missing or out of range.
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


def _maxima_of_one(y: Any) -> tuple[Any, Any]:
    """From the last backwards, and whether the samples are too far apart for them."""
    after, here, before = y[:1:-1], y[-2:0:-1], y[-3::-1]
    is_peak = (here > before) & (here >= after)
    # The top of the parabola through three samples.
    rise = jnp.where(is_peak, (after - before) ** 2 / (8 * (2 * here - after - before)), 0)
    (places,) = jnp.nonzero(is_peak, size=_MOST_MAXIMA, fill_value=-1)
    maxima = jnp.where(places >= 0, (here + rise)[places], jnp.nan)
    maxima = maxima.at[0].set(jnp.where(is_peak.any(), maxima[0], y[-1]))
    swing = jnp.maximum(jnp.ptp(y), 0.01 * jnp.abs(y).max())
    return jnp.where(jnp.isnan(y).any(), jnp.nan, maxima), rise.max() > _COARSE * swing


def _maxima(ts: Any, ys: Any) -> tuple[Any, Any]:
    return jax.vmap(_maxima_of_one, 1, (1, 0))(ys)


@in_float64
def successive_maxima(
    model: Model,
    derivative: Derivative,
    parameter: str,
    values: Any,
    horizon: float,
    params: Mapping[str, float] | None = None,
    y0: Any = None,
    *,
    scenario: str | None = None,
    points: int = 8001,
    **options: Any,
) -> xr.Dataset:
    """The late peaks of each state, for each value of a parameter.

    One height means a simple cycle, two a doubled period, and a cloud chaos.

    Args:
        model: The model.
        derivative: Such as `fj.Caputo(0.9)`.
        parameter: The name of the one to vary, or "q".
        values: Its values.
        horizon: The length of each run.
        params: The value of each parameter. These override those of the `scenario`.
        y0: The start, in the order of the states or by their names.
        scenario: The name of one of the model's sets of parameters and start.
        points: The number of times at which a run is read.
        options: Further keywords of `simulate_batch`.

    Returns:
        The `maxima` over the second half of each run, and whether it was `ok`. Up to 200 are kept,
        from the last backwards. A run without any gives its last value.

    Raises:
        ValueError: If a name is unknown, or a value is missing or out of range.
    """
    varied = {parameter: np.ravel(values).astype(float)}
    inputs = Inputs.of(model, derivative, params, y0, scenario, varied, options.get("doses"))
    options = options if "method" in options else {"max_steps": _MOST_STEPS} | options
    ts = np.linspace(horizon / 2, horizon, max(points, 3))
    batch = inputs.batch(ts, varied, t0=0.0, reduce=_maxima, **options)
    maxima, coarse = batch.reduced
    if coarse.any():
        warnings.warn(
            f"{points} times are too few for the peaks of {coarse.any(axis=1).sum()} runs, whose "
            "heights will scatter. Give more points, or a shorter run.",
            stacklevel=3,
        )
    return xr.Dataset(
        {"maxima": ((parameter, "peak", "state"), maxima), "ok": (parameter, batch.ok)},
        varied | {"state": list(model.states)},
    )
