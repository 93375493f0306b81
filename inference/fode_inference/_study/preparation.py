"""From a study to its `Setup`. Every mistake is found here, before anything is compiled."""

import numpy as np

from fode_jax import Model
from fode_jax._support.names import require_known, within
from fode_jax.models._binding import require_covariates
from fode_jax.models._units import Units

from .._tables.table import Table, apparent_group
from .observations import (
    NOISE_PARAMETERS,
    Observation,
    build_observation,
    default_observe,
    group_labels,
)
from .priors import Prior
from .quantities import Quantities
from .sections import ModelSection, ObserveSection, Study
from .setup import Setup
from .system import Operator, as_text_section, build_model, fixed_step_scheme, load_table
from .timeline import find_origin, require_common_rows

MAX_OBSERVATIONS = 100_000


def prepare(study: Study, table: Table | None = None, noise: str | None = None) -> Setup:
    """`table` saves reading the study's own again, and `noise` overrides every column's."""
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

    quantities = Quantities(study, model, operator, observations, groups, origin)
    texts, priors = quantities.priors()
    fits_an_order = any(isinstance(priors[name], Prior) for name in operator.order_names)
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
        study=resolved.model_copy(update={"priors": texts}),
        table=table,
        model=model,
        operator=operator,
        scheme=scheme,
        groups=groups,
        observations=observations,
        times=times,
        origin=origin,
        parameters=quantities.parameters,
        vary=quantities.vary,
        priors=priors,
        defaulted=[name for name in texts if name not in study.priors],
        unit_warning=_unit_warning(study.model, quantities.defaults.units)
        if fits_an_order
        else None,
    )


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


def _unit_warning(section: ModelSection, units: Units | None) -> str | None:
    if section.derivative in ("caputo_fabrizio", "atangana_baleanu") or section.kernel:
        return "q depends on the unit of time: this derivative has a time scale built in."
    if units is None:
        return None
    per_state = section.orders == "per_state"
    if not (units.absorbs_time_by_state if per_state else units.absorbs_time):
        return "q depends on the unit of time: the equations have a constant with units built in."
    if not units.absorbs_size:
        return "q depends on the units of the data: the equations have a size built in."
    return None
