"""The methods of a fit, in paragraphs that can be pasted into a paper."""

import numpy as np

from fode_jax.models._binding import powered_names
from fode_jax.models._definition import switch_times

from .._results.record import Record
from .._study.fluxes import order_of_flux
from .._study.setup import Setup
from .._tables.table import clock_of
from . import references as cite
from .wording import DERIVATIVES, observed, trust

_SOURCES = {
    "caputo": cite.CAPUTO,
    "conformable": cite.CONFORMABLE,
    "caputo_fabrizio": cite.CAPUTO_FABRIZIO,
    "atangana_baleanu": cite.ATANGANA_BALEANU,
}


def _moment(setup: Setup, time: float) -> str:
    """A time as the equations have it, with its date if it has one."""
    date = f" ({clock_of(setup.table).text(time)})" if setup.table.start else ""
    return f"t = {time:g}{date}"


def _equations(setup: Setup) -> list[str]:
    model, section = setup.model, setup.study.model
    if model.equations is None:
        return [f"The equations for {', '.join(model.states)} were given as a Python function."]

    def derivative(state: str) -> str:
        if section.derivative in ("ordinary", "flux"):
            return f"d{state}/dt"
        return f"D^q_{state} {state}" if section.orders == "per_state" else f"D^q {state}"

    equations = "; ".join(f"{derivative(state)} = {x}" for state, x in model.equations.items())
    definitions = "; ".join(f"{name} = {text}" for name, text in model.definitions.items())
    source = f" ({model.citation})" if model.citation else ""
    sentences = [
        f"The equations{source} were {equations}{f', where {definitions}' * bool(definitions)}."
    ]
    if model.groups:
        sentences.append(f"They held for each of the groups {', '.join(model.groups)}.")
    if setup.operator.order_names and (powered := powered_names(model, setup.scaling)):
        sentences.append(f"In them we raised {', '.join(powered)} to the power q.")
    for key in ("kernel", "normalization"):
        if text := getattr(section, key):
            sentences.append(f"The derivative's {key} was {text}.")
    known = [
        time(setup.fixed) for time in switch_times(model) if set(time.names) <= set(setup.fixed)
    ]
    if known and setup.table.start:
        sentences.append(
            f"They switched at {', '.join(_moment(setup, x) for x in sorted(set(known)))}."
        )
    return sentences


def _data(record: Record) -> list[str]:
    setup, name = record.setup, record.setup.study.model.derivative
    data = f"{sum(len(o.values) for o in setup.observations)} observations"
    data += f" of {len(setup.groups)} series" if setup.groups else ""
    if setup.groups and setup.table.group_name:
        data += f" (by {setup.table.group_name})"
    first, last = (clock_of(setup.table).text(time) for time in setup.observed_times[[0, -1]])
    source = f" ({_SOURCES[name].cited})" if name in _SOURCES else ""
    clock = f"in {record.time_label}"
    if not setup.table.start:
        clock = f"that of the table's column {record.time_label}"
    return [
        f"We modelled {data}, from {first} to {last}, with {DERIVATIVES[name]}{source}.",
        f"The time t was {clock}, and the model began at {_moment(setup, setup.origin)}.",
    ]


def _inputs(setup: Setup) -> list[str]:
    """What the model takes as known, beside single numbers."""
    section, sentences = setup.study.model, []
    if setup.covariates:
        sentences.append(f"We interpolated {', '.join(setup.covariates)} linearly from the data.")
    for state, doses in (section.doses or {}).items():
        if isinstance(doses, str):
            sentences.append(f"The doses of {state} were those of the table's {doses}.")
            continue
        each = [
            f"{amount} {'at' if len(times) == 1 else 'from'} "
            + " to ".join(x if isinstance(x, str) else _moment(setup, x) for x in times)  # type: ignore[arg-type]
            for *times, amount in doses
        ]
        sentences.append(f"The doses of {state} were {', '.join(each)}.")
    matrices = [
        *(section.values or ()),
        *(["movement between the groups"] if section.space else []),
    ]
    if matrices:
        sentences.append(
            f"We took {' and '.join(matrices)} as known; the study file has the numbers."
        )
    return sentences


def _priors(setup: Setup) -> list[str]:
    def prior(name: str) -> str:
        text = f"{setup.label(name)} ~ {setup.study.priors[name]}"
        if name in setup.fitted_moments and setup.table.start and setup.free[name].is_plain:
            days = np.round(setup.free[name].law.ppf([0.05, 0.95]))
            text += ", with 90% from {} to {}".format(*map(clock_of(setup.table).text, days))
        return text

    def fixed(name: str, value: float) -> str:
        if name in setup.from_table and np.ptp(setup.from_table[name]):
            return f"{setup.label(name)} at each series' value in the table"
        return f"{setup.label(name)} = {value:.6g}"

    sentences = [f"The priors were {'; '.join(map(prior, setup.free))}."]
    if setup.study.model.ordering:
        sentences.append(f"We restricted them to {' and '.join(setup.study.model.ordering)}.")
    if setup.fixed:
        sentences.append(f"We fixed {'; '.join(fixed(*pair) for pair in setup.fixed.items())}.")
    return sentences


