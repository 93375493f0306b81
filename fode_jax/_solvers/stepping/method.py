"""Define `Collocation`, the default method, and the static choices that follow from a tolerance."""

import dataclasses
import functools
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from ..._checks import is_concrete
from ..kernel.exponentials import Tables
from ..kernel.memory import Control, Resolution
from ..kernel.meshes import PaddedMesh
from ..kernel.step_lengths import step_size_tables
from ..numerics.sparse import Sparsity
from ..problem.equation import Equation
from ..solution import Mesh

# Longer meshes compute their tables on the way, so that memory does not grow with the horizon.
_MOST_TABULATED_STEPS = 512
# The memory of a mesh that moves with its knots serves steps that have shrunk this many times.
_MOST_SHRINKING = 100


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


@dataclasses.dataclass(frozen=True)
class SparseCollocation(Collocation):
    """For a problem whose Jacobian is sparse, such as a field's."""

    sparsity: Sparsity | None = None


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
    tables = resolution.exponentials.tables(resolution.stages, steps, np)
    return Tables(*(table.astype(dtype) for table in tables))


def frozen_resolution(mesh: Mesh, rtol: float, dtype: Any, stretches: bool) -> Resolution:
    if stretches and not (isinstance(mesh, PaddedMesh) and mesh.knots is None):
        return Resolution(mesh.stages, rtol, mesh.smallest_step / _MOST_SHRINKING)
    resolution = Resolution(mesh.stages, rtol, mesh.smallest_step)
    if isinstance(mesh, PaddedMesh):
        return dataclasses.replace(resolution, tables=mesh.tables)
    if not is_concrete(mesh.edges) or len(mesh.edges) > _MOST_TABULATED_STEPS:
        return resolution
    tables = _cached_tables(resolution, np.asarray(mesh.edges, dtype).tobytes(), dtype)
    return dataclasses.replace(resolution, tables=tables)


def for_equation(resolution: Resolution, equation: Equation, controlled: bool) -> Resolution:
    """With the tables that this equation will look up, and no others."""
    if equation.order is None:
        return dataclasses.replace(resolution, tables=None)
    if not controlled:
        return resolution
    tables = step_size_tables(resolution.exponentials, resolution.stages, equation.y0.dtype)
    return dataclasses.replace(
        resolution, tables=Tables(*map(jnp.asarray, tables)), tables_by_size=True
    )
