"""The paths of a model that the filter cannot take, from the solver."""

from collections.abc import Mapping

import numpy as np

from ..._density.filtering.paths import Path, Points
from ..._density.posterior import Posterior
from ..._density.solver import Solver


class SolvedPaths:
    """As `Paths`, for a model without shocks."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior = posterior

    def at(
        self,
        z: Points,
        times: np.ndarray,
        rng: np.random.Generator,
        start: Mapping[int, float] | None = None,
    ) -> Path:
        count = len(self.posterior.setup.model.states)
        factors = np.array([(start or {}).get(state, 1.0) for state in range(count)])
        found = Solver(self.posterior, times, start_factors=factors).trajectories(z)
        return Path(found.means, found.states)
