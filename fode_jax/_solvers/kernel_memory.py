"""Product integration for a user's kernel: ∫ kernel(u - v) y'(v) dv = g, summed over all steps.

y is a polynomial on each step, as elsewhere. The integrals are taken in the logarithm of the lag,
which makes a power singularity and a sharp exponential equally easy.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .equation import Equation, local_power
from .memory import Step, with_row
from .radau import lagrange_basis, radau
from .replay import Grid, Sweep
from .stages import apply_local, newton_matrix
from .step import (
    Track,
    begin_track,
    extend_track,
    known_states,
    step_error,
    take_step,
)

_PANEL_EDGES = np.array([-36, -30, -24, -19, -15, -12, -9, -7, -5, -3.5, -2, -1, 0.0])


def _gauss(count: int, dtype: Any) -> tuple[Array, Array]:
    x, w = np.polynomial.legendre.leggauss(count)
    return jnp.asarray((x + 1) / 2, dtype), jnp.asarray(w / 2, dtype)


class KernelMemory:
    """The history is the last state, and h y' at the nodes of every step so far."""

    def __init__(self, equation: Equation, stages: int, max_steps: int) -> None:
        assert equation.kernel is not None
        self._kernel = equation.kernel
        self._stages = stages
        self._max_steps = max_steps
        tiny = jnp.asarray(1e-12, equation.y0.dtype)
        self.order = lax.stop_gradient(jnp.clip(-local_power(self._kernel, tiny), 0, 1))

    def _at(self, lags: Array) -> Array:
        """The kernel, with a last axis for the states."""
        return jax.vmap(self._kernel)(lags.ravel()).reshape(*lags.shape, -1)

    def begin(self, y0: Array) -> tuple[Array, Array]:
        return y0, jnp.zeros((self._max_steps, self._stages, y0.shape[0]), y0.dtype)

    def _own(self, h: Array) -> Array:
        """[node, node, state]: the integral over the step itself, down to lag 0."""
        nodes = radau(self._stages).nodes
        x, w = np.polynomial.legendre.leggauss(self._stages + 4)
        widths = np.diff(_PANEL_EDGES)[:, None]
        shares = np.exp(_PANEL_EDGES[:-1, None] + widths * (x + 1) / 2).ravel()
        lags = jnp.asarray(nodes[:, None] * shares, h.dtype)
        weights = lags * jnp.asarray((widths * w / 2).ravel(), h.dtype)[None]
        basis = lagrange_basis(nodes, jnp.asarray(nodes, h.dtype)[:, None] - lags)
        panels = jnp.einsum("ig,igm,igd->imd", weights, basis, self._at(h * lags))
        # Below the last panel the kernel is a power law, which holds most of the mass as q -> 1.
        least = jnp.asarray(nodes * np.exp(_PANEL_EDGES[0]), h.dtype)
        tail = least[:, None] * self._at(h * least) / (1 + local_power(self._at, h * least))
        return panels + jnp.eye(self._stages, dtype=h.dtype)[:, :, None] * tail[:, None, :]

    def _past(self, edges: Array, n: Array, h: Array) -> Array:
        """[node, step, node, state]: the integral over each earlier step."""
        nodes = radau(self._stages).nodes
        earlier = jnp.arange(self._max_steps, dtype=n.dtype) < n
        widths = jnp.where(earlier, jnp.diff(edges), 0.25)[None, :, None]
        gaps = jnp.where(earlier, edges[n] - edges[1:], 0.25)[None, :, None]
        nearest = gaps + h * jnp.asarray(nodes, h.dtype)[:, None, None]
        x, w = _gauss(2 * self._stages + 4, h.dtype)
        reach = jnp.log1p(widths / nearest)
        back = nearest * jnp.expm1(reach * x[None, None])
        weights = jnp.where(earlier[None, :, None], (nearest + back) * reach / widths, 0)
        basis = lagrange_basis(nodes, 1 - back / widths)
        values = self._at(nearest + back)
        return jnp.einsum("ikg,ikgm,ikgd->ikmd", weights * w[None, None], basis, values)

    def step(self, edges: Array, n: Array, h: Array) -> Step:
        inverse = jnp.moveaxis(jnp.linalg.inv(jnp.moveaxis(self._own(h), -1, 0)), 0, -1)
        integral = jnp.asarray(radau(self._stages).integral, h.dtype)
        local = jnp.einsum("ik,kmd->imd", integral, inverse)
        return Step(local, (n, self._past(edges, n, h), inverse))

    @staticmethod
    def _carried(step: Step, history: Any) -> Array:
        return jnp.sum(step.tables[1] * history[1][None], axis=(1, 2))

    def recall(self, step: Step, history: Any) -> Array:
        return history[0][None] - apply_local(step.local, self._carried(step, history))

    def record(self, step: Step, history: Any, rates: Array) -> Any:
        n, _, inverse = step.tables
        own = rates - self._carried(step, history)
        state = history[0] + apply_local(step.local, own)[-1]
        return state, with_row(history[1], n, apply_local(inverse, own))


