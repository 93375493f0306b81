"""Implement the fixed-step schemes of the literature, to reproduce a published figure.

They are fractional and conformable Euler, Grünwald-Letnikov, and the predictor-corrector of
Diethelm, Ford and Freed (2002).
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from .._checks import is_concrete
from .._derivatives import Caputo, Conformable, Derivative
from .numerics import loops
from .problem.flattened import Problem
from .solution import Status

# The cost is quadratic in the steps.
_MOST_STEPS = 200_000

# (grid index, state, whether the limit is from the right) -> f
_Rate = Callable[[Array, Array, bool], Array]
# (step index, the last state, the stored rates) -> (the next state, the rates to store)
_Advance = Callable[[Array, Array, Array], tuple[Array, Array]]


@dataclasses.dataclass(frozen=True)
class Scheme:
    """A scheme on a uniform grid from t0: give its `step`, or `n_steps` over the interval.

    Traced times need `n_steps`, which with a `step` must reach the last time. Outputs
    between grid points are interpolated linearly. There is no error control.
    """

    step: float | None = None
    n_steps: int | None = None
    name: ClassVar[str]
    _derivative: ClassVar[type[Derivative]] = Caputo
    _stored: ClassVar[int] = 1

    def __post_init__(self) -> None:
        given = [value for value in (self.step, self.n_steps) if value is not None]
        if not given or not is_concrete(given) or not all(0 < x < math.inf for x in given):
            raise ValueError(f"Give a positive step or n_steps: {type(self).__name__}(step=0.01).")

    def order(self, q: float) -> float:
        """The order of convergence at a fixed time after t0.

        Args:
            q: The order of the derivative.

        Returns:
            The power of the step to which the error is proportional.
        """
        return 1.0

    def _advancer(self, problem: Problem, h: Array, lags: Array, rate: _Rate) -> _Advance:
        raise NotImplementedError


def _history(weights: Array, values: Array, n: Array) -> Array:
    """The sum of weights[n - j] values[j] over j <= n; later values must still be zero."""
    size = values.shape[0]
    padded = jnp.concatenate([weights[::-1], jnp.zeros_like(weights)])
    return jnp.sum(lax.dynamic_slice_in_dim(padded, size - 1 - n, size) * values, axis=0)


def _power_step(lags: Array, exponent: Array) -> Array:
    """(lag + 1)^exponent - lag^exponent without cancellation."""
    safe, exponent = jnp.maximum(lags, 1), exponent[None]
    return jnp.where(lags == 0, 1, safe**exponent * jnp.expm1(exponent * jnp.log1p(1 / safe)))


def _free_motion(problem: Problem, elapsed: Array) -> Array:
    return problem.y0 if problem.slope is None else problem.y0 + elapsed * problem.slope


def _explicit(problem: Problem, h: Array, weights: Array, rate: _Rate) -> _Advance:
    def advance(n: Array, y: Array, rates: Array) -> tuple[Array, Array]:
        rates = rates.at[0, n].set(rate(n, y, True))
        elapsed = h * (n + 1).astype(h.dtype)
        return _free_motion(problem, elapsed) + _history(weights, rates[0], n), rates

    return advance


def _rectangle_weights(q: Array, h: Array, lags: Array) -> Array:
    return (h**q * jnp.exp(-gammaln(q + 1)))[None] * _power_step(lags, q)


class FractionalEuler(Scheme):
    """The fractional forward Euler (explicit product rectangle) rule for Caputo. Order 1."""

    name = "fractional_euler"

    def _advancer(self, problem: Problem, h: Array, lags: Array, rate: _Rate) -> _Advance:
        return _explicit(problem, h, _rectangle_weights(problem.q, h, lags), rate)


class GrunwaldLetnikov(Scheme):
    """Explicit Grünwald-Letnikov for Caputo: the difference of y - y0 at t_n equals f at t_(n-1).

    Order 1. It is summed in its inverted form, with the weights of (1 - z)^-q.
    """

    name = "grunwald_letnikov"

    def _advancer(self, problem: Problem, h: Array, lags: Array, rate: _Rate) -> _Advance:
        q = problem.q[None]
        ratios = jnp.where(lags == 0, 1, 1 + (q - 1) / jnp.maximum(lags, 1))
        return _explicit(problem, h, h**q * jnp.cumprod(ratios, axis=0), rate)


class PredictorCorrector(Scheme):
    """The Adams scheme of Diethelm, Ford and Freed (2002) for Caputo. Order min(1 + q, 2)."""

    name = "predictor_corrector"
    _stored = 2

    def order(self, q: float) -> float:
        """The order of convergence at a fixed time after t0.

        Args:
            q: The order of the derivative.

        Returns:
            The power of the step to which the error is proportional.
        """
        return min(1 + q, 2.0)

    def _advancer(self, problem: Problem, h: Array, lags: Array, rate: _Rate) -> _Advance:
        q = problem.q
        rectangle = _rectangle_weights(q, h, lags)
        # The trapezoid's weights for the two ends of a step stay apart, since f may jump there.
        scale = (h**q * jnp.exp(-gammaln(q + 1)))[None]
        of_start = scale * ((lags + 1) ** q[None] - _power_step(lags, q + 1) / (q + 1)[None])
        of_end = rectangle - of_start
        predict = _explicit(problem, h, rectangle, rate)

        def advance(n: Array, y: Array, rates: Array) -> tuple[Array, Array]:
            predicted, rates = predict(n, y, rates)
            past = _history(of_start, rates[0], n) + _history(of_end, rates[1], n)
            y = _free_motion(problem, h * (n + 1).astype(h.dtype)) + past
            y += of_end[0] * rate(n + 1, predicted, False)
            return y, rates.at[1, n].set(rate(n + 1, y, False))

        return advance


class ConformableEuler(Scheme):
    """Standard Euler for Khalil's system y' = t^(q-1) f. Order q, because of that singularity.

    The factor is infinite at t0, so the first step takes its exact integral h^q/q instead.
    """

    name = "conformable_euler"
    _derivative = Conformable
    _stored = 0

    def order(self, q: float) -> float:
        """The order of convergence at a fixed time after t0.

        Args:
            q: The order of the derivative.

        Returns:
            The power of the step to which the error is proportional.
        """
        return q

    def _advancer(self, problem: Problem, h: Array, lags: Array, rate: _Rate) -> _Advance:
        q = problem.q

        def advance(n: Array, y: Array, rates: Array) -> tuple[Array, Array]:
            factor = jnp.where(n == 0, 1 / q, jnp.maximum(n, 1).astype(h.dtype) ** (q - 1))
            return y + h**q * factor * rate(n, y, True), rates

        return advance


SCHEMES: dict[str, type[Scheme]] = {
    scheme.name: scheme
    for scheme in (FractionalEuler, PredictorCorrector, GrunwaldLetnikov, ConformableEuler)
}


def derivative_of(scheme: type[Scheme]) -> str:
    """The name of the one derivative that a scheme is for."""
    return scheme._derivative.name


def count_steps(scheme: Scheme, problem: Problem) -> int:
    """The number of steps, after checking that the scheme suits the problem."""
    label, derivative = type(scheme).__name__, problem.derivative
    if not isinstance(derivative, scheme._derivative) or getattr(derivative, "kernel", None):
        raise ValueError(
            f"{label} is a scheme for the plain {scheme._derivative.__name__} derivative only. "
            "Leave method= out to solve with this derivative."
        )
    if is_concrete(problem.ts, problem.t0):
        breaks = problem.breaks if is_concrete(problem.breaks) else np.zeros(0)
        scheme = on_known_grid(scheme, problem.t0, problem.ts[-1], breaks)
    if scheme.n_steps is None:
        raise TypeError(
            f"With traced times the number of steps is unknown. Use {label}(n_steps=...), "
            "or keep ts and t0 out of the traced arguments."
        )
    if scheme.n_steps > _MOST_STEPS:
        raise ValueError(
            f"{label} would take {scheme.n_steps} steps, at a quadratic cost; "
            f"the limit is {_MOST_STEPS}. Use a longer step, or leave method= out."
        )
    return int(scheme.n_steps)


def on_known_grid(scheme: Scheme, t0: Any, end: Any, breaks: Any) -> Scheme:
    """The scheme with its `n_steps`, after checking that its grid suits these times."""
    if scheme.n_steps is None and scheme.step:
        count = max(math.ceil(float(end - t0) / scheme.step - 1e-6), 1)
        scheme = dataclasses.replace(scheme, n_steps=count)
    if not grid_fits(scheme, int(scheme.n_steps or 0), np.asarray(end - t0), breaks - t0):
        raise ValueError(
            f"The breaks {breaks} must lie on the grid of {type(scheme).__name__}, which starts at "
            f"{t0:g} and must reach the last time. Choose a step that divides them."
        )
    return scheme


def grid_fits(scheme: Scheme, count: int, span: Any, break_lags: Any) -> Array:
    """Whether the grid lands on every break and reaches the last time."""
    step = scheme.step or (span + (span == 0).astype(span.dtype)) / count
    position = break_lags / step
    lands = (abs(position - position.round()) < 1e-4) | (position <= 0) | (position >= count)
    return lands.all() & (span <= step * (count + 1e-4))


def run_scheme(scheme: Scheme, problem: Problem, count: int) -> tuple[Array, Array]:
    """The states at the output times, and the status."""
    y0 = problem.y0
    h = jnp.asarray(scheme.step or problem.span / count, y0.dtype)
    breaks = problem.fractions()[1] * problem.span / h
    breaks = jnp.where(breaks * h >= problem.span, count + 1, jnp.round(breaks))

    def rate(n: Array, y: Array, from_right: bool) -> Array:
        index = n.astype(h.dtype)
        segment = jnp.sum(breaks <= index if from_right else breaks < index, dtype=jnp.int32)
        return problem.rate(h * index, segment, y, problem.float_args)

    advance = scheme._advancer(problem, h, jnp.arange(count, dtype=h.dtype)[:, None], rate)

    @jax.checkpoint
    def step(carry: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], Array]:
        carry = advance(n, *carry)
        return carry, carry[0]

    # Two levels of checkpoints keep a gradient's memory at count^1.5 instead of count^2.
    width = math.isqrt(count - 1) + 1
    indices = jnp.minimum(jnp.arange(width * -(-count // width)), count - 1).reshape(-1, width)
    live = (jnp.arange(indices.size) < count).reshape(indices.shape)

    def guarded(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple:
        return loops.cond(inputs[1], lambda: step(carry, inputs[0]), lambda: (carry, carry[0]))

    block = jax.checkpoint(lambda carry, inputs: loops.scan(guarded, carry, inputs))
    rates = jnp.zeros((scheme._stored, count, y0.size), y0.dtype)
    _, states = loops.scan(block, (y0, rates), (indices, live))
    states = jnp.concatenate([y0[None], states.reshape(-1, y0.size)[:count]])

    position = ((problem.ts - problem.t0) / h).astype(h.dtype)
    upper = jnp.clip(jnp.ceil(position - 1e-6).astype(jnp.int32), 1, count)
    share = (position - (upper - 1).astype(h.dtype))[:, None]
    ys = jnp.where(share <= 0, y0[None], (1 - share) * states[upper - 1] + share * states[upper])
    finite = jnp.all(jnp.isfinite(states), axis=1)
    huge = jnp.any(jnp.abs(states) > float(jnp.finfo(h.dtype).max) ** 0.25)
    failure = jnp.where(huge, Status.BLOW_UP.value, Status.ITERATION_FAILED.value)
    code = jnp.where(jnp.all(finite), Status.OK.value, failure).astype(jnp.int32)
    return jnp.where(jnp.isfinite(ys).all(axis=1, keepdims=True), ys, jnp.nan), code
