"""Read the vectors, matrices and starts of a model with groups or space, and bind it to them.

A bound model has single numbers for parameters, such as `beta[old]`, so every tool that varies a
parameter can take it. Matrices and fields stay inside it, but for the entries that are named.
"""

import dataclasses
import functools
import re
from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import is_concrete
from .._support.errors import prefixed
from .._support.names import require_known
from ._definition import MAX_PARAMETERS, Defined, Definition, Scenario, structured
from ._expression import Expression
from ._structure import Grid, Structure, stem_of
from ._structured import ArrayParameter, StructuredEquations

NAME_OR_ENTRY = r"[^\W\d_]\w*(?:\[[^\]]*\]\w*)?"
_UNLABELLED = list | tuple | np.ndarray | jax.Array
_ENTRY = re.compile(r"(?P<stem>\w+)\[(?P<labels>[^\]]*)\]")


def _xp(*values: Any) -> Any:
    return np if is_concrete(values) else jnp


def _wrong_shape(name: str, shape: tuple, structure: Structure, more: str = "") -> ValueError:
    return ValueError(
        f"{name} has shape {shape}, but there are {structure.size} {structure.nouns}. Give a "
        f"number or an array of shape {structure.shape}{more}."
    )


def _flattened(array: Any, structure: Structure) -> Any:
    """With a rectangle's cells on one axis."""
    axes = len(structure.shape)
    is_field = array.shape[-axes:] == structure.shape
    return array.reshape(*array.shape[:-axes], -1) if is_field else array


def _with_rank(
    function: StructuredEquations, name: str, value: Any, batched: bool
) -> tuple[Any, int]:
    """The value as an array, and how many of its last axes are for the entries."""
    structure, size = function.structure, function.structure.size
    given = structure.vector_or_matrix(name, value)
    array, is_matrix = _flattened(given, structure), name in function.matrices
    rank = 2 if is_matrix and array.shape[-2:] == (size, size) else int(array.shape[-1:] == (size,))
    if batched and array.shape[1:] == (1,):
        return array[:, 0], 0
    if array.ndim == rank + 1 and rank and len(array) == 1:
        return array[0], rank
    if array.ndim > rank + batched:
        raise _wrong_shape(name, given.shape, structure, f", or {(size, size)}" * is_matrix)
    return array, rank


def _with_entry(array: Any, rank: int, index: tuple[int, ...], value: Any, size: int) -> Any:
    xp, is_own = _xp(array, value), np.zeros((size,) * len(index), bool)
    is_own[index] = True
    value, array = xp.asarray(value, float), xp.asarray(array)
    array = array.reshape(array.shape + (1,) * (len(index) - rank))
    return xp.where(is_own, value.reshape(value.shape + (1,) * len(index)), array)


def _index_of(name: str, rank: int, structure: Structure) -> tuple[int, ...]:
    with prefixed(f"In {name[:80]}"):
        index = structure.index(name.partition("[")[2].removesuffix("]"))
        if rank not in (0, len(index)):
            raise ValueError(f"{stem_of(name)} takes {rank} labels, not {len(index)}.")
    return index


def read_arrays(
    function: StructuredEquations, values: Mapping[str, Any], batched: bool = False
) -> dict[str, tuple[Any, int]]:
    """Each value with its rank. One for an entry, such as `beta[old]`, goes into its array."""
    structure, entries = function.structure, [name for name in values if _ENTRY.fullmatch(name)]
    found = {
        name: _with_rank(function, name, value, batched)
        for name, value in values.items()
        if name not in entries
    }
    for name in entries:
        array, rank = found.get(stem_of(name), (np.nan, 0))
        index = _index_of(name, rank, structure)
        found[stem_of(name)] = (
            _with_entry(array, rank, index, values[name], structure.size),
            len(index),
        )
    for name, (array, rank) in found.items():
        if rank and is_concrete(array) and array.ndim == rank and not np.isfinite(array).all():
            entry = structure.entries(name, rank)[np.argmin(np.isfinite(array).ravel())]
            raise ValueError(f"{entry} needs a finite value.")
    return found