def replay_with_kernel(equation: Equation, grid: Grid) -> Sweep:
    """Like `replay`, but differentiated step by step, since the kernel's weights are traced."""
    resolution = grid.resolution
    size = grid.edges.shape[0] - 1
    memory = KernelMemory(equation, resolution.stages, size)
    frozen = jax.tree.map(lax.stop_gradient, equation)

    def advance(track: Track, n: Array) -> tuple[Track, tuple[Array, Array, Array]]:
        place = grid.place(frozen, n)
        step = memory.step(grid.edges, n, place.h)
        known = known_states(equation, memory, step, place, track.history)
        fixed_step, fixed_known, fixed_track = lax.stop_gradient((step, known, track))
        stages = take_step(
            frozen, resolution, fixed_step, place, fixed_known, fixed_track.rate, grid.atol
        )
        watched = grid.outputs[jnp.searchsorted(grid.outputs, place.segment_start, side="right")]
        errors = step_error(
            memory.order,
            fixed_step,
            place,
            fixed_track,
            stages,
            watched,
            resolution.rtol,
            grid.atol,
        )
        # Each Newton step from the root, with a fixed matrix, makes one more derivative exact.
        jacobians = frozen.jacobians(place.nodes, place.segment, stages.states)
        matrix = newton_matrix(jnp.where(jnp.isfinite(jacobians), jacobians, 0), fixed_step.local)
        factors = jax.scipy.linalg.lu_factor(matrix)
        rates = stages.rates
        for _ in range(2):
            states = known + apply_local(step.local, rates)
            residual = equation.rates(place.nodes, place.segment, states) - rates
            rates += jax.scipy.linalg.lu_solve(factors, residual.ravel()).reshape(rates.shape)
        stages = stages._replace(states=known + apply_local(step.local, rates), rates=rates)
        code = grid.verdict(stages.converged, jnp.max(errors))
        return extend_track(memory, step, track, stages), (stages.states, code, jnp.max(errors))

    def skip(track: Track, n: Array) -> tuple[Track, tuple[Array, Array, Array]]:
        states = jnp.zeros((resolution.stages, *track.state.shape), track.state.dtype)
        return track, (states, jnp.zeros((), jnp.int32), jnp.zeros((), states.dtype))

    @jax.checkpoint
    def maybe_advance(track: Track, n: Array) -> tuple[Track, tuple[Array, Array, Array]]:
        return lax.cond(n < grid.n_steps, advance, skip, track, n)

    steps = jnp.arange(size, dtype=jnp.int32)
    _, (states, codes, errors) = lax.scan(maybe_advance, begin_track(memory, equation.y0), steps)
    n_good = jnp.min(jnp.where(codes != 0, steps, grid.n_steps))
    error = jnp.max(jnp.where(steps <= n_good, errors, 0))
    return Sweep(states, states, n_good, codes[jnp.argmax(codes != 0)], error)
