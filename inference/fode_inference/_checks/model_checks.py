"""What a fit shows about its own priors, noise and observations."""

import itertools
import re
import shlex
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from fode_jax.models._definition import expressions

from .._density.sites import Site
from .._study.fluxes import order_of_flux
from .._study.laws import RELATIVE_SIGMA
from .._study.model.process_noise import FILTERED_DERIVATIVES
from .._study.model.time_varying import curve_name
from .._study.observations.observation import Observation
from .._study.preparation.combinations import beyond_the_filter
from .._study.setup import Setup
from .findings import Finding

# The 99% point of a normal, for the correlation of independent residuals.
_SIGNIFICANT = 2.33
_SLIGHT_CORRELATION = 0.3
# Cases and the losses that they stand for may differ by this factor without remark.
_TOLERATED_IMBALANCE = 1.5
_FEWEST_RISES, _FEW_CORRECTIONS = 6, 0.1
# Shares of a curve's range, and of a lag.
_NEAR_A_BOUND, _SLIGHT_LOSS = 0.05, 0.01


def _is_even(shares: np.ndarray) -> bool:
    """Whether draws, as quantiles of their prior, are still about uniform."""
    uniform_sd, levels = 12**-0.5, np.linspace(0.1, 0.9, 9)
    # Two narrow modes can have the mean and the sd of a uniform.
    has_gaps = np.abs(np.quantile(shares, levels) - levels).max() > 0.2
    return shares.std() > 0.85 * uniform_sd and abs(shares.mean() - 0.5) < 0.12 and not has_gaps


def _piles_at_zero(shares: np.ndarray) -> bool:
    """Whether the outer 5% and 1% of the prior both hold clearly more than their share."""
    return bool(np.mean(shares < 0.05) > 0.12 and np.mean(shares < 0.01) > 0.015)


def against_priors(
    setup: Setup, sites: Sequence[Site], z: Float[np.ndarray, "draw size"]
) -> Iterator[Finding]:
    unmoved = []
    levels = np.linspace(0, 1, 401)[1:-1]
    for site in sites:
        if site.name == f"{site.quantity}_offset" or site.quantity in setup.past_levels:
            continue
        with np.errstate(all="ignore"):
            marks = site.prior.unconstrain(site.prior.law.ppf(levels))
        shares = np.interp(z[..., site.positions].ravel(), marks, levels, left=0, right=1)
        if _is_even(shares):
            unmoved.append(setup.label(site.quantity))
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


def curves_at_bounds(setup: Setup, quantities: Mapping[str, np.ndarray]) -> Iterator[Finding]:
    """A prior that was meant for the start bounds the whole curve."""
    for name, own in setup.time_varying.items():
        link, low, width = own.line
        shares = (np.median(quantities[curve_name(name)], axis=0) - low) / width
        ends = {low: shares.min(), low + width: 1 - shares.max()} if link == "logit" else {}
        for bound in [x for x, room in ends.items() if x and room < _NEAR_A_BOUND]:
            yield Finding(
                "warning",
                "curve_at_bound",
                f"The curve of {name} presses against {bound:g}, a bound that it takes from its "
                "prior. If it could really go beyond that, widen the prior.",
            )


def lags_cut_short(setup: Setup, quantities: Mapping[str, np.ndarray]) -> Iterator[Finding]:
    """The priors of a lag decide how far it is followed, and the data may want more."""
    for o in setup.observations:
        if o.lag is None or isinstance(o.lag.given, tuple):
            continue
        mean, sd = map(np.median, o.lag.given.moments({**setup.fixed, **quantities}))
        lost = special.gammaincc((mean / sd) ** 2, o.lag.longest * mean / sd**2)
        if lost > _SLIGHT_LOSS:
            yield Finding(
                "warning",
                "lag_cut_short",
                f"The fitted lag of {o.name} is longer than its priors allowed for: {lost:.0%} of "
                f"it lies beyond {o.lag.longest:g}, where it was cut off. Give it longer priors.",
            )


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


