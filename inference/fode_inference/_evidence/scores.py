"""How well a model predicts: leave-one-out, a held-out forecast, and the marginal likelihood."""

import dataclasses

import numpy as np
from jaxtyping import Float
from scipy import special, stats

from fode_jax._support.progress import reporting

from .._density.posterior import Posterior
from .._density.solver import Solver
from .._sampling.sampler import Sampler
from .._study.setup import Setup
from .._study.variants import last_kept_time, unseen_after
from . import arviz
from .reweighting import PARETO_K_LIMIT

_MOST_BRIDGE_DRAWS = 4000
# The refit has no second try, so it takes small steps from the start.
_HOLDOUT_TARGET_ACCEPT = 0.9


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A log score and its error, with the terms of the sum if it is one, and any doubts."""

    value: float
    error: float
    pointwise: np.ndarray | None = dataclasses.field(default=None, repr=False)
    warnings: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True)
class Loo(Estimate):
    """The expected log predictive density, its standard error, and each observation's Pareto k."""

    pareto_k: np.ndarray | None = dataclasses.field(default=None, repr=False)
    effective_parameters: float = np.nan


def standard_error(pointwise: np.ndarray) -> float:
    """Of a sum over observations."""
    return float(np.sqrt(len(pointwise) * np.var(pointwise)))


def _log_mean(values: np.ndarray) -> np.ndarray:
    return special.logsumexp(values, axis=0) - np.log(len(values))


def loo(terms: Float[np.ndarray, "chain draw observation"], correlated: bool) -> Loo:
    scores, ks = [], []
    for term in np.moveaxis(terms, -1, 0):
        efficiency = arviz.ess(np.exp(term - term.max()), "mean") / term.size
        weights, k = arviz.smooth_weights(-term.ravel(), np.nan_to_num(efficiency, nan=1))
        scores.append(special.logsumexp(weights + term.ravel()))
        ks.append(k)
    pointwise, pareto_k = np.array(scores), np.array(ks)
    doubts: tuple[str, ...] = ()
    if high := int(np.sum(pareto_k > PARETO_K_LIMIT)):
        doubts = (
            f"{high} observation(s) have a Pareto k over {PARETO_K_LIMIT}, so LOO is optimistic.",
        )
    if correlated:
        doubts += (
            "With AR(1) residuals LOO scores each point given the one before, which is "
            "an easier task.",
        )
    fitted = _log_mean(terms.reshape(-1, len(pointwise))).sum()
    total = float(pointwise.sum())
    return Loo(total, standard_error(pointwise), pointwise, doubts, pareto_k, float(fitted - total))


def marginal_likelihood(setup: Setup, z: np.ndarray) -> Estimate:
    """Meng and Wong's optimal bridge to a normal, with Frühwirth-Schnatter's error."""
    log_density = Solver(Posterior(setup), as_fitted=True).log_density
    chains, length, size = z.shape
    # One half of each chain fits the normal and the other meets it, which avoids a bias.
    training = z[:, : length // 2].reshape(-1, size)
    kept = z[:, length // 2 :: max(chains * length // (2 * _MOST_BRIDGE_DRAWS), 1)].reshape(
        -1, size
    )
    centre, root = training.mean(axis=0), np.linalg.cholesky(np.atleast_2d(np.cov(training.T)))
    rng = np.random.default_rng([setup.study.sampler.seed, 3])
    proposed = centre + rng.standard_normal((2 * len(kept), size)) @ root.T

    def log_ratio(points: np.ndarray) -> np.ndarray:
        standard = np.linalg.solve(root, (points - centre).T)
        return (
            log_density(points)
            - stats.norm.logpdf(standard).sum(axis=0)
            + np.log(np.diag(root)).sum()
        )

    own, other = np.maximum(log_ratio(kept), -1e300), log_ratio(proposed)
    effective = arviz.ess(own.reshape(chains, -1))
    own_share, other_share = np.log([effective, len(other)]) - np.log(effective + len(other))
    value = float(np.median(own))
    for _ in range(1000):
        upper = other - value - np.logaddexp(own_share + other - value, other_share)
        lower = -np.logaddexp(own_share + own - value, other_share)
        change = float(_log_mean(upper) - _log_mean(lower))
        value += change
        if abs(change) < 1e-10:
            break
    upper, lower = np.exp(upper), np.exp(lower)
    variance = upper.var() / upper.mean() ** 2 / len(upper)
    variance += lower.var() / lower.mean() ** 2 / arviz.ess(lower.reshape(chains, -1), "mean")
    poor = not variance < 0.04 or abs(change) > 1e-6
    doubts = ("The bridge overlaps the posterior poorly. Take more draws.",) if poor else ()
    return Estimate(value, float(np.sqrt(variance)), warnings=doubts)


def holdout_score(setup: Setup, share: float) -> Estimate:
    """The summed log predictive density of the held-out observations."""
    last = last_kept_time(setup, share)
    with reporting(None) as update:
        sampler = Sampler(Posterior(setup, until=last), update)
        draws = sampler.draw(max(setup.study.sampler.target_accept or 0, _HOLDOUT_TARGET_ACCEPT))
    solver = Solver(Posterior(unseen_after(setup, last)), as_fitted=True)
    terms = solver.evaluate(draws.flat, precise=True).pointwise
    later = np.hstack([terms[o.name][:, o.times > last] for o in setup.observations])
    pointwise = _log_mean(np.where(np.isnan(later), -np.inf, later))
    rhat = max(arviz.rhat(component) for component in np.moveaxis(draws.z, -1, 0))
    doubts = () if rhat < 1.02 else (f"The fit without the last times has R-hat {rhat:.2f}.",)
    return Estimate(float(pointwise.sum()), standard_error(pointwise), pointwise, doubts)
