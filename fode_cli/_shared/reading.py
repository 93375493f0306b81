"""Tell the user which names in a file of equations were read as states, parameters and so on."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from .console import complain

_MOST_NAMES = 24


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + more


def _shown(value: Any, form: str = "g") -> str:
    if not isinstance(value, list | dict):
        return format(value, form)
    first = next(iter(value.values() if isinstance(value, dict) else value), None)
    if isinstance(first, list | dict):
        return f"a table of {len(value)} by {len(first)}"
    return f"{len(value)} values"


def _parts(kinds: Mapping[str, Sequence[str]]) -> list[str]:
    return [f"{kind} {_listed(names)}" for kind, names in kinds.items() if names]


def say_how_it_was_read(source: str, file: Any, model: Any, values: Mapping[str, float]) -> None:
    from fode_jax.models._definition import implied_names, with_given
    from fode_jax.models._pasted import used_by

    if file.section.equations is None:
        return
    model = with_given(model, {*file.params, *file.priors} - {"q"})
    orders = [x if isinstance(x, str) else f"{x:g}" for x in file.orders]
    texts = {name: x for name, x in file.helpers.items() if isinstance(x, str)}
    of_starts = used_by([x for x in file.y0.values() if isinstance(x, str)], texts)
    kinds = {
        "states": list(file.section.equations),
        "groups": model.groups,
        "definitions": list(model.definitions),
        "parameters": [
            f"{n} = {_shown(values[n])}" if n in values else n for n in model.parameters
        ],
        "covariates": list(model.covariates),
    }
    parts = _parts(kinds)
    parts += [
        "q is the order" if name == "q" else f"{name} is 3.14159 unless you give it a value"
        for name in implied_names(model)
    ]
    parts += _parts(
        {
            "orders" if len(orders) > 1 else "order": orders,
            "starts": [f"{state}(0) = {_shown(start, '')}" for state, start in file.y0.items()],
            "for the starts": [
                f"{n} = {_shown(x, '')}" for n, x in file.helpers.items() if n in of_starts
            ],
        }
    )
    complain(f"Read {Path(source).name}: {'; '.join(parts)}.")
    if idle := [name for name in file.helpers if name not in of_starts]:
        complain(f"Warning: no equation uses {_listed(idle)}. Check the spelling.")
    if both := [name for name in dict.fromkeys(orders) if name in model.parameters]:
        complain(
            f"Warning: {_listed(both)} is an order and a parameter. -p sets both, "
            "but -q and a fit treat the order apart from the parameter."
        )


def say_how_it_is_fitted(source: str, file: Any) -> None:
    """Before the table is read, so that any calendar will do for the dates in the file."""
    import datetime as dt

    from fode_inference._study.dates import dated_model
    from fode_inference._tables.dates import Calendar
    from fode_inference._tables.times import Clock

    if file.section.equations is not None and not file.section.covariates:
        clock = Clock(dt.datetime(2000, 1, 1), calendar=Calendar("dmy"))
        with contextlib.suppress(ValueError):
            model = dataclasses.replace(file, section=dated_model(file.section, clock)).build()
            say_how_it_was_read(source, file, model, {})
