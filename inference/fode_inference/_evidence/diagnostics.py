"""Whether to trust a fit, in plain words."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._density.parameters import Parameters
from .._sampling.nuts import MAX_TREE_DEPTH
from .._study.setup import Setup
from . import arviz

RHAT_LIMIT = 1.01
_ESS_PER_CHAIN = 100
_SHIFT_LIMIT = 0.1


@dataclasses.dataclass(frozen=True)
class Finding:
    """Something to know about a fit. `level` is "failure", "warning" or "note"."""

    level: str
    code: str
    text: str


def scalars(posterior: xr.Dataset) -> dict[str, np.ndarray]:
    """Each reported number's draws, [chain, draw]; `k[A]` is the value of k in group A."""
    found = {}
    for name, variable in posterior.data_vars.items():
        if variable.attrs.get("auxiliary"):
            continue
        if "group" in variable.dims:
            for i, label in enumerate(posterior["group"].values):
                found[f"{name}[{label}]"] = variable.values[..., i]
        else:
            found[str(name)] = variable.values
    return found


def summarise(posterior: xr.Dataset, from_chains: bool) -> pd.DataFrame:
    rows = {}
    for name, draws in scalars(posterior).items():
        row = {"mean": draws.mean(), "sd": draws.std(ddof=1)}
        row |= zip(("q05", "q50", "q95"), np.quantile(draws, [0.05, 0.5, 0.95]), strict=True)
        if from_chains:
            row |= {"ess_bulk": arviz.ess(draws), "ess_tail": arviz.ess(draws, "tail")}
            row["r_hat"] = arviz.rhat(draws)
        rows[name] = row
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameter")


def convergence(summary: pd.DataFrame, statistics: Mapping[str, np.ndarray]) -> Iterator[Finding]:
    rhat, ess = summary["r_hat"].fillna(np.inf), summary["ess_bulk"].fillna(0)
    diverging = statistics["diverging"]
    needed = _ESS_PER_CHAIN * min(len(diverging), 4)
    advice = (
        "Raise warmup and draws under [sampler]. If that fails, the data cannot pin down every "
        "parameter: fix some, or narrow their priors."
    )
    if rhat.max() >= RHAT_LIMIT:
        text = (
            f"The chains disagree: R-hat is {rhat.max():.3f} for {rhat.idxmax()}, and should "
            f"be under {RHAT_LIMIT}."
        )
        yield Finding("failure", "r_hat", f"{text} {advice}")
    elif ess.min() < needed:
        text = (
            f"The chains hold only {ess.min():.0f} effective draws of {ess.idxmin()}; "
            f"{needed} are needed."
        )
        yield Finding("failure", "ess", f"{text} {advice}")
    if diverging.any():
        failed = int(statistics["failed_solves"].sum())
        cause = f" {failed} ended at a proposal where the solve failed." if failed else ""
        yield Finding(
            "failure" if diverging.mean() > 0.01 else "warning",
            "divergences",
            f"{diverging.sum()} of {diverging.size} transitions diverged, so part of the posterior "
            f"may have been missed.{cause} Raise target_accept under [sampler], or "
            "narrow the priors.",
        )
    if (longest := np.mean(statistics["n_steps"] >= 2**MAX_TREE_DEPTH - 1)) > 0.1:
        text = f"{longest:.0%} of transitions were cut short: the posterior has a long, bent ridge."
        yield Finding("warning", "tree_depth", text)


