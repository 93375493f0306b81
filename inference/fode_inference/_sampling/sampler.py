"""Draws from a study: by NUTS, by Laplace's approximation at the mode, or from the prior."""

import functools
import importlib.metadata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from fode_jax._support.progress import Update

from .._density.posterior import Evaluations, Posterior
from .._density.programs import Argument
from .._density.solver import Solver
from .._study.sections import study_text
from .chains import Run, Runner
from .checkpoint import Checkpoint
from .coordinates import Coordinates
from .kernel import Frozen, Kernel
from .migration import migrate
from .nuts import Transition
from .search import Mode, find_mode

DEFAULT_TARGET_ACCEPT = 0.8
# The mesh is as fine as step control chose at this share of the points around the mode.
_SHARE_SERVED = 0.6


class Draws(NamedTuple):
    z: Float[np.ndarray, "chain draw size"]
    mode: Mode | None = None  # None for draws from the prior
    statistics: Transition | None = None  # as [chain, draw], for draws by NUTS
    warmup: int | None = None  # the iterations that it took
    resumed: int = 0  # iterations that came from a checkpoint

    @property
    def flat(self) -> Float[np.ndarray, "draw size"]:
        return self.z.reshape(-1, self.z.shape[-1])

    def by_chain(self, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Arrays with a row for each of `flat`, with the axes of chains and draws instead."""
        return {name: x.reshape(self.z.shape[:2] + x.shape[1:]) for name, x in arrays.items()}


class Sampler:
    """Its programs start to compile on creation. `stream` picks its random numbers."""

    def __init__(self, posterior: Posterior, update: Update, stream: Sequence[int] = ()) -> None:
        self.posterior, self._update = posterior, update
        self._settings = posterior.setup.study.sampler
        self._stream = self._settings.seed, *stream
        update("Compiling the model, or loading it from the cache", None)
        # The one that takes longer goes first.
        programs = [] if self._settings.method == "prior" else [self._kernel.program]
        self.solver = Solver(posterior)
        self._programs = [*programs, self.solver.program]

    @functools.cached_property
    def _kernel(self) -> Kernel:
        return Kernel(self.posterior)

    @functools.cached_property
    def as_fitted(self) -> Solver:
        return (
            Solver(self.posterior, as_fitted=True) if self.posterior.setup.scheme else self.solver
        )

    @functools.cached_property
    def _mode(self) -> Mode:
        for program in self._programs:
            program.wait()
        self._update("Searching for the mode", None)
        return find_mode(
            self.posterior, self._kernel, self.solver, np.random.default_rng([*self._stream, 0])
        )

    @functools.cached_property
    def _frozen(self) -> Frozen:
        points = [self._mode.best, *self._mode.nearby]
        return self._kernel.freeze([point.steps for point in points], _SHARE_SERVED)

    def evaluate(self, z: Float[np.ndarray, "draw size"], ordinary: bool = False) -> Evaluations:
        """With the solver that the draws came from. NUTS's can also set every order to 1."""
        posterior = self.posterior
        if self._settings.method != "nuts":
            # Such draws stray further than a mesh chosen near the mode can follow.
            return self.as_fitted.evaluate(z, precise=False)
        leaves = self._kernel.evaluate(
            Argument(posterior.density(ordinary=ordinary)), self._frozen, z
        )
        return Evaluations(
            -leaves.energy,
            posterior.by_column(leaves.fitted),
            posterior.by_column(leaves.pointwise),
        )

    def draw(self, target_accept: float, checkpoints: Path | None = None) -> Draws:
        settings, sites = self._settings, self.posterior.sites
        shape, rng = (
            (settings.chains, settings.draws, sites.size),
            np.random.default_rng([*self._stream, 1]),
        )
        if settings.method == "prior":
            return Draws(sites.sample(rng, settings.chains * settings.draws).reshape(shape))
        if settings.method == "map":
            return Draws(
                self._mode.best.z + rng.standard_normal(shape) @ self._mode.basis.T, self._mode
            )
        return self._run_chains(target_accept, checkpoints)

    def _run_chains(self, accept: float, checkpoints: Path | None) -> Draws:
        mode, settings = self._mode, self._settings
        coordinates = Coordinates.at(mode.best.z, mode.basis, self.posterior)
        checkpoint = Checkpoint(checkpoints, (self._identity(), coordinates, accept))
        starts = [coordinates.inverse(point.z) for point in mode.nearby[: settings.chains]]
        run, resumed = Run.starting_at(starts, settings.warmup), 0
        if saved := checkpoint.restore(run):
            run, resumed = saved, sum(len(c.rows) + len(c.inherited) for c in saved.chains)
        elif checkpoints and accept == (settings.target_accept or DEFAULT_TARGET_ACCEPT):
            older = migrate(
                checkpoints, settings, coordinates, lambda z: self.evaluate(z).log_density
            )
            run, resumed = older or (run, 0)
        if resumed:
            self._update(f"Resuming from a checkpoint of {resumed} iterations", None)

        def report(run: Run, stage: str, share: float) -> None:
            self._update(stage, share)
            checkpoint.save(run)

        density = Argument(self.posterior.density())
        runner = Runner(
            self._kernel,
            density,
            self._frozen,
            coordinates,
            settings,
            accept,
            (*self._stream, 1),
            report,
        )
        z, statistics = runner.finish(run)
        checkpoint.save(run, now=True)
        return Draws(z, mode, statistics, run.warmup, resumed)

    def _identity(self) -> list[object]:
        """What decides the draws, but for the mode."""
        setup = self.posterior.setup
        study = setup.study.updated(data={"file": "data.csv", "frame": None})
        versions = [importlib.metadata.version(name) for name in ("jax", "numpyro")]
        is_warmup_set = "warmup" in self._settings.model_fields_set
        return [study_text(study), is_warmup_set, [o.values for o in setup.observations], versions]
