"""Find the posterior's highest mode, its shape there, and steps that suit it.

An oscillating series has a false mode for every way of being out of phase. The first few
observations do not, so the search fits those and then lets the window grow.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

import fode_jax as fj
from fode_jax._solvers.meshes import merge_edges
from fode_jax._solvers.solution import with_edges

from .._density.posterior import Posterior
from .._density.threads import compiled, each

_FIRST_WINDOW = 6
_WINDOW_GROWTH = 1.6
_SURVIVORS = 6
# A mode this much lower in log density is no rival.
_RIVAL_DEPTH = 5.0


class Point(NamedTuple):
    z: Any
    energy: Any  # minus the log density
    gradient: Any
    quantities: dict[str, Any]
    mesh: fj.Mesh | None


class Mode(NamedTuple):
    best: Point
    basis: np.ndarray  # z = best.z + basis @ standard normal, by Laplace's approximation
    rivals: list[Point]
    nearby: list[Point]  # dispersed around the mode

    def laplace_log_density(self, z: np.ndarray) -> np.ndarray:
        """Up to a constant."""
        return -np.sum(np.linalg.solve(self.basis, (z - self.best.z).T) ** 2, axis=0) / 2


def _descend(posterior: Posterior, z: Any, basis: Any, until: Any, limit: Any, data: Any) -> Point:
    """L-BFGS with backtracking, arranged so that the density is compiled only once."""
    optimiser = optax.scale_by_lbfgs(memory_size=12)

    def energy(z: Any) -> tuple[Any, Any]:
        found = posterior(z, posterior.controlled(), data=data, until=until)
        return -found.log_density, (found.quantities, found.simulated.mesh)

    @jax.jit
    def evaluate(z: Any) -> Point:
        (value, extras), gradient = jax.value_and_grad(energy, has_aux=True)(z)
        return Point(z, jnp.where(jnp.isfinite(gradient).all(), value, jnp.inf), gradient, *extras)

    def select(condition: Any, first: Any, second: Any) -> Any:
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)

    def attempt(carry: tuple) -> tuple:
        point, u, move, memory, count = carry
        trial = evaluate(z + basis @ (u + move))
        expected = point.gradient @ basis @ move
        accepted = (count == 0) | (trial.energy < point.energy + 1e-4 * expected)
        slope = trial.gradient @ basis
        # A pair with negative curvature would spoil the estimate of the Hessian.
        convex = (slope - point.gradient @ basis) @ move > 0
        ascent, learned = optimiser.update(slope, select(convex, memory, blank), u + move)
        proposal = -ascent / jnp.maximum(jnp.max(jnp.abs(basis @ ascent)), 1)
        kept = (trial, u + move, proposal, learned), (point, u, 0.3 * move, memory)
        return (*select(accepted, *kept), count + 1)

    def promising(carry: tuple) -> Any:
        point, _, move, _, count = carry
        gain = jnp.abs(point.gradient @ basis @ move)
        return (count == 0) | ((count <= limit) & jnp.isfinite(point.energy) & (gain > 1e-5))

    still = jnp.zeros_like(z)
    blank = optimiser.init(still)
    empty = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), evaluate.eval_shape(z))
    return lax.while_loop(promising, attempt, (empty, still, still, blank, 0))[0]


class Search:
    """Compiled once, and usable for any data at the study's times."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior
        self._end = float(posterior.setup.times[-1])
        self._identity = np.eye(posterior.parameters.size)
        examples = self._identity[0], self._identity, self._end, 0, posterior.data
        self._compiled = compiled(functools.partial(_descend, posterior), *examples)

    def _run(
        self, starts: Any, data: Any, limit: int = 0, until: float | None = None, basis: Any = None
    ) -> list[Point]:
        """Improve each start by at most `limit` evaluations; 0 only evaluates it."""
        basis = self._identity if basis is None else basis
        until = self._end if until is None else float(until)
        return each(lambda z: self._compiled(z, basis, until, limit, data), starts)

    def _windows(self) -> list[float]:
        times = np.unique(np.concatenate([o.times for o in self._posterior.setup.observations]))
        counts = [float(_FIRST_WINDOW)]
        while counts[-1] * _WINDOW_GROWTH < len(times) * 0.9:
            counts.append(counts[-1] * _WINDOW_GROWTH)
        return [times[round(n) - 1] for n in counts if n < len(times)] + [self._end]

    def _candidates(self, rng: np.random.Generator, data: Any) -> list[Point]:
        starts = self._posterior.setup.study.sampler.starts
        survivors: list[Point] = []
        for until in self._windows():
            count = max(starts // 4, 2) if survivors else starts // 2
            draws = self._posterior.parameters.sample(rng, 6 * count, tail=0.03)
            fresh = _distinct(self._run(draws, data, until=until))[:count]
            points = [point.z for point in survivors[:_SURVIVORS] + fresh]
            survivors = _distinct(self._run(points, data, 40, until)) or survivors
        return _distinct(self._run([point.z for point in survivors[:_SURVIVORS]], data, 200))

    def _shape(self, z: np.ndarray, basis: np.ndarray, data: Any) -> np.ndarray:
        """A square root of the inverse Hessian, from gradients a step of `basis` either way."""
        points = self._run(np.r_[z + basis.T, z - basis.T], data)
        ahead, behind = np.split(np.array([point.gradient for point in points]), 2)
        curvature = np.nan_to_num((ahead - behind) @ basis / 2, posinf=0, neginf=0)
        inverse = np.linalg.inv(basis)
        values, vectors = np.linalg.eigh(inverse.T @ (curvature + curvature.T) @ inverse / 2)
        # No direction is much wider than a prior.
        return vectors / np.sqrt(np.maximum(np.abs(values), 0.15))

    def find(self, rng: np.random.Generator, data: Mapping[str, Any]) -> Mode:
        candidates = self._candidates(rng, data)
        if not candidates:
            raise fj.SolveError(
                "At every start tried, the model blew up or gave the data zero probability. Check "
                "the signs of the equations and that the priors cover plausible values; lognormal "
                "noise needs a positive mean. For fast dynamics, raise max_steps under [solver]."
            )
        basis = self._shape(candidates[0].z, 1e-3 * self._identity, data)
        contenders = [p.z for p in candidates if p.energy < candidates[0].energy + 4 * _RIVAL_DEPTH]
        candidates = _distinct(self._run(contenders, data, 150, basis=basis))
        best = candidates[0]
        basis = self._shape(best.z, 1e-3 * self._identity, data)
        basis = self._shape(best.z, 0.05 * basis, data)
        return Mode(
            best, basis, self._rivals(candidates, basis, data), self._around(best, basis, rng, data)
        )

    def _rivals(self, candidates: list[Point], basis: np.ndarray, data: Any) -> list[Point]:
        """Other maxima of similar height, with a valley between them and every higher one."""
        modes = candidates[:1]
        for point in candidates[1:]:
            if point.energy < modes[0].energy + _RIVAL_DEPTH:
                far = all(np.linalg.norm(np.linalg.solve(basis, point.z - m.z)) > 3 for m in modes)
                paths = [np.linspace(point.z, mode.z, 7)[1:-1] for mode in modes] if far else []
                valleys = [max(p.energy for p in self._run(path, data)) for path in paths]
                if far and min(valleys) > point.energy + 3:
                    modes.append(point)
        return modes[1:]

    def _around(
        self, best: Point, basis: np.ndarray, rng: np.random.Generator, data: Any
    ) -> list[Point]:
        """Draws wider than Laplace's approximation, drawn in until the posterior allows them."""
        size = len(best.z)
        count = max(self._posterior.setup.study.sampler.chains, 12)
        offsets = 1.5 * rng.standard_normal((count, size)) @ basis.T
        for _ in range(12):
            points = self._run(best.z + offsets, data)
            outside = np.array([not p.energy < best.energy + 10 + 3 * size for p in points])
            if not outside.any():
                break
            offsets[outside] /= 2
        return [best if out else point for point, out in zip(points, outside, strict=True)]


def _distinct(points: list[Point]) -> list[Point]:
    """The usable points from best to worst, without repeats."""
    kept: list[Point] = []
    for point in sorted((p for p in points if np.isfinite(p.energy)), key=lambda p: p.energy):
        if not any(np.abs(point.z - other.z).max() < 0.05 for other in kept):
            kept.append(point)
    return kept


def common_mesh(mode: Mode) -> fj.Mesh | None:
    """Steps short enough for every group, at most of the points around the mode."""
    meshes = [point.mesh for point in (mode.best, *mode.nearby) if point.mesh is not None]
    if not meshes:
        return None
    edges = [
        [row[: n + 1] for row, n in zip(mesh.edges, mesh.n_steps, strict=True)] for mesh in meshes
    ]
    one = jax.tree.map(lambda x: x[0], meshes[0])
    return with_edges(one, merge_edges(edges, share=0.6))
