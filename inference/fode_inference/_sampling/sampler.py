"""Draws from a study: by NUTS, by Laplace's approximation at the mode, or from the prior."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro
from jaxtyping import Float

from fode_jax._support.progress import Update

from .._density.posterior import Options, Posterior
from .._study.sections import study_text
from .checkpoint import Checkpoint
from .coordinates import Coordinates
from .nuts import Chain, Nuts, Statistics, Target
from .search import Mode, Search, common_mesh

DEFAULT_TARGET_ACCEPT = 0.8


class Draws(NamedTuple):
    z: Float[np.ndarray, "chain draw size"]
    mode: Mode | None = None  # None for draws from the prior
    statistics: Statistics | None = None  # for draws by NUTS
    resumed: int = 0  # iterations that came from a checkpoint

    @property
    def flat(self) -> Float[np.ndarray, "draw size"]:
        return self.z.reshape(-1, self.z.shape[-1])

    def by_chain(self, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Arrays with a row for each of `flat`, with the axes of chains and draws instead."""
        return {name: x.reshape(self.z.shape[:2] + x.shape[1:]) for name, x in arrays.items()}


class Sampler:
    """Finds the mode on creation; `options` are then those of the solver that it samples with."""

    def __init__(self, posterior: Posterior, update: Update) -> None:
        self._posterior, self._update = posterior, update
        self._settings = posterior.setup.study.sampler
        self._nuts: Nuts | None = None
        self.mode: Mode | None = None
        self.options: Options = posterior.controlled()
        if self._settings.method != "prior":
            update("Searching for the mode", None)
            self.mode = Search(posterior).find(self._rng(0), posterior.data)
            mesh = common_mesh(self.mode)
            # Laplace's draws stray further than a mesh chosen near the mode can follow.
            if mesh is not None and self._settings.method == "nuts":
                self.options = {"mesh": mesh}

    def _rng(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self._settings.seed, stream])

    def draw(self, target_accept: float, checkpoints: Path | None = None) -> Draws:
        settings, parameters = self._settings, self._posterior.parameters
        shape = (settings.chains, settings.draws, parameters.size)
        if self.mode is None:
            return Draws(parameters.sample(self._rng(1), shape[0] * shape[1]).reshape(shape))
        if settings.method == "map":
            standard = self._rng(1).standard_normal(shape)
            z = self.mode.best.z + standard @ self.mode.basis.T
            return Draws(z, self.mode)
        return self._run_chains(self.mode, target_accept, checkpoints)

    def _run_chains(self, mode: Mode, target_accept: float, checkpoints: Path | None) -> Draws:
        posterior = self._posterior
        target = Target(Coordinates.at(mode, posterior), posterior.data, target_accept)
        self._update("Compiling the sampler", None)
        nuts = self._nuts = self._nuts or Nuts(posterior, self.options.get("mesh"), target)
        study = posterior.setup.study.updated(data={"file": "data.csv", "frame": None})
        identity: Any = study_text(study), target, jax.__version__, numpyro.__version__
        checkpoint = Checkpoint(checkpoints, identity)
        chains = checkpoint.restore(nuts.start(mode, target, self._rng(1)))
        resumed = sum(len(chain.record) for chain in chains)

        def report(chains: list[Chain]) -> None:
            done = sum(len(chain.record) for chain in chains) / (len(chains) * nuts.length)
            self._update("Sampling", done)
            checkpoint.save(chains, now=done == 1)

        z, statistics = nuts.draws(nuts.run(chains, target, report))
        return Draws(z, mode, statistics, resumed)
