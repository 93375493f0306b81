"""Find basins of attraction, by simulating a grid of initial states."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import rgamma

from ..._batches.design import Design
from ..._batches.inputs import Inputs
from ..._derivatives import Caputo, Derivative
from ..._support.names import require_known
from ..._support.precision import in_float64
from ...models._model import Model
from ..equilibria.equilibrium import Equilibrium, titled
from ..equilibria.stability import STABLE
from ..equilibria.survey import Scope, listed, survey_under
from .refinement import refined

UNDECIDED, FAILED = -1, -2
_TIMES = 40


def _approaches(
    attractor: Equilibrium,
    points: np.ndarray,
    derivative: Derivative,
    horizon: float,
    starts: np.ndarray,
    ys: np.ndarray,
) -> np.ndarray:
    """Whether each late run is near the attractor, beside the other `points`, and closing in."""
    sizes = np.abs(points).max(axis=0)
    scale = np.where(sizes > 0, sizes, np.abs(starts).max() or 1)
    gaps = np.linalg.norm((points - attractor.y) / scale, axis=1)
    room, offsets = gaps[gaps > 0].min(initial=1), ys - attractor.y
    distance = np.linalg.norm(offsets / scale, axis=-1) / room
    unexplained = distance[:, -1]
    if isinstance(derivative, Caputo):
        # Below q = 1 the approach is algebraic, along a tail that the Jacobian predicts.
        q = np.ravel(derivative.q)
        pull = (attractor.y - starts) * horizon**-q * rgamma(1 - q)
        tail = np.linalg.solve(attractor.jacobian, pull.T).T
        unexplained = np.minimum(
            unexplained, np.linalg.norm((offsets[:, -1] - tail) / scale, axis=-1) / room
        )
    early, late = (half.max(axis=1) for half in np.split(distance, 2, axis=1))
    closing = (late < 0.99 * early) | (late < 1e-4)
    return closing & (late < 0.3) & (unexplained < 0.05)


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
    refine: int = 0,
    negative: bool | None = None,
    **options: Any,
) -> xr.Dataset:
    """Find which stable equilibrium each start of a grid approaches.

    Args:
        model: The model.
        derivative: Such as `fj.Caputo(0.9)`.
        starts: The values of some states' starts, by their names.
        horizon: The length of each run.
        params: The value of each parameter. These override those of the `scenario`.
        y0: The start of the other states.
        scenario: The name of one of the model's sets of parameters and start.
        scaling: "none", or whether the "rates" or "all" the parameters are raised to the power q.
        refine: How many times to halve the grid's spacing, with new runs only along the boundaries.
        negative: Whether to search below zero. By default, if the equations lead there.
        options: Further keywords of `simulate_batch`.

    Returns:
        `basin` on the grid, which indexes the `attractors`. It is -1 for a run that is undecided,
        and -2 for one that failed.

    Raises:
        ValueError: If a name or a value is wrong, or the model depends on time.
    """
    require_known("state", starts, model.states)
    axes = {f"{state}_0": np.unique(np.asarray(values, float)) for state, values in starts.items()}
    inputs = Inputs.of(model, derivative, params, y0, scenario, Design.grid(axes).columns)
    derivative, values, _ = inputs.with_values({})
    if negative is None and any(axis.min() < 0 for axis in axes.values()):
        negative = True
    scope = Scope(negative=negative, keeps_empty=True)
    found = listed(survey_under(inputs.model, derivative, values, scaling, scope))
    # Where a total is conserved, each start has an attractor of its own.
    attractors = [at for at in found if at.stability(derivative) == STABLE and at.eigenvalues.all()]
    points = np.array([at.y for at in found]).reshape(-1, len(model.states))
    ts = np.linspace(horizon / 2, horizon, _TIMES)

    def classify(grid: np.ndarray) -> np.ndarray:
        columns = dict(zip(axes, grid.T, strict=True))
        batch = inputs.batch(ts, columns, t0=0.0, scaling=scaling, **options)
        origins = np.stack(np.broadcast_arrays(*inputs.with_values(columns)[2].values()), axis=-1)
        basin = np.where(batch.ok, UNDECIDED, FAILED)
        for index, at in enumerate(attractors):
            basin[_approaches(at, points, derivative, horizon, origins, batch.ys)] = index
        return basin

    grid = refined(list(axes.values()), refine, classify)
    ys = np.array([at.y for at in attractors]).reshape(-1, len(model.states))
    names = [at.name for at in attractors]
    labels = [at.label if names.count(at.name) > 1 else at.name for at in attractors]
    titles = [titled(model.equilibrium_names, label) for label in labels]
    return xr.Dataset(
        {"basin": (list(axes), grid.codes), "attractors": (("attractor", "state"), ys)},
        dict(zip(axes, grid.axes, strict=True))
        | {"attractor": labels, "title": ("attractor", titles), "state": list(model.states)},
    )
