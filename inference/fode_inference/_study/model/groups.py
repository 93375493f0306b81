"""Write a study of a model with groups in terms of single numbers, such as `beta[old]`."""

import contextlib
import dataclasses
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from fode_jax import Model
from fode_jax._support.names import require_known, within
from fode_jax.models._definition import read_each, structured, written
from fode_jax.models._hints import shares
from fode_jax.models._shapes import NAME_OR_ENTRY, bound, in_one_entry, is_unbound, read_arrays
from fode_jax.models._structure import entry_name, stem_of
from fode_jax.models._structured import StructuredEquations

from ..._tables.headers import find, matches
from ..._tables.table import Table
from ..priors import default_priors
from ..priors.prior import Prior, parse_prior
from ..schema.sections import ModelSection, ObserveSection, Study

Priors = dict[str, str | float]
_NEEDS_GROUPS = 'needs a model with groups, such as groups = ["child", "adult"] under [model].'


def _pooled(section: ModelSection) -> list[str]:
    return [name for name, how in (section.by_group or {}).items() if how == "pooled"]


def is_offset(section: ModelSection, name: str) -> bool:
    """Whether it is how many sds a group lies from the centre of a pooled parameter."""
    return stem_of(name) in [f"{pooled}_offset" for pooled in _pooled(section)]


def pooling_prior(section: ModelSection, name: str) -> str | None:
    """The default for the spread of a pooled parameter, and for its offsets."""
    if name in [f"{pooled}_sd" for pooled in _pooled(section)]:
        return default_priors.SPREAD
    return "Normal(0, 1)" if is_offset(section, name) else None


def _limits(name: str, model: Model, priors: Priors) -> tuple[float, float]:
    if name not in priors:
        is_share = name in shares(list(written(model).values()), model.parameters)
        return model.ranges.get(name, (0.0, 1.0 if is_share else math.inf))
    if not isinstance(prior := parse_prior(priors[name], ["q"]), Prior):
        raise ValueError(f"{name} is fixed, so it needs a distribution to be pooled.")
    return prior.bounds({"q": 1.0})


def _in_each_group(name: str, low: float, high: float) -> str:
    """Normal about the centre, on the scale on which its prior has no limits."""
    move = f"{name}_sd*{name}_offset"
    if math.isinf(low) and math.isinf(high):
        return f"{name} + {move}"
    if math.isinf(low) or math.isinf(high):
        limit = high if math.isinf(low) else low
        return f"{limit!r} + ({name} - {limit!r})*exp({move})" if limit else f"{name}*exp({move})"
    share = name if (low, high) == (0, 1) else f"(({name} - {low!r})/{high - low!r})"
    moved = f"{share}*exp({move})/(1 - {share} + {share}*exp({move}))"
    return moved if (low, high) == (0, 1) else f"{low!r} + {high - low!r}*{moved}"


def _with_pooling(model: Model, name: str, priors: Priors) -> Model:
    function, text = structured(model), _in_each_group(name, *_limits(name, model, priors))
    assert function is not None
    added = f"{name}_sd", f"{name}_offset"
    return dataclasses.replace(
        model,
        function=function.with_replaced(name, f"{name}_by_group", text),
        definitions={**model.definitions, f"{name}_by_group": text},
        parameters=list(dict.fromkeys([*model.parameters, name, *added])),
        dose_parameters=(*model.dose_parameters, *added),
        ranges={**model.ranges, added[0]: (0.0, math.inf)},
    )


def _entry_priors(study: Study, function: StructuredEquations, vectors: set[str]) -> Priors:
    """With a prior for each entry in place of one for a whole vector, or of its known values."""
    labels, found = function.structure.labels, dict[str, str | float]()
    starts = {f"{state}_0": state for state in function.vectors}

    def entries(name: str) -> list[str]:
        return [
            f"{entry_name(starts[name], x)}_0" if name in starts else entry_name(name, x)
            for x in labels
        ]

    for name, (array, rank) in read_arrays(function, study.model.values or {}).items():
        if name in study.priors:
            raise ValueError(f"{name} has both known values and a prior. Keep one.")
        if rank < 2:
            found |= zip(entries(name), np.broadcast_to(array, len(labels)).tolist(), strict=True)
    for name, prior in study.priors.items():
        found |= dict.fromkeys(entries(name), prior) if name in {*vectors, *starts} else {}
    own = {re.sub(r"\s*,\s*", ",", name): x for name, x in study.priors.items()}
    found |= {name: x for name, x in own.items() if name not in {*vectors, *starts}}
    return _with_known_numbers(found)


def _with_known_numbers(priors: Priors) -> Priors:
    """A group's prior may use what is fixed, as `S_0 = "N"` does."""
    fixed = {name: x for name, x in priors.items() if isinstance(x, float) and name != "q"}

    def number(word: re.Match[str]) -> str:
        return f"({fixed[word[0]]!r})" if word[0] in fixed else word[0]

    found = dict(priors)
    for name, text in priors.items():
        if isinstance(text, str) and (labels := re.search(r"\[(.*)\]", name)):
            own = re.sub(
                rf"(?<![\w.]){NAME_OR_ENTRY}", number, in_one_entry(text, labels[1], fixed)
            )
            found[name] = own
            with contextlib.suppress(ValueError):
                found[name] = x if isinstance(x := parse_prior(own, ()), float) else own
    return found if found == priors else _with_known_numbers(found)


