"""A model with one or many sets of values, such as the draws of a fit, ready to be changed."""

import dataclasses
import datetime as dt
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._batches.batch import split_batch
from .._derivatives import Derivative, FluxMemory, NonSingular, Ordinary, kernel_of
from .._solvers.problem.flattened import Layout
from .._solvers.problem.past_inputs import make_past
from .._support.names import require_known
from ..models._alike import stacked
from ..models._binding import for_fluxes, needs_order, powered_names, scaled_params
from ..models._definition import delays, expressions, read_expression, switch_times
from ..models._doses import read_entries, with_parameters_of
from ..models._driven import EXPONENT, Drive, Driven, driven, unraised_name
from ..models._expansion import is_added
from ..models._expression import DELAY, MEMORY, ORDER, SWITCHES, THRESHOLDS, TIME, Expression
from ..models._model import Model, values_at
from ..models._shapes import NAME_OR_ENTRY, bound_for_batch
from ..models._syntax import Node, calls_in, quoted

_OPTIONS = ("t0", "doses", "history", "past", "breaks", "max_step")


class Runnable(eqx.Module):
    """An ensemble as the arguments of a solve. Arrays have a first axis for the members."""

    model: Driven = eqx.field(static=True)
    integrands: tuple[Expression, ...] = eqx.field(static=True)
    has_total_states: bool = eqx.field(static=True)  # or else the trapezoid rule gives the totals
    derivative: Derivative
    params: dict[str, Any]
    y0: Any
    options: dict[str, Any]

    def member(self, row: int) -> "Runnable":
        params = {name: np.asarray(x[row]) if x.ndim else x for name, x in self.params.items()}
        derivative = self.derivative.with_order(np.asarray(self.derivative.q[row]))
        return dataclasses.replace(self, derivative=derivative, params=params, y0=self.y0[row])

    def along(
        self, wanted: Sequence[Expression], ts: Array, ys: Array, params: Mapping[str, Any]
    ) -> Float[Array, "time expression"]:
        """The values of expressions along one member's solution."""

        def at(t: Array, y: Array) -> Array:
            return stacked([x.tree for x in wanted], values_at(self.model, t, y, params), y.dtype)

        return jax.vmap(at)(ts, ys)

    def totals(self, ts: Array, ys: Array, params: Mapping[str, Any]) -> Float[Array, "time total"]:
        """The ordinary integral of each integrand from the first time, for one member."""
        if self.has_total_states:
            totals = ys[:, ys.shape[1] - len(self.integrands) :]
            return totals - totals[:1]
        rates = self.along(self.integrands, ts, ys, params)
        areas = jnp.diff(ts)[:, None] * (rates[1:] + rates[:-1]) / 2
        return jnp.cumsum(jnp.pad(areas, ((1, 0), (0, 0))), axis=0)


def _is_ordinary_at_one(derivative: Derivative) -> bool:
    if isinstance(derivative, NonSingular):
        return bool(derivative.coefficients(1.0)[1] == 1)
    return kernel_of(derivative) is None


class Calendar(NamedTuple):
    """What a table of dates brings. Without one, times are only numbers."""

    start: dt.datetime | None = None  # the date at time 0, from which days are counted
    as_numbers: Callable[[str], str] = str  # text with a number in place of each date

    def dates(self, times: Any) -> np.ndarray:
        seconds = np.round(np.asarray(times) * dt.timedelta(days=1).total_seconds())
        return np.datetime64(self.start, "s") + seconds.astype("m8[s]")

    def text(self, time: float) -> str:
        """A time for reading."""
        if self.start is None:
            return f"{time:.6g}"
        return f"{self.start + dt.timedelta(days=time):%Y-%m-%d}"


