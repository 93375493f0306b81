"""Follow every branch of equilibria along one parameter, and locate its bifurcations."""

import dataclasses
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._derivatives import Derivative, NonSingular
from ..._support.precision import in_float64
from ...models._definition import delays
from ...models._model import Model
from ..equilibria import stability
from ..equilibria.equilibrium import Equilibrium, totals_of
from ..equilibria.survey import Scope, listed, survey_under
from .arclength import ArclengthFollower, CurvePoint
from .branch_points import BranchPoint, crossing, nearest_zero
from .family import Face, Family

_SEEDS = 13
# A neutral cycle, as in Lotka-Volterra, stays this near the edge of stability by rounding alone.
_ON_THE_EDGE = 1e-12


@dataclasses.dataclass(frozen=True, eq=False)
class Branch:
    """Equilibria `ys` at parameter `values`, with the states `name` present."""

    name: str
    values: np.ndarray
    ys: np.ndarray
    stable: np.ndarray
    critical_orders: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Bifurcation:
    """A "hopf", "transcritical", "pitchfork" or "fold" point on the branch `branch`.

    `direction` is "forward" or "backward" where absent states invade, and "supercritical" or
    "subcritical" for a pitchfork.
    """

    kind: str
    value: float
    y: np.ndarray
    branch: str
    changes_stability: bool
    direction: str = ""


@dataclasses.dataclass(frozen=True, eq=False)
class Continuation:
    """The branches along `parameter`, and their bifurcation `points` in its order."""

    parameter: str
    states: tuple[str, ...]
    branches: list[Branch]
    points: list[Bifurcation]
    equilibrium_names: Mapping[str, str] = dataclasses.field(default_factory=dict)


class Event(NamedTuple):
    """A bifurcation, with the face that it lies on."""

    point: Bifurcation
    face: Face


class _Change(NamedTuple):
    kind: str | None  # None where branches cross
    x: np.ndarray
    around: tuple[np.ndarray, np.ndarray]
    changes_stability: bool


