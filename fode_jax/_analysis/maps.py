"""Which equilibria are stable, over a grid of two inputs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from .._derivatives import Derivative
from .._support.names import require_known
from ..models._binding import checked_params, needs_order
from ..models._model import Model
from .equilibria import equilibria_under
from .stability import STABLE


def stability_map(
    model: Model,
    derivative: Derivative,
    parameter: str,
    values: Any,
    params: Mapping[str, float] | None = None,
    *,
    scenario: str | None = None,
    scaling: str = "none",
) -> xr.DataArray:
    """Whether each kind of equilibrium is stable, by `parameter` and by the derivative's orders.

    The derivative holds a vector of orders, as for a batch: `Caputo(np.linspace(0.5, 1, 51))`.
    """
    require_known("parameter", [parameter], model.parameters)
    values, orders = np.ravel(values).astype(float), np.ravel(derivative.q)
    stable: dict[str, np.ndarray] = {}
    for i, value in enumerate(values):
        at = checked_params(model, {**(params or {}), parameter: value}, scenario)
        for j, q in enumerate(orders):
            one = derivative.with_order(q)
            if j == 0 or needs_order(model, scaling, at):
                found = equilibria_under(model, one, at, scaling)
            for equilibrium in found:
                cells = stable.setdefault(
                    equilibrium.name, np.zeros((len(values), len(orders)), bool)
                )
                cells[i, j] |= equilibrium.stability(one) == STABLE
    cube = np.array(list(stable.values()), bool).reshape(-1, len(values), len(orders))
    coords = {"equilibrium": list(stable), parameter: values, "order": orders}
    return xr.DataArray(cube, coords, list(coords), name="stable")
