"""Which attractor each start of a grid approaches."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import rgamma

from .._batches.design import Design
from .._batches.inputs import Inputs
from .._derivatives import Caputo, Derivative
from .._support.names import require_known
from .._support.precision import in_float64
from ..models._model import Model
from .equilibria import equilibria_under
from .stability import STABLE

UNDECIDED, FAILED = -1, -2


@in_float64
def basins(
    model: Model,
    derivative: Derivative,
    starts: Mapping[str, Any],
    horizon: float,
    params: Mapping[str, float] | None = None,
    y0: Any = None,
    *,
    scenario: str | None = None,
    scaling: str = "none",
    **options: Any,
) -> xr.Dataset:
    """Which stable equilibrium each start of a grid {state: values} approaches by `horizon`.

    `basin` indexes `attractors`; it is -1 for a run that is undecided, and -2 for one that failed.
    """
    require_known("state", starts, model.states)
    axes = {f"{state}_0": np.unique(np.asarray(values, float)) for state, values in starts.items()}
    design = Design.grid(axes)
    inputs = Inputs.of(model, derivative, params, y0, scenario, design.columns)
    derivative, values, begin = inputs.with_values(design.columns)
    found = equilibria_under(model, derivative, values, scaling)
    attractors = [e for e in found if e.stability(derivative) == STABLE]
    ts = np.linspace(horizon / 2, horizon, 40)
    batch = inputs.batch(ts, design.columns, t0=0.0, scaling=scaling, **options)
    origin = np.stack(np.broadcast_arrays(*begin.values()), axis=-1)
    points = np.array([e.y for e in found]).reshape(-1, len(model.states))
    scale = np.where(
        points.max(axis=0, initial=0) > 0, points.max(axis=0, initial=0), np.abs(origin).max() or 1
    )

    basin = np.where(batch.ok, UNDECIDED, FAILED)
    for index, attractor in enumerate(attractors):
        gaps = np.linalg.norm((points - attractor.y) / scale, axis=1)
        room = gaps[gaps > 0].min(initial=1)
        offsets = batch.ys - attractor.y
        distance = np.linalg.norm(offsets / scale, axis=-1) / room
        unexplained = distance[:, -1]
        if isinstance(derivative, Caputo):
            # Below q = 1 the approach is algebraic, along a tail that the Jacobian predicts.
            q = np.ravel(derivative.q)
            tail = np.linalg.solve(
                attractor.jacobian, ((attractor.y - origin) * horizon**-q * rgamma(1 - q)).T
            ).T
            unexplained = np.minimum(
                unexplained, np.linalg.norm((offsets[:, -1] - tail) / scale, axis=-1) / room
            )
        early, late = distance[:, :20].max(axis=1), distance[:, 20:].max(axis=1)
        closing = (late < 0.99 * early) | (late < 1e-4)
        basin[closing & (late < 0.3) & (unexplained < 0.05)] = index
    return xr.Dataset(
        {
            "basin": (list(axes), basin.reshape([len(x) for x in axes.values()])),
            "attractors": (
                ("attractor", "state"),
                np.array([e.y for e in attractors]).reshape(-1, len(model.states)),
            ),
        },
        axes | {"attractor": [e.name for e in attractors], "state": list(model.states)},
    )
