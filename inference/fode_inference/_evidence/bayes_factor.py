"""The Bayes factor for q = 1 from the draws of the fractional model alone.

This is the Savage-Dickey ratio, with the posterior density at q = 1 found by Chen's (1994)
importance-weighted estimator: each draw is carried to q = 1 and the density is evaluated there.
A histogram or a kernel estimate would be biased at the boundary.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy import special, stats

from .._density.sites import Sites
from .._sampling import arviz
from .._sampling.bridge import Estimate, total
from .._study.setup import Setup

# The log of odds within which the data cannot tell two models apart.
TELLING_ODDS = float(np.log(3))
_KEPT_MASS = 0.95
_FEW_EFFECTIVE = 25
_SLIGHT_SHARE = 0.01
# Draws that find where q = 1 lies, and the effective number of them that finds it well enough.
_PILOT_DRAWS = 600
_ENOUGH_EFFECTIVE = 100


@dataclasses.dataclass(frozen=True)
class BayesFactor:
    """`value` is the odds that the data give the ordinary model, q = 1, over the fractional one.

    `log_error` is the Monte Carlo error of its logarithm, and `by_prior` its value under other
    priors of q. It is `rough` when it cannot be relied on, and `doubt` then says why.
    """

    log_value: float
    log_error: float
    method: str
    derivative: str
    rough: bool = False
    by_prior: Mapping[str, float] = dataclasses.field(default_factory=dict)
    doubt: str = ""

    @property
    def value(self) -> float:
        return float(np.exp(np.clip(self.log_value, -700, 700)))

    @property
    def verdict(self) -> str:
        """The comparison, in words."""
        if self.rough:
            doubt = self.doubt or "q = 1 lies too far from the posterior for this estimate"
            return f"No odds are given for or against memory: {doubt}."
        odds, is_even = odds_text(self.log_value), abs(self.log_value) < TELLING_ODDS
        clock = self.derivative == "conformable"
        other = (
            "the conformable model"
            if clock
            else "memory on the flux"
            if self.derivative == "flux"
            else f"the {self.derivative.replace('_', '-').title()} model"
        )
        ordinary = "the ordinary model (q = 1)"
        winner, loser = (ordinary, other) if self.log_value > 0 else (other, ordinary)
        if is_even:
            text = f"The data hardly tell these models apart: {odds} for {winner} over {loser}."
        else:
            text = f"The data favour {winner} over {loser} by {odds}."
        if clock:
            return (
                f"{text} A conformable q below 1 is a slowing clock: it says nothing about memory."
            )
        if is_even:
            return f"{text} They neither show memory nor rule it out."
        if self.log_value > 0:
            return f"{text} They do not call for memory."
        return (
            f"{text} That ranks these two models and does not prove a memory mechanism: "
            "a richer ordinary model may fit as well."
        )


def odds_text(log_odds: float) -> str:
    """For whichever side they favour."""
    if abs(log_odds) > np.log(1000):
        return "more than 1000 to 1"
    return f"{float(f'{np.exp(abs(log_odds)):.2g}'):g} to 1"


def _effective(log_weights: np.ndarray) -> float:
    return float(1 / np.sum(special.softmax(log_weights) ** 2))


def _carry(
    points: np.ndarray,
    block: np.ndarray,
    base: np.ndarray,
    log_density: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """The estimator's terms, after shifting the points to where their weights say q = 1 lies.

    The trade-off with q bends, so a straight slide lands beside the mass.
    """

    def terms_at(rows: slice, shift: np.ndarray) -> np.ndarray:
        return np.nan_to_num(
            base[rows] + log_density(points[rows] + shift), nan=-1e300, neginf=-1e300
        )

    def improved(rows: slice, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        terms = terms_at(rows, shift)
        for _ in range(2):
            further = shift + special.softmax(terms) @ points[rows] - points[rows].mean(axis=0)
            further[block] = 0
            if _effective(shifted := terms_at(rows, further)) <= _effective(terms):
                break
            shift, terms = further, shifted
        return shift, terms

    pilot, every = slice(None, None, max(len(points) // _PILOT_DRAWS, 1)), slice(None)
    shift, terms = improved(pilot, np.zeros(points.shape[1]))
    if _effective(terms) >= _ENOUGH_EFFECTIVE:
        return terms_at(every, shift)
    return improved(every, shift)[1]


def savage_dickey(
    setup: Setup,
    z: np.ndarray,
    quantities: Mapping[str, np.ndarray],
    log_density: np.ndarray,
    ordinary_log_density: Callable[[np.ndarray], np.ndarray],
) -> BayesFactor:
    """`z` is [chain, draw, component]; the other arrays have one row for each draw."""
    chains, z = len(z), z.reshape(-1, z.shape[-1])
    names = setup.free_orders
    related = [*names, *(f"{name}_sd" for name in names)]
    sites = [site for site in Sites(setup) if site.quantity in related]
    block = np.concatenate([np.arange(z.shape[1])[site.positions] for site in sites])
    orders = np.column_stack([quantities.get(f"{n}_by_group", quantities[n]) for n in names])

    # Slide the other parameters along their regression on q, a map that keeps volume.
    slopes = np.linalg.lstsq(orders - orders.mean(axis=0), z - z.mean(axis=0))[0]
    slopes[:, block] = 0

    # Any density of the orders will do as the weight; one fitted to the draws that are nearest
    # to q = 1, and so are carried least far, varies least.
    own = z[:, block]
    distance = np.linalg.norm(1 - orders, axis=1)
    near = own[distance <= np.quantile(distance, 0.4)]
    weight = stats.multivariate_normal(near.mean(axis=0), np.cov(near.T), allow_singular=True)
    log_weight = weight.logpdf(own)
    inside = 2 * (weight.logpdf(weight.mean) - log_weight) < stats.chi2.ppf(_KEPT_MASS, len(block))
    log_prior = sum(site.prior.log_density(z[:, site.positions]).sum(axis=1) for site in sites)
    base = (log_weight - log_density - log_prior - np.log(_KEPT_MASS))[inside]
    terms = np.full(len(z), -1e300)
    terms[inside] = _carry((z + (1 - orders) @ slopes)[inside], block, base, ordinary_log_density)

    log_value = float(special.logsumexp(terms) - np.log(len(terms)))
    relative = np.exp(terms - log_value)
    error = relative.std() / np.sqrt(arviz.ess(relative.reshape(chains, -1), "mean"))
    rough = _effective(terms) < _FEW_EFFECTIVE
    return BayesFactor(log_value, float(error), "savage_dickey", setup.operator.name, bool(rough))


def over_modes(
    setup: Setup,
    quantities: Mapping[str, np.ndarray],
    factors: Sequence[BayesFactor],
    weights: np.ndarray,
) -> BayesFactor:
    """The posterior density at q = 1 is the weighted sum of each mode's."""
    with np.errstate(divide="ignore"):
        parts = np.log(weights) + [factor.log_value for factor in factors]
    whole = total(parts.tolist(), [factor.log_error for factor in factors])
    counts = np.maximum(weights, special.softmax(parts)) > _SLIGHT_SHARE
    rough = any(factor.rough for factor, does in zip(factors, counts, strict=True) if does)
    by_prior = {} if rough else other_priors(setup, quantities, whole.value)
    name = setup.operator.name
    return BayesFactor(whole.value, whole.error, "savage_dickey", name, rough, by_prior)


