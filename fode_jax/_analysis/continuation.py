"""Follow every branch of equilibria along one parameter, by pseudo-arclength continuation."""

import dataclasses
import functools
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from .._batches.design import checked_ranges
from .._derivatives import Derivative
from .._support.names import require_known
from .._support.precision import in_float64
from ..models._binding import checked_params, in_state_order, scaled_params
from ..models._definition import delays
from ..models._model import Model, at_rest
from . import stability
from .equilibria import Equilibrium, equilibria_under

_SEEDS = 13
_STEP = 0.004
_MOST_POINTS = 5000
_FAR = 1e3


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
    """A "hopf", "transcritical" or "fold" point on the branch `branch`."""

    kind: str
    value: float
    y: np.ndarray
    branch: str
    changes_stability: bool


@dataclasses.dataclass(frozen=True, eq=False)
class Continuation:
    parameter: str
    states: tuple[str, ...]
    branches: list[Branch]
    points: list[Bifurcation]


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _linearise(
    model: Model, parameter: str, scaling: str, x: Any, params: Any, q: Any
) -> tuple[Any, Any]:
    def rates(x: Any) -> Any:
        return at_rest(model)(
            0.0, x[:-1], scaled_params(model, params | {parameter: x[-1]}, q, scaling)
        )

    return rates(x), jax.jacfwd(rates)(x)


class _Point(NamedTuple):
    x: np.ndarray  # the present states and the parameter, scaled
    tangent: np.ndarray
    jacobian: np.ndarray
    eigenvalues: np.ndarray  # of the equivalent Caputo system
    unstable: int


