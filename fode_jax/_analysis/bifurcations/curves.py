"""Follow bifurcation points over a plane of two parameters."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..._derivatives import Derivative
from ..._support.precision import in_float64
from ...models._model import Model
from ..equilibria import stability
from ..equilibria.survey import Scope
from .arclength import ArclengthFollower, CurvePoint
from .continuation import Bifurcation, Event, follow_branches, spread_over, usual_sizes
from .family import Face, Family

# Curves are found where they cross these lines, which run along each parameter in turn.
_LINES = (5, 3)
_NUDGE = 1e-7


@dataclasses.dataclass(frozen=True, eq=False)
class BifurcationCurve:
    """Points of one `kind` on the branch `branch`: `values[point]` has the two `parameters`."""

    kind: str
    branch: str
    parameters: tuple[str, ...]
    values: np.ndarray
    ys: np.ndarray
    changes_stability: np.ndarray


class _CurveFollower(ArclengthFollower):
    step, tolerance, parameters = 0.01, 1e-9, 2

    def __init__(self, face: Face, kind: str, x: np.ndarray) -> None:
        self.face, self._is_hopf = face, kind == "hopf"
        # Totals, and states that only count, have zero eigenvalues off the curve too.
        nudges = np.random.default_rng(0).uniform(1e-3, 2e-3, len(x))
        beside = face.linearisation(x + np.r_[x[:-2], 1, 1] * nudges)[1]
        self._zeros, self._sizes = np.sum(beside == 0), np.sort(np.abs(beside[beside != 0]))

    def _telling(self, x: np.ndarray) -> np.ndarray:
        """The other eigenvalues, from the smallest."""
        eigenvalues = self.face.linearisation(x)[1]
        return eigenvalues[np.argsort(np.abs(eigenvalues))][self._zeros :]

    def _test(self, x: np.ndarray) -> float:
        """Zero on the curve, and of opposite signs on its two sides."""
        if self._is_hopf:
            eigenvalues, margins = self.face.margins(x)
            return min(margins[eigenvalues.imag > 0], key=abs, default=np.nan)
        return np.prod(self._telling(x) / self._sizes).real

    def system(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (values, slopes), test = self.face.system(x), self._test(x)
        gradient = [(self._test(x + nudge) - test) / _NUDGE for nudge in _NUDGE * np.eye(len(x))]
        values, slopes = np.r_[values, test], np.vstack([slopes, gradient])
        norms = np.linalg.norm(slopes, axis=1)
        norms = np.where(norms > 0, norms, 1)
        return values / norms, slopes / norms[:, None]

    def solve(self, matrix: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """By least squares, since the equations are singular all along a curve of crossings."""
        if not np.isfinite(matrix).all():
            raise np.linalg.LinAlgError
        found = np.linalg.lstsq(matrix, sides, rcond=1e-8)[0]
        if np.abs(matrix @ found - sides).max() > 1e-6:
            raise np.linalg.LinAlgError
        return found

    def contains(self, x: np.ndarray) -> bool:
        return self.face.contains(x)

    def _others_are_stable(self, x: np.ndarray) -> bool:
        others = self._telling(x)[0 if self._is_hopf else 1 :]
        return bool(np.all(stability.margins(others, self.face.derivative(x)) > -1e-6))

    def curve(self, seed: Bifurcation, points: list[CurvePoint]) -> BifurcationCurve:
        ys, values = map(np.array, zip(*(self.face.unscaled(x) for x, _ in points), strict=True))
        changes = np.array([self._others_are_stable(x) for x, _ in points])
        return BifurcationCurve(seed.kind, seed.branch, self.face.family.names, values, ys, changes)


def _on_lines(family: Family, scope: Scope) -> Iterator[tuple[Event, np.ndarray, int]]:
    """Each bifurcation on a line, its two values, and the parameter that the line holds."""
    for along, count in enumerate(_LINES):
        held = 1 - along
        for level in spread_over(family.bounds[held], count):
            values = np.where(np.arange(2) == held, level, family.bounds[along, 0])
            derivative, params = family.at(values)
            line = dataclasses.replace(
                family,
                derivative=derivative,
                params=params,
                names=(family.names[along],),
                bounds=family.bounds[[along]],
            )
            for event in follow_branches(line, scope, _CurveFollower.step)[1]:
                yield event, np.where(np.arange(2) == held, level, event.point.value), held


@in_float64
def bifurcation_curves(
    model: Model,
    derivative: Derivative,
    ranges: Mapping[str, tuple[float, float]],
    params: Mapping[str, float] | None = None,
    y0: Any = None,
    *,
    scenario: str | None = None,
    scaling: str = "none",
    population: float | None = None,
    negative: bool | None = None,
) -> list[BifurcationCurve]:
    """Find where bifurcations lie in the plane of two parameters.

    Curves are found along eight lines across the plane, so a small loop can be missed.

    Args:
        model: The model.
        derivative: Such as `fj.Caputo(0.9)`.
        ranges: (low, high) for each of the two, by its name. One may be "q".
        params: The value of each parameter. These override those of the `scenario`.
        y0: A start. The search also looks where it leads, and keeps the totals that it has.
        scenario: The name of one of the model's sets of parameters and start.
        scaling: "none", or whether the "rates" or "all" the parameters are raised to the power q.
        population: The size of the total that the equations conserve, in place of a start.
        negative: Whether to search below zero. By default, if the equations lead there.

    Returns:
        The curves.

    Raises:
        ValueError: If a name or a value is wrong, or the model depends on time.
    """
    if len(ranges) != 2:
        raise ValueError("Give the ranges of two parameters. For one, use continuation.")
    family = Family.of(model, derivative, ranges, params, scenario, scaling)
    seeds = list(_on_lines(family, Scope(y0, population, negative, scenario)))
    curves = []
    while seeds:
        (point, line), values, held = seeds.pop(0)
        alike = [(e.point.kind, e.point.branch) == (point.kind, point.branch) for e, *_ in seeds]
        ys = [e.point.y for (e, *_), same in zip(seeds, alike, strict=True) if same]
        face = Face(family, line.totals, point.y, usual_sizes([point.y, *ys]), line.negative)
        x = face.scaled(point.y, values)
        follower = _CurveFollower(face, point.kind, x)
        if points := follower.trace(x, np.eye(len(x))[held - 2]):
            curves.append(follower.curve(point, points))
            seeds = [
                seed
                for seed, same in zip(seeds, alike, strict=True)
                if not (same and follower.passes(points, face.scaled(seed[0].point.y, seed[1])))
            ]
        else:
            curves.append(follower.curve(point, [CurvePoint(x, x)]))
    return curves