def other_priors(
    setup: Setup, quantities: Mapping[str, np.ndarray], log_value: float
) -> dict[str, float]:
    """The Bayes factor under uniform priors of q within the one that was used."""
    if setup.free_orders != ["q"] or not setup.free["q"].is_plain:
        return {}
    prior, q = setup.free["q"], quantities["q"].ravel()
    found = {}
    for low in (0.3, 0.5, 0.7, 0.9):
        inside = (q >= low) & (q <= 1)
        if prior.support[0] <= low and prior.support[1] >= 1 and inside.sum() >= 100:
            gain = np.mean(inside / (1 - low) / prior.law.pdf(q))
            found[f"Uniform({low}, 1)"] = float(np.exp(np.clip(log_value, -700, 700)) / gain)
    return found


def from_bridges(
    fractional: Setup,
    quantities: Mapping[str, np.ndarray],
    own: Estimate,
    ordinary: Estimate,
    ordinary_converged: bool,
) -> BayesFactor:
    """From the marginal likelihoods of a fit and of its model at q = 1."""
    log_value, doubt = ordinary.value - own.value, ""
    if not ordinary_converged:
        doubt = "the fit of the ordinary model has not converged"
    elif ordinary.warnings or own.warnings:
        doubt = "the marginal likelihoods are too uncertain, and need more draws"
    return BayesFactor(
        log_value,
        float(np.hypot(ordinary.error, own.error)),
        "bridge",
        fractional.study.model.derivative,
        bool(doubt),
        {} if doubt else other_priors(fractional, quantities, log_value),
        doubt,
    )
