"""A result in plain sentences, for the terminal and the report alike."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._results.record import Record
from .._sampling.draws import needed_ess
from .._study.model.groups import is_offset
from .._study.model.time_varying import curve_name
from .._study.observations.observation import Observation
from .._study.observations.reporting import Lag

DERIVATIVES = {
    "ordinary": "ordinary derivatives",
    "caputo": "Caputo derivatives",
    "flux": "memory on a flux",
    "conformable": "conformable derivatives",
    "caputo_fabrizio": "Caputo-Fabrizio derivatives",
    "atangana_baleanu": "Atangana-Baleanu derivatives",
    "generalized_caputo": "generalised Caputo derivatives",
}


def trust(record: Record) -> str:
    if record.is_poor:
        return "This is a POOR fit: it misses the data's main pattern, so do not use its numbers."
    if not record.converged:
        return "The fit has NOT converged: do not use its numbers yet."
    if record.facts.method == "prior":
        return "These are draws from the priors alone: the data were not fitted."
    if record.facts.method == "map":
        return "This is a quick look: the mode, with intervals from Laplace's approximation."
    count = sum(finding.level == "warning" for finding in record.findings)
    if count == 0:
        return "The fit converged, and passed its checks."
    warnings = "warning" if count == 1 else f"{count} warnings"
    return f"The fit converged, but read the {warnings} below."


def _decimals(sd: float) -> int:
    """Enough for two digits of `sd`, or for one if it is small and that digit is over 3."""
    decimals = int(np.clip(1 - np.floor(np.log10(max(1.1 * sd, 1e-9))), 2, 6))
    if decimals > 3 and sd * 10 ** (decimals - 1) > 3:
        return decimals - 1
    return decimals


def _order(record: Record, name: str) -> str:
    row = record.summary.loc[name]
    decimals = _decimals(row["sd"])
    mean, sd, low, high = (f"{row[key]:.{decimals}f}" for key in ("mean", "sd", "q05", "q95"))
    return f"The order {name} is {mean} ± {sd} (90% interval {low} to {high})."


def orders(record: Record) -> list[str]:
    return [] if record.is_poor else [_order(record, name) for name in record.setup.free_orders]


def headline(record: Record) -> list[str]:
    """Whether the data need memory, whether to trust the fit, and what q is. A failure leads."""
    memory = record.facts.memory
    has_asked = record.setup.fits_every_order and record.facts.method != "prior"
    verdict = [memory.text] if memory and has_asked else []
    first = [*verdict, trust(record)] if record.converged else [trust(record), *verdict]
    return [*first, *orders(record)]


def rivals(record: Record) -> pd.DataFrame:
    assert record.facts.memory is not None
    table = record.facts.memory.rivals
    scores = table["log_marginal"]
    columns = {
        "memory": table["has_memory"].map({True: "yes", False: "no"}),
        "log marginal likelihood": scores.map("{:.1f}".format),
        "error": table["log_marginal_error"].map("{:.2f}".format),
        "behind by": (scores.max() - scores).map("{:.1f}".format),
    }
    return pd.DataFrame(columns)


def _with_its_key(record: Record, name: str) -> str:
    label = record.setup.label(name)
    return name if label == name else f"{label} ({record.setup.quantity(name)})"


def _unit(power: float) -> str:
    time = "time^q" if abs(power) == 1 else f"time^({abs(power):g}q)"
    return f"1/{time}" if power > 0 else time


def estimates(record: Record) -> pd.DataFrame:
    """Without the values of a curve at its knots, or the levels of an unknown past."""
    table, powers = (
        pd.concat([record.summary, *record.derived_summary]),
        record.setup.fractional_rates,
    )
    hidden = [*map(curve_name, record.setup.time_varying), *record.setup.past_levels]
    hidden += [name for name in record.setup.priors if is_offset(record.setup.study.model, name)]
    table = table[[record.setup.quantity(name) not in hidden for name in table.index]]
    names = [record.setup.quantity(name).removesuffix("_by_group") for name in table.index]
    if set(names) & set(powers):
        table = table.assign(unit=[_unit(powers[name]) if name in powers else "" for name in names])
    return table.rename(index=lambda name: _with_its_key(record, name))


class Estimates(NamedTuple):
    """One model's, with what must be said above and below them."""

    title: str
    table: pd.DataFrame
    remarks: list[str]

    @property
    def with_units_first(self) -> pd.DataFrame:
        """For a page, which may hide the last columns."""
        return self.table[sorted(self.table, key=lambda name: name != "unit")]


