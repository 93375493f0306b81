"""The default method: adaptive or frozen collocation, read off at the output times."""

import dataclasses
import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._checks import is_concrete
from .adaptive import Outcome, choose_steps
from .equation import Equation
from .exponentials import Tables
from .fusion import fused
from .jacobian import Linearised, as_vector, is_small, sweep_with_jacobian
from .kernel_memory import replay_with_kernel
from .memory import Control, Resolution
from .meshes import PaddedMesh
from .replay import Grid, replay
from .solution import Mesh, Status
from .step import interpolate

# Longer meshes compute their tables on the way, so that memory does not grow with the horizon.
_MOST_TABULATED_STEPS = 512


@dataclasses.dataclass(frozen=True)
class Collocation:
    """Implicit collocation at right Radau nodes, with step control.

    `stages` is the number of nodes in a step, and the least order of convergence between the
    nodes; by default it follows the tolerance. `smallest_step`, a fraction of the whole interval,
    sets how many exponentials carry the memory.
    """

    stages: int | None = None
    smallest_step: float | None = None
    name: ClassVar[str] = "collocation"

    def __post_init__(self) -> None:
        if self.stages is not None and self.stages not in range(3, 11):
            raise ValueError(f"stages must be a whole number from 3 to 10, not {self.stages!r}.")
        if self.smallest_step is not None and not 1e-200 <= self.smallest_step <= 1e-3:
            raise ValueError(
                f"smallest_step must lie between 1e-200 and 1e-3, not {self.smallest_step!r}."
            )

    @property
    def order(self) -> int | None:
        """The order of convergence at any time, where the stages are given."""
        return self.stages


@dataclasses.dataclass(frozen=True)
class LoosenedCollocation(Collocation):
    """Compiled for the solve's own settings, and run with those of `looser`. For values only."""

    looser: Control | None = None


def choose_resolution(method: Collocation, rtol: float, ts: Any, t0: Any, dtype: Any) -> Resolution:
    stages = method.stages or (4 if rtol > 3e-4 else 6 if rtol > 3e-8 else 8)
    smallest = method.smallest_step
    if smallest is None:
        smallest = 1e-20
        if is_concrete(ts, t0) and ts[-1] > t0:
            lags = np.asarray(ts, float) - float(t0)
            wanted = lags[lags > 0][0] / lags[-1] * rtol / 100
            # In strides of twenty decades, so that new times rarely compile again.
            smallest = min(smallest, 10.0 ** max(20 * np.floor(np.log10(wanted) / 20), -200))
    smallest = max(float(smallest), float(jnp.finfo(dtype).tiny) ** 0.7)
    looser = method.looser if isinstance(method, LoosenedCollocation) else None
    return Resolution(stages, rtol, smallest, looser=looser)


@functools.lru_cache(maxsize=32)
def _cached_tables(resolution: Resolution, edges: bytes, dtype: Any) -> Tables:
    steps = np.diff(np.frombuffer(edges, dtype)).astype(float)
    tables = resolution.modes.tables(resolution.stages, steps, np)
    return Tables(*(table.astype(dtype) for table in tables))


def frozen_resolution(mesh: Mesh, rtol: float, dtype: Any) -> Resolution:
    resolution = Resolution(mesh.stages, rtol, mesh.smallest_step)
    if isinstance(mesh, PaddedMesh):
        return dataclasses.replace(resolution, tables=mesh.tables)
    if not is_concrete(mesh.edges) or len(mesh.edges) > _MOST_TABULATED_STEPS:
        return resolution
    tables = _cached_tables(resolution, np.asarray(mesh.edges, dtype).tobytes(), dtype)
    return dataclasses.replace(resolution, tables=tables)


def _replayed(equation: Equation, outputs: Array, grid: Grid) -> Outcome:
    sweep = (replay if equation.kernel is None else replay_with_kernel)(equation, grid)
    edges, y0 = grid.edges, equation.y0
    search = "compare_all" if edges.size * outputs.size <= 8192 else "scan"
    steps = jnp.maximum(jnp.searchsorted(edges, grid.outputs, method=search) - 1, 0)
    last_states = jnp.concatenate([y0[None], sweep.states[:-1, -1]])

    def read(n: Array, output: Array) -> Array:
        place = grid.place(equation, n)
        fraction = (output - place.start) / place.h
        return interpolate(equation, last_states[n], sweep.states[n], place.fresh, fraction)

    at_start = grid.outputs <= 0
    reached = at_start | (steps < sweep.n_good)
    # A missing value is a real step's times NaN, so that its gradient is NaN too and not zero.
    steps = jnp.minimum(steps, jnp.maximum(sweep.n_good - 1, 0))
    ys = jnp.where(at_start[:, None], y0[None], jax.vmap(read)(steps, outputs))
    ys *= jnp.where(reached, 1, jnp.nan).astype(ys.dtype)[:, None]
    return _outcome(grid, ys, sweep.code, sweep.error)


