"""From a study to its `Setup`. Every mistake is found here, before anything is compiled."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fode_jax import Model
from fode_jax._support.names import require_known, within
from fode_jax.models._binding import require_covariates
from fode_jax.models._definition import expressions, implied_names, read_expression, with_given
from fode_jax.models._doses import with_names_in
from fode_jax.models._expression import CONSTANTS
from fode_jax.models._syntax import calls_in, names_in

from ..._tables.headers import find
from ..._tables.reading import FIRST_ROW
from ..._tables.table import Table, clock_of
from ..dates import dated_study
from ..doses import in_listed_order, read_doses, require_in_order, with_numbers
from ..laws import LAWS
from ..model import past, treatments
from ..model.groups import in_single_numbers
from ..model.process_noise import noisy_states
from ..model.system import (
    Operator,
    as_text_section,
    break_numbers,
    build_model,
    fixed_step_scheme,
    load_table,
)
from ..observations.faults import KINDS
from ..observations.measuring import build_observation
from ..observations.observation import Observation
from ..observations.observed import default_observe, group_labels, variable_name
from ..priors.ordering import parse_ordering
from ..priors.prior import Prior
from ..remarks import Remark
from ..schema.sections import Key, ObserveSection, Study, with_defaults, with_keys
from ..schema.written import as_given
from ..setup import Setup
from . import table_checks
from .combinations import require_solvable
from .quantities import Quantities
from .reports import on_lags, with_reporting
from .splines import splines
from .timeline import events_outside, find_origin
from .unit_ties import unit_warning

MAX_OBSERVATIONS = 100_000
# Results of earlier formats took an incidence's intervals from every row of the table.
_OWN_INTERVALS_FROM = 3
# Keys of [observe] for some of the columns, or under "" for all.
Overrides = Mapping[str, Mapping[str, Any]]


def prepare(
    study: Study,
    table: Table | None = None,
    overrides: Overrides | None = None,
    stored: int | None = None,
    until: float = np.inf,
) -> Setup:
    """`table` saves reading the study's own again. `stored` is the format version of a result.

    Default priors take their scales from the rows up to `until`.
    """
    table = table or load_table(study.data)
    study = dated_study(as_given(study), clock_of(table))
    with within("[model]"):
        labels = group_labels(table, study.observe)
        covariates = {
            n: treatments.read_covariate(table, n, labels) for n in study.model.covariates
        }
        model = with_given(build_model(study.model, table, covariates), set(study.priors) - {"q"})
        as_text = as_text_section(study.model, model)
        study, model = in_single_numbers(study, model, table)
        operator = Operator(study.model, model)
        has_past = past.is_fitted(study.model, model)
    scheme = fixed_step_scheme(study.solver, study.model.derivative)

    entries = _observe_sections(study, model, table, overrides or {})
    groups = group_labels(table, entries)
    table_checks.require_clean(study, entries, table)
    doses = read_doses(study.model.doses or {}, model, table, groups)
    model = with_names_in(
        model, [x for regimen in doses for x in regimen.expressions], study.priors
    )
    remarks = (
        []
        if stored
        else [*table_checks.repeats(study, entries, table), *table_checks.doses(study, table)]
    )
    named = (*study.priors, *study.model.vary, *(study.model.separate or ()))
    observations = _observations(model, entries, table, groups, stored, remarks, named)
    observations = list(with_reporting(study, entries, observations, table))
    remarks += table_checks.early_counts(study, table, observations)
    times = np.unique(table.times)
    origin = find_origin(study.data, table, observations)
    observations = [in_listed_order(o, doses, origin) for o in observations]
    require_covariates(model, origin, times)
    treatments.require_each_known(covariates, observations, origin, groups)
    with within("[model] process_noise"):
        noisy = noisy_states(study, model, observations)

    from_table = {}
    for name, text in study.priors.items():
        if treatments.columns_in(text, table):
            with within(f"the prior of {name}"):
                from_table[name] = treatments.value_from_table(str(text), table, groups)
    seen = [o.only(o.times <= until) for o in observations]
    quantities = Quantities(study, model, operator, seen, groups, origin, noisy, from_table, doses)
    texts, priors = quantities.priors()
    with within("[model] ordering"):
        ordering = parse_ordering(study.model.ordering or [], priors, quantities.parameters)
    with within("[model] separate"):
        separate = treatments.treatments(study.model.separate, table, groups, priors)
        ordered = [name for larger, smaller in ordering for name in (larger, *smaller)]
        _require_separable(separate, priors, [*operator.order_names, *quantities.vary, *ordered])
    with within("[model] time_varying"):
        varying = splines(
            study.model, quantities, observations, priors, separate, ordered, table, origin
        )
    defaulted = [name for name in texts if name not in study.priors]
    defaults = _unset(study, entries) + [("priors", name) for name in defaulted]
    resolved = study.updated(
        data={"time": table.time_name, "origin": origin},
        model={
            "breaks": break_numbers(study.model, table),
            "doses": study.model.doses and with_numbers(study.model.doses, model, clock_of(table)),
        }
        | as_text,
        observe={
            key: dict(entry)
            | {"noise": o.noise, "of": None if o.is_incidence else o.expression.text}
            for (key, entry), o in zip(entries.items(), observations, strict=True)
        },
    )
    fixed = {name: x for name, x in priors.items() if isinstance(x, float)}
    setup = Setup(
        study=with_defaults(resolved.model_copy(update={"priors": texts}), defaults),
        table=table,
        model=model,
        operator=operator,
        scheme=scheme,
        groups=groups,
        observations=observations,
        times=times,
        origin=origin,
        parameters=quantities.parameters,
        per_time=quantities.per_time,
        rate_powers=quantities.rate_powers,
        fractional_rates={
            n: quantities.per_time[n] for n in quantities.rates if operator.order_names
        },
        vary=quantities.vary,
        priors=priors,
        ordering=ordering,
        defaulted=defaulted,
        unit_warning=unit_warning(study.model, quantities, priors),
        process_noise=noisy,
        covariates=treatments.shared_covariates(model, groups) | covariates,
        from_table={name: x for name, x in quantities.from_table.items() if name in priors},
        separate=separate,
        remarks=remarks,
        doses=[regimen.with_fixed(fixed) for regimen in doses],
        time_varying=varying,
        past_ages=past.usual_ages(observations, origin) if has_past else (),
    )
    require_in_order(setup.doses, origin)
    require_solvable(setup)
    remarks += [*events_outside(setup), *on_lags(setup), *_constants(model)]
    return setup


def _constants(model: Model) -> Iterator[Remark]:
    """Outside a sine or cosine, pi is often a rate of recruitment."""
    for name in set(implied_names(model)) & set(CONSTANTS):
        trees = [equation.tree for equation in expressions(model).values()]
        if not any(name in names_in(x) for tree in trees for x in calls_in(tree, "sin", "cos")):
            yield Remark("warning", "constant", f"{name} is 3.14159. To fit it, give it a prior.")


def _unset(study: Study, entries: dict[str, ObserveSection]) -> list[Key]:
    keys = [("observe", column) for column, entry in entries.items() if entry.noise is None]
    keys += [
        ("sampler", key) for key, _ in study.sampler if key not in study.sampler.model_fields_set
    ]
    if study.sampler.target_accept is None:
        keys.append(("sampler", "target_accept"))
    # The saved table has the series' own origins taken out, and so needs the 0 that they became.
    if study.data.origin is None and study.data.origins in (None, FIRST_ROW):
        keys.append(("data", "origin"))
    return keys


def _observe_sections(
    study: Study, model: Model, table: Table, overrides: Overrides
) -> dict[str, ObserveSection]:
    taken = [*study.model.covariates, *table_checks.dose_columns(study, table)]
    entries = dict(study.observe or default_observe(model, table, taken))
    for column, keys in overrides.items():
        require_known("noise", [keys["noise"]] if "noise" in keys else [], LAWS)
        for key in [find(column, entries)] if column else entries:
            entries[key] = with_keys(entries[key], keys)
    return entries


def _require_separable(
    separate: Mapping[str, Any], priors: Mapping[str, Any], taken: list[str]
) -> None:
    for name in separate:
        if not isinstance(priors[name], Prior):
            raise ValueError(f"{name} is fixed, so it needs a distribution to be fitted apart.")
        if name in taken:
            raise ValueError(
                f"{name} is an order, or is in `vary` or `ordering`, so it cannot be separate. "
                "An order can differ between series through `vary`."
            )


def _observations(
    model: Model,
    entries: dict[str, ObserveSection],
    table: Table,
    groups: tuple[str, ...],
    stored: int | None,
    remarks: list[Remark],
    named: tuple[str, ...],
) -> list[Observation]:
    """`named` has the quantities that the study speaks of.

    An entry whose counts were mended comes to say so, since a stored result is mended only then.
    """
    observations, by_every_row = [], stored is not None and stored < _OWN_INTERVALS_FROM
    for key, entry in entries.items():
        with within(f"[observe.{key[:60]}]"):
            measured = read_expression(model, getattr(entry, entry.key) or key)
            has_sigma = f"sigma_{variable_name(key)}" in named
            cleans = not stored if entry.clean is None else entry.clean
            observation, own = build_observation(
                key, entry, measured, table, groups, by_every_row, has_sigma, cleans
            )
        if any(remark.code in KINDS and remark.level == "warning" for remark in own):
            entries[key] = entry.model_copy(update={"clean": True})
        observations.append(observation)
        remarks += own
    if sum(len(o.values) for o in observations) > MAX_OBSERVATIONS:
        raise ValueError(f"A fit takes at most {MAX_OBSERVATIONS} observations. Thin them out.")
    return observations
