"""A result in plain sentences, for the terminal and the report alike."""

from typing import TYPE_CHECKING

import numpy as np

from .._evidence.bayes_factor import free_orders

if TYPE_CHECKING:
    from .._result import Result

_DERIVATIVES = {
    "ordinary": "ordinary derivatives",
    "caputo": "Caputo derivatives",
    "conformable": "conformable derivatives",
    "caputo_fabrizio": "Caputo-Fabrizio derivatives",
    "atangana_baleanu": "Atangana-Baleanu derivatives",
    "generalized_caputo": "generalised Caputo derivatives",
}


def trust(result: "Result") -> str:
    method = result._record["method"]
    if not result.converged:
        return "The fit has NOT converged: do not use its numbers yet."
    if method == "prior":
        return "These are draws from the priors alone: the data were not fitted."
    if method == "map":
        return "This is a quick look: the mode, with intervals from Laplace's approximation."
    count = sum(finding.level == "warning" for finding in result.findings)
    if count:
        return (
            "The fit converged, but read the "
            f"{'warning' if count == 1 else f'{count} warnings'} below."
        )
    return "The fit converged, and passed its checks."


def orders(result: "Result") -> list[str]:
    sentences = []
    for name in free_orders(result._setup):
        row = result._summary.loc[name]
        digits = int(np.clip(1 - np.floor(np.log10(max(1.1 * row["sd"], 1e-9))), 2, 6))
        digits -= digits > 3 and row["sd"] * 10 ** (digits - 1) > 3
        mean, sd, low, high = (f"{row[key]:.{digits}f}" for key in ("mean", "sd", "q05", "q95"))
        sentences.append(f"The order {name} is {mean} ± {sd} (90% interval {low} to {high}).")
    return sentences


def headline(result: "Result") -> list[str]:
    """Whether to trust the fit, what q is, and whether the data call for it."""
    verdict = result.converged and result._record["bayes_factor"]
    return [
        trust(result),
        *orders(result),
        *([result.bayes_factor("savage_dickey").verdict] if verdict else []),
    ]


def diagnostics(result: "Result") -> list[str]:
    if (check := result.solver_check) is None:
        return []
    summary, diverging = result._summary, result._tree["sample_stats"]["diverging"].values
    return [
        f"The largest R-hat is {summary['r_hat'].max():.3f}. It compares the chains, and under "
        "1.01 they agree.",
        f"The smallest effective sample size (ESS) is {summary['ess_bulk'].min():.0f}: the number "
        "of independent draws that the chains are worth. 400 is enough.",
        f"{diverging.sum()} of {diverging.size} transitions diverged, which happens where the "
        f"sampler cannot follow the posterior. {check['failed_solves']} proposals were lost to "
        "failed solves.",
        f"Solving {check['draws']} draws again far more precisely moves no mean by more than "
        f"{check['largest_shift']:.1g} sd (Pareto k {check['pareto_k']:.2f}; the log weights vary "
        f"by {check['log_weight_sd']:.1g}).",
    ]


def observed(result: "Result") -> list[str]:
    return [
        f"{o.name} as "
        f"{'the integral between observations of ' * o.is_incidence}{o.expression.text}, "
        f"with {o.noise.replace('_', ' ')} noise{' and AR(1) residuals' * o.ar1}"
        for o in result._setup.observations
    ]


def methods(result: "Result") -> str:
    setup, study, versions = result._setup, result.study, result._record["versions"]
    sampler, count = study.sampler, sum(len(o.values) for o in setup.observations)
    solver = (
        f"the {study.solver.method.replace('_', ' ')} scheme at step {study.solver.step:g}"
        if setup.scheme
        else f"Radau collocation at relative tolerance {study.solver.rtol:g}"
    )
    priors = "; ".join(
        f"{n} {'~' if n in setup.free else '='} {p}" for n, p in study.priors.items()
    )
    text = (
        f"We modelled {count} "
        f"observations{f' of {len(setup.groups)} series' * bool(setup.groups)} with "
        f"{_DERIVATIVES[study.model.derivative]} starting at {result._time_label} = "
        f"{setup.origin:g}, "
        f"using fode-jax {versions['fode-jax']} and {solver}. We treated "
        f"{'; '.join(observed(result))}. "
        f"The priors were: {priors}. "
    )
    if setup.vary:
        text += f"We let {', '.join(setup.vary)} vary between series, with partial pooling. "
    if sampler.method != "nuts":
        return text + trust(result)
    summary = result._summary
    text += (
        f"We drew {sampler.chains} chains of {sampler.draws} draws after "
        f"{sampler.warmup} of warm-up "
        f"with the No-U-Turn sampler of NumPyro {versions['numpyro']} (seed "
        f"{sampler.seed}), starting "
        "near the best mode of a multi-start search. The largest R-hat was "
        f"{summary['r_hat'].max():.3f} "
        f"and the smallest bulk ESS {summary['ess_bulk'].min():.0f}. We checked the "
        "effect of solver "
        "error by importance sampling against a more precise solver."
    )
    if result._record["bayes_factor"]:
        text += (
            " The Bayes factor for q = 1 is the Savage-Dickey ratio, by Chen's (1994) estimator."
        )
    return text