def reweighting(log_weights: np.ndarray, draws: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """How the posterior would move if each draw had the given weight."""
    usable = np.isfinite(log_weights)
    if usable.mean() < 0.5:
        shifts, k = dict.fromkeys(draws, np.inf), np.inf
    else:
        smoothed, k = arviz.smooth_weights(np.where(usable, log_weights, -np.inf))
        weights = np.exp(smoothed)
        shifts = {n: float(weights @ (x - x.mean()) / (x.std() or 1)) for n, x in draws.items()}
    spread = float(np.std(log_weights[usable])) if usable.any() else np.inf
    largest = max(map(abs, shifts.values()))
    # Weights that hardly vary can have any tail shape, and change nothing.
    matters = largest > _SHIFT_LIMIT or (k > 0.7 and spread > 0.1) or usable.mean() < 0.99
    return {
        "draws": len(log_weights),
        "unsolved": int(np.sum(~usable)),
        "pareto_k": k,
        "log_weight_sd": spread,
        "shifts": shifts,
        "largest_shift": largest,
        "matters": bool(matters),
    }


def solver_error(check: Mapping[str, Any], setup: Setup) -> Iterator[Finding]:
    if not check["matters"]:
        return
    name = max(check["shifts"], key=lambda name: abs(check["shifts"][name]))
    text = (
        f"The solver's error moves the posterior: with an accurate solver the mean of {name} "
        f"shifts by {'at least ' * (check['pareto_k'] > 0.7)}{check['shifts'][name]:+.2f} sd "
        f"(Pareto k {check['pareto_k']:.2f}; {check['unsolved']} draws could not be solved). "
    )
    if setup.scheme:
        yield Finding("warning", "solver_error", text + "Shorten the step, or use collocation.")
    else:
        yield Finding(
            "failure", "solver_error", text + "Lower rtol or raise max_steps under [solver]."
        )


def against_priors(setup: Setup, parameters: Parameters, z: np.ndarray) -> Iterator[Finding]:
    unmoved = []
    for site in parameters.sites:
        if site.name == f"{site.quantity}_offset":
            continue
        # The prior's own quantiles: evenly spread if the data have said nothing.
        grid = np.linspace(0, 1, 401)
        with np.errstate(all="ignore"):
            marks = site.prior.unconstrain(site.prior.law.ppf(grid[1:-1]))
        shares = np.interp(z[..., site.positions].ravel(), marks, grid[1:-1], left=0, right=1)
        if shares.std() > 0.85 * 12**-0.5 and abs(shares.mean() - 0.5) < 0.12:
            unmoved.append(site.quantity)
        if site.name in setup.operator.order_names:
            for bound, inward in zip(site.prior.support, (shares, 1 - shares), strict=True):
                if bound != 1 and np.mean(inward < 0.05) > 0.12 and np.mean(inward < 0.01) > 0.015:
                    yield Finding(
                        "warning",
                        "order_at_bound",
                        f"{site.name} piles up at {bound:g}, the edge of its prior, so "
                        "its interval "
                        "reflects that edge. Widen the prior, or doubt the model.",
                    )
    if unmoved:
        text = (
            f"The data barely moved the prior of {', '.join(unmoved)}: the estimate is the prior's."
        )
        yield Finding("warning", "prior_unmoved", text)


def unnamed_replicates(setup: Setup) -> Iterator[Finding]:
    for first, second in itertools.combinations(setup.observations, 2):
        if (first.expression.tree, first.is_incidence) == (
            second.expression.tree,
            second.is_incidence,
        ):
            yield Finding(
                "warning",
                "same_quantity",
                f"{first.name} and {second.name} were fitted as two measurements of "
                "one population. "
                "If they are replicates, each with its own start, list them in a study as "
                "columns = [...] under one [observe] section.",
            )
            return


def autocorrelation(residuals: np.ndarray, groups: np.ndarray, lag: int) -> float:
    """Between values `lag` places apart in the same group."""
    paired = groups[lag:] == groups[: len(groups) - lag]
    products = residuals[lag:] * residuals[: len(residuals) - lag]
    return float(np.nansum(products[paired]) / (np.nansum(residuals**2) or 1))


def correlated_residuals(setup: Setup, fitted: Mapping[str, np.ndarray]) -> Iterator[Finding]:
    for o in setup.observations:
        correlation = autocorrelation(o.residuals(fitted[o.name]), o.groups, 1)
        if not o.ar1 and correlation > max(2.33 / np.sqrt(len(o.values)), 0.3):
            remedy = 'residuals = "ar1"' if o.noise in ("normal", "lognormal") else "a richer model"
            yield Finding(
                "warning",
                "autocorrelation",
                f"Neighbouring residuals of {o.name} are correlated ({correlation:.2f}). "
                "That narrows "
                f"the intervals too much and is easily mistaken for memory. Try {remedy}.",
            )
