"""Examine the Jacobian of a stiff step, to see if it damps errors or hides a growing solution."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from ..numerics.linear import FEW_STATES, Jacobian, by_member, diagonal, eliminate, identity_like
from ..numerics.sparse import Compressed, Sparsity
from ..numerics.sums import any_of, fold
from .step import ByState, ErrorWeights

# Plain iteration contracts about while no entry of `coupling` is above this.
CONTRACTING = 0.25
# Beyond this share of 1/epsilon, a conserved total leaves the determinant's sign to rounding.
_TRUSTED = 1e-3


class Stiffness(NamedTuple):
    damping: ByState  # how many times less an error of the rates moves each state
    misses_growth: Bool[Array, ""]  # growth is so fast that the step lands on a damped branch
    expanding: Bool[Array, ""]  # perturbations grow on average, if only in spirals


def not_stiff(like: ByState) -> Stiffness:
    return Stiffness(jnp.ones_like(like), jnp.array(False), jnp.array(False))


def coupling(jacobian: Jacobian, weights: ErrorWeights) -> Float[Array, "state member"]:
    """The square of how strongly each state acts back on itself in a step. It is free of units."""
    scaled = by_member(weights.reach, jacobian.shape[-1])[:, None] * jacobian
    return fold(jnp.add, jnp.abs(scaled * scaled.swapaxes(0, 1)), 1)


def examine(jacobian: Jacobian, weights: ErrorWeights, tolerance: ByState) -> Stiffness:
    pull = fold(jnp.add, jnp.abs(jacobian) * by_member(tolerance, jacobian.shape[-1])[None], 1)
    scaled = by_member(weights.reach, jacobian.shape[-1])[:, None] * jacobian
    own = diagonal(scaled)
    _, sign = eliminate(identity_like(scaled) - scaled, jnp.zeros_like(own), FEW_STATES)
    trusted = fold(jnp.maximum, jnp.abs(own)) < _TRUSTED / jnp.finfo(own.dtype).eps
    # Two unstable eigenvalues hide each other from the sign, but an invader shows on the diagonal.
    invading = (own > 1) & (coupling(jacobian, weights) < 1.25 * own**2)
    trace = fold(jnp.add, by_member(weights.response, jacobian.shape[-1]) * diagonal(jacobian))
    return Stiffness(
        1 + weights.response * pull.ravel() / tolerance,
        any_of((sign < 0) & trusted) | any_of(invading),
        any_of(trace > len(own)),
    )


def examine_sparse(
    sparsity: Sparsity, jacobian: Compressed, weights: ErrorWeights, tolerance: ByState
) -> Stiffness:
    """Many eigenvalues may be unstable at once, so the sign of every pivot is looked at."""
    pull = fold(jnp.add, jnp.abs(jacobian) * tolerance[sparsity.columns])
    signs = sparsity.identity_minus(weights.reach[None] * jacobian).signs
    own = sparsity.diagonal(jacobian)
    trusted = jnp.max(jnp.abs(weights.reach * own)) < _TRUSTED / jnp.finfo(own.dtype).eps
    return Stiffness(
        1 + weights.response * pull / tolerance,
        any_of(signs < 0) & trusted,
        jnp.sum(weights.response * own) > len(own),
    )