def running_totals(setup: Setup) -> Iterator[Finding]:
    """Each total holds the errors of all before it, so they are far from independent."""
    equations = expressions(setup.model).values()
    sinks = {
        s for s in setup.model.states if equations and all(s not in e.names for e in equations)
    }
    for o in setup.observations:
        steps = np.diff(o.values)[np.diff(o.groups) == 0]
        if (
            o.is_incidence
            or o.ar1
            or setup.process_noise
            or len(steps) < _FEWEST_RISES
            or not steps.any()
        ):
            continue
        is_named = re.search("cum|kum|total|confirmed", o.name, re.IGNORECASE)
        is_sink = sinks & set(o.expression.names)
        never_falls = (
            len(steps) >= 2 * _FEWEST_RISES and np.all(o.values % 1 == 0) and steps.min() >= 0
        )
        if never_falls or ((is_named or is_sink) and np.mean(steps < 0) < _FEW_CORRECTIONS):
            yield Finding(
                "warning",
                "running_total",
                f"{o.name} looks like a running total, but was fitted with independent errors. "
                "That makes the intervals far too narrow, and can pass for memory. "
                f"If it is one, fit its rises: --cumulative {shlex.quote(f'{o.name}=FLUX')}.",
            )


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
            yield Finding(
                "warning",
                "autocorrelation",
                f"Neighbouring residuals of {o.name} are correlated ({correlation:.2f}). "
                "That narrows the intervals too much and is easily mistaken for memory. "
                f"Try {_remedy(setup, o)}.",
            )


def _remedy(setup: Setup, o: Observation) -> str:
    if setup.process_noise:
        return "a richer model"
    other = 'residuals = "ar1"' if o.noise in ("normal", "lognormal") else "a richer model"
    if beyond_the_filter(setup):
        return other
    if setup.operator.name not in FILTERED_DERIVATIVES:
        return f"{other}, or a caputo model with --process-noise"
    return f"--process-noise, which lets chance push the states about, or {other}"


def stale_priors(setup: Setup) -> Iterator[Finding]:
    """A study saved in format version 1 holds its defaults as if they had been given."""
    for o in setup.observations:
        name = o.parameters.get("sigma", "")
        if o.noise != "lognormal" and setup.study.priors.get(name) == RELATIVE_SIGMA:
            yield Finding(
                "warning",
                "stale_prior",
                f"The prior of {name} is the default for lognormal noise, a relative error, "
                f"but its noise is {o.noise}. Delete that line to get a default that suits.",
            )


def unbalanced_incidence(setup: Setup, quantities: Mapping[str, np.ndarray]) -> Iterator[Finding]:
    """Under an order below 1, a compartment does not lose the ordinary integral of its outflow."""
    for o in setup.observations:
        name, kind = order_of_flux(setup, o), setup.operator.name
        if name is None or kind not in ("caputo", "conformable") or setup.study.model.kernel:
            continue
        q = float(np.median(quantities[name])) if name in quantities else setup.fixed[name]
        assert o.since is not None
        since = np.maximum(o.since, setup.origin)
        flux = o.values / (o.times - since) / o.interval ** (q - 1)
        if kind == "caputo":
            end = o.times.max()
            weights = ((end - since) ** q - (end - o.times) ** q) / special.gamma(q + 1)
        else:
            weights = ((o.times - setup.origin) ** q - (since - setup.origin) ** q) / q
        with np.errstate(all="ignore"):
            ratio = o.values.sum() / (flux @ weights)
        if ratio > _TOLERATED_IMBALANCE or 0 < ratio < 1 / _TOLERATED_IMBALANCE:
            yield Finding(
                "warning",
                "incidence_balance",
                f"At q = {q:.2f}, {o.name} adds up to {ratio:.2g} times what its flux "
                "has taken from the compartment by the end. "
                "So sizes and R0 do not mean what they do in the ordinary model.",
            )
