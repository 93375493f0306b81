"""R0, by van den Driessche and Watmough's (2002) next-generation matrix."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._support.names import require_known
from .._support.precision import in_float64
from ..models._binding import checked_start
from ..models._definition import read_expression
from ..models._model import Model
from .equilibria import Equilibrium, effective_params, linearise
from .infections import Gains, split_gains


def _reaches(links: np.ndarray) -> np.ndarray:
    """[to, from]: whether some chain of these links leads there."""
    reach = links
    for _ in range(len(links).bit_length()):
        reach = reach | (reach @ reach)
    return reach


def infection_cycles(at: Equilibrium) -> list[list[str]]:
    """Each set of absent states that could together sustain an invasion here."""
    absent = np.flatnonzero(at.y == 0)
    block = at.jacobian[np.ix_(absent, absent)]
    reach = _reaches(block > 0)
    cycles = {tuple(absent[row]) for row in reach & reach.T if row.any()}
    return [[at.model.states[i] for i in cycle] for cycle in sorted(cycles)]


def _require_complete(
    model: Model, point: np.ndarray, jacobian: np.ndarray, rows: list[int]
) -> None:
    absent = point == 0
    reach = _reaches((jacobian > 0) & absent[:, None] & absent[None])
    on_the_way = reach[:, rows].any(axis=1) & reach[rows].any(axis=0)
    if missing := [model.states[i] for i in np.flatnonzero(on_the_way).tolist() if i not in rows]:
        raise IncompleteInfection(
            f"The infection also passes through {', '.join(missing)}. Name that as infected too."
        )


class IncompleteInfection(ValueError):
    """The infected states leave out one through which the infection passes."""


class _Split(NamedTuple):
    jacobian: np.ndarray
    gains: Gains


@in_float64
def _split(
    at: Equilibrium,
    *,
    y: Any = None,
    infected: Sequence[str] | None = None,
    new_infections: Mapping[str, str] | Callable[..., Any] | None = None,
) -> _Split:
    model, params = at.model, effective_params(at)
    infected = [infected] if isinstance(infected, str) else list(infected or model.infected)
    if not infected:
        raise ValueError('Name the states that carry the disease: infected=["I"].')
    require_known("state", infected, model.states)
    rows = [list(model.states).index(state) for state in infected]
    point = np.asarray(at.y if y is None else checked_start(model, y, None), float)
    rates, jacobian = map(np.asarray, linearise(model, 0.0, point, params))
    if np.any(point[rows] != 0) or not np.all(np.abs(rates) <= 1e-6 * (np.abs(jacobian) @ point)):
        raise ValueError(
            f"R0 needs an equilibrium without {', '.join(infected)}; {point} is not one."
        )
    _require_complete(model, point, jacobian, rows)
    if new_infections is None:
        gains = split_gains(model, point, params, rows)
    else:
        if isinstance(new_infections, Mapping):
            require_known("infected state", new_infections, infected)
            texts = [read_expression(model, new_infections.get(state, "0")) for state in infected]
            require_known("name", [n for e in texts for n in e.names], [*model.states, *params])

        def incidence(y: Any) -> Any:
            if callable(new_infections):
                return jnp.asarray(new_infections(0.0, y, params))
            return jnp.array(
                [text(params | dict(zip(model.states, y, strict=True))) for text in texts]
            )

        new = np.asarray(jax.jacfwd(incidence)(point))[:, rows]
        gains = Gains(new, 0 * new)
    return _Split(jacobian[np.ix_(rows, rows)], gains)


def next_generation(
    at: Equilibrium,
    *,
    y: Any = None,
    infected: Sequence[str] | None = None,
    new_infections: Mapping[str, str] | Callable[..., Any] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The matrices F and V at a disease-free equilibrium. See `reproduction_number`."""
    jacobian, gains = _split(at, y=y, infected=infected, new_infections=new_infections)
    new = gains.infections + gains.production
    return new, new - jacobian


def reproduction_number(at: Equilibrium, *, whole_cycle: bool = False, **options: Any) -> float:
    """R0, the spectral radius of F V^-1, at a disease-free equilibrium.

    Args:
        whole_cycle: Count from a host to the next hosts of its kind. By default each passage to a
            vector, or to free virus, counts as a generation, which gives a root of that number.
        infected: The states that carry the disease; by default `model.infected`.
        new_infections: {infected state: expression}, or a function (t, y, params) with a rate for
            each infected state, to override the automatic split into F and V.
        y: Another disease-free point, where `at` stands for a curve of them.
    """
    jacobian, gains = _split(at, **options)
    new = gains.infections if whole_cycle else gains.infections + gains.production
    transitions = new - jacobian
    crossing = transitions - np.diag(np.diag(transitions))
    if np.any(crossing > 1e-9 * np.abs(transitions).max()):
        raise ValueError(
            "One infected state lowers another here, so the next-generation matrix does not apply. "
            "Use the eigenvalues, or give another split with new_infections=."
        )
    if not np.isfinite(transitions).all() or np.linalg.eigvals(transitions).real.min() <= 0:
        raise ValueError(
            "R0 is not defined here: without new infections the disease would not die out."
        )
    eigenvalues = np.linalg.eigvals(new @ np.linalg.inv(transitions))
    radius = float(np.abs(eigenvalues).max())
    if not whole_cycle or radius == 0:
        return radius
    # A cycle of n generations puts n eigenvalues evenly around the largest circle.
    outermost = eigenvalues[np.abs(eigenvalues) > radius * (1 - 1e-9)]
    return radius ** len(np.unique(np.round(outermost / radius, 6)))
