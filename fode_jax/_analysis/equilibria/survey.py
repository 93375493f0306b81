"""Find a model's equilibria, and record what was searched.

`search` supplies the conserved totals, the faces that can hold an equilibrium, and their roots.
"""

import collections
import dataclasses
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._derivatives import Derivative
from ..._support.precision import in_float64
from ...models._binding import (
    checked_params,
    checked_start,
    in_state_order,
    needs_order,
    powered_names,
    scaled_params,
)
from ...models._definition import written
from ...models._model import Model
from ...models._shapes import bound, is_unbound
from . import stability
from .equilibrium import Equilibrium, face_name, require_autonomous
from .linearisation import depends_on_side, jacobian_and_gross
from .search import flow, signs
from .search.faces import find_faces
from .search.newton import RootProblem
from .search.roots import find_roots
from .search.totals import Totals, find_totals

PARTLY_SEARCHED = (
    "So many combinations of states can live together that only some were searched: "
    "the smallest, the largest, and where the start leads."
)
_ON_A_KINK = (
    "The equilibrium {} lies on a kink or a jump of the equations. Its Jacobian depends on the "
    "side, so its stability has no single answer. Smooth the switch, or simulate from both sides."
)


@dataclasses.dataclass(frozen=True)
class Scope:
    """Which equilibria are wanted. `equilibria` describes the fields."""

    y0: Any = None
    population: float | None = None
    negative: bool | None = None
    scenario: str | None = None
    # Whether to list points where a conserved population is absent altogether.
    keeps_empty: bool = False
    # The equilibria at nearby values, which spare most of the search.
    nearby: Sequence[np.ndarray] = ()


class Survey(NamedTuple):
    points: list[Equilibrium]
    params: Mapping[str, Any]  # after any scaling
    totals: Totals
    negative: bool  # whether states below zero were searched
    complete: bool  # whether every face that can hold an equilibrium was
    reached: Equilibrium | None  # from the start, without memory


def require_no_cells(model: Model) -> None:
    if model.positions:
        raise ValueError(
            "On a line or a rectangle, only uniform equilibria are found. Use fj.turing, or "
            "`fode turing`, which also says which waves grow on them."
        )


def bound_at_rest(
    model: Model, params: Any, y0: Any, scenario: str | None, named: Collection[str] = ()
) -> tuple[Model, Any, Any]:
    """`bound`, for a search of equilibria, where a state that has no start is absent."""
    require_no_cells(model)
    if is_unbound(model) and isinstance(y0, Mapping) and y0 and scenario is None:
        y0 = dict.fromkeys(written(model), 0.0) | dict(y0)
    return bound(model, params, y0, scenario, named)


def _start(model: Model, y0: Any, scenario: str | None) -> np.ndarray | None:
    if y0 is None or (isinstance(y0, Mapping) and not y0):
        return None
    if isinstance(y0, Mapping) and scenario is None:
        y0 = dict.fromkeys(written(model) or model.states, 0.0) | dict(y0)
    start = np.asarray(checked_start(model, y0, scenario), float)
    if start.ndim != 1 or not np.isfinite(start).all():
        raise ValueError("y0 must have one finite number for each state.")
    return start


def _without_disease(model: Model, start: np.ndarray, totals: Totals) -> np.ndarray:
    """The start with its infected shared out over the others."""
    healthy = np.where(np.isin(model.states, model.infected), 0, start)
    for weights, size in zip(totals.weights, totals.sizes, strict=True):
        if weights.min() >= 0 and size > 0 and weights @ healthy > 0:
            healthy = np.where(weights > 0, healthy * size / (weights @ healthy), healthy)
    return healthy


def _numbered(points: list[Equilibrium]) -> list[Equilibrium]:
    """On each face, those that can attract get the first numbers."""
    counts, numbers = collections.Counter[str](), {}
    alike = collections.Counter(at.name for at in points)
    for at in sorted(points, key=lambda at: alike[at.name] > 1 and at.critical_order == 0):
        counts[at.name] += 1
        numbers[at] = counts[at.name]
    return [dataclasses.replace(at, number=numbers[at]) for at in points]


