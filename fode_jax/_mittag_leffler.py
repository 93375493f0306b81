"""Evaluate the Mittag-Leffler function, by inverting its Laplace transform on a parabola.

    E(z) = 1/(2πi) ∫ exp(s) s^(α-β) / (s^α - z) ds,  plus the residues of the poles to its right.

The contour follows Weideman and Trefethen (2007) and Garrappa (2015), but has a fixed number of
nodes so that it compiles. Two subtractions keep the error relative where the value is tiny.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from ._checks import is_concrete

_SERIES_RADIUS = 0.25
_SERIES_TERMS = 32
# The contour is sqrt(s) = offset + i v. A pole is at least 0.25 away, so the error is exp(-39).
_SPACING = 0.04
_HEIGHTS = _SPACING * np.arange(-212, 213)
_OFFSETS = 0.5 * np.arange(4)
_BETA_RANGE = (-10.0, 100.0)


def mittag_leffler(z: Any, alpha: Any, beta: Any = 1.0) -> Array:
    """The Mittag-Leffler function, E(z) = Σ z^k / Γ(alpha k + beta).

    The arguments broadcast, and each can be traced and differentiated.

    Args:
        z: Real or complex.
        alpha: Above 0, and at most 2.
        beta: From -10 to 100.

    Returns:
        Its value. A traced alpha or beta that is out of range gives NaN.

    Raises:
        ValueError: If alpha or beta is known to be out of range.

    Examples:
        >>> round(float(fj.mittag_leffler(1.0, 1.0)), 4)
        2.7183
    """
    if jnp.iscomplexobj(alpha) or jnp.iscomplexobj(beta):
        raise TypeError("alpha and beta must be real.")
    if is_concrete(alpha, beta) and not np.all(_in_range(np.asarray(alpha), np.asarray(beta))):
        raise ValueError(
            f"mittag_leffler needs 0 < alpha <= 2 and -10 <= beta <= 100, but got alpha = {alpha} "
            f"and beta = {beta}."
        )
    return _broadcast(jnp.asarray(z), jnp.asarray(alpha), jnp.asarray(beta))


def _in_range(alpha: Any, beta: Any) -> Any:
    return (alpha > 0) & (alpha <= 2) & (beta >= _BETA_RANGE[0]) & (beta <= _BETA_RANGE[1])


@jax.jit
def _broadcast(z: Array, alpha: Array, beta: Array) -> Array:
    with jax.numpy_dtype_promotion("standard"):
        real = jnp.result_type(z.real, alpha, beta, 1.0)
        shape = jnp.broadcast_shapes(z.shape, alpha.shape, beta.shape)
        kinds = jnp.result_type(real, 1j), real, real
        flat = [
            jnp.broadcast_to(x, shape).ravel().astype(k)
            for x, k in zip((z, alpha, beta), kinds, strict=True)
        ]
        if flat[0].size <= 4096:
            values = jax.vmap(_scalar)(*flat)
        else:
            values = lax.map(lambda one: _scalar(*one), flat, batch_size=1024)
        return (values if jnp.iscomplexobj(z) else values.real).reshape(shape)


def _reciprocal_gamma(x: Array) -> Array:
    """1/Γ(x), accurate and differentiable through its zeros."""
    reflected = x < 0.5
    whole = jnp.round(x)
    sine = jnp.sin(jnp.pi * (x - whole)) * (1 - 2 * (whole % 2))
    log_gamma = gammaln(jnp.where(reflected, 1 - x, x))
    return jnp.where(reflected, sine / jnp.pi, 1) * jnp.exp(jnp.where(reflected, 1, -1) * log_gamma)


def _scalar(z: Array, alpha: Array, beta: Array) -> Array:
    small = jnp.abs(z) < _SERIES_RADIUS
    powers = jnp.arange(_SERIES_TERMS, dtype=alpha.dtype)[::-1]
    coefficients = _reciprocal_gamma(alpha * powers + beta).astype(z.dtype)
    series = jnp.polyval(coefficients, jnp.where(small, z, 0), unroll=4)
    value = jnp.where(small, series, _by_contour(jnp.where(small, -1, z), alpha, beta))
    return jnp.where(_in_range(alpha, beta), value, jnp.nan)


def _by_contour(z: Array, alpha: Array, beta: Array) -> Array:
    real = alpha.dtype
    angles = (jnp.angle(z) + 2 * jnp.pi * jnp.arange(-1, 2, dtype=real)) / alpha
    log_radius = jnp.log(jnp.abs(z)) / alpha
    # Beyond this a residue is zero or infinite either way.
    huge = log_radius > 0.4 * np.log(float(jnp.finfo(real).max))
    radius = jnp.where(huge, 1e15, jnp.where(huge, 1, jnp.abs(z)) ** (1 / alpha))
    reach = jnp.where(jnp.abs(angles) < jnp.pi, jnp.sqrt(radius) * jnp.cos(angles / 2), -1)

    # For large z, take out the first asymptotic term, which vanishes when beta = alpha.
    large = jnp.abs(z) > 2 * jnp.maximum(jnp.abs(beta), 1) ** alpha
    # Near alpha = 1 every term nearly vanishes, so integrate only the difference from exp.
    whole = jnp.round(beta)
    near_exp = (
        large
        & (z.real < 0)
        & (jnp.abs(alpha - 1) < 0.05)
        & (jnp.abs(beta - whole) < 0.05)
        & (whole <= 2)
    )
    exp_reach = jnp.where(near_exp, jnp.sqrt(z).real, -1)

    # Pass near the saddle of exp(s) s^-beta, on the first parabola that is clear of the poles.
    offsets = jnp.maximum(jnp.sqrt(jnp.maximum(beta - alpha, 0)) - 0.5, 0.6) + _OFFSETS.astype(real)
    clearance = jnp.min(jnp.abs(offsets[:, None] - jnp.append(reach, exp_reach)[None]), axis=1)
    offset = lax.stop_gradient(offsets[jnp.argmax(jnp.minimum(clearance, 0.25))])

    root = offset + 1j * _HEIGHTS.astype(real)
    s, log_s = root**2, 2 * jnp.log(root)
    s_alpha = jnp.exp(alpha * log_s)
    plain = jnp.exp(s + (alpha - beta) * log_s) * jnp.where(large, s_alpha / z, 1) / (s_alpha - z)
    excess = jnp.where(near_exp, 2 * (alpha - 1) - (beta - whole), 0)
    to_exp = jnp.where(near_exp, z, -1)
    difference = jnp.expm1(excess * log_s) - s * jnp.expm1((alpha - 1) * log_s) / (s - to_exp)
    difference *= jnp.exp(s + (2 - whole) * log_s) / (z * (s_alpha - z))
    value = _SPACING / jnp.pi * jnp.sum(root * jnp.where(near_exp, difference, plain))

    value -= jnp.where(large, _reciprocal_gamma(beta - alpha) / z, 0)
    enclosed = near_exp & (exp_reach < offset)
    value += jnp.where(enclosed, jnp.exp(to_exp + (1 - whole) * jnp.log(to_exp)), 0)
    passed = reach > offset
    exponents = (
        radius * jnp.exp(1j * angles) + (1 - beta) * (log_radius + 1j * angles) - jnp.log(alpha)
    )
    return value + jnp.sum(jnp.where(passed, jnp.exp(jnp.where(passed, exponents, 0)), 0))
