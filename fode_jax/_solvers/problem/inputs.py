"""Turn the arguments of `solve` into a `Problem`, refusing what makes no sense."""

import numbers
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._checks import is_concrete
from ..._derivatives import Caputo, Derivative, FluxMemory, NonSingular, order_range
from . import event_inputs, past_inputs
from .arrays import as_array, as_times, joined, per_state
from .equation import local_power
from .event_spec import Breaks
from .flattened import Layout, Problem
from .forms import kernel_at, tiny_time

_ENABLE_FLOAT64 = 'jax.config.update("jax_enable_x64", True)'


def _is_number_list(value: Any) -> bool:
    return isinstance(value, list) and all(
        isinstance(item, numbers.Number) or getattr(item, "shape", None) == () for item in value
    )


def _state(y0: Any) -> tuple[Layout, Any]:
    """A list of numbers is a vector; any other pytree keeps its structure."""
    leaves, structure = jax.tree.flatten(
        y0, is_leaf=lambda node: node is y0 and _is_number_list(node)
    )
    leaves = [as_array(leaf, None) for leaf in leaves]
    if not sum(leaf.size for leaf in leaves) or any(
        leaf.dtype.kind not in "fiub" for leaf in leaves
    ):
        raise TypeError(
            f"y0 must hold at least one real number, not {y0!r}. "
            "Split a complex state into its real and imaginary parts."
        )
    floats = [leaf.dtype for leaf in leaves if leaf.dtype.kind == "f"] or [np.dtype(float)]
    dtype = jax.dtypes.canonicalize_dtype(np.result_type(np.float32, *floats))
    return Layout(structure, tuple(leaf.shape for leaf in leaves)), joined(leaves, dtype)


def _requirements(problem: Problem) -> Iterator[tuple[Any, Callable[[], str]]]:
    """Conditions on the values, each with the message for when it fails."""
    ts, t0, q, derivative = problem.ts, problem.t0, problem.q, problem.derivative

    def finite(values: Any) -> Any:
        return (abs(values) < np.inf).all()

    yield finite(ts) & finite(t0), lambda: "ts and t0 must be finite. Remove NaN and infinity."
    yield (
        (ts[1:] >= ts[:-1]).all(),
        lambda: (
            f"ts must be sorted in increasing order, but {ts[1:][np.diff(ts) < 0][0]:g} comes "
            "after a later time. Pass np.sort(ts)."
        ),
    )
    yield (
        t0 <= ts[0],
        lambda: (
            f"t0 = {t0:g} is after the first output time {ts[0]:g}. Memory starts at t0: "
            "lower it, or drop the earlier times."
        ),
    )
    yield finite(problem.y0), lambda: f"y0 must be finite, but is {problem.y0}."
    yield finite(problem.breaks), lambda: f"breaks must be finite, but are {problem.breaks}."
    yield from event_inputs.requirements(problem)
    yield from past_inputs.requirements(problem)
    yield derivative.admits(q).all(), lambda: f"The order {q} is outside {order_range(derivative)}."
    if problem.slope is not None:
        yield (
            ((problem.slope == 0) | (q > 1)).all() & finite(problem.slope),
            lambda: (
                "slope must be finite, and 0 for a state whose order is at most 1, where y0 alone "
                f"sets the solution. Got slope = {problem.slope} with q = {q}."
            ),
        )
    if isinstance(derivative, NonSingular):
        with jax.ensure_compile_time_eval():
            factor = derivative.coefficients(q)[1]
            positive = finite(factor) & (factor > 0).all()
        yield positive, lambda: "The normalization M(q) must be positive and finite."
    if getattr(derivative, "kernel", None) is not None:
        yield from _kernel_requirements(problem)


def _kernel_requirements(problem: Problem) -> Iterator[tuple[Any, Callable[[], str]]]:
    span, derivative = problem.span, problem.derivative

    def kernel(t: jax.Array) -> jax.Array:
        return kernel_at(derivative.kernel, t, jnp.asarray(problem.q))  # type: ignore[attr-defined]

    earliest = tiny_time(span)
    shares = np.r_[np.geomspace(1e-12, 1e-3, 40), np.linspace(1e-3, 1, 400)]
    times = jnp.concatenate([earliest[None], span * jnp.asarray(shares, span.dtype)])
    # An infinite F is a weight of zero, as when exp(rate * lag) overflows.
    positive = jnp.all(jax.vmap(kernel)(times) > 0, axis=1)
    yield (
        positive[1:].all(),
        lambda: (
            "The kernel must be positive after t0, but is not at "
            f"{times[1:][~positive[1:]][0]:.3g} "
            "from t0. Change the kernel, or end ts earlier."
        ),
    )
    power = jnp.max(local_power(kernel, earliest))
    yield (
        positive[0] & (power < 1 - 1e-9),
        lambda: (
            f"1/kernel must be integrable at 0, but the kernel behaves like t^{power:.3g} there. "
            "It must be finite and vanish more slowly than t."
        ),
    )


def validity(problem: Problem) -> Any:
    """Raise for known values; for traced ones, return whether they are allowed."""
    valid: Any = np.True_
    with np.errstate(invalid="ignore"):
        for holds, message in _requirements(problem):
            if not is_concrete(holds):
                valid = valid & holds
            elif not holds:
                raise ValueError(message())
    return valid