def read_start(
    function: StructuredEquations, y0: Any, params: Mapping[str, Any], usual: Any = None
) -> Any:
    """All the entries, on the last axis. `y0` overrides a `usual` start.

    A start may be text in the position and the `params`.
    """
    structure, states = function.structure, list(function.parts_of_y)

    def by_state(given: Any) -> dict[str, Any] | None:
        if given is None or isinstance(given, Mapping):
            return dict(given or {})
        if len(states) == 1 and np.shape(given) in ((), structure.shape):
            return {states[0]: given}
        is_listed = isinstance(given, list | tuple) or np.shape(given)[1:] == structure.shape
        return (
            dict(zip(states, given, strict=True))
            if is_listed and len(given) == len(states)
            else None
        )

    if (given := by_state(y0)) is None:
        return y0
    if (earlier := by_state(usual)) is None:
        earlier = {state: np.asarray(usual)[part] for state, part in function.parts_of_y.items()}
    given = earlier | given
    require_known("state", map(stem_of, given), states)

    def read(name: str, value: Any) -> Any:
        if isinstance(value, str):
            text, known = Expression(value), {**params, **structure.positions}
            with prefixed(f"In the start of {name}"):
                require_known("name", text.names, known)
            value = text(known)
        return structure.vector_or_matrix(f"The start of {name}", value)

    parts = []
    for state in states:
        array, size = read(state, given.get(state, np.nan)), function.parts_of_y[state]
        shape, size = array.shape, size.stop - size.start
        array = _flattened(array, structure) if state in function.vectors else array.reshape(-1, 1)
        if array.ndim > 2 or array.shape[-1:] not in ((), (1,), (size,)):
            raise _wrong_shape(f"The start of {state}", shape, structure)
        array = array[0] if array.shape[:-1] == (1,) else array
        array = _xp(array).broadcast_to(array, (*array.shape[:-1], size))
        for name in (name for name in given if name != state and stem_of(name) == state):
            require_known("state with entries", [state], function.vectors)
            array = _with_entry(array, 1, _index_of(name, 1, structure), given[name], size)
        if state not in given and is_concrete(array) and np.isnan(array).any():
            raise ValueError(f"No initial value for {state}. Give it in y0 (--y0 STATE=VALUE).")
        parts.append(array)
    xp = _xp(parts)
    try:
        batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    except ValueError:
        shapes = ", ".join(f"{state} {x.shape}" for state, x in zip(states, parts, strict=True))
        raise ValueError(f"The starts are for different numbers of runs: {shapes}.") from None
    return xp.concatenate([xp.broadcast_to(x, (*batch, x.shape[-1])) for x in parts], axis=-1)


@functools.lru_cache(maxsize=32)
def _with_arrays(model: Any, arrays: tuple[tuple[str, ArrayParameter], ...]) -> Any:
    function, by_name = model.function.with_arrays(dict(arrays)), dict(arrays)

    def entries(name: str) -> list[str]:
        if name not in by_name:
            return [name]
        names = function.structure.entries(name, by_name[name].rank) if by_name[name].free else []
        return [names[i] for i in by_name[name].free]

    return dataclasses.replace(
        model,
        function=function,
        parameters=[entry for name in model.parameters for entry in entries(name)],
        dose_parameters=tuple(entry for name in model.dose_parameters for entry in entries(name)),
        ranges={entry: own for name, own in model.ranges.items() for entry in entries(name)},
        defaults={},
        scenarios={name: Scenario({}, own.y0, own.source) for name, own in model.scenarios.items()},
    )


def is_unbound(model: Definition) -> bool:
    return (function := structured(model)) is not None and function.arrays is None


def given_values(
    model: Definition, params: Mapping[str, Any] | None, scenario: str | None
) -> dict[str, Any]:
    """The defaults, under those of the scenario, under the `params`."""
    if not isinstance(params, Mapping | None):
        raise TypeError(f"params must be a dict with the keys {model.parameters}.")
    require_known("scenario", filter(None, [scenario]), model.scenarios)
    chosen = {} if scenario is None else model.scenarios[scenario].params
    return {**model.defaults, **chosen, **(params or {})}


