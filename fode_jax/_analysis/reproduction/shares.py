"""Divide a reproduction number between the groups of a model."""

from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from ...models._model import Model
from ..equilibria.equilibrium import Equilibrium
from .next_generation import split_at, undefined_because

# Two eigenvalues of the next-generation matrix that are this near leave the shares undecided.
_TIED = 1e-9


def group_shares(
    model: Model, rows: Any, generation: Float[np.ndarray, "*batch infected infected"]
) -> tuple[Float[np.ndarray, "*batch group"], Float[np.ndarray, "*batch group"]]:
    """Each group's share of the spectral radius of next-generation matrices, and of the infections.

    The first is the sum of the elasticities of its rows, as in Caswell (2001), chapter 9. Both are
    NaN where the largest eigenvalue is repeated. An infected state of no group has a share too.
    """

    def leading(matrices: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eig(matrices)
        largest = values.real.max(axis=-1, keepdims=True)
        is_single = np.sum(np.abs(values - largest) <= _TIED * largest, axis=-1, keepdims=True) == 1
        first = np.take_along_axis(vectors, values.real.argmax(axis=-1)[..., None, None], -1)
        return np.where(is_single & (largest > 0), np.abs(first[..., 0]), np.nan)

    right, left = leading(generation), leading(generation.swapaxes(-1, -2))
    is_in = np.array([[model.states[i].endswith(f"[{x}]") for x in model.groups] for i in rows])
    share, infections = (x @ is_in / x.sum(axis=-1, keepdims=True) for x in (left * right, right))
    return share, infections


def reproduction_shares(at: Equilibrium, **options: Any) -> xr.Dataset:
    """Each group's part in R0, for a model with groups or patches.

    Args:
        at: A disease-free equilibrium.
        options: `infected`, `new_infections` and `y`, as in `reproduction_number`.

    Returns:
        By `group`: its `share`, which is the per cent by which R0 falls if one per cent of its
        infections are prevented; and its share of the new `infections` in an early outbreak.

    Raises:
        ValueError: If the model has no groups, or R0 is not defined.
    """
    if not at.model.groups:
        raise ValueError("Shares of R0 need a model with groups or patches.")
    split = split_at(at, **options)
    new, transitions = split.here(False)
    if doubt := undefined_because(transitions):
        raise ValueError(doubt)
    share, infections = group_shares(at.model, split.rows, new @ np.linalg.inv(transitions))
    variables = {"share": ("group", share), "infections": ("group", infections)}
    return xr.Dataset(variables, {"group": list(at.model.groups)})