@dataclasses.dataclass(frozen=True, eq=False)
class Ensemble:
    """A model, with the values of each member.

    Attributes:
        derivative: Its order has a first axis for the members.
        params: Each is a number, or has one for each member. None is raised to the power q yet.
        doses: By state, with any text already read.
        drives: They make the parameters in `varying` functions of time.
        options: Further keywords of a solve.
        starts: For one member whose starts depend on other values. It gives them by state, from
            new values of some parameters and of some starts.
    """

    model: Model
    derivative: Derivative
    params: dict[str, Any]
    y0: Float[np.ndarray, "member state"]
    t0: float
    scaling: str
    doses: dict[str, list[tuple[Any, ...]]]
    drives: tuple[Drive, ...] = ()
    varying: tuple[str, ...] = ()
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    calendar: Calendar = Calendar()
    starts: Callable[[dict[str, float], dict[str, float]], dict[str, float]] | None = None

    @classmethod
    def of(
        cls,
        model: Model,
        derivative: Derivative,
        params: Mapping[str, Any] | None,
        y0: Any,
        scenario: str | None,
        scaling: str,
        options: Mapping[str, Any],
        changes: Any = "",
    ) -> "Ensemble":
        """From the arguments of `simulate_batch`. What the `changes` name will be a parameter."""
        named = re.findall(NAME_OR_ENTRY, str(changes))
        model, params, y0 = bound_for_batch(
            model, getattr(derivative, "q", 1), params, y0, scenario, named
        )
        require_known("keyword", options, _OPTIONS)
        options = {key: value for key, value in options.items() if value is not None}
        t0, doses = float(options.pop("t0", 0.0)), options.pop("doses", {})
        model = with_parameters_of(model, doses)
        job, members = split_batch(model, derivative, [t0], params, y0, scenario, scaling, None, {})
        if "past" in options:
            layout = Layout.of_vector(len(model.states))
            options["past"] = make_past(options["past"], derivative, layout, members.y0.dtype)
        values = {name: float(x) for name, x in job.params.items()} | members.params
        derivative = job.derivative.with_order(members.q)
        for_fluxes(model, derivative)
        doses = read_entries(model, doses)
        return cls(model, derivative, values, members.y0, t0, scaling, doses, options=options)

    @property
    def size(self) -> int:
        return len(self.y0)

    @property
    def parameters(self) -> list[str]:
        """Those that a user can name."""
        return [name for name in self.params if not is_added(name)]

    @property
    def timeless(self) -> set[str]:
        """The parameters of switches, delays and doses, which cannot change during a run."""
        parts = [x for entries in self.doses.values() for entry in entries for x in entry]
        texts = [*switch_times(self.model), *delays(self.model), *parts]
        return {name for x in texts if isinstance(x, Expression) for name in x.names}

    @property
    def known_times(self) -> Float[np.ndarray, " time"]:
        """Of the breaks, switches and doses that all members share."""
        dosed = [x for entries in self.doses.values() for entry in entries for x in entry[:-1]]
        texts = [*switch_times(self.model), *dosed]
        times = [x(self.params) if isinstance(x, Expression) else x for x in texts]
        shared = [time for time in times if not np.ndim(time)]
        return np.unique(np.r_[shared, self.model.breaks, self.options.get("breaks", ())])

    def require_end(self, until: float) -> None:
        if not self.t0 < until < np.inf:
            raise ValueError(f"until must be later than the origin, {self.calendar.text(self.t0)}.")

    def unraised(self, name: str) -> str:
        """The name under which an expression finds a parameter as it was given."""
        return unraised_name(name) if name in powered_names(self.model, self.scaling) else name

    def members(self, rows: Any) -> "Ensemble":
        params = {name: x[rows] if np.ndim(x) else x for name, x in self.params.items()}
        derivative = self.derivative.with_order(self.derivative.q[rows])
        return dataclasses.replace(self, derivative=derivative, params=params, y0=self.y0[rows])

    def read(
        self, text: str, integrated: bool, tree: Node | None = None, more: Collection[str] = ()
    ) -> Expression:
        """An expression in the model's names and any `more`. An `integrated` one may look back."""
        model = self.model
        expression = read_expression(model, self.calendar.as_numbers(text), tree)
        known = [*model.states, *self.parameters, *model.covariates, *model.definitions, TIME]
        if needs_order(model, "none", self.params):
            known.append(ORDER)
        require_known("name", expression.names, [*known, *more])
        past = (DELAY, MEMORY) if isinstance(self.derivative, FluxMemory) else (DELAY,)
        in_solver = integrated and expressions(model) and _is_ordinary_at_one(self.derivative)
        barred = () if in_solver else (*past, *SWITCHES, *THRESHOLDS) if integrated else past
        if found := calls_in(expression.tree, *barred):
            raise ValueError(
                f"In {quoted(text)}: {found[0].function}() can stand only in what is added up over "
                "time, for a model of equation text with no kernel of your own."
            )
        return expression

    def runnable(self, integrands: Sequence[Expression]) -> Runnable:
        """Each total is a further state of order 1, where that makes it an ordinary integral."""
        model, derivative, params = self.model, self.derivative, dict(self.params)
        q, powered = derivative.q, tuple(powered_names(model, self.scaling))
        # Scaling is done here, since the states for totals will have an order of their own.
        scaled_params(model, self.members(0).params, q[0], self.scaling)
        if needs_order(model, "none", params):
            params[ORDER] = q
        if powered:
            params |= {unraised_name(name): params[name] for name in powered} | {EXPONENT: q}
            params |= {name: params[name] ** q for name in powered}
        added = tuple(integrands) if _is_ordinary_at_one(derivative) else ()
        if added and not isinstance(derivative, FluxMemory | Ordinary):
            orders = np.broadcast_to(q.reshape(self.size, -1), self.y0.shape)
            derivative = derivative.with_order(np.c_[orders, np.ones((self.size, len(added)))])
        options = (
            self.options
            | {"t0": np.asarray(self.t0)}
            | ({"doses": self.doses} if self.doses else {})
        )
        return Runnable(
            driven(model, tuple(params), self.drives, powered, added),
            tuple(integrands),
            bool(added),
            derivative,
            {name: np.asarray(value, float) for name, value in params.items()},
            np.pad(self.y0, ((0, 0), (0, len(added)))),
            options,
        )
