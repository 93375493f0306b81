"""One replication of a calibration: draw a truth from the prior, simulate data, and fit them."""

from typing import Any, NamedTuple

import numpy as np

from fode_jax import SolveError
from fode_jax._solvers.solution import padded
from fode_jax._support.precision import in_float64

from .._density.posterior import Posterior
from .._density.threads import Mapped
from .._sampling.coordinates import Coordinates
from .._sampling.nuts import Nuts, Target
from .._sampling.search import Search, common_mesh
from .._study.setup import Setup
from . import arviz

RANKED_DRAWS = 99
LOG_LIKELIHOOD = "log_likelihood"
_MOST_REDRAWS = 200


class Recovery(NamedTuple):
    """How a fit did on one quantity."""

    rank: int  # of the truth among `RANKED_DRAWS` draws
    true: float
    mean: float
    sd: float


class Replication(NamedTuple):
    r_hat: float
    recoveries: dict[str, Recovery]


class Replicator:
    """Everything is compiled once; the data, the mode and the mesh are arguments."""

    @in_float64
    def __init__(self, setup: Setup, source: Setup) -> None:
        self._posterior, self._source = Posterior(setup), Posterior(source, precise=True)
        self._search = Search(self._posterior)
        self._nuts: Nuts | None = None
        self._truth = Mapped(lambda z: self._source(z, self._source.precise())[1:3])

        def evaluate(z: Any, data: Any) -> Any:
            found = self._posterior(z, self._posterior.as_fitted(), data=data)
            return found.quantities | {
                LOG_LIKELIHOOD: sum(x.sum() for x in found.pointwise.values())
            }

        self._evaluate = Mapped(evaluate)

    def _draw_truth(self, rng: np.random.Generator) -> tuple[np.ndarray, dict, dict]:
        """Values where the model cannot be solved have no likelihood, so they are drawn again."""
        parameters, observations = self._source.parameters, self._source.setup.observations
        for _ in range(_MOST_REDRAWS):
            z = parameters.sample(rng, 1)
            quantities, fitted = self._truth(z)
            values = parameters.by_group(quantities)
            data = {o.name: o.simulate(fitted[o.name], values, rng)[0] for o in observations}
            positive = all(np.all(data[o.name] > 0) for o in observations if o.noise == "lognormal")
            if positive and all(np.isfinite(x).all() for x in data.values()):
                return z, quantities, data
        raise SolveError("The model cannot be solved at draws from its priors. Narrow them.")

    def _sample(self, rng: np.random.Generator, data: dict) -> np.ndarray:
        mode = self._search.find(rng, data)
        mesh, settings = common_mesh(mode), self._posterior.setup.study.sampler
        if mesh is not None:
            mesh = padded(mesh, 2 * self._posterior.controlled()["max_steps"], 1e-12)
        target = Target(
            Coordinates.at(mode, self._posterior), data, settings.target_accept or 0.9, mesh
        )
        self._nuts = self._nuts or Nuts(self._posterior, None, target)
        chains = self._nuts.run(self._nuts.start(mode, target, rng), target, lambda _: None)
        return self._nuts.draws(chains)[0]

    @in_float64
    def __call__(self, index: int) -> Replication | None:
        """One replication; None if its data could not be fitted."""
        setup = self._posterior.setup
        rng = np.random.default_rng([setup.study.sampler.seed, 4, index])
        true_z, truth, data = self._draw_truth(rng)
        try:
            z = self._sample(rng, data)
        except SolveError:
            return None
        flat = z.reshape(-1, z.shape[-1])
        points = flat[np.linspace(0, len(flat) - 1, RANKED_DRAWS).astype(int)]
        same_sites = self._source.parameters.sites == self._posterior.parameters.sites
        points = np.r_[true_z if same_sites else points[:1], points]
        found = self._evaluate(points, {n: np.stack([x] * len(points)) for n, x in data.items()})
        truth = truth | ({LOG_LIKELIHOOD: found[LOG_LIKELIHOOD][:1]} if same_sites else {})
        recoveries = {}
        for name in [n for n in (*setup.free, LOG_LIKELIHOOD) if n in truth]:
            # Of a quantity with a value for each group, the first stands for all.
            draws, true = found[name][1:].reshape(RANKED_DRAWS, -1)[:, 0], truth[name].flat[0]
            recoveries[name] = Recovery(int(np.sum(draws < true)), true, draws.mean(), draws.std())
        return Replication(max(arviz.rhat(x) for x in np.moveaxis(z, -1, 0)), recoveries)
