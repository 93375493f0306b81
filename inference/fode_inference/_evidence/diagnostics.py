"""Whether to trust a fit, in plain words."""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .._density.posterior import Posterior
from .._density.sites import Sites
from .._sampling.nuts import MAX_TREE_DEPTH, Transition
from .._sampling.terrain import Point
from .._study.setup import Setup
from .findings import Finding
from .reweighting import PARETO_K_LIMIT, Reweighting, SolverCheck
from .summary import Scalars

# The limits of Vehtari et al. (2021).
RHAT_LIMIT = 1.01
_ESS_PER_CHAIN = 100
# Shares of all transitions.
_FATAL_DIVERGENCES = 0.01
_MANY_CUT_SHORT = 0.1
# The 99% point of a normal, for the correlation of independent residuals.
_SIGNIFICANT = 2.33
_SLIGHT_CORRELATION = 0.3


def convergence(summary: pd.DataFrame, statistics: Transition) -> Iterator[Finding]:
    rhat, ess = summary["r_hat"].fillna(np.inf), summary["ess_bulk"].fillna(0)
    diverging = statistics.diverging
    needed = _ESS_PER_CHAIN * min(len(diverging), 4)
    advice = (
        "Raise warmup and draws under [sampler]. "
        "If that fails, the data cannot pin down every parameter: fix some, or narrow their priors."
    )
    if rhat.max() >= RHAT_LIMIT:
        found = f"R-hat is {rhat.max():.3f} for {rhat.idxmax()}, and should be under {RHAT_LIMIT}"
        yield Finding("failure", "r_hat", f"The chains disagree: {found}. {advice}")
    elif ess.min() < needed:
        found = f"only {ess.min():.0f} effective draws of {ess.idxmin()}"
        yield Finding("failure", "ess", f"The chains hold {found}; {needed} are needed. {advice}")
    if diverging.any():
        share = f"{diverging.sum()} of {diverging.size}"
        text = f"{share} transitions diverged, so part of the posterior may have been missed. "
        if failed := int(statistics.failed_solves.sum()):
            text += f"{failed} ended at a proposal where the solve failed. "
        text += "Raise target_accept under [sampler], or narrow the priors."
        level = "failure" if diverging.mean() > _FATAL_DIVERGENCES else "warning"
        yield Finding(level, "divergences", text)
    if (longest := np.mean(statistics.n_steps >= 2**MAX_TREE_DEPTH - 1)) > _MANY_CUT_SHORT:
        text = f"{longest:.0%} of transitions were cut short: the posterior has a long, bent ridge."
        yield Finding("warning", "tree_depth", text)


def solver_error(check: SolverCheck, setup: Setup) -> Iterator[Finding]:
    if not check.matters:
        return
    name = max(check.shifts, key=lambda name: abs(check.shifts[name]))
    shift = f"{check.shifts[name]:+.2f} sd"
    if check.pareto_k > PARETO_K_LIMIT:
        shift = f"at least {shift}"
    text = (
        "The solver's error moves the posterior: "
        f"with an accurate solver the mean of {name} shifts by {shift} "
        f"(Pareto k {check.pareto_k:.2f}; {check.unsolved} draws could not be solved). "
    )
    if setup.scheme:
        yield Finding("warning", "solver_error", text + "Shorten the step, or use collocation.")
    else:
        advice = "Lower rtol or raise max_steps under [solver]."
        yield Finding("failure", "solver_error", text + advice)


def rough_laplace(to_posterior: Reweighting) -> Iterator[Finding]:
    if (k := to_posterior.pareto_k) > PARETO_K_LIMIT:
        yield Finding(
            "warning",
            "laplace",
            f"The posterior is far from normal (Pareto k {k:.2f}), "
            "so these intervals may be far off. Sample it with NUTS before reporting them.",
        )


def unsolved_prior(fitted: Mapping[str, Float[np.ndarray, "draw row"]]) -> Iterator[Finding]:
    failed = np.any([np.isnan(means).any(axis=1) for means in fitted.values()], axis=0)
    if failed.any():
        text = f"{failed.mean():.1%} of the prior's draws could not be solved."
        yield Finding("warning", "unsolved", text)


