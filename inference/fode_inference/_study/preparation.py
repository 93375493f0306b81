"""From a study to its `Setup`. Every mistake is found here, before anything is compiled."""

import numpy as np

from fode_jax import Model
from fode_jax._support.names import require_known, within
from fode_jax.models._binding import require_covariates

from .._tables.table import Table, apparent_group
from .observations import (
    NOISE_PARAMETERS,
    Observation,
    build_observation,
    default_observe,
    group_labels,
)
from .ordering import parse_ordering
from .quantities import Quantities
from .sections import Key, ObserveSection, Study, with_defaults
from .setup import Setup
from .shocks import shocked_states
from .system import Operator, as_text_section, build_model, fixed_step_scheme, load_table
from .timeline import find_origin, require_common_rows
from .unit_ties import unit_warning
from .written import as_given

MAX_OBSERVATIONS = 100_000


def prepare(study: Study, table: Table | None = None, noise: str | None = None) -> Setup:
    """`table` saves reading the study's own again, and `noise` overrides every column's."""
    study = as_given(study)
    table = table or load_table(study.data)
    with within("[model]"):
        model = build_model(study.model, table)
        operator = Operator(study.model, model)
    scheme = fixed_step_scheme(study.solver, study.model.derivative)

    entries = _observe_sections(study, model, table, noise)
    groups = group_labels(table, entries)
    observations = _observations(entries, table, groups)
    times = np.unique(table.times)
    origin = find_origin(study.data.origin, table, observations)
    require_covariates(model, origin, times)

    with within("[model] process_noise"):
        shocked = shocked_states(study, model, observations)

    quantities = Quantities(study, model, operator, observations, groups, origin, shocked)
    texts, priors = quantities.priors()
    with within("[model] ordering"):
        ordering = parse_ordering(study.model.ordering or [], priors, quantities.parameters)
    defaulted = [name for name in texts if name not in study.priors]
    defaults = _unset(study, entries) + [("priors", name) for name in defaulted]
    resolved = study.updated(
        data={"time": table.time_name, "origin": origin},
        model=as_text_section(study.model, model),
        observe={
            key: dict(entry)
            | {"noise": o.noise, "of": None if o.is_incidence else o.expression.text}
            for (key, entry), o in zip(entries.items(), observations, strict=True)
        },
    )
    return Setup(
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
        vary=quantities.vary,
        priors=priors,
        ordering=ordering,
        defaulted=defaulted,
        unit_warning=unit_warning(study.model, quantities, priors),
        shocked=shocked,
    )


def _unset(study: Study, entries: dict[str, ObserveSection]) -> list[Key]:
    keys = [("observe", column) for column, entry in entries.items() if entry.noise is None]
    keys += [
        ("sampler", key) for key, _ in study.sampler if key not in study.sampler.model_fields_set
    ]
    if study.sampler.target_accept is None:
        keys.append(("sampler", "target_accept"))
    if study.data.origin is None:
        keys.append(("data", "origin"))
    return keys


def _observe_sections(
    study: Study, model: Model, table: Table, noise: str | None
) -> dict[str, ObserveSection]:
    entries = study.observe or default_observe(model, table, study.model.covariates)
    if study.data.group is None and (column := apparent_group(table)):
        raise ValueError(
            f"Times repeat, once for each {column!r}. "
            "To fit these as replicates, name the column: --group, or `group` under [data]. "
            'To pool them, set it to "".'
        )
    if noise is None:
        return entries
    require_known("noise", [noise], NOISE_PARAMETERS)
    return {key: entry.model_copy(update={"noise": noise}) for key, entry in entries.items()}


def _observations(
    entries: dict[str, ObserveSection], table: Table, groups: tuple[str, ...]
) -> list[Observation]:
    observations = []
    for key, entry in entries.items():
        with within(f"[observe.{key[:60]}]"):
            observations.append(build_observation(key, entry, table, groups))
    if sum(len(o.values) for o in observations) > MAX_OBSERVATIONS:
        raise ValueError(f"A fit takes at most {MAX_OBSERVATIONS} observations. Thin them out.")
    require_common_rows(table, observations)
    return observations