class _BranchFollower(ArclengthFollower):
    def __init__(self, face: Face, step: float) -> None:
        self.face, self.step = face, step

    def system(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.face.system(x)

    def contains(self, x: np.ndarray) -> bool:
        return self.face.contains(x)

    def _unstable(self, point: CurvePoint) -> int:
        return int(np.sum(self.face.margins(point.x)[1] < -_ON_THE_EDGE))

    def _where_zero(self, before: CurvePoint, after: CurvePoint) -> np.ndarray:
        """Newton's method fails very near a crossing, so the last stretch is interpolated."""
        first, last = (nearest_zero(self.face.margins(x)[0]) for x, _ in (before, after))
        share = first / (first - last) if first * last < 0 else 0.5
        return before.x + share * (after.x - before.x)

    def _through_infinity(self, x: np.ndarray, eigenvalues: np.ndarray) -> bool:
        """Under a bounded kernel an eigenvalue can change sides that way too."""
        derivative = self.face.derivative(x)
        if not isinstance(derivative, NonSingular):
            return False
        direct = float(derivative.coefficients(np.ravel(derivative.q)[0])[0])
        return np.abs(1 - direct * eigenvalues).min(initial=1) < 1e-6

    def changes(self, points: list[CurvePoint]) -> Iterator[_Change]:
        """Bisect wherever the number of unstable eigenvalues changes."""
        counted = [(point, self._unstable(point)) for point in points]
        for first, second in zip(counted, counted[1:], strict=False):
            folds = first[0].tangent[-1] * second[0].tangent[-1] < 0
            pending = [(first, second)]
            while pending:
                (before, few), (after, many) = ends = pending.pop()
                if few == many:
                    continue
                if (point := self.between(before, after)) is not None:
                    middle = point, self._unstable(point)
                    pending += [(ends[0], middle), (middle, ends[1])]
                    continue
                x = (before.x + after.x) / 2
                eigenvalues, margins = self.face.margins(x)
                if self._through_infinity(x, eigenvalues):
                    continue
                is_hopf = (many - few) % 2 == 0 and np.abs(margins).min(initial=1) < 1e-6
                kind = "hopf" if is_hopf else "fold" if folds else None
                x = x if kind else self._where_zero(before, after)
                yield _Change(kind, x, (first[0].x, second[0].x), 0 in (few, many))

    def branch(self, name: str, points: list[CurvePoint]) -> Branch:
        ys, values = map(np.array, zip(*(self.face.unscaled(x) for x, _ in points), strict=True))
        stable, orders = [], []
        for x, _ in points:
            jacobian, eigenvalues = self.face.linearisation(x)
            held = len(self.face.totals.weights)
            verdict = stability.verdict(jacobian, eigenvalues, self.face.derivative(x), held)
            stable.append(verdict == stability.STABLE)
            orders.append(stability.critical_order(eigenvalues))
        return Branch(name, values[:, 0], ys, np.array(stable), np.array(orders))


def spread_over(bounds: np.ndarray, count: int) -> np.ndarray:
    """Irrational positions, because round values are often exactly the bifurcations."""
    shares = (np.arange(count) + 0.0137 * np.sqrt(2)) / (count - 1 + 0.0137 * np.pi)
    return bounds[0] + shares * (bounds[1] - bounds[0])


def _seeds(family: Family, scope: Scope) -> tuple[list[tuple[Equilibrium, float]], bool]:
    """Equilibria with their value of the parameter, and whether states may be negative."""
    values = spread_over(family.bounds[0], _SEEDS)
    surveys = [survey_under(family.model, *family.at([x]), family.scaling, scope) for x in values]
    if len({found.negative for found in surveys}) > 1:
        return _seeds(family, dataclasses.replace(scope, negative=True))
    seeds = [(at, x) for found, x in zip(surveys, values, strict=True) for at in listed(found)]
    first, last = surveys[0].totals, surveys[-1].totals
    if first.weights.shape == last.weights.shape and not np.allclose(first.weights, last.weights):
        first.require_steady()
    if not all(at.pinned for at, _ in seeds):
        unknown = np.isnan(first.sizes).any()
        warnings.warn(
            "Equilibria that form whole curves cannot be followed, and are left out."
            + (" Give y0 or population, to fix the conserved total." if unknown else ""),
            stacklevel=4,
        )
    return [(at, x) for at, x in seeds if at.pinned], surveys[0].negative


def usual_sizes(ys: Any) -> np.ndarray:
    sizes = np.quantile(np.abs(ys), 0.75, axis=0)
    sizes = np.where(sizes > 0, sizes, np.abs(ys).max(axis=0))
    return np.where(sizes > 0, sizes, sizes.max() or 1)


def _require_followable(family: Family) -> None:
    if np.size(family.at(family.bounds[:, 0])[0].q) > 1:
        raise ValueError("Continuation needs one order for all states. Try stability_map.")
    if delays(family.model):
        raise ValueError(
            "Continuation does not follow the roots of a model with delays. Use stability_map, "
            "or an equilibrium's critical_delay."
        )


def follow_branches(
    family: Family, scope: Scope, step: float = 0.004
) -> tuple[list[Branch], list[Event]]:
    _require_followable(family)
    seeds, negative = _seeds(family, scope)
    everywhere = [at.y for at, _ in seeds]
    branches, changes = [], []
    while seeds:
        seed, value = seeds.pop(0)
        alike = [at.y for at, _ in seeds if at.name == seed.name]
        sizes = usual_sizes(everywhere if negative else [seed.y, *alike])
        face = Face(family, totals_of(seed), seed.y, sizes, negative)
        follower, x = _BranchFollower(face, step), face.scaled(seed.y, value)
        if points := follower.trace(x, np.eye(len(x))[-1]):
            seeds = [
                (at, value)
                for at, value in seeds
                if (at.name != seed.name and not negative)
                or not follower.passes(points, face.scaled(at.y, value))
            ]
            branches.append(follower.branch(seed.name, points))
            changes += [(seed.name, face, change) for change in follower.changes(points)]
    events: list[Event] = []
    others = np.array([y for branch in branches for y in branch.ys])
    for name, face, (kind, x, around, changes_stability) in changes:
        y, (value,) = face.unscaled(x)
        found = BranchPoint(kind) if kind else crossing(face, x, around, others)
        point = Bifurcation(found.kind, float(value), y, name, changes_stability, found.direction)
        if not _repeats(point, events, family.bounds[0], usual_sizes(others)):
            events.append(Event(point, face))
    return branches, sorted(events, key=lambda event: event.point.value)


def _repeats(new: Bifurcation, events: list[Event], limits: np.ndarray, sizes: np.ndarray) -> bool:
    """Whether it was found on another branch, or only touches the end of the range."""
    return np.abs(new.value - limits).min() < 1e-7 * np.ptp(limits) or any(
        abs(new.value - old.value) < 1e-6 * np.ptp(limits)
        and (new.kind == "hopf") == (old.kind == "hopf")
        and np.all(np.abs(new.y - old.y) <= 1e-4 * (np.abs(old.y) + sizes))
        for old, _ in events
    )


@in_float64
def continuation(
    model: Model,
    derivative: Derivative,
    parameter: str,
    bounds: tuple[float, float],
    params: Mapping[str, float] | None = None,
    y0: Any = None,
    *,
    scenario: str | None = None,
    scaling: str = "none",
    population: float | None = None,
    negative: bool | None = None,
) -> Continuation:
    """Follow the equilibria as a parameter changes, and find their bifurcations.

    A Hopf point is where a complex pair crosses the edge of the derivative's stable region.

    Args:
        model: The model.
        derivative: Such as `fj.Caputo(0.9)`.
        parameter: The name of the one to vary, or "q".
        bounds: Its lowest and highest value.
        params: The value of each parameter. These override those of the `scenario`.
        y0: A start. The search also looks where it leads, and keeps the totals that it has.
        scenario: The name of one of the model's sets of parameters and start.
        scaling: "none", or whether the "rates" or "all" the parameters are raised to the power q.
        population: The size of the total that the equations conserve, in place of a start.
        negative: Whether to search below zero. By default, if the equations lead there.

    Returns:
        The branches and their bifurcation points.

    Raises:
        ValueError: If a name or a value is wrong, or the model depends on time.
    """
    family = Family.of(model, derivative, {parameter: bounds}, params, scenario, scaling)
    branches, events = follow_branches(family, Scope(y0, population, negative, scenario))
    points = [event.point for event in events]
    return Continuation(parameter, tuple(model.states), branches, points, model.equilibrium_names)
