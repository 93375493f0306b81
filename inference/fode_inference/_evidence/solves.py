"""Solve the model at a fit's draws: at all as the sampler did, and at some far more precisely."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._density.posterior import Evaluations
from .._sampling.sampler import Sampler

_CHECKED_DRAWS = 600


class Solves(NamedTuple):
    quantities: dict[str, Float[np.ndarray, "draw ..."]]
    own: Evaluations  # at every draw
    checked: Int[np.ndarray, " checked"]  # the draws that were solved again
    precise_log_density: Float[np.ndarray, " checked"]
    times: Float[np.ndarray, " time"]  # of the figure
    curves: dict[str, Float[np.ndarray, "checked group time"]]

    @property
    def median_fit(self) -> dict[str, Float[np.ndarray, " row"]]:
        return {name: np.nanmedian(x[self.checked], axis=0) for name, x in self.own.fitted.items()}


def solve_draws(sampler: Sampler, z: Float[np.ndarray, "draw size"]) -> Solves:
    checked = np.linspace(0, len(z) - 1, min(_CHECKED_DRAWS, len(z))).astype(int)
    precise = shown = sampler.solver.trajectories(z[checked])
    if sampler.as_fitted is not sampler.solver:
        shown = sampler.as_fitted.trajectories(z[checked])
    quantities, own = sampler.posterior.quantities(z), sampler.evaluate(z)
    return Solves(quantities, own, checked, precise.log_density, sampler.solver.times, shown.means)
