"""The sections of a study as objects: its table, model, derivative and method."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

import fode_jax as fj
from fode_jax._derivatives import BY_NAME, NonSingular
from fode_jax._solvers.schemes import SCHEMES, derivative_of
from fode_jax.models._definition import structured, uses_order
from fode_jax.models._equations import Equations
from fode_jax.models._expression import TIME, Expression
from fode_jax.models._shapes import is_unbound

from ..._tables.options import Options
from ..._tables.reading import read_with
from ..._tables.table import Table, clock_of
from ..._tables.times import Clock
from ..dates import dated_model
from ..observations.observed import in_natural_order
from ..schema.sections import PYTHON_MODEL, DataSection, ModelSection, SolverSection
from .treatments import Covariate, read_covariate


def load_table(data: DataSection, is_stored: bool = False) -> Table:
    given = {key: value for key, value in data if key not in ("file", "frame", "origin")}
    given["where"] = data.where or ()
    options = Options(**given, is_stored=is_stored)
    return read_with(data.frame if data.file is None else data.file, options)


def build_model(
    section: ModelSection, table: Table | None, own: Mapping[str, Covariate] | None = None
) -> fj.Model:
    """With the `own` covariates of several series, it has their mean."""
    if section.name == PYTHON_MODEL:
        raise ValueError(
            "This study's model is a Python function, which a file cannot hold. "
            "Pass it again: fi.load(folder, model=model)."
        )
    if table is not None:
        section = dated_model(section, clock_of(table))
    if section.covariates and table is None:
        raise ValueError("Covariates come from a table: give the file a [data] section.")
    if own is None:
        groups = in_natural_order(set(table.groups)) if table and table.groups is not None else ()
        own = {name: read_covariate(table, name, groups) for name in section.covariates if table}
        if differing := [name for name in own if own[name].differs]:
            raise ValueError(
                f"The covariate {differing[0]!r} differs between series. Choose one: `where`."
            )
    covariates = {
        name: (x.times, x.values.mean(axis=0) if x.differs else x.values[0])
        for name, x in own.items()
    }
    if section.equations is not None:
        model = fj.Model.from_equations(
            section.equations,
            definitions=section.definitions or {},
            covariates=covariates,
            groups=section.groups,
            space=section.space,
            boundary=section.boundary,
            scalars=section.scalars or (),
        )
        assert isinstance(model.function, Equations)
        if unused := set(covariates) - set(model.function.names):
            raise ValueError(f"The covariate {min(unused)!r} appears in no equation.")
    elif covariates:
        raise ValueError("Covariates need a [model.equations] table that uses them.")
    else:
        model = section.python if section.name is None else fj.models.get(section.name)
    if not isinstance(model, fj.Model):
        raise ValueError("The model must be a catalogue name, equations or an fj.Model.")
    changes: dict[str, Any] = {
        "rates": section.rates,
        "infected": section.infected,
        "thresholds": section.thresholds,
    }
    breaks = break_numbers(section, table)
    changes["breaks"] = sorted({*model.breaks, *breaks}) if breaks else None
    changes = {key: value for key, value in changes.items() if value is not None}
    return dataclasses.replace(model, **changes) if changes else model


def break_numbers(section: ModelSection, table: Table | None) -> list[float]:
    clock = Clock() if table is None else clock_of(table)
    return [clock.time(given, "breaks") for given in section.breaks]


def as_text_section(section: ModelSection, model: fj.Model) -> dict[str, Any]:
    """The keys that describe an `fj.Model` in a study file, where text can describe it."""
    if section.python is None:
        return {}
    if model.name in fj.models.names() and model.function is fj.models.get(model.name).function:
        source: dict[str, Any] = {"name": model.name}
    elif (
        model.equations is not None
        and not model.covariates
        and (is_unbound(model) or not structured(model))
    ):
        source = {
            "equations": dict(model.equations),
            "definitions": dict(model.definitions) or None,
        }
        if function := structured(model):
            movement = getattr(function.structure, "movement", None)
            source["groups"], source["space"] = list(model.groups), movement
            source["scalars"] = [x for x in function.written if x not in function.vectors] or None
    else:
        return {}
    rates = None if model.rates is None else list(model.rates)
    details = {
        "rates": rates,
        "infected": list(model.infected),
        "thresholds": dict(model.thresholds),
        "breaks": list(map(float, model.breaks)),
    }
    return {"python": None, **source, **details}


class Operator:
    """The study's derivative, given values for its order and its kernel's parameters."""

    def __init__(self, section: ModelSection, model: fj.Model) -> None:
        self.name = section.derivative
        self.kind = {"ordinary": fj.Conformable, "generalized_caputo": fj.GeneralizedCaputo}.get(
            self.name
        ) or BY_NAME[self.name]
        self._per_state = section.orders == "per_state"
        self.order_names = [f"q_{state}" for state in model.states] if self._per_state else ["q"]
        # Under the ordinary derivative a prior may still mention the orders, which are 1.
        self.absent_orders = self.order_names if self.name == "ordinary" else []
        if self.name == "ordinary":
            self.order_names = []
        self._kernel = None if section.kernel is None else Expression(section.kernel)
        self._variable = "lag" if self.name == "generalized_caputo" else TIME
        self._normalization = Expression(section.normalization or "1")
        if self._kernel is None and self.name == "generalized_caputo":
            raise ValueError('generalized_caputo needs a kernel, such as "gammafn(1-q)*lag^q".')
        if self._kernel and self.name not in ("conformable", "generalized_caputo"):
            raise ValueError(f"{self.name} takes no kernel; conformable and generalized_caputo do.")
        if section.normalization and not issubclass(self.kind, NonSingular):
            raise ValueError(f"{self.name} takes no normalization.")
        if set(self._normalization.names) - {"q"}:
            raise ValueError("The normalization may depend on q alone.")
        if self._per_state and section.scaling != "none":
            raise ValueError('Scaling needs one order for all states: use orders = "shared".')
        if self._per_state and self.name == "flux":
            raise ValueError('The flux derivative has one order: use orders = "shared".')
        if self.name == "flux" and section.scaling != "none":
            raise ValueError(
                "Under flux only some rates depend on q. Write those as k^q, and leave scaling out."
            )
        if self._per_state and uses_order(model):
            raise ValueError('A power q needs one order for all states: use orders = "shared".')
        names = self._kernel.names if self._kernel else ()
        self.parameters = [name for name in names if name not in (self._variable, "q")]
        if stray := {TIME, "lag", *model.states, *model.covariates}.intersection(self.parameters):
            raise ValueError(
                f"The kernel may use {self._variable}, q and parameters, but not {min(stray)!r}."
            )

    def __repr__(self) -> str:
        """All that its compiled code depends on."""
        parts = self.name, self._per_state, self.order_names, self._kernel, self._normalization
        return f"Operator{parts!r}"

    @property
    def highest_order(self) -> float:
        return 2.0 if self.kind is fj.Caputo else 1.0

    def order(self, values: Mapping[str, Any]) -> Any:
        orders = [values[name] for name in self.order_names] or [1.0]
        return orders if self._per_state and self.order_names else orders[0]

    def __call__(self, values: Mapping[str, Any]) -> fj.Derivative:
        options: dict[str, Any] = {}
        if (kernel := self._kernel) is not None:
            own = {name: values[name] for name in self.parameters}
            options["kernel"] = lambda t, q: (
                kernel({**own, self._variable: t, "q": q}) * jnp.ones_like(t)
            )
        if issubclass(self.kind, NonSingular):
            options["normalization"] = lambda q: self._normalization({"q": q})
        return self.kind(self.order(values), **options)


def fixed_step_scheme(section: SolverSection, derivative: str) -> Any:
    """The scheme that the study asks for; None for collocation."""
    if (section.method == "collocation") != (section.step is None):
        raise ValueError("In [solver], `step` goes with a fixed-step `method`, and only with one.")
    if section.step is None:
        return None
    scheme = SCHEMES[section.method]
    if derivative != derivative_of(scheme):
        raise ValueError(f"{section.method} is a scheme for {derivative_of(scheme)} only.")
    return scheme(section.step)
