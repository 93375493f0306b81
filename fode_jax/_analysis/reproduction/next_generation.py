"""Compute R0 from the next-generation matrix of van den Driessche and Watmough (2002)."""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._support.names import require_known
from ..._support.precision import in_float64
from ...models._alike import stacked
from ...models._binding import checked_start
from ...models._definition import entries_of_states, read_each
from ...models._expression import Expression
from ...models._kinks import from_inside
from ...models._model import Model, values_at
from ..equilibria.equilibrium import Equilibrium, effective_params
from ..equilibria.linearisation import depends_on_side, linearise
from .infections import Gains, choose_rule, split_gains


def _reaches(links: np.ndarray) -> np.ndarray:
    """[to, from]: whether some chain of these links leads there."""
    reach = links
    for _ in range(len(links).bit_length()):
        reach = reach | (reach @ reach)
    return reach


def _cycles(links: np.ndarray) -> list[tuple[int, ...]]:
    """Each largest group within which these links lead from any member to any other."""
    reach = _reaches(links)
    return sorted({tuple(np.flatnonzero(row).tolist()) for row in reach & reach.T if row.any()})


def infection_cycles(at: Equilibrium) -> list[list[str]]:
    """Each set of absent states that could together sustain an invasion here."""
    absent = np.flatnonzero(at.y == 0)
    cycles = _cycles(at.jacobian[np.ix_(absent, absent)] > 0)
    return [[at.model.states[absent[i]] for i in cycle] for cycle in cycles]


def require_complete(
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


class Split(NamedTuple):
    """A disease-free point, and how to split the infected states' Jacobian there or nearby."""

    y: np.ndarray
    rows: list[int]  # of the infected states
    params: Mapping[str, Any]
    gains: Callable[[Any, Mapping[str, Any]], Gains]

    def matrices(self, y: Any, params: Mapping[str, Any], whole_cycle: bool) -> tuple[Any, Any]:
        jacobian, infections, production = self.gains(y, params)
        new = infections if whole_cycle else infections + production
        return new, new - jacobian

    @in_float64
    def here(self, whole_cycle: bool) -> tuple[np.ndarray, np.ndarray]:
        return jax.device_get(self.matrices(self.y, self.params, whole_cycle))


def _users_gains(
    model: Model, rows: list[int], new_infections: Any, y: Any, params: Mapping[str, Any]
) -> Gains:
    def incidence(y: Any) -> Any:
        if callable(new_infections):
            return jnp.asarray(new_infections(0.0, y, params))
        texts = [new_infections.get(model.states[i], Expression("0")) for i in rows]
        require_known("name", [n for e in texts for n in e.names], [*model.states, *params])
        return stacked([text.tree for text in texts], values_at(model, 0.0, y, params), y.dtype)

    new = jax.jacfwd(functools.partial(from_inside, incidence))(y)[:, np.array(rows)]
    return Gains(linearise(model, 0.0, y, params)[1][np.ix_(rows, rows)], new, 0 * new)


@in_float64
def split_at(
    at: Equilibrium,
    *,
    y: Any = None,
    infected: Sequence[str] | None = None,
    new_infections: Mapping[str, str] | Callable[..., Any] | None = None,
) -> Split:
    model, params = at.model, effective_params(at)
    infected = [infected] if isinstance(infected, str) else list(infected or model.infected)
    if not infected:
        raise ValueError('Name the states that carry the disease: infected=["I"].')
    require_known("state", infected := entries_of_states(model, infected), model.states)
    rows = [list(model.states).index(state) for state in infected]
    point = np.asarray(at.y if y is None else checked_start(model, y, None), float)
    rates, jacobian = map(np.asarray, linearise(model, 0.0, point, params))
    rests = y is None or np.all(np.abs(rates) <= 1e-6 * (np.abs(jacobian) @ np.abs(point)))
    if np.any(point[rows] != 0) or not rests:
        raise ValueError(
            f"R0 needs an equilibrium without {', '.join(infected)}; {point} is not one."
        )
    require_complete(model, point, jacobian, rows)
    if depends_on_side(model, point, params)[np.ix_(rows, rows)].any():
        raise ValueError(
            "R0 has no single value here: this point lies on a kink or a jump of the equations, "
            "and the growth of the infection depends on the side. Smooth the switch."
        )
    if y is None and not (at.pinned or at.at_start):
        warnings.warn(
            f"{at.label} is one point of a curve of equilibria, and R0 can differ along it. "
            "Give `equilibria` your y0 or population.",
            stacklevel=4,
        )
    if new_infections is None:
        rule = choose_rule(model, tuple(rows), point, params)
        gains = functools.partial(split_gains, model, tuple(rows), rule)
        produced = np.asarray(gains(None, point, params).production) > 0
        return Split(point, rows, params, functools.partial(gains, produced))
    if isinstance(new_infections, Mapping):
        each = [read_each(model, state, text) for state, text in new_infections.items()]
        given = {state: expression for own in each for state, expression in own.items()}
        require_known("infected state", given, infected)
        return Split(point, rows, params, functools.partial(_users_gains, model, rows, given))
    return Split(point, rows, params, functools.partial(_users_gains, model, rows, new_infections))


def undefined_because(transitions: np.ndarray) -> str | None:
    crossing = transitions - np.diag(np.diag(transitions))
    if np.any(crossing > 1e-9 * np.abs(transitions).max()):
        return (
            "One infected state lowers another here, so the next-generation matrix does not apply. "
            "Use the eigenvalues, or give another split with new_infections=."
        )
    if not np.isfinite(transitions).all() or np.linalg.eigvals(transitions).real.min() <= 0:
        return "R0 is not defined here: without new infections the disease would not die out."
    return None


def radius(new: np.ndarray, transitions: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(new @ np.linalg.inv(transitions))).max())


