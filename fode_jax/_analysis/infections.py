"""Which entries of the infected states' Jacobian are new infections.

A gain from another infected state is one if it needs a host: it shrinks when the uninfected states
are taken away, or, where they are implicit as in 1 - x, when a third state grows. That holds
however the equation is written. Any other gain is a transfer, unless it multiplies on the way.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..models._model import Model, at_rest
from .equilibria import linearise
from .gross import net_and_gross

# The infected states' size, as a share of the hosts', where a 0 would give 0/0.
_TRACE = 1e-14
_ROUNDING = 1e-6


class Gains(NamedTuple):
    infections: np.ndarray
    production: np.ndarray  # as of free virus or spores: more than its source loses


@functools.partial(jax.jit, static_argnums=0)
def _by_terms(model: Model, y: Any, params: Mapping[str, Any]) -> tuple[Any, Any]:
    """The Jacobian's gains and losses, and their derivatives by the log of each parameter."""

    def parts(factors: Any) -> Any:
        scaled = {name: params[name] * factor for name, factor in zip(params, factors, strict=True)}
        net, gross = net_and_gross(
            jax.jacfwd(functools.partial(at_rest(model), 0.0)), y, scaled, keep_shares=True
        )
        return jnp.stack([gross + net, gross - net]) / 2

    ones = jnp.ones(len(params))
    return parts(ones), jax.jacfwd(parts)(ones)


def _needing_a_host(
    model: Model, y: np.ndarray, params: Mapping[str, Any], rows: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """The gains between infected states, and the part of each that needs a host."""

    def gains(point: np.ndarray) -> np.ndarray:
        block = np.asarray(linearise(model, 0.0, point, params)[1])[np.ix_(rows, rows)]
        return np.maximum(np.nan_to_num(block - np.diag(np.diag(block))), 0)

    whole, size, infected = gains(y), y.max() or 1, np.isin(np.arange(len(y)), rows)
    needed = np.clip(whole - gains(infected * _TRACE * size), 0, whole)
    needed = np.where(needed > _ROUNDING * whole, needed, 0)
    for k, row in enumerate(rows):
        shrinks = gains(y + 0.1 * size * (np.arange(len(y)) == row)) < whole * (1 - 1e-12)
        # A transfer may saturate with its own source.
        shrinks[:, k] = False
        needed = np.where(shrinks & (needed == 0), whole, needed)
    return whole, needed


def _unmatched(parts: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """For equations that are linear already, and so show no host: the gains that match no exit."""
    gains, exits = parts[0], np.diag(parts[1])
    # The part of a gain that grows with a parameter of the source's exit is a transfer.
    shared = 1e-12 * exits[:, None] < np.abs(np.diagonal(slopes[1]).T)
    transfers = np.clip(np.sum(np.abs(slopes[0]) * shared[None], axis=-1), 0, gains)
    # So is a gain that equals the whole exit, or the part of it that is a plain number.
    for exit_part in (exits, exits - np.abs(np.diagonal(slopes[1])).sum(axis=0)):
        transfers = np.where(
            np.isclose(gains, exit_part[None], rtol=1e-9, atol=0), gains, transfers
        )
    return gains - transfers * (transfers.sum(axis=0) <= exits * (1 + 1e-9))


def split_gains(model: Model, y: np.ndarray, params: Mapping[str, Any], rows: list[int]) -> Gains:
    parts, slopes = (np.asarray(x)[:, rows][:, :, rows] for x in _by_terms(model, y, params))
    own, exits = np.diag(np.diag(parts[0])), np.diag(parts[1])
    whole, needed = _needing_a_host(model, y, params, rows)
    if not needed.any() and not own.any():
        return Gains(_unmatched(parts, slopes), 0 * own)
    rest = whole - needed
    return Gains(own + needed, rest * (rest.sum(axis=0) > exits * (1 + 1e-9)))
