"""Smooth functions of the order, as Chebyshev series on [0, 2].

Their closed forms take dozens of small operations, each compiled apart, and a Γ for which JAX 0.12
calls a library, which no fused loop can. A series takes three.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

# The functions are analytic far around the interval, so this many terms reach rounding.
# An even count also keeps the nodes off p = 1, where the closed forms are 0/0.
_TERMS = 24


def fit_series(function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The coefficients [..., term] of a function from orders to [..., order]."""
    k = np.arange(_TERMS)
    # In whole multiples of π / (2 * terms), reduced exactly: a large angle would lose digits.
    multiples = np.outer(2 * k + 1, k) % (4 * _TERMS)
    cosines = np.cos(multiples * np.pi / (2 * _TERMS))
    return function(1 + cosines[:, 1]) @ cosines * np.where(k, 2, 1) / _TERMS


def sum_series(coefficients: np.ndarray, order: jax.Array) -> jax.Array:
    """[..., state], for an order that is strictly inside the interval."""
    angle = jnp.arctan2(jnp.sqrt(order * (2 - order)), order - 1)
    cosines = jnp.cos(angle[:, None] * jnp.arange(_TERMS, dtype=order.dtype)[None])
    terms = jnp.asarray(coefficients, order.dtype)[..., None, :]
    return jnp.sum(terms * jax.lax.expand_dims(cosines, range(terms.ndim - 2)), axis=-1)