def _features(setup: Setup) -> list[str]:
    sentences = []
    if noisy := ", ".join(setup.process_noise):
        sentences.append(
            f"We added normal shocks to the growth rates of {noisy}, constant between "
            "observations, and integrated them out by an iterated extended Kalman filter."
        )
    if setup.past_ages:
        ages = ", ".join(f"{age:.3g}" for age in reversed(setup.past_ages))
        sentences.append(
            f"We fitted the past of each state as a series of constant levels, which ended {ages} "
            f"{'days' if setup.table.start else 'units of time'} before the model began."
        )
    for o in setup.observations if setup.scales_incidence else ():
        if order_of_flux(setup, o):
            sentences.append(
                f"We multiplied each integral for {o.name} by its usual interval, {o.interval:g}, "
                "to the power q - 1."
            )
    for name, own in setup.time_varying.items():
        scale = {"log": "the log", "logit": "the logit", "identity": "its own"}[own.line.link]
        sentences.append(
            f"We let {name} vary in time as a cubic B-spline with knots {own.spacing:g} apart, "
            f"whose coefficients take a random walk on {scale} scale ({cite.SPLINES.cited})."
        )
    if setup.groups:
        but = ", except as follows" if setup.separate or setup.vary else ""
        sentences.append(f"The series had their own starts, and shared the other parameters{but}.")
    if setup.separate:
        sentences.append(f"We fitted {', '.join(setup.separate)} apart for each treatment.")
    if setup.vary:
        sentences.append(
            f"We let {', '.join(setup.vary)} vary between series, with partial pooling."
        )
    return sentences


def _software(record: Record) -> str:
    solver, versions = record.setup.study.solver, record.facts.versions
    method = f"Radau collocation at a relative tolerance of {solver.rtol:g}"
    if record.setup.scheme:
        method = f"the {solver.method.replace('_', ' ')} scheme with a step of {solver.step:g}"
    if record.facts.filter_level is not None:
        method = "Radau collocation in fixed steps"
    return (
        f"We solved the equations by {method}, in fode-jax {versions['fode-jax']} "
        f"with JAX {versions['jax']}."
    )


def _sampling(record: Record) -> list[str]:
    sampler, summary = record.setup.study.sampler, record.summary
    method = (
        f"the No-U-Turn sampler ({cite.NUTS.cited}) of NumPyro "
        f"{record.facts.versions['numpyro']} ({cite.NUMPYRO.cited})"
    )
    if record.facts.sampler == "population":
        method = "a population of Metropolis-Hastings chains with adapted proposals"
    sentences = [
        f"We drew {sampler.chains} chains of {record.z.shape[1]} draws "
        f"after {record.facts.warmup or sampler.warmup} of warm-up, with {method} "
        f"and the seed {sampler.seed}. The chains began at the modes that a search had found.",
        f"The largest R-hat was {summary['r_hat'].max():.3f} "
        f"and the smallest effective sample size {summary['ess_bulk'].min():.0f} in the bulk "
        f"and {summary['ess_tail'].min():.0f} in the tails ({cite.R_HAT.cited}).",
        "We checked the effect of solver error "
        f"by importance sampling against a more precise solver ({cite.SOLVER_CHECK.cited}).",
    ]
    if record.facts.modes and record.facts.sampler == "nuts":
        sentences.append(
            f"Each of {len(record.facts.modes)} modes had chains of its own, "
            f"whose draws we mixed with weights from bridge sampling ({cite.BRIDGE.cited})."
        )
    if record.facts.bridge:
        sentences.append(
            f"The Bayes factor for q = 1 is from bridge sampling of both models "
            f"({cite.BRIDGE.cited})."
        )
    elif record.facts.bayes_factor:
        sentences.append(
            f"The Bayes factor for q = 1 is the Savage-Dickey ratio ({cite.DENSITY_AT_ONE.cited})."
        )
    if record.ordinary and record.wants_ordinary:
        own = record.ordinary.summary
        sentences.append(
            "We also fitted the ordinary model (q = 1) by itself, with the same priors at q = 1. "
            f"Its largest R-hat was {own['r_hat'].max():.3f}, and its smallest effective sample "
            f"size {own['ess_bulk'].min():.0f} in the bulk."
        )
    if (memory := record.facts.memory) and memory.scores:
        names = ", ".join(score.model for score in memory.scores if not score.has_memory)
        sentences.append(
            f"We compared the marginal likelihood with those of ordinary rivals ({names}), by "
            f"bridge sampling ({cite.BRIDGE.cited}), and required odds of 10 to 1 over the best "
            "of them to claim memory."
        )
    return sentences


def paragraphs(record: Record) -> list[str]:
    """On the model, on the data's noise and the priors, and on the computation."""
    setup = record.setup
    ending = _sampling(record) if record.facts.method == "nuts" else []
    if record.facts.method != "nuts" or not record.converged:
        ending.append(trust(record))
    return [
        " ".join([*_data(record), *_equations(setup), *_inputs(setup), *_features(setup)]),
        " ".join([f"We treated {observed(record)}.", *_priors(setup)]),
        " ".join([_software(record), *ending]),
    ]
