"""One replication of a calibration: draw a truth from the prior, simulate data, and fit them."""

from typing import NamedTuple

import numpy as np

from fode_jax import SolveError

from .._density.choice import log_density_of
from .._density.posterior import Posterior
from .._modes import starts
from .._sampling.choice import sampler_for
from .._study.setup import Setup
from .._study.variants import with_data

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


class Simulation:
    """Data from a posterior's priors, at its own times."""

    def __init__(self, source: Posterior) -> None:
        self._source, self._density = source, log_density_of(source, gradients=False)

    def draw(
        self, rng: np.random.Generator, q: float | None = None
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The true point, with every order at any `q`, and the data by column.

        Values where the model cannot be solved have no likelihood, so they are drawn again.
        """
        observations = self._source.setup.observations
        for _ in range(_MOST_REDRAWS):
            z = self._source.prior_draws(rng, 1)
            if q is not None:
                z = starts.near_one(self._source, z[0], q)[None]
            fitted, values = self._density.simulate_means(z, rng), self._source.values(z)
            data = {o.name: o.simulate(fitted[o.name], values, rng)[0] for o in observations}
            positive = all(
                np.all(data[o.name] > 0) for o in observations if o.law.values == "positive"
            )
            if positive and all(np.isfinite(x).all() for x in data.values()):
                return z, data
        raise SolveError("The model cannot be solved at draws from its priors. Narrow them.")


class Replicator:
    """Only the data differ between replications, so all share their compiled code."""

    def __init__(self, setup: Setup, source: Setup) -> None:
        self._setup, self._source = setup, Posterior(source)
        self._simulation = Simulation(self._source)

    def __call__(self, index: int) -> Replication | None:
        """None if the data could not be fitted."""
        settings, stream = self._setup.study.sampler, (4, index)
        true_z, data = self._simulation.draw(np.random.default_rng([settings.seed, *stream, 2]))
        posterior = Posterior(with_data(self._setup, data))
        sampler = sampler_for(posterior, lambda *_: None, stream=stream)
        try:
            drawn = sampler.sample()
        except SolveError:
            return None
        z = drawn.draws.flat
        ranked = z[np.linspace(0, len(z) - 1, RANKED_DRAWS).astype(int)]
        truth, found = self._source.quantities(true_z), posterior.quantities(ranked)
        if self._source.sites == posterior.sites:
            z = np.r_[true_z, ranked]
            totals = sampler.density.log_density(z) - posterior.log_prior(z)
            truth[LOG_LIKELIHOOD], found[LOG_LIKELIHOOD] = totals[:1], totals[1:]
        names = [name for name in (*self._setup.free, LOG_LIKELIHOOD) if name in truth]
        r_hat = drawn.worst["r_hat"].max()
        return Replication(r_hat, {name: _recovery(truth[name], found[name]) for name in names})


def _recovery(truth: np.ndarray, ranked: np.ndarray) -> Recovery:
    """Of a quantity with a value for each group, the first stands for all."""
    draws, true = ranked.reshape(RANKED_DRAWS, -1)[:, 0], truth.flat[0]
    return Recovery(int(np.sum(draws < true)), true, draws.mean(), draws.std())