@in_float64
def survey(
    model: Model,
    params: Mapping[str, float],
    order: Any,
    scaling: str,
    scope: Scope,
    follow_start: bool = False,
) -> Survey:
    require_no_cells(model)
    effective = scaled_params(model, params, order, scaling)
    require_autonomous(model, effective)
    start = _start(model, scope.y0, scope.scenario)
    usual = None
    if scope.scenario is not None:
        usual = np.array(checked_start(model, None, scope.scenario), float)
    totals = find_totals(model, effective, start, scope.population, usual)
    faces, leaks = find_faces(model, effective), signs.leaks(model, effective)
    negative = scope.negative
    if negative is None:
        negative = leaks and not model.infected and not signs.has_shares(model, effective)
        negative |= start is not None and bool(start.min() < 0)

    origin = usual if start is None else start
    has_healthy_start = origin is not None and bool(model.infected)
    guesses = [_without_disease(model, origin, totals)] if has_healthy_start else []  # type: ignore[arg-type]
    run = None
    if (follow_start and start is not None) or not faces.complete:
        # A Caputo model has the same equilibria as the ordinary one.
        run = flow.follow(
            model, effective, np.ones(len(model.states)) if origin is None else origin
        )
        guesses += run.guesses
    if negative or leaks:
        guesses += list(signs.guesses_of_any_sign(model, effective))
    guesses = [y for y in (*guesses, *scope.nearby) if negative or y.min() >= 0]
    equations = RootProblem(effective, totals.weights, totals.sizes)
    roots = find_roots(model, equations, faces.present, guesses, 0.125 if scope.nearby else 1)
    if not scope.keeps_empty:
        roots = [root for root in roots if totals.held_by(root.y)]

    points = []
    for y, single, guess in roots:
        jacobian, gross = jax.device_get(jacobian_and_gross(model, y, effective))
        undecided = depends_on_side(model, y, effective, bool(negative and leaks))
        jacobian = np.where(undecided, np.nan, jacobian)
        if undecided.any():
            warnings.warn(_ON_A_KINK.format(face_name(model, y)), stacklevel=4)
        isolated = single and not np.any(totals.weights[:, y != 0])
        points.append(
            Equilibrium(
                *(y, face_name(model, y), jacobian, isolated, model, params, order, scaling),
                pinned=single,
                at_start=has_healthy_start and guess == 0,
                totals=totals,
                gross=gross,
            )
        )
    points = _numbered(points)
    ends = [at for at in points if run and origin is not None and run.ends_at(at.y)]
    reached = next((at for at in ends if not at.critical_order < 1), None)
    return Survey(points, effective, totals, bool(negative), faces.complete, reached)


def survey_under(
    model: Model,
    derivative: Derivative,
    params: Mapping[str, float],
    scaling: str,
    scope: Scope,
    follow_start: bool = False,
) -> Survey:
    stability.require_whole_states(derivative)
    q = in_state_order(model, derivative).q
    order = float(np.ravel(q)[0]) if np.size(q) == 1 else q
    needed = needs_order(model, scaling, params)
    return survey(model, params, order if needed else None, scaling, scope, follow_start)


def listed(found: Survey) -> list[Equilibrium]:
    if not found.complete:
        warnings.warn(PARTLY_SEARCHED, stacklevel=3)
    return found.points


def equilibria(
    model: Model,
    params: Mapping[str, float] | None = None,
    *,
    scenario: str | None = None,
    order: float | None = None,
    scaling: str = "none",
    y0: Any = None,
    population: float | None = None,
    negative: bool | None = None,
) -> list[Equilibrium]:
    """Find the equilibria.

    This is a numerical search: it cannot prove that there are no others. With groups or patches, it
    looks where each state is present in all of them or in none, and where the start leads.

    Args:
        model: The model.
        params: The value of each parameter. These override those of the `scenario`.
        scenario: The name of one of the model's sets of parameters and start.
        order: q, if `scaling` or the equations raise parameters to that power.
        scaling: Raises parameters to the power `order`, which moves the equilibria.
        y0: A start. The search also looks where it leads, and keeps the totals that it has.
        population: The size of the total that the equations conserve, in place of a start.
        negative: Whether to search below zero. By default, if the equations lead there.

    Returns:
        The equilibria, from the fewest states present to the most, and then any with negative
        states.

    Raises:
        ValueError: If a name or a value is wrong, or the model depends on time.

    Examples:
        >>> model = fj.Model.from_equations({"N": "r*N*(1 - N/K)"})
        >>> [round(float(at.y[0])) for at in fj.equilibria(model, {"r": 0.5, "K": 100})]
        [0, 100]
    """
    model, params, y0 = bound_at_rest(model, params, y0, scenario)
    values = checked_params(model, params, scenario)
    if needs_order(model, scaling, values) and order is None:
        what = f"scaling={scaling!r}" if powered_names(model, scaling) else "The power q"
        raise ValueError(f"{what} needs the order too: pass order=0.9, say.")
    scope = Scope(y0, population, negative, scenario, y0 is None and population is None)
    return listed(survey(model, values, order, scaling, scope, follow_start=True))