def bound(
    model: Defined,
    params: Mapping[str, Any] | None,
    y0: Any = None,
    scenario: str | None = None,
    named: Collection[str] = (),
    batched: bool = False,
) -> tuple[Defined, Any, Any]:
    """The model, `params` and `y0` in terms of single numbers. Any other model's stay as they are.

    Args:
        named: Arrays and entries that must be parameters, whatever their size.
        batched: Whether a value may have a first axis for the members of a batch.
    """
    if (function := structured(model)) is None or function.arrays is not None:
        return model, params, y0
    structure, values = function.structure, given_values(model, params, scenario)
    found, named = (
        read_arrays(function, values, batched),
        [*named, *filter(_ENTRY.fullmatch, values)],
    )
    if y0 is not None and not (isinstance(y0, Mapping) and not y0):
        usual = None if scenario is None else model.scenarios[scenario].y0
        by_member = {n: x[:, None] if x.ndim and not r else x for n, (x, r) in found.items()}
        y0 = read_start(function, y0, by_member, usual)
    arrays, numbers = {}, {}
    for name, (array, rank) in found.items():
        own = [x for x in named if stem_of(x) == name and _ENTRY.fullmatch(x)]
        indices = [_index_of(entry, rank, structure) for entry in own]
        if indices and not rank:
            rank = len(indices[0])
            array = array.reshape(array.shape + (1,) * rank) * np.ones((structure.size,) * rank)
        if not rank:
            numbers[name] = array if array.ndim or not is_concrete(array) else float(array)
            continue
        flat = array.reshape(*array.shape[:-rank], -1)
        is_small = rank == 1 and not isinstance(structure, Grid)
        if is_small or name in named or flat.ndim > 1 or not is_concrete(flat):
            arrays[name] = ArrayParameter(rank, tuple(range(flat.shape[-1])))
        else:
            free = {int(np.ravel_multi_index(at, array.shape)) for at in indices}
            arrays[name] = ArrayParameter(rank, tuple(sorted(free)), flat.tobytes())
        if len(arrays[name].free) > MAX_PARAMETERS:
            raise ValueError(
                f"{name} has too many entries to vary them all here. Multiply it by a number in "
                "the equations, and vary that."
            )
        entries = structure.entries(name, rank) if arrays[name].free else []
        numbers |= {entries[i]: flat[..., i] for i in arrays[name].free}
    if missing := [x for x in model.parameters if x not in found and x in function.matrices]:
        raise ValueError(f"No value for {', '.join(missing)}. Give each in params (-p NAME=VALUE).")
    return _with_arrays(model, tuple(arrays.items())), numbers, y0


def entries_named(model: Definition, names: Collection[str]) -> list[str]:
    """These names, with that of a whole state, start or array replaced by those of its entries."""
    if structured(model) is None:
        return list(names)
    entries: dict[str, list[str]] = {}
    for entry in (*model.states, *model.parameters, *(f"{state}_0" for state in model.states)):
        entries.setdefault(re.sub(r"\[.*\]", "", entry), []).append(entry)
    return [entry for name in names for entry in entries.get(name, [name])]


def bound_for_batch(
    model: Defined, q: Any, params: Any, y0: Any, scenario: str | None, named: Collection[str] = ()
) -> tuple[Defined, Any, Any]:
    """`bound`, for values that may have a first axis for the members."""
    if (function := structured(model)) is None or function.arrays is not None:
        return model, params, y0
    found, size = bound(model, params, y0, scenario, named, batched=True), function.structure.size
    orders = q.values() if isinstance(q, Mapping) else [q]
    counts = [np.shape(x)[:1] for x in (*orders, *found[1].values())] + [np.shape(found[2])[:-1]]
    given = {**(params or {}), **(y0 if isinstance(y0, Mapping) else {})}
    unclear = [
        name for name, x in given.items() if isinstance(x, _UNLABELLED) and np.shape(x) == (size,)
    ]
    if unclear and (size,) in counts:
        raise ValueError(
            f"There are {size} members and {size} {function.structure.nouns}, so {unclear[0]} "
            f"could be for either. Give it the shape {(size, 1)} for members, or {(1, size)}."
        )
    return found


def in_one_entry(text: str, labels: str, known: Collection[str]) -> str:
    """The text with these labels on each name that has such an entry among the `known`."""

    def labelled(word: re.Match[str]) -> str:
        options = f"{word[0]}[{labels}]", f"{word[0].removesuffix('_0')}[{labels}]_0"
        return next((x for x in options[: 1 + word[0].endswith("_0")] if x in known), word[0])

    return re.sub(NAME_OR_ENTRY, labelled, text)
