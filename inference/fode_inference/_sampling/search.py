"""Find the posterior's highest mode, and its shape there.

An oscillating series has a false mode for every way of being out of phase. The first few
observations do not, so the search fits those and then lets the window grow.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

import fode_jax as fj

from .._density.posterior import Posterior
from .._density.solver import Solver
from .descent import Basis, descend
from .kernel import Kernel
from .terrain import Point, Terrain

_FIRST_WINDOW = 6
_WINDOW_GROWTH = 1.6
_SURVIVORS = 6
# Draws of the prior that are tried for each that is improved. Its outer tails are left out.
_SCREENED = 6
_PRIOR_TAIL = 0.03
# Evaluations for each start: in a window, on all the data, and in units of the mode's shape.
_IN_A_WINDOW, _ON_ALL_DATA, _POLISHING = 40, 200, 150
# A mode this much lower in log density is no rival,
_RIVAL_DEPTH = 5.0
# and one that is not this many sds away, behind a valley this deep, is the same mode.
_RIVAL_DISTANCE = _VALLEY_DEPTH = 3.0
# Points closer than this in every component are repeats.
_SAME_PLACE = 0.05
# Keeps every direction from being much wider than a prior.
_LEAST_CURVATURE = 0.15
# Chains start this much more widely than Laplace's approximation, so that R-hat can tell.
_OVERDISPERSION = 1.5
_FEWEST_NEARBY = 12


class Mode(NamedTuple):
    best: Point
    basis: Basis  # z = best.z + basis @ standard normal, by Laplace's approximation
    rivals: list[Point]
    nearby: list[Point]  # dispersed around the mode

    def laplace_log_density(self, z: Float[np.ndarray, "draw size"]) -> Float[np.ndarray, " draw"]:
        """Up to a constant."""
        return -np.sum(np.linalg.solve(self.basis, (z - self.best.z).T) ** 2, axis=0) / 2


def find_mode(
    posterior: Posterior, kernel: Kernel, solver: Solver, rng: np.random.Generator
) -> Mode:
    survivors: list[Point] = []
    for until in _windows(posterior):
        terrain = Terrain(posterior, kernel, solver, until)
        survivors = _improve(posterior, terrain, survivors, rng) or survivors
    identity = np.eye(posterior.sites.size)
    candidates = _descend_all(
        terrain, terrain.points(p.z for p in survivors), identity, _ON_ALL_DATA
    )
    if not candidates:
        raise fj.SolveError(
            "At every start tried, the model blew up or gave the data zero probability. "
            "Check the signs of the equations and that the priors cover plausible values; "
            "lognormal noise needs a positive mean. "
            "For fast dynamics, raise max_steps under [solver]."
        )
    basis = _shape(terrain, candidates[0], 1e-3 * identity)
    contenders = [p for p in candidates if p.energy < candidates[0].energy + 4 * _RIVAL_DEPTH]
    candidates = _descend_all(terrain, contenders, basis, _POLISHING) or candidates
    best = candidates[0]
    basis = _shape(terrain, best, 0.05 * _shape(terrain, best, 1e-3 * identity))
    count = max(posterior.setup.study.sampler.chains, _FEWEST_NEARBY)
    return Mode(
        best, basis, _rivals(terrain, candidates, basis), _around(terrain, best, basis, count, rng)
    )


def _windows(posterior: Posterior) -> list[float]:
    times = posterior.setup.observed_times
    times = times[times <= posterior.until]
    counts = [float(_FIRST_WINDOW)]
    while counts[-1] * _WINDOW_GROWTH < len(times) * 0.9:
        counts.append(counts[-1] * _WINDOW_GROWTH)
    return [times[round(n) - 1] for n in counts if n < len(times)] + [posterior.until]


def _improve(
    posterior: Posterior, terrain: Terrain, survivors: list[Point], rng: np.random.Generator
) -> list[Point]:
    """The best of the last window's survivors and some fresh starts, in this window."""
    starts = posterior.setup.study.sampler.starts
    count = max(starts // 4, 2) if survivors else starts // 2
    fresh = _distinct(terrain.points(posterior.sites.sample(rng, _SCREENED * count, _PRIOR_TAIL)))
    points = terrain.points(point.z for point in survivors) + fresh[:count]
    return _descend_all(terrain, points, np.eye(posterior.sites.size), _IN_A_WINDOW)[:_SURVIVORS]


def _descend_all(terrain: Terrain, starts: list[Point], basis: Basis, limit: int) -> list[Point]:
    return _distinct(descend(terrain, starts, basis, limit))


def _distinct(points: Iterable[Point]) -> list[Point]:
    """The usable points from best to worst, without repeats."""
    kept: list[Point] = []
    for point in sorted((p for p in points if np.isfinite(p.energy)), key=lambda p: p.energy):
        if not any(np.abs(point.z - other.z).max() < _SAME_PLACE for other in kept):
            kept.append(point)
    return kept


def _shape(terrain: Terrain, at: Point, offsets: Basis) -> Basis:
    """A square root of the inverse Hessian, from gradients a column of `offsets` either way."""
    # All on the same steps, so that their differences are smooth.
    found = terrain.leaves(
        terrain.kernel.freeze([at.steps]), np.r_[at.z + offsets.T, at.z - offsets.T]
    )
    ahead, behind = np.split(found.gradient, 2)
    curvature = np.nan_to_num((ahead - behind) @ offsets / 2, posinf=0, neginf=0)
    inverse = np.linalg.inv(offsets)
    values, vectors = np.linalg.eigh(inverse.T @ (curvature + curvature.T) @ inverse / 2)
    return vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_CURVATURE))


def _rivals(terrain: Terrain, candidates: list[Point], basis: Basis) -> list[Point]:
    """Other maxima of similar height, with a valley between them and every higher one."""

    def is_apart(point: Point, mode: Point) -> bool:
        if np.linalg.norm(np.linalg.solve(basis, point.z - mode.z)) <= _RIVAL_DISTANCE:
            return False
        between = terrain.points(np.linspace(point.z, mode.z, 7)[1:-1])
        return max(p.energy for p in between) > point.energy + _VALLEY_DEPTH

    modes = candidates[:1]
    for point in candidates[1:]:
        if point.energy < modes[0].energy + _RIVAL_DEPTH and all(is_apart(point, m) for m in modes):
            modes.append(point)
    return modes[1:]


def _around(
    terrain: Terrain, best: Point, basis: Basis, count: int, rng: np.random.Generator
) -> list[Point]:
    """Draws wider than Laplace's approximation, drawn in until the posterior allows them."""
    size = len(best.z)
    # Far above what such draws reach if the posterior is normal.
    ceiling = best.energy + 10 + 3 * size

    offsets = _OVERDISPERSION * rng.standard_normal((count, size)) @ basis.T
    for _ in range(12):
        points = terrain.points(best.z + offsets)
        outside = np.array([not point.energy < ceiling for point in points])
        if not outside.any():
            break
        offsets[outside] /= 2
    return [best if out else point for point, out in zip(points, outside, strict=True)]