def by_route(new: np.ndarray, transitions: np.ndarray) -> dict[tuple[int, ...], float]:
    """R0 of each group of infected states that can sustain an infection apart, as strains do."""
    blocks = {group: np.ix_(group, group) for group in _cycles((new != 0) | (transitions != 0))}
    return {
        group: radius(new[own], transitions[own]) for group, own in blocks.items() if new[own].any()
    }


def generations(new: np.ndarray, transitions: np.ndarray) -> int:
    """A cycle of n generations puts n eigenvalues evenly around the largest circle."""
    eigenvalues = np.linalg.eigvals(new @ np.linalg.inv(transitions))
    largest = np.abs(eigenvalues).max()
    outermost = eigenvalues[np.abs(eigenvalues) > largest * (1 - 1e-9)]
    return max(len(np.unique(np.round(outermost / (largest or 1), 6))), 1)


def next_generation(
    at: Equilibrium,
    *,
    y: Any = None,
    infected: Sequence[str] | None = None,
    new_infections: Mapping[str, str] | Callable[..., Any] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Split the infected states' Jacobian into new infections and transitions.

    Args:
        at: A disease-free equilibrium, from `fj.equilibria`.
        y: Another disease-free point, where `at` stands for a curve of them.
        infected: The states that carry the disease; by default `model.infected`.
        new_infections: An expression for each infected state, or a function (t, y, params) with a
            rate for each, to override the automatic split into F and V.

    Returns:
        The matrices F and V.

    Raises:
        ValueError: If the point is not free of the disease.
    """
    return split_at(at, y=y, infected=infected, new_infections=new_infections).here(False)


def reproduction_number(at: Equilibrium, *, whole_cycle: bool = False, **options: Any) -> float:
    """R0, the spectral radius of F V^-1, at a disease-free equilibrium.

    Args:
        at: A disease-free equilibrium, from `fj.equilibria`.
        whole_cycle: Count from a host to the next hosts of its kind. By default each passage to a
            vector, or to free virus, counts as a generation, which gives a root of that number.
        options: `infected` names the states that carry the disease, by default `model.infected`.
            `new_infections` overrides the automatic split into F and V, and `y` picks another
            disease-free point, both as in `next_generation`.

    Returns:
        R0.

    Raises:
        ValueError: If the point is not free of the disease, or R0 is not defined there.

    Examples:
        >>> sir = fj.Model.from_equations({"S": "-beta*S*I", "I": "beta*S*I - gamma*I"})
        >>> points = fj.equilibria(sir, {"beta": 0.6, "gamma": 0.2})
        >>> round(fj.reproduction_number(points[0], infected=["I"], y=[1, 0]), 6)
        3.0
    """
    new, transitions = split_at(at, **options).here(whole_cycle)
    if doubt := undefined_because(transitions):
        raise ValueError(doubt)
    return radius(new, transitions) ** (generations(new, transitions) if whole_cycle else 1)
