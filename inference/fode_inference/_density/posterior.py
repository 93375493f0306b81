"""A study's posterior: its densities, the settings of its solver, and its quantities by name."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

import fode_jax as fj
from fode_jax._solvers.memory import Control
from fode_jax._solvers.schemes import Scheme, on_known_grid
from fode_jax._support.precision import in_float64
from fode_jax.models._definition import expressions

from .._study.setup import Setup
from .density import Density
from .likelihood import Column
from .padding import padded_size
from .parameters import Parameters
from .simulation import Changes, Simulator
from .sites import Sites

STAGES = 6
_NO_TIMES = np.zeros(0)


class Evaluations(NamedTuple):
    log_density: Float[np.ndarray, " draw"]
    fitted: dict[str, Float[np.ndarray, "draw row"]]  # the mean of each observation
    pointwise: dict[str, Float[np.ndarray, "draw row"]]  # and its log likelihood


class Posterior:
    """Given the observations up to `until`, which by default are all."""

    def __init__(self, setup: Setup, until: float | None = None) -> None:
        self.setup, self.sites, self.parameters = setup, Sites(setup), Parameters(setup)
        self.until = float(setup.times[-1]) if until is None else until
        # Text means the same in another process, and a Python function may not.
        self.portable = bool(expressions(setup.model))
        # Each refinement of the tolerance also refines the quadrature of an incidence.
        self._fineness = max(round(-math.log10(setup.study.solver.rtol)) - 3, 1)
        self.simulator = self.simulator_at(_NO_TIMES)

    @in_float64
    def simulator_at(
        self, extra_times: np.ndarray, changes: Changes = (), refinement: int = 1
    ) -> Simulator:
        return Simulator(self.setup, extra_times, changes, refinement * self._fineness)

    def density(
        self, simulator: Simulator | None = None, until: float | None = None, ordinary: bool = False
    ) -> Density:
        """Of the observations up to a time. By default the solve goes no further."""
        until = self.until if until is None else until
        columns = [Column(o, self.setup.times, until) for o in self.setup.observations]
        simulator = self.simulator.until(until) if simulator is None else simulator
        return Density(self.parameters, simulator, columns, ordinary)

    def values(
        self, z: Float[np.ndarray, "*batch size"]
    ) -> dict[str, Float[np.ndarray, "*batch group"]]:
        """Every quantity as it applies in each group. A fixed one has no axes of the batch."""
        with np.errstate(all="ignore"):
            found = self.parameters.in_each_group(self.parameters.values(z, np), np)
        return {name: np.asarray(value) for name, value in found.items()}

    def quantities(self, z: Float[np.ndarray, "*batch size"]) -> dict[str, np.ndarray]:
        """Those that a fit reports, with a last axis only where the groups differ."""
        with np.errstate(all="ignore"):
            found = self.parameters.values(z, np)
        grouped = [site.quantity for site in self.sites[: len(self.setup.free)] if site.shape]
        return {
            name: np.asarray(
                found[name] if name in grouped or found[name].shape[-1] > 1 else found[name][..., 0]
            )
            for name in dict.fromkeys([*self.setup.free, *sorted(found)])
        }

    def by_column(self, rows: Float[np.ndarray, "*batch row"]) -> dict[str, np.ndarray]:
        """The rows of a density's terms, without their padding."""
        found, start = {}, 0
        for o in self.setup.observations:
            found[o.name] = rows[..., start : start + len(o.values)]
            start += padded_size(len(o.values))
        return found

    @property
    def has_kernel(self) -> bool:
        """Whether a step costs as much as all the steps that there is room for."""
        return self.setup.operator.kind is fj.GeneralizedCaputo

    @property
    def control(self) -> Control:
        """The study's own step control. It allows the steps that these data could resolve."""
        solver, breaks = self.setup.study.solver, len(self.simulator.breaks)
        needed = 64 + 3 * padded_size(len(self.setup.times)) + 16 * breaks
        steps = int(needed * max(1e-4 / solver.rtol, 1) ** (1 / STAGES))
        if self.has_kernel:
            steps = min(steps, 96 + 16 * breaks)
        return Control(solver.rtol, 1e-12, solver.max_steps or steps)

    @property
    def precise_control(self) -> Control:
        """Step control whose error is far below the study's."""
        steps = 256 + 8 * self.control.max_steps
        if self.has_kernel:
            steps = min(steps // 4, 4096)
        return Control(min(max(self.control.rtol / 1000, 1e-11), 1e-7), 1e-20, steps)

    def scheme_for(self, simulator: Simulator) -> Scheme | None:
        """The study's fixed-step scheme, if it has one, with its count of steps."""
        if self.setup.scheme is None:
            return None
        end = simulator.outputs.ts[-1]
        return on_known_grid(self.setup.scheme, simulator.origin, end, simulator.breaks)
