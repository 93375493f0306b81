"""A model whose parameters are functions of time, and which may keep running totals."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ._definition import delays
from ._expansion import added_name, with_states
from ._expression import ORDER, OVER_TIME, Expression, power_of
from ._model import Model

Values = Mapping[str, Any]
# From a time, the parameters then, and a function that gives them at any other time, to new values
# for some of them. Equal drives must compare equal, or their model compiles again.
Drive = Callable[[Any, Values, Callable[[Any], Values]], Values]

EXPONENT = added_name(ORDER)


def unraised_name(name: str) -> str:
    """Of a parameter's value before scaling raises it to the power q."""
    return added_name(f"unraised_{name}")


def _after(drive: Drive, earlier: Callable[[Any], Values], t: Any) -> Values:
    now = earlier(t)
    return {**now, **drive(t, now, earlier)}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Driven(Model):
    """A model whose `drives` set some of its parameters at each moment, one drive after another.

    A call gives each `powered` parameter both raised to the `EXPONENT` and unraised. The drives
    read and set the unraised values.
    """

    drives: tuple[Drive, ...] = ()
    powered: tuple[str, ...] = ()

    def __repr__(self) -> str:
        """All that its compiled code depends on."""
        covariates = {name: np.array(x).tolist() for name, x in self.covariates.items()}
        own = self.function, self.states, self.parameters, np.array(self.breaks).tolist()
        return f"Driven{(*own, covariates, self.drives, self.powered)!r}"

    def _in_force(self, t: Any, params: Values) -> dict[str, Any]:
        unraised = {name: params[unraised_name(name)] for name in self.powered}

        def constant(_: Any) -> Values:
            return {**params, **unraised}

        at: Callable[[Any], Values] = constant
        for drive in self.drives:
            at = functools.partial(_after, drive, at)
        found = dict(at(t))
        for name, before in unraised.items():
            now = found[unraised_name(name)] = found[name]
            found[name] = params[name] if now is before else power_of(now, params[EXPONENT])
        return found

    def _with_covariates(self, t: Any, y: Any, params: Values) -> dict[str, Any]:
        found = super()._with_covariates(t, y, self._in_force(t, params))
        if delays(self):
            found[OVER_TIME] = lambda then: self._in_force(then, params)
        return found

    def in_parts(self, t: Any, y: Any, params: Values, *lagged: Any) -> Any:
        """The plain and the remembered rates of flux memory."""
        return self._in_parts(t, y, params, *lagged)


@functools.lru_cache(maxsize=32)
def driven(
    model: Model,
    parameters: tuple[str, ...],
    drives: tuple[Drive, ...],
    powered: tuple[str, ...],
    integrands: tuple[Expression, ...],
) -> Driven:
    """The model with these `parameters`, and with a further state for each of the `integrands`.

    A covariate that is among the parameters becomes one.
    """
    if integrands:
        model = with_states(
            model, {added_name("total", i): x.tree for i, x in enumerate(integrands)}
        )
    fields = {field.name: getattr(model, field.name) for field in dataclasses.fields(Model)}
    covariates = {name: x for name, x in model.covariates.items() if name not in parameters}
    fields |= {"parameters": parameters, "covariates": covariates, "ranges": {}}
    return Driven(**fields, drives=drives, powered=powered)
