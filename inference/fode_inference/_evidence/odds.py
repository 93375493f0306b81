"""A fit's odds for q = 1: from its own draws, and from the ordinary model's where they need it."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._sampling.draws import Draws
from .._sampling.modes import territory_of
from .._sampling.sampler import Sampler
from .bayes_factor import BayesFactor, from_bridges, over_modes, savage_dickey
from .bridge import Estimate
from .drawing import evidence, sample
from .solves import Solves

# The Savage-Dickey ratio sees only the ordinary model near the fractional one's mode. Odds that
# lean this far towards memory are therefore found again, from all of the ordinary model's modes.
_LEANS_TO_MEMORY = 1 / 3
_SHORT_RUN = {"warmup": 400, "draws": 500, "target_accept": 0.85}
# In log marginal likelihood. No error of chains that roughly agree could make up this much.
_FAR_BEHIND, _ERRORS_OF_MARGIN, _ROUGH_RHAT = 25.0, 10, 1.1


class Odds(NamedTuple):
    direct: BayesFactor | None = None  # by the Savage-Dickey ratio
    by_mode: tuple[BayesFactor, ...] = ()
    bridge: BayesFactor | None = None


def find_odds(sampler: Sampler, draws: Draws, solves: Solves, is_sound: bool) -> Odds:
    setup = sampler.posterior.setup
    by_mode = tuple(_in_mode(sampler, draws, solves, i) for i in range(len(draws.strata)))
    direct = over_modes(setup, solves.quantities, by_mode, draws.weights)
    if not is_sound or (not direct.rough and direct.value > _LEANS_TO_MEMORY):
        return Odds(direct, by_mode)
    return Odds(direct, by_mode, _by_bridge(sampler, evidence(sampler, draws), solves))


def _by_bridge(sampler: Sampler, own: Estimate, solves: Solves) -> BayesFactor | None:
    """A short run of the ordinary model will do if it is far behind, as it then often is."""
    setup = sampler.posterior.setup
    short = {key: value for key, value in _SHORT_RUN.items() if setup.is_default(key)}
    for settings in [short, {}] if short else [{}]:
        if (plain := sampler.of_ordinary_model(settings)) is None:
            return None
        null = sample(plain)
        other = evidence(plain, null.draws)
        is_far_behind = other.value + _ERRORS_OF_MARGIN * other.error < own.value - _FAR_BEHIND
        will_do = null.is_enough or (is_far_behind and null.worst["r_hat"].max() < _ROUGH_RHAT)
        if will_do:
            break
    if is_far_behind:
        other = dataclasses.replace(other, warnings=())
    return from_bridges(setup, solves.quantities, own, other, will_do)


def _in_mode(sampler: Sampler, draws: Draws, solves: Solves, index: int) -> BayesFactor:
    posterior, territory = sampler.posterior, territory_of(draws.modes, index)
    z = draws.strata[index].z
    flat = z.reshape(-1, z.shape[-1])

    def log_density(points: np.ndarray, ordinary: bool = True) -> np.ndarray:
        found = sampler.evaluate(index, points, ordinary).log_density
        return found + territory.log_share(points, np)

    own = solves.own.log_density if len(draws.strata) == 1 else log_density(flat, ordinary=False)
    return savage_dickey(posterior.setup, z, posterior.quantities(flat), own, log_density)
