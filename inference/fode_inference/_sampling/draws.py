"""A fit's draws, and the test of whether they are enough."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import special

from .._modes.mode import Mode
from .._study.remarks import Remark

SamplerName = Literal["nuts", "population"]

# The limits of Vehtari et al. (2021).
RHAT_LIMIT = 1.01
_ESS_PER_CHAIN = 100


def needed_ess(chains: int) -> int:
    """In the bulk and in the tails, for the chains to count as converged."""
    return _ESS_PER_CHAIN * min(chains, 4)


class Sampling(NamedTuple):
    """How draws by Markov chains came about."""

    sampler: SamplerName
    warmup: int  # iterations of each chain
    failed_solves: int
    statistics: dict[str, Float[np.ndarray, "chain draw"]]  # under ArviZ's names
    settings: dict[str, float]  # keys of [sampler], as they came to be used
    remarks: Sequence[Remark] = ()  # on what went wrong, and what was put right
    moves: int | None = None  # of each member of a population, after warm-up
    profile: Float[np.ndarray, "2 section"] | None = None  # as in a `ModeRun`, for a single mode


class Draws(NamedTuple):
    """Draws from all the modes, mixed by their weights."""

    z: Float[np.ndarray, "chain draw size"]
    labels: Int[np.ndarray, "chain draw"]  # the mode of each
    modes: Sequence[Mode] = ()  # none for draws from the prior
    log_masses: Sequence[float] = (0.0,)  # of several modes, they add up to the evidence
    log_errors: Sequence[float] = (0.0,)
    by_mode: Sequence[Float[np.ndarray, "chain draw size"]] = ()  # if each had chains of its own
    sampling: Sampling | None = None

    @property
    def weights(self) -> Float[np.ndarray, " mode"]:
        return special.softmax(self.log_masses)

    @property
    def flat(self) -> Float[np.ndarray, "draw size"]:
        return self.z.reshape(-1, self.z.shape[-1])

    def by_chain(self, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Arrays with a row for each of `flat`, with the axes of chains and draws instead."""
        return {name: x.reshape(self.z.shape[:2] + x.shape[1:]) for name, x in arrays.items()}


class Sample(NamedTuple):
    """Draws, with summaries of the chains behind them. Mixing those would hide their faults."""

    draws: Draws
    summaries: Sequence[pd.DataFrame] = ()
    why_stopped: str = ""  # if they are not enough, and more would not help

    @property
    def worst(self) -> pd.DataFrame:
        """Each quantity's least ESS, in the bulk or the tails, and its largest R-hat."""
        ess = [s[kind].fillna(0) for s in self.summaries for kind in ("ess_bulk", "ess_tail")]
        r_hat = [summary["r_hat"].fillna(np.inf) for summary in self.summaries]
        columns = {"ess": np.min(ess, axis=0), "r_hat": np.max(r_hat, axis=0)}
        return pd.DataFrame(columns, self.summaries[0].index)

    @property
    def needed_ess(self) -> int:
        return needed_ess(len(self.draws.z))

    @property
    def shortfall(self) -> float:
        """How many times as long the chains must be. R-hat squared, less 1, falls as they grow."""
        ess, r_hat = self.worst["ess"].min(), self.worst["r_hat"].max()
        return max(self.needed_ess / max(ess, 1), (r_hat**2 - 1) / (RHAT_LIMIT**2 - 1))

    @property
    def is_enough(self) -> bool:
        worst = self.worst
        return worst["ess"].min() >= self.needed_ess and worst["r_hat"].max() < RHAT_LIMIT


def resample(
    weights: np.ndarray, count: int, rng: np.random.Generator
) -> Int[np.ndarray, " count"]:
    """Systematic resampling: each index as often as its weight asks, in a random order."""
    ends = np.cumsum(weights) / np.sum(weights)
    places = np.searchsorted(ends, (rng.uniform() + np.arange(count)) / count)
    return rng.permutation(np.minimum(places, len(weights) - 1))