def _by_column(model: Model, observe: Mapping[str, ObserveSection], table: Table) -> dict[str, Any]:
    """An entry that measures a vector stands for a column of each group."""
    headers, found = [*table.series, *table.problems], {}
    for key, entry in observe.items():
        text = getattr(entry, entry.key) or key
        with within(f"[observe.{key[:60]}]"):
            if len(read_each(model, key, text)) == 1:
                found[key] = entry
                continue
            if matches(key, headers) or entry.columns:
                raise ValueError(
                    f"{text} has a value for each group. If the column is their total, write "
                    f"sum({text}); for one group, write ({text})[{model.groups[0]}]."
                )
            for label in model.groups:
                is_bare = label in headers and not matches(f"{key}_{label}", headers)
                column = label if is_bare else find(f"{key}_{label}", headers)
                if column in found or (column in observe and column != key):
                    raise ValueError(f"The column {column!r} is observed twice. Keep one.")
                own = entry_name(text if text.isidentifier() else f"({text})", label)
                found[column] = entry.model_copy(update={entry.key: own})
    return found


def _differing(section: ModelSection) -> list[str]:
    """What differs between series, or in time."""
    return [*section.vary, *(section.separate or ()), *(section.time_varying or ())]


def _vectors(study: Study, function: StructuredEquations) -> set[str]:
    """The parameters that have entries."""
    section = study.model
    found = {f"{x}_offset" if x in _pooled(section) else x for x in section.by_group or ()}
    found |= {stem_of(x) for x in (*study.priors, *_differing(section)) if x.endswith("]")}
    found = {*found, *(section.values or ())} - {f"{state}_0" for state in function.vectors}
    return {
        name for name in found if name in _possible(study, function) or is_offset(section, name)
    }


def _possible(study: Study, function: StructuredEquations) -> list[str]:
    """The names that may be parameters: of the equations, of what is observed, and of doses."""
    texts = [getattr(entry, entry.key) or "" for entry in study.observe.values()]
    words = [*function.names, *re.findall(r"\w+", f"{texts} {study.model.doses or ''}")]
    taken = {*function.written, *function.written_definitions}
    return [name for name in dict.fromkeys(words) if name not in taken]


def _require_known_names(study: Study, model: Model) -> None:
    section, function = study.model, structured(model)
    assert function is not None
    known, starts = _possible(study, function), [f"{state}_0" for state in function.vectors]
    require_known("parameter", section.by_group or (), known)
    require_known("parameter", section.values or (), [*known, *starts])
    entries = [stem_of(name) for name in study.priors if name.endswith("]")]
    if both := set(_pooled(section)) & {*(section.values or ()), *_differing(section), *entries}:
        raise ValueError(
            f"{min(both)} is pooled over the groups, so it cannot also have known values, priors "
            "for single groups, or differences between series or times."
        )
    if set(section.doses or ()) & set(function.vectors):
        raise ValueError(f"In a fit, a dose goes to one group, such as {model.states[0]}.")


def in_single_numbers(study: Study, model: Model, table: Table) -> tuple[Study, Model]:
    """The study with priors, columns and doses for single entries, and the model bound to them.

    Only matrices stay among its known values. Doing this again changes nothing.
    """
    section, function = study.model, structured(model)
    if function is None:
        if section.values or section.by_group:
            what = f"An array for {next(iter(section.values))}" if section.values else "by_group"
            raise ValueError(f"{what} {_NEEDS_GROUPS}")
        return study, model
    if model.positions:
        raise ValueError(
            "A fit takes groups or patches, but not the cells of a line or a rectangle. For a few "
            "sites, give space as a matrix of movement between them."
        )
    if not is_unbound(model):
        return study, model
    _require_known_names(study, model)
    matrices = {
        n: x for n, (x, rank) in read_arrays(function, section.values or {}).items() if rank == 2
    }
    if function.matrices and not matrices:
        name = min(function.matrices)
        raise ValueError(f'@ needs a known matrix, such as {name} = "contacts.csv" under [priors].')
    vectors = _vectors(study, function) - set(matrices)
    priors = _entry_priors(study, function, vectors)
    for name in _pooled(section):
        model = _with_pooling(model, name, study.priors)
    # Only the matrices keep their values. The others stand for their shapes.
    shapes = dict.fromkeys(function.matrices, 1.0) | dict.fromkeys(
        sorted(vectors), np.ones(len(model.groups))
    )
    entries = [name for name in priors if name.endswith("]") and stem_of(name) in matrices]
    model = bound(model, shapes | matrices, named=entries)[0]
    kept = {name: x for name, x in (section.values or {}).items() if name in matrices} or None
    changes = {"model": section.model_copy(update={"values": kept}), "priors": priors}
    changes["observe"] = _by_column(model, study.observe, table)
    return study.model_copy(update=changes), model
