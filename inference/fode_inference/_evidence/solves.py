"""Solve the model at a fit's draws: at all as the sampler did, and at some far more precisely."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._density.posterior import Evaluation, Options, Posterior
from .._density.threads import Mapped
from .._study.setup import Setup

_CHECKED_DRAWS = 600


class Solves(NamedTuple):
    own: Evaluation  # at every draw
    checked: Int[np.ndarray, " checked"]  # the draws that were solved again
    precise_log_density: Float[np.ndarray, " checked"]
    curves: dict[str, Float[np.ndarray, "checked group time"]]  # at the figure's times

    @property
    def median_fit(self) -> dict[str, Float[np.ndarray, " row"]]:
        return {name: np.nanmedian(x[self.checked], axis=0) for name, x in self.own.fitted.items()}


def figure_times(setup: Setup) -> np.ndarray:
    """Across the data and a quarter as far again, where no covariate ends with the data."""
    counts = any(o.is_incidence for o in setup.observations)
    end = setup.times[-1] + (0 if setup.model.covariates else setup.span / 4)
    start = min(setup.origin + counts * setup.spacing, setup.times[0])
    return np.linspace(start, end, int(np.clip(3 * len(setup.times), 120, 1200)))


def own_solves(posterior: Posterior, options: Options) -> Mapped:
    """(z, whether to set q to 1) -> the evaluation without its trajectories."""
    return Mapped(
        lambda z, ordinary: posterior(z, options, ordinary=ordinary)._replace(simulated=None)
    )


def figure_solves(setup: Setup, options: Options | None = None) -> Mapped:
    """z -> the log density and the means at the figure's times; by default, solved precisely."""
    posterior = Posterior(setup, figure_times(setup), precise=True)

    def solve(z: Any) -> Any:
        found = posterior(z, options or posterior.precise())
        means = {name: mean[:, len(setup.times) :] for name, mean in found.simulated.means.items()}
        return found.log_density, means

    return Mapped(solve)


def solve_draws(posterior: Posterior, z: np.ndarray, own: Mapped, precise: Mapped) -> Solves:
    checked = np.linspace(0, len(z) - 1, min(_CHECKED_DRAWS, len(z))).astype(int)
    log_density, curves = precise(z[checked])
    if posterior.setup.scheme:
        _, curves = figure_solves(posterior.setup, posterior.controlled())(z[checked])
    found = own(z, np.zeros(len(z), bool))
    names = dict.fromkeys([*posterior.setup.free, *found.quantities])
    found = found._replace(quantities={name: found.quantities[name] for name in names})
    return Solves(found, checked, log_density, curves)
