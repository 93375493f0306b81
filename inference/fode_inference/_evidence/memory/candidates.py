"""One model in the comparison: its search, from the modes of its relatives, and its evidence."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._density.choice import log_density_of
from ..._density.posterior import Posterior
from ..._density.protocol import LogDensity
from ..._modes import starts
from ..._modes.mode import Vector
from ..._modes.search import find_modes
from ..._sampling.bridge import Estimate
from ..._study.model.past import level_names
from ..._study.model.process_noise import sd_name
from ..._study.remarks import Remark
from ..._study.setup import Setup
from ..marginal_likelihood import MarginalLikelihood

# Starts from the priors: for a relative of the fitted model, and for a search from scratch.
GLANCE, SEARCH = 1, 5
_TRIED_STARTS, _KEPT_STARTS, _PRIOR_TAIL = 32, 2, 0.1
# Scatter can be put down to measurement or to process noise, and each may have a mode.
_FIRST_NOISE = (0.05, 0.3)
_NEARLY_ONE = 0.97
# In log mass. A mode that a second search finds is new if it gains this much.
_NEW_MODE = 0.7


@dataclasses.dataclass
class Candidate:
    """A model with its log marginal likelihood, which is minus infinity if it cannot be solved."""

    name: str
    description: str
    has_memory: bool
    posterior: Posterior
    estimate: MarginalLikelihood | None = None
    level: int | None = None  # of its density
    known: Estimate | None = None  # from the user's own fit,
    z: Float[np.ndarray, "draw size"] | None = None  # which also has these draws
    doubts: Sequence[Remark] = ()  # from its checks

    @property
    def value(self) -> float:
        return self.standing.value

    @property
    def error(self) -> float:
        return self.standing.error

    @property
    def standing(self) -> Estimate | MarginalLikelihood:
        """The fit's own estimate, unless this search has clearly found more mass."""
        known, found = self.known, self.estimate
        if known is not None and (found is None or found.value < known.value + 1 + 3 * found.error):
            return known
        return found or Estimate(-np.inf, np.inf)

    @property
    def best(self) -> Vector | None:
        if self.estimate is not None:
            return self.estimate.modes[0].best.z
        return None if self.z is None else self.z[0]

    def draws(self, count: int) -> Float[np.ndarray, "draw size"]:
        if self.z is None:
            assert self.estimate is not None
            return self.estimate.draws(count)
        return self.z[np.linspace(0, len(self.z) - 1, count).astype(int)]


class CandidatePlan(NamedTuple):
    """A model that is yet to be fitted, and how to search it."""

    name: str
    description: str
    setup: Setup
    relatives: Sequence[Candidate]
    added: Sequence[str] = ()  # the quantities that an expansion has set free
    effort: int = 0  # starts from the priors; with any, it starts from the data's slopes too
    gradients: bool = False  # whether to compile those, for the search that a user's fit gets
    earlier: Candidate | None = None  # the same model, which this search may improve on


def fit_candidate(entry: CandidatePlan, seed: Sequence[int]) -> Candidate:
    posterior, rng = Posterior(entry.setup), np.random.default_rng(seed)
    density = log_density_of(posterior, gradients=entry.gradients, curves=False)
    guesses = [z for x in entry.relatives if x.best is not None for z in _starts_from(x, posterior)]
    if guesses and entry.added:
        guesses += _with_added_drawn(density, guesses, entry.added, rng)
    density, modes = find_modes(density, rng, guesses, entry.effort)
    if not modes.kept and entry.effort < SEARCH:
        # At its relatives' rates a model may explode, and yet be sound at lower ones.
        density, modes = find_modes(density, rng, effort=SEARCH)
    if entry.earlier is not None and entry.earlier.estimate is not None:
        least = max(mode.log_mass for mode in entry.earlier.estimate.modes) + _NEW_MODE
        if all(mode.log_mass < least for mode in modes.kept):
            return entry.earlier
    estimate = MarginalLikelihood(density, modes, [*seed, 1]) if modes.kept else None
    has_memory = entry.setup.operator.name != "ordinary"
    return Candidate(entry.name, entry.description, has_memory, posterior, estimate, density.level)


def search_with_gradients(posterior: Posterior, seed: Sequence[int]) -> Candidate:
    """A relative for other candidates to start from. It has its best mode, and no evidence."""
    _, modes = find_modes(log_density_of(posterior), np.random.default_rng(seed))
    z = modes.kept[0].best.z[None] if modes.kept else None
    return Candidate("", "", False, posterior, z=z)


def _starts_from(relative: Candidate, target: Posterior) -> list[Vector]:
    source, z = relative.posterior, relative.best
    assert z is not None
    if relative.has_memory and not target.setup.free_orders:
        z = starts.at_order_one(source, target, z)
    else:
        z = starts.carried_over(source, target, z)
    if target.setup.free_orders and not relative.has_memory:
        z = starts.near_one(target, z, _NEARLY_ONE)
    states, found = target.setup.model.states, [z]
    if target.setup.past_ages and not source.setup.past_ages:
        values = target.values(z)
        constant = {name: values[f"{state}_0"] for state in states for name in level_names(state)}
        found.append(starts.with_values(target, z, constant))
    if new := set(map(sd_name, states)) & target.setup.free.keys() - source.setup.free.keys():
        sds = [dict.fromkeys(new, x) for x in _FIRST_NOISE]
        return [starts.with_values(target, one, own) for one in found for own in sds]
    return found


def _with_added_drawn(
    density: LogDensity, guesses: Sequence[Vector], added: Sequence[str], rng: np.random.Generator
) -> list[Vector]:
    """The best of the guesses, with the added quantities drawn from their priors."""
    sites = density.posterior.sites
    own = [site.positions.start for site in sites if site.quantity in added]
    z = np.array(guesses)[np.arange(_TRIED_STARTS) % len(guesses)]
    z[:, own] = sites.sample(rng, len(z), _PRIOR_TAIL)[:, own]
    return list(z[np.argsort(-density.log_density(z))[:_KEPT_STARTS]])
