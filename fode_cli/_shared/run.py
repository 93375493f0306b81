"""Load the model that a command names, with the parameters and initial state from its options."""

import dataclasses
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from fode_jax._support.names import derivative_named, unknown_name

from . import options as opt
from .console import complain, repeat_doubts
from .reading import say_how_it_was_read


def _without(values: Mapping[str, Any], wholes: Collection[str]) -> dict[str, Any]:
    return {name: x for name, x in values.items() if name.partition("[")[0] not in wholes}


class Run:
    def __init__(
        self,
        source: str,
        scenario: str | None,
        params: Sequence[str] | None,
        y0: Sequence[str] | None,
        scaling: str | None,
        device: str | None = None,
        posterior: Path | None = None,
        doses: Sequence[str] | None = None,
        infected: Sequence[str] | None = None,
        varied: Collection[str] = (),
        also_used: str = "",
        named: str = "",
    ) -> None:
        """A value of the file's is kept if an equation has its name, or the text `also_used`.

        The arrays and entries in the text `named` become parameters, whatever their size.
        """
        opt.start_jax(device)
        from fode_inference._study.doses import with_numbers
        from fode_inference._study.model.model_file import read_model

        from fode_jax.models._definition import with_given
        from fode_jax.models._doses import with_parameters_of
        from fode_jax.models._shapes import NAME_OR_ENTRY, bound
        from fode_jax.models._structure import stem_of

        file = read_model(source)
        self._clock = file.clock
        if file.has_vectors:
            given, starts = (
                opt.values("--param", params, self._clock),
                opt.values("--y0", y0, None, True),
            )
            # A whole vector replaces the file's entries of it too.
            file = dataclasses.replace(
                file, params=_without(file.params, given), y0=_without(file.y0, starts)
            )
        else:
            given, starts = opt.numbers("--param", params, self._clock), opt.numbers("--y0", y0)
        self._file, self._given = dataclasses.replace(file, y0=file.y0 | starts), given
        self.y0 = self.starts({}, {})
        self._section = file.section
        if file.section.past == "unknown":
            complain(
                f"Warning: {source} has an unknown past, which only a fit can find. "
                "Any run here begins from a constant past."
            )
        self.model = with_given(file.build(), {*file.params, *given, *(set(varied) - {"q"})})
        if infected:
            self.model = dataclasses.replace(self.model, infected=opt.names(infected) or ())
        self._doses = opt.doses(doses) or file.section.doses or {}
        listed = {state: own for state, own in self._doses.items() if not isinstance(own, str)}
        if not file.has_vectors:
            self.model = with_parameters_of(
                self.model, with_numbers(listed, self.model, self._clock)
            )
        of_doses = str(listed) if file.has_vectors else ""
        used = {*self.model.parameters, *re.findall(r"\w+", f"{also_used} {of_doses}")}
        idle = {name: x for name, x in file.helpers.items() if stem_of(name) not in used}
        self.unused_values = {name: x for name, x in idle.items() if not isinstance(x, str)}
        if unknown := [x for x in varied if stem_of(x) not in (*self.model.parameters, "q")]:
            message = unknown_name("parameter", unknown[0], self.model.parameters)
            raise ValueError(f"{message} To vary the order, call it q.")
        values = file.params | file.helpers | given
        self.params = {name: value for name, value in values.items() if name not in idle}
        self._orders = [self.params.get(x, x) if isinstance(x, str) else x for x in file.orders]
        say_how_it_was_read(
            source, dataclasses.replace(file, helpers=idle), self.model, self.params
        )
        if file.has_vectors and posterior is None:
            entries = [*varied, *re.findall(NAME_OR_ENTRY, named)]
            self.model, numbers, _ = bound(self.model, self.params, named=entries)
            self.params = {name: float(x) for name, x in numbers.items()}
            if len(self._orders) > 1:
                by_state = dict(zip(file.section.equations or (), self._orders, strict=True))
                self._orders = [by_state[stem_of(entry)] for entry in self.model.states]
            self.model = with_parameters_of(
                self.model, with_numbers(listed, self.model, self._clock)
            )
        self.scaling = scaling or file.section.scaling
        self.draws: Any = None
        self._fitted_order: str | None = None
        self._origin = 0.0
        if posterior is not None:
            if scaling is not None:
                raise ValueError("A posterior brings its own scaling. Leave out --scaling.")
            self._adopt(posterior)
        complete = set(self.model.parameters) <= set(self.params)
        if (
            scenario is None
            and not posterior
            and self.model.scenarios
            and not (complete and len(self.y0) == len(self.model.states))
        ):
            scenario = next(iter(self.model.scenarios))
            complain(f"Values not given are those of the scenario {scenario!r}.")
        self.scenario = scenario
        self._kernel_values: dict[str, float] = {}

    def starts(self, params: Mapping[str, float], y0: Mapping[str, float]) -> dict[str, float]:
        """With these values in place. A file's start may be written in terms of them."""
        file = dataclasses.replace(self._file, y0={**self._file.y0, **y0})
        return file.starts({**self._given, **params})

    @property
    def keywords(self) -> dict[str, Any]:
        """For analyses of the equilibria, which need no start."""
        return {"params": self.params, "scenario": self.scenario, "scaling": self.scaling}

    @property
    def with_start(self) -> dict[str, Any]:
        from fode_inference._study.doses import with_numbers

        if columns := [own for own in self._doses.values() if isinstance(own, str)]:
            raise ValueError(
                f"The study takes its doses from the column {columns[0]}, which only a fit and "
                "a forecast read. List them with --dose STATE=AMOUNT@TIMES."
            )
        doses = with_numbers(self._doses, self.model, self._clock) or None
        return self.keywords | {"y0": self.y0} | opt.given(doses=doses)

    def _written_order(self, derivative: str, varied: Collection[str] = ()) -> str:
        """The file's, as text. One that it only names must come from an option."""
        unknown = [x for x in self._orders if isinstance(x, str)]
        is_varied = "q" in varied or all(f"q_{x}" in varied for x in self.model.states)
        if unknown and derivative != "ordinary" and not is_varied:
            raise ValueError(
                f"The order {unknown[0]} has no value. Add a line such as {unknown[0]} = 0.9, "
                "or give -q."
            )
        return "1" if unknown or not self._orders else ",".join(map(repr, self._orders))

    def assume_order(self, given: Any) -> None:
        """For an analysis that says something at any order, such as R0 or the critical order."""
        if not given and (unknown := [x for x in self._orders if isinstance(x, str)]):
            complain(f"Warning: the order {unknown[0]} has no value, so this is for an order of 1.")
            self._orders = [1.0 if isinstance(x, str) else x for x in self._orders]

    def derivative_name(self, name: str | None) -> str:
        if name and "," in name:
            raise ValueError(f"This command takes one derivative, not {name}. Run it for each.")
        return derivative_named(name or self._section.derivative)

    def cases(
        self, derivatives: Sequence[str] | None, orders: Sequence[str] | None
    ) -> list[tuple[str, str]]:
        """Each derivative's name with each order, for a command that compares them."""
        names = dict.fromkeys(map(self.derivative_name, opt.names(derivatives) or [""]))
        each = []
        fractional = next((name for name in names if name != "ordinary"), "ordinary")
        for order in orders or [self._written_order(fractional)]:
            parts = order.split(",")
            # The 0 of 0,9 is a slip, which `derivative` explains.
            if len(parts) == len(self.model.states) or "0" in parts:
                each.append(order)
                if orders and len(parts) == len(self.model.states) > 1:
                    complain(
                        f"Read -q {order} as one order for each state. Repeat -q for several runs."
                    )
            else:
                each += parts
        return [(name, q) for name in names for q in (["1"] if name == "ordinary" else each)]

    def missing_from(self, ranges: Mapping[str, Sequence[float]]) -> dict[str, float]:
        """The middle of each range whose parameter has no other value."""
        scenario = self.model.scenarios[self.scenario].params if self.scenario else {}
        known = {*self.params, *scenario, *self.model.defaults}
        wanted = set(self.model.parameters) - known
        return {name: value for name, value in opt.middles(ranges).items() if name in wanted}

    def derivative(self, name: str | None, order: str | None, varied: Collection[str] = ()) -> Any:
        from fode_inference._study.model.system import Operator
        from fode_inference._study.schema.sections import Study

        name = self.derivative_name(name)
        own = {} if name == self._section.derivative else {"kernel": None, "normalization": None}
        keys = dict(self._section) | own | {"derivative": name, "orders": "shared"}
        operator = Operator(Study(data=Path(), model=keys).model, self.model)
        # A kernel's own parameters come with the others, but are not the model's.
        for parameter in set(operator.parameters) & set(self.params):
            self._kernel_values[parameter] = self.params[parameter]
            if parameter not in self.model.parameters:
                del self.params[parameter]
        if missing := set(operator.parameters) - set(self._kernel_values):
            raise ValueError(f"The kernel needs a value: --param {min(missing)}=VALUE.")
        if self._fitted_order and order not in (None, "1"):
            raise ValueError("A posterior brings its own order. Leave out --order.")
        order = self._fitted_order or order or self._written_order(name, varied)
        orders = [opt.number("--order", part) for part in order.split(",")]
        if len(orders) not in (1, len(self.model.states)):
            raise ValueError(
                f"--order {order} must be one number, or one for each of "
                f"{', '.join(self.model.states)}. "
                "For several runs, repeat --order."
            )
        return operator(self._kernel_values | {"q": orders if len(orders) > 1 else orders[0]})

    def _adopt(self, folder: Path) -> None:
        """Take the draws, the fixed values and the derivative of a saved fit."""
        from fode_inference._result import load, record_of
        from fode_inference._tables.table import clock_of

        result = load(folder)
        setup = record_of(result).setup
        theirs, ours = ((x.equations, x.definitions) for x in (result.model, self.model))
        if self._file.has_vectors and theirs[0] == ours[0]:
            self.model, self.params, self.y0 = result.model, dict(self._given), {}
        elif theirs != ours:
            raise ValueError(f"{folder} is a fit of another model. Give its study.toml as MODEL.")
        if setup.doses and not self._doses:
            raise ValueError(f"{folder} is a fit with doses. Give its study.toml, or --dose.")
        repeat_doubts(result)
        self._clock = clock_of(setup.table)
        fixed, states, self._origin = setup.fixed, self.model.states, setup.origin
        if fitted := {*self.params, *(f"{state}_0" for state in self.y0)} & set(setup.free):
            raise ValueError(
                f"{min(fitted)} comes from the posterior. To change it, use `fode "
                "forecast --change`."
            )
        self.params = {
            name: fixed[name] for name in self.model.parameters if name in fixed
        } | self.params
        self.y0 = {
            state: fixed[f"{state}_0"] for state in states if f"{state}_0" in fixed
        } | self.y0
        self._section = result.study.model
        if self._section.kernel is not None:
            raise ValueError(
                "A posterior with a kernel of its own cannot be swept. Use `fode forecast`."
            )
        self.scaling = result.study.model.scaling
        self._fitted_order = (
            ",".join(str(fixed.get(name, 1)) for name in setup.operator.order_names) or "1"
        )
        self.draws = result.design()

    def time(self, text: str, option: str) -> float:
        return self._clock.time(text, option)

    def times(self, t0: str | None, until: str, points: int) -> Any:
        import numpy as np

        first = self._origin if t0 is None else self.time(t0, "--t0")
        if not (last := self.time(until, "--until")) > first:
            raise ValueError(f"--until {until} must be later than the first time, {first:g}.")
        return np.linspace(first, last, points)

    def varies_order(self, varied: Collection[str]) -> bool:
        """A model may have a parameter of its own that is called q."""
        return "q" in varied and "q" not in self.model.parameters

    def require_order(self, derivative: str | None, varied: Any) -> None:
        if self.derivative_name(derivative) == "ordinary" and self.varies_order(varied):
            raise ValueError(
                "The ordinary derivative has no order to vary. Name another with --derivative."
            )