def make_problem(
    f: Any,
    derivative: Any,
    y0: Any,
    ts: Any,
    args: Any,
    t0: Any,
    slope: Any,
    breaks: Any,
    doses: Any = None,
    delays: Any = None,
    history: Any = None,
    thresholds: Any = None,
    past: Any = None,
) -> Problem:
    """Plain `breaks` are fixed, and `Breaks` may also have switches."""
    if not callable(f):
        raise TypeError(f"f must be a function f(t, y, args), not {f!r}.")
    if not isinstance(derivative, Derivative):
        raise TypeError(
            f"The second argument must be a derivative such as fj.Caputo(0.9), not {derivative!r}."
        )
    layout, flat = _state(y0)
    dtype, time_dtype = flat.dtype, jax.dtypes.canonicalize_dtype(float)
    given_ts, ts = ts, as_times("ts", ts)
    if ts.ndim != 1 or ts.size == 0:
        raise ValueError(
            f"ts must be a vector of output times, but has shape {ts.shape}. "
            "Write, say, ts=np.linspace(0, 10, 101)."
        )
    if is_concrete(ts) and time_dtype != np.float64:
        exact = np.asarray(given_ts, float)
        if np.abs(ts - exact).max() > 1e-5 * np.ptp(exact) > 0:
            raise ValueError(
                f"float32 cannot tell these times apart. Count them from the start, or run "
                f"{_ENABLE_FLOAT64} first."
            )
    t0 = ts[0] if t0 is None else as_times("t0", t0)
    if np.ndim(t0):
        raise ValueError(f"t0 must be one number, but has shape {np.shape(t0)}.")

    q = per_state("The order", derivative.q, layout, dtype)
    by_position = q.size > 1 and not isinstance(derivative.q, Mapping)
    if by_position and isinstance(y0, dict) and list(y0) != sorted(y0):
        warnings.warn(
            f"JAX sorts a dict by key, so the orders go to {sorted(y0)} in turn. "
            "Give the order as a dict with the keys of y0 to be sure.",
            stacklevel=3,
        )
    if slope is not None:
        if not isinstance(derivative, Caputo):
            raise ValueError("Only Caputo with an order above 1 takes a slope. Leave slope= out.")
        slope = per_state("slope", slope, layout, dtype)
    if isinstance(derivative, FluxMemory) and q.size > 1:
        raise ValueError(
            "FluxMemory takes one order, so that what leaves a state is what enters another."
        )
    breaks, switches = breaks if isinstance(breaks, Breaks) else (breaks, ())
    breaks = as_times("breaks", () if breaks is None else breaks).reshape(-1)
    breaks = np.unique(breaks) if is_concrete(breaks) else jnp.sort(breaks)
    events = event_inputs.make_events(
        derivative, layout, dtype, tuple(switches), doses, delays, history, thresholds
    )

    if past is not None and history is not None:
        raise ValueError("Give either past, which memory and delays both read, or history.")
    past = past_inputs.make_past(past, derivative, layout, dtype)

    wide = dtype != time_dtype and (events is not None or _needs_wide_time(ts, t0, breaks))

    def as_traceable(x: Any) -> Any:
        """Python floats become arrays, so that new values do not compile again."""
        if not isinstance(x, float):
            return x
        # One that may be a time keeps its digits, and JAX still takes it for a Python float.
        return jnp.asarray(float(x)) if wide else np.asarray(x, dtype)

    derivative, args = jax.tree.map(as_traceable, (derivative.with_order(q), args))
    t0 = as_array(t0, time_dtype)
    forcing = past.forcing(t0, flat, q, args) if past and isinstance(derivative, Caputo) else None
    return Problem(
        f, derivative, args, layout, flat, q, ts, t0, slope, breaks, wide, events, past, forcing
    )


def _needs_wide_time(ts: Any, t0: Any, breaks: Any) -> bool:
    """Whether rounding the time to a float32 state's precision could matter."""
    if breaks.size or not is_concrete(ts, t0):
        return True
    return bool(abs(t0) > 4 * (ts[-1] - t0))


def longest_step(max_step: Any, problem: Problem) -> Any:
    if max_step is None:
        return None
    step = as_times("max_step", max_step)
    if step.ndim or (is_concrete(step) and not step > 0):
        raise ValueError(f"max_step must be one positive length of time, not {max_step!r}.")
    return step.astype(problem.y0.dtype)


def relative_tolerance(rtol: Any, dtype: Any) -> float:
    single = dtype == np.float32
    if rtol is None:
        return 1e-4 if single else 1e-6
    if not is_concrete(rtol):
        raise TypeError("rtol sets the shape of the solver, so it cannot be traced. Pass a float.")
    if np.ndim(rtol) or not 0 < rtol < 1:
        raise ValueError(f"rtol must be one number between 0 and 1, such as 1e-6, not {rtol!r}.")
    if single and rtol < 0.99e-5:
        raise ValueError(
            f"float32 cannot give rtol={rtol:g}. Use rtol=1e-5 or more, or turn on float64 at the "
            f"start of your program with {_ENABLE_FLOAT64} and pass y0 as float64."
        )
    if rtol < 0.99e-13:
        raise ValueError(f"float64 cannot give rtol={rtol:g}. Use rtol=1e-13 or more.")
    return float(rtol)


def absolute_tolerance(atol: Any, rtol: float, problem: Problem) -> Any:
    """By default a thousandth of rtol times each state's start, which is free of units."""
    y0 = problem.y0
    if atol is None:
        y0 = event_inputs.start_or_dose(problem)
        xp: Any = np if is_concrete(y0) else jnp
        size = abs(y0 if xp is np else jax.lax.stop_gradient(y0))
        least = xp.min(xp.where(size > 0, size, np.inf))
        size = xp.where(size > 0, size, xp.where(least < np.inf, least, 1))
        return (1e-3 * rtol * size).astype(y0.dtype)
    atol = per_state("atol", atol, problem.layout, y0.dtype)
    if is_concrete(atol) and not np.all((atol >= 0) & np.isfinite(atol)):
        raise ValueError(f"atol must be finite and not negative, but is {atol}.")
    return atol * np.ones(y0.shape, y0.dtype)