def rival_mode(posterior: Posterior, best: Point, rival: Point, numbers: Scalars) -> Finding:
    at_best, at_rival = posterior.quantities(best.z), posterior.quantities(rival.z)
    names = [name for name in numbers if name in at_rival]

    def gap(name: str) -> float:
        return abs(at_rival[name] - at_best[name]) / (numbers[name].std() or 1)

    changed = sorted(names, key=gap, reverse=True)[:3]
    shown = dict.fromkeys([name for name in names if name == "q"] + changed)
    where = ", ".join(f"{name} = {at_rival[name]:.3g}" for name in shown)
    depth = f"{rival.energy - best.energy:.1f} lower in log density"
    return Finding(
        "warning",
        "rival_mode",
        f"A rival mode fits almost as well ({depth}), at {where}. "
        "The chains began at the higher one, and the intervals may leave the rival out. "
        "Priors that rule one out would settle it.",
    )


def _is_even(shares: np.ndarray) -> bool:
    """Whether draws, as quantiles of their prior, are still about uniform."""
    uniform_sd = 12**-0.5
    return shares.std() > 0.85 * uniform_sd and abs(shares.mean() - 0.5) < 0.12


def _piles_at_zero(shares: np.ndarray) -> bool:
    """Whether the outer 5% and 1% of the prior both hold clearly more than their share."""
    return bool(np.mean(shares < 0.05) > 0.12 and np.mean(shares < 0.01) > 0.015)


def against_priors(
    setup: Setup, sites: Sites, z: Float[np.ndarray, "draw size"]
) -> Iterator[Finding]:
    unmoved = []
    levels = np.linspace(0, 1, 401)[1:-1]
    for site in sites:
        if site.name == f"{site.quantity}_offset":
            continue
        with np.errstate(all="ignore"):
            marks = site.prior.unconstrain(site.prior.law.ppf(levels))
        shares = np.interp(z[..., site.positions].ravel(), marks, levels, left=0, right=1)
        if _is_even(shares):
            unmoved.append(site.quantity)
        if site.name not in setup.operator.order_names:
            continue
        for bound, inward in zip(site.prior.support, (shares, 1 - shares), strict=True):
            if bound != 1 and _piles_at_zero(inward):
                yield Finding(
                    "warning",
                    "order_at_bound",
                    f"{site.name} piles up at {bound:g}, the edge of its prior, "
                    "so its interval reflects that edge. Widen the prior, or doubt the model.",
                )
    if unmoved:
        names = ", ".join(unmoved)
        text = f"The data barely moved the prior of {names}: the estimate is the prior's."
        yield Finding("warning", "prior_unmoved", text)


def unnamed_replicates(setup: Setup) -> Iterator[Finding]:
    for first, second in itertools.combinations(setup.observations, 2):
        same_expression = first.expression.tree == second.expression.tree
        if same_expression and first.is_incidence == second.is_incidence:
            yield Finding(
                "warning",
                "same_quantity",
                f"{first.name} and {second.name} "
                "were fitted as two measurements of one population. "
                "If they are replicates, each with its own start, "
                "list them in a study as columns = [...] under one [observe] section.",
            )
            return


def autocorrelation(
    residuals: Float[np.ndarray, " row"], groups: Int[np.ndarray, " row"], lag: int
) -> float:
    """Between values `lag` places apart in the same group."""
    paired = groups[lag:] == groups[: len(groups) - lag]
    products = residuals[lag:] * residuals[: len(residuals) - lag]
    return float(np.nansum(products[paired]) / (np.nansum(residuals**2) or 1))


def correlated_residuals(
    setup: Setup, fitted: Mapping[str, Float[np.ndarray, " row"]]
) -> Iterator[Finding]:
    for o in setup.observations:
        correlation = autocorrelation(o.residuals(fitted[o.name]), o.groups, 1)
        limit = max(_SIGNIFICANT / np.sqrt(len(o.values)), _SLIGHT_CORRELATION)
        if not o.ar1 and correlation > limit:
            remedy = 'residuals = "ar1"' if o.noise in ("normal", "lognormal") else "a richer model"
            yield Finding(
                "warning",
                "autocorrelation",
                f"Neighbouring residuals of {o.name} are correlated ({correlation:.2f}). "
                "That narrows the intervals too much and is easily mistaken for memory. "
                f"Try {remedy}.",
            )
