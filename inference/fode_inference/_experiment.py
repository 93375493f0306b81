"""One simulated experiment: data at a given order, and the answer that a whole fit gives them."""

import numpy as np

from fode_jax import SolveError

from ._checks.replication import Simulation
from ._density.posterior import Posterior
from ._pipeline import run_fit
from ._study.setup import Setup
from ._study.variants import with_data


class Experimenter:
    """It fits the `setup` to data from the `source`, with the setup's own settings and rivals."""

    def __init__(self, setup: Setup, source: Setup) -> None:
        self._setup = setup
        self._simulations = {x: Simulation(Posterior(source, ordinary=x)) for x in (False, True)}

    def __call__(self, task: tuple[float, int]) -> str:
        """For a true order and a number. A fit that fails would leave its user "unclear"."""
        q, index = task
        # All the orders get the same draws of the other quantities, which steadies their contrast.
        rng = np.random.default_rng([self._setup.sampler.seed, 5, index])
        _, data = self._simulations[q == 1].draw(rng, q)
        try:
            memory = run_fit(with_data(self._setup, data), None, lambda *_: None).facts.memory
        except SolveError:
            return "unclear"
        assert memory is not None
        return memory.answer
