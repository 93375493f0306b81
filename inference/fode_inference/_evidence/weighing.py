"""A model's log marginal likelihood by the walkers: rough at first, and improved on demand."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .._sampling.modes import Mode
from .._sampling.walkers.ensemble import Ensemble, Valued
from . import bridge

# The moves behind each estimate in turn. From this one on, its error can be trusted.
_MOVES, SURE_ROUNDS = (4, 10, 24, 64, 160), 3


class Weighing:
    def __init__(self, density: Valued, modes: Sequence[Mode], rng: np.random.Generator) -> None:
        self.modes, self._ensemble, self.rounds = modes, Ensemble(density, modes, rng), 1
        self._walk = self._ensemble.walk(_MOVES[0])
        self.value, self.error = bridge.of_walk(self._walk)

    @property
    def can_improve(self) -> bool:
        return self.rounds < len(_MOVES)

    def improve(self) -> None:
        self._ensemble.learn(self._walk)
        self._walk, before = self._ensemble.walk(_MOVES[self.rounds]), self.value
        self.value, error = bridge.of_walk(self._walk)
        # While the walkers are still spreading out, the value moves by more than its error.
        self.error, self.rounds = max(error, abs(self.value - before) / 3), self.rounds + 1

    def to_within(self, error: float) -> bridge.Estimate:
        """As near to that as its rounds allow."""
        while self.can_improve and (self.rounds < SURE_ROUNDS or self.error > error):
            self.improve()
        return bridge.total([self.value], [self.error])

    def draws(self, count: int) -> Float[np.ndarray, "draw size"]:
        u = self._walk.u.swapaxes(0, 1).reshape(-1, self._walk.u.shape[-1])
        return self._ensemble.placed(u[np.linspace(0, len(u) - 1, count).astype(int)])[0]