def _outcome(grid: Grid, ys: Array, code: Array, error: Array) -> Outcome:
    # The mesh of a solve that failed stops short.
    cut_short = (code == 0) & (grid.edges[grid.n_steps] < grid.outputs[-1])
    code = jnp.where(cut_short, Status.MESH_TOO_COARSE.value, code)
    return Outcome(ys, grid.edges, grid.n_steps, code, lax.stop_gradient(error))


@eqx.filter_custom_jvp
def _linearised(
    equation: Equation, outputs: Array, grid: Grid, *, wanted: tuple[bool, ...]
) -> Linearised:
    return fused(sweep_with_jacobian, equation, grid, wanted)


@_linearised.def_jvp
def _second_derivatives(primals: tuple, tangents: tuple, *, wanted: tuple[bool, ...]) -> tuple:
    grid = primals[2]

    def by_replay(equation: Equation, outputs: Array) -> Linearised:
        vector, with_inputs = as_vector(equation, wanted)

        def states(x: Array) -> tuple[Array, Outcome]:
            found = _replayed(with_inputs(x[1:]), outputs + x[0], grid)
            return found.ys, found

        slopes, found = jax.jacfwd(states, has_aux=True)(jnp.pad(vector, (1, 0)))
        return Linearised(
            found.ys, slopes[..., 0], slopes[..., 1:].swapaxes(1, 2), found.code, found.error
        )

    return eqx.filter_jvp(by_replay, primals[:2], tangents[:2])


@eqx.filter_custom_jvp
def frozen_steps(equation: Equation, outputs: Array, grid: Grid) -> Outcome:
    """The solution at `outputs` from the steps of `grid`."""
    return _replayed(equation, outputs, grid)


def _frozen_rule(primals: tuple, tangents: tuple) -> tuple[Outcome, Outcome]:
    equation, outputs, grid = primals
    structure: Any = jax.tree.structure(equation)
    changes = structure.flatten_up_to(tangents[0])
    moved = [change.ravel().astype(outputs.dtype) for change in changes if change is not None]
    if is_small(equation, grid.resolution.stages, sum(change.size for change in moved)):
        found = _linearised(*primals, wanted=tuple(change is not None for change in changes))
        d_ys = jnp.sum(found.by_input * jnp.concatenate(moved)[None, :, None], axis=1)
        if tangents[1] is not None:
            d_ys += found.by_output * tangents[1][:, None]
        outcome = _outcome(grid, found.ys, found.code, found.error)
    else:
        outcome, change = eqx.filter_jvp(
            lambda *x: _replayed(x[0], x[1], grid), primals[:2], tangents[:2]
        )
        d_ys = change.ys
    return outcome, Outcome(d_ys, None, None, None, None)  # type: ignore[arg-type]


frozen_steps.def_jvp(_frozen_rule)


@eqx.filter_custom_jvp
def controlled_steps(
    equation: Equation, outputs: Array, atol: Array, *, resolution: Resolution, max_steps: int
) -> Outcome:
    """The solution at `outputs` with step control. Its derivative is that of a replay."""
    return fused(choose_steps, equation, resolution, outputs, atol, max_steps)


@controlled_steps.def_jvp
def _controlled_steps_jvp(
    primals: tuple, tangents: tuple, *, resolution: Resolution, max_steps: int
) -> tuple[Outcome, Outcome]:
    fixed = lax.stop_gradient(primals)
    chosen = fused(choose_steps, fixed[0], resolution, *fixed[1:], max_steps)
    grid = Grid(resolution, chosen.edges, chosen.n_steps, *fixed[1:])
    replayed, change = _frozen_rule((*primals[:2], grid), tangents)
    return chosen._replace(ys=replayed.ys), change