def _estimates(title: str, record: Record, doubts: list[str]) -> Estimates:
    table = estimates(record)
    remarks = [
        f"{name} is {median} (90% interval {low} to {high})."
        for name, low, median, high in record.dates.itertuples()
    ]
    if names := ", ".join(record.setup.time_varying):
        remarks.append(f"This is {names} at the start. summary.csv has later values.")
    if record.setup.past_ages:
        remarks.append("summary.csv has the levels of the unknown past.")
    if "unit" in table:
        remarks.append("A rate in 1/time^q is no ordinary rate, and changes with q.")
    return Estimates(title, table, [*remarks, *doubts])


def all_estimates(record: Record) -> list[Estimates]:
    """With the ordinary model's, if it was fitted. After "No" those come first."""
    if (plain := record.ordinary) is None:
        return [_estimates("", record, [])]
    said = {finding.code for finding in record.findings}
    doubts = [
        f"{finding.level.capitalize()} for the ordinary model: {finding.text}"
        for finding in plain.findings
        if finding.level == "failure" or (finding.level == "warning" and finding.code not in said)
    ]
    is_first = record.facts.memory is not None and record.facts.memory.answer == "no"
    advice = ", whose rates are the ones to quote" if is_first and plain.converged else ""
    both = [
        _estimates(f"The model with {DERIVATIVES[record.setup.operator.name]}:", record, []),
        _estimates(f"The ordinary model (q = 1){advice}:", plain, doubts),
    ]
    return both[::-1] if is_first else both


def modes(record: Record) -> pd.DataFrame:
    table = record.mode_table.T.rename(index=lambda name: _with_its_key(record, name))
    return table.rename(columns=lambda label: f"mode {label}").rename_axis("median of")


def priors(record: Record) -> list[tuple[str, str | float, bool]]:
    """Each quantity, its prior, and whether that is a default."""
    setup = record.setup
    return [
        (_with_its_key(record, name), prior, name in setup.defaulted)
        for name, prior in setup.study.priors.items()
    ]


def diagnostics(record: Record) -> list[str]:
    if (check := record.facts.solver_check) is None:
        return []
    summary = record.summary
    return [
        f"The largest R-hat is {summary['r_hat'].max():.3f}. "
        "It compares the chains, and under 1.01 they agree.",
        f"The smallest effective sample size (ESS) is {summary['ess_bulk'].min():.0f}, "
        f"and {summary['ess_tail'].min():.0f} in the tails: "
        f"the number of independent draws that the chains are worth. {_needed(record)}",
        f"{_moves(record)} {check.failed_solves} proposals were lost to failed solves.",
        f"Solving {check.draws} draws again far more precisely "
        f"moves no mean by more than {check.largest_shift:.1g} sd "
        f"(Pareto k {check.pareto_k:.2f}; the log weights vary by {check.log_weight_sd:.1g}).",
    ]


def _needed(record: Record) -> str:
    needed = needed_ess(record.z.shape[0])
    if record.facts.modes and record.facts.sampler == "nuts":
        return f"Those are of the modes mixed. The chains of each mode need {needed}."
    return f"With {record.z.shape[0]} chain(s), {needed} is enough."


def _moves(record: Record) -> str:
    if record.facts.sampler == "population":
        return f"Each member of the sampler's population made {record.facts.moves} moves."
    return (
        f"{record.diverging.sum()} of {record.diverging.size} transitions diverged, "
        "which happens where the sampler cannot follow the posterior."
    )


def _lag(lag: Lag) -> str:
    if isinstance(lag.given, tuple):
        return f"a lag with the shares {', '.join(f'{x:.3g}' for x in lag.given)}"
    mean, sd = (x if isinstance(x, str) else f"{x:g}" for x in (lag.given.mean, lag.given.sd))
    return f"a gamma lag (mean {mean}, sd {sd})"


def _measurement(o: Observation) -> str:
    measured, noise = o.expression.text, f"{o.noise.replace('_', ' ')} noise"
    if o.is_incidence:
        measured = f"the integral between observations of {measured}"
    if o.lag is not None:
        measured += f", reported after {_lag(o.lag)}"
    if o.weekdays is not None:
        noise += " and an effect for each day of the week"
    if o.ar1:
        noise += " and AR(1) residuals"
    if o.errors is not None:
        noise += " added to each value's known standard error"
    if o.trials is not None:
        measured = f"a count out of its trials, with the probability {measured}"
    if o.limits is not None:
        noise += f", and {np.sum(o.sides > 0)} value(s) censored below a limit"
    if o.ceilings is not None:
        noise += f", and {np.sum(o.sides < 0)} value(s) censored above a limit"
    return f"{o.name} as {measured}, with {noise}"


def observed(record: Record) -> str:
    return "; ".join(map(_measurement, record.setup.observations))
