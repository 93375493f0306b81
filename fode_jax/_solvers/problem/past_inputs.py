"""Turn the `past` argument of `solve` into a `Past`, refusing what makes no sense."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._checks import is_concrete
from ..._derivatives import Caputo, Conformable, Derivative
from .arrays import as_array, as_times
from .flattened import Layout, Problem
from .past import Past

# A row at t0 may differ from y0 by this share, as it does when it has been printed.
_SAME_STATE = 1e-4


def make_past(given: Any, derivative: Derivative, layout: Layout, dtype: Any) -> Past | None:
    if given is not None and not isinstance(derivative, Caputo | Conformable):
        raise ValueError(f"{type(derivative).__name__} takes no past. Use Caputo.")
    if isinstance(given, Past | None):
        return given
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise TypeError(
            "past must be a pair (times, states), such as (earlier.ts, earlier.ys). "
            "For a function, give its values at times that are close enough for straight lines."
        )
    times, is_array = as_times("The times of past", given[0]), layout.structure.num_nodes == 1
    leaves, structure = jax.tree.flatten(given[1], is_leaf=lambda _: is_array)
    leaves = [as_array(leaf, dtype) for leaf in leaves]
    found, wanted = [x.shape for x in leaves], [(times.size, *shape) for shape in layout.shapes]
    if wanted == [(times.size, 1)] and found == [(times.size,)]:
        found = wanted
    if times.ndim != 1 or not times.size or structure != layout.structure or found != wanted:
        raise ValueError(
            f"The states of past must be like y0, with a first axis for its {times.size} times: "
            f"{', '.join(map(str, wanted))}, not {', '.join(map(str, found))}."
        )
    xp: Any = np if is_concrete(leaves) else jnp
    return Past(times, xp.hstack([leaf.reshape(times.size, -1) for leaf in leaves]), False)


def requirements(problem: Problem) -> Iterator[tuple[Any, Callable[[], str]]]:
    """Conditions on the values, each with the message for when it fails."""
    if (past := problem.past) is None:
        return
    times, t0 = past.times, problem.t0
    yield (
        (times[1:] > times[:-1]).all() & (times[-1] <= t0) & (times[0] > -np.inf),
        lambda: f"The times of past must increase, and end at t0 = {t0:g} or before.",
    )
    yield (problem.q <= 1).all(), lambda: "With a past, each order must be at most 1."
    if past.is_stepped or callable(past.levels):
        return
    yield (abs(past.levels) < np.inf).all(), lambda: "The states of past must be finite."
    last = past.levels[-1]
    y0 = problem.y0[: len(last)]
    yield (
        (times[-1] < t0) | (abs(last - y0) <= _SAME_STATE * abs(y0)).all(),
        lambda: (
            f"At t0 the past is {last}, but y0 is {y0}. Start from the past's last state, "
            "and make any sudden change by a dose at t0."
        ),
    )