class _Tracer:
    """Follows branches on one face."""

    def __init__(
        self,
        seed: Equilibrium,
        derivative: Derivative,
        parameter: str,
        bounds: np.ndarray,
        sizes: np.ndarray,
    ) -> None:
        self._seed, self._derivative, self._parameter = seed, derivative, parameter
        self._present = np.r_[seed.y > 0, True]
        self._scale = np.r_[sizes, bounds[1] - bounds[0]][self._present]
        self._bounds = bounds / self._scale[-1]

    def scaled(self, at: Equilibrium) -> np.ndarray:
        return np.r_[at.y, at.params[self._parameter]][self._present] / self._scale

    def full(self, x: np.ndarray) -> np.ndarray:
        point = np.zeros(len(self._present))
        point[self._present] = x * self._scale
        return point

    def _system(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rates per head stay regular where the branch meets that of a smaller face."""
        seed = self._seed
        found = _linearise(
            seed.model, self._parameter, seed.scaling, self.full(x), dict(seed.params), seed.order
        )
        rates, jacobian = map(np.asarray, found)
        rows = self._present[:-1]
        per_head = rates[rows] / x[:-1]
        slopes = (
            jacobian[np.ix_(rows, self._present)] * self._scale
            - np.eye(len(x))[:-1] * per_head[:, None]
        )
        return per_head, slopes / x[:-1, None], jacobian[:, :-1]

    def correct(self, x: np.ndarray, direction: np.ndarray) -> _Point | None:
        """The point of the branch in the plane through `x` that is normal to `direction`."""
        with np.errstate(all="ignore"):
            for _ in range(10):
                value, slopes, jacobian = self._system(x)
                bordered = np.vstack([slopes, direction])
                try:
                    change, tangent = np.linalg.solve(
                        bordered, np.c_[np.r_[value, 0], np.eye(len(x))[-1]]
                    ).T
                    matrix, orders = stability.effective_system(jacobian, self._derivative)
                    eigenvalues = np.linalg.eigvals(matrix)
                except np.linalg.LinAlgError:
                    return None
                if np.abs(change).max() < 1e-12 * max(np.abs(x).max(), 1):
                    unstable = int(np.sum(stability.angles(eigenvalues) < orders[0]))
                    return _Point(
                        x, tangent / np.linalg.norm(tangent), jacobian, eigenvalues, unstable
                    )
                x = x - change
        return None

    def _inside(self, point: _Point) -> bool:
        x = point.x
        return bool(
            np.all(x[:-1] > 0) and self._bounds[0] - 1e-12 <= x[-1] <= self._bounds[1] + 1e-12
        )

    def between(self, first: _Point, second: _Point) -> _Point | None:
        chord = second.x - first.x
        if np.linalg.norm(chord) < 1e-10:
            return None
        return self.correct(first.x + chord / 2, first.tangent)

    def follow(self, start: _Point) -> tuple[list[_Point], bool]:
        """The points ahead of `start`, and whether they come round to it again."""
        points, step = [start], _STEP
        while len(points) < _MOST_POINTS and np.abs(points[-1].x[:-1]).max(initial=0) < _FAR:
            last = points[-1]
            stride = step * np.abs(last.x[:-1]).max(initial=1)
            new = self.correct(last.x + stride * last.tangent, last.tangent)
            smooth = new is not None and new.tangent @ last.tangent > 0.98
            if new is None or not smooth or not self._inside(new):
                # Halving also brings the branch up to the end of the range or the face's edge.
                step /= 2
                if step < 1e-8:
                    break
                continue
            points.append(new)
            step = min(1.3 * step, _STEP)
            if (
                len(points) > 20
                and np.linalg.norm(new.x - start.x) < stride
                and new.tangent @ start.tangent > 0.9
            ):
                return [*points[:-1], start], True
        return points, False

    def events(self, first: _Point, second: _Point) -> Iterator[Bifurcation]:
        """Bisect wherever the number of unstable eigenvalues changes."""
        folds = first.tangent[-1] * second.tangent[-1] < 0
        pending = [(first, second)]
        while pending:
            before, after = pending.pop()
            if before.unstable == after.unstable:
                continue
            if (middle := self.between(before, after)) is not None:
                pending += [(before, middle), (middle, after)]
                continue
            sizes = np.abs(after.eigenvalues)
            # Under a bounded kernel an eigenvalue can also change sides through infinity.
            if sizes.max() > 1e5 * np.abs(first.eigenvalues).max():
                continue
            through_zero = np.linalg.det(before.jacobian) * np.linalg.det(after.jacobian) <= 0
            through_zero |= sizes.min() < 1e-7 * sizes.max()
            kind = ("fold" if folds else "transcritical") if through_zero else "hopf"
            *y, value = self.full((before.x + after.x) / 2)
            changes = 0 in (before.unstable, after.unstable)
            yield Bifurcation(kind, float(value), np.array(y), self._seed.name, changes)

    def trace(self) -> list[_Point]:
        x = self.scaled(self._seed)
        start = self.correct(x, np.eye(len(x))[-1])
        if start is None:
            return []
        ahead, closed = self.follow(start)
        behind = [] if closed else self.follow(start._replace(tangent=-start.tangent))[0][:0:-1]
        return [point._replace(tangent=-point.tangent) for point in behind] + ahead


@in_float64
def continuation(
    model: Model,
    derivative: Derivative,
    parameter: str,
    bounds: tuple[float, float],
    params: Mapping[str, float] | None = None,
    *,
    scenario: str | None = None,
    scaling: str = "none",
) -> Continuation:
    """The branches of equilibria as `parameter` crosses `bounds`, and their bifurcation points.

    A Hopf point is where a complex pair crosses the edge of the derivative's stable region.
    """
    require_known("parameter", [parameter], model.parameters)
    (limits,) = checked_ranges({parameter: bounds})
    derivative = in_state_order(model, derivative)
    if np.size(derivative.q) > 1:
        raise ValueError("Continuation needs one order for all states. Try stability_map.")
    if delays(model):
        raise ValueError(
            "Continuation does not follow the roots of a model with delays. Use stability_map, "
            "or an equilibrium's critical_delay."
        )
    for value in limits:
        base = checked_params(model, {**(params or {}), parameter: value}, scenario)
    # Irrational positions, because round values are often exactly the bifurcations.
    shares = (np.arange(_SEEDS) + 0.0137 * np.sqrt(2)) / (_SEEDS - 1 + 0.0137 * np.pi)
    seeds = [
        seed
        for value in limits[0] + shares * (limits[1] - limits[0])
        for seed in equilibria_under(model, derivative, base | {parameter: value}, scaling)
    ]
    if not all(seed.isolated for seed in seeds):
        warnings.warn(
            "Equilibria that form whole curves cannot be followed, and are left out.", stacklevel=3
        )
    seeds = [seed for seed in seeds if seed.isolated]
    branches: list[Branch] = []
    found: list[Bifurcation] = []
    while seeds:
        seed = seeds.pop(0)
        sizes = np.quantile(
            [other.y for other in (seed, *seeds) if other.name == seed.name], 0.75, axis=0
        )
        tracer = _Tracer(seed, derivative, parameter, limits, sizes)
        points = tracer.trace()
        if not points:
            continue
        xs = np.array([point.x for point in points])
        near = _STEP * np.abs(xs[:, :-1]).max(axis=1, initial=1)
        seeds = [
            s
            for s in seeds
            if s.name != seed.name or np.all(np.linalg.norm(xs - tracer.scaled(s), axis=1) > near)
        ]
        full = np.array([tracer.full(x) for x in xs])
        orders = [stability.critical_order(np.linalg.eigvals(point.jacobian)) for point in points]
        stable = np.array(
            [stability.verdict(p.jacobian, derivative) == stability.STABLE for p in points]
        )
        branches.append(Branch(seed.name, full[:, -1], full[:, :-1], stable, np.array(orders)))
        for first, second in zip(points, points[1:], strict=False):
            found += [
                event
                for event in tracer.events(first, second)
                if not _repeats(event, found, limits)
            ]
    return Continuation(
        parameter, tuple(model.states), branches, sorted(found, key=lambda event: event.value)
    )


def _repeats(event: Bifurcation, found: list[Bifurcation], limits: np.ndarray) -> bool:
    """Whether it was found on another branch, or only touches the end of the range."""
    tolerance = 1e-7 * np.ptp(limits)
    return np.abs(event.value - limits).min() < tolerance or any(
        abs(event.value - other.value) < tolerance
        and np.allclose(event.y, other.y, 1e-4, 1e-5 * other.y.max())
        for other in found
    )
