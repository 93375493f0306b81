"""The effective reproduction number R(t), from the next-generation matrix along a solution.

At each moment the equations are linearised without the infected, among the hosts that there are
then. Each term that is not linear in the infected is then scaled to what really flows in it. So
beta*S*I/N gives beta*S/N with the whole of N, and beta*I*(1 - I/N) gives beta*(1 - I/N).
"""

import functools
import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._support.precision import in_float64
from ...models._alike import named_states, stacked
from ...models._definition import expressions
from ...models._expression import TIME, Expression
from ...models._model import Model
from ...models._syntax import Name, Node, Number, call, names_in, walk
from ...models._terms import factors, sign_of, terms
from ..equilibria.linearisation import linearise
from ..equilibria.search.probes import in_chunks
from .infections import choose_rule, split_gains
from .next_generation import require_complete
from .shares import group_shares

_ENTRIES_IN_A_CHUNK = 16_384
# The split is chosen at so many points, since at any one the transmission may be switched off.
_PROBES = 5


class _Term(NamedTuple):
    row: int
    sign: int
    expression: Expression
    is_linear: bool  # in the infected


def _is_multiple(node: Node, infected: Collection[str]) -> bool:
    return any(power > 0 and x in [*map(Name, infected)] for power, x in factors(node))


def _is_several(factor: Node, model: Model) -> bool:
    """Whether it is a sum of flows, like (beta*S - gamma) and unlike (N - I) or (1 - p)."""
    inner = [term for _, term in terms(factor)]
    is_share = isinstance(inner[0], Number) or any(_is_multiple(x, model.infected) for x in inner)
    return len(inner) > 1 and not is_share and bool({*names_in(factor)} & {*model.states})


def _flows(node: Node, model: Model) -> Iterator[tuple[int, Node]]:
    """Its terms with their signs, with any sum of flows multiplied out."""
    for sign, term in terms(node):
        parts = factors(term)
        i = next((i for i, (p, x) in enumerate(parts) if p > 0 and _is_several(x, model)), None)
        if i is None:
            yield sign, term
            continue
        for own, product in terms(parts[i][1]):
            for power, other in parts[:i] + parts[i + 1 :]:
                product = call("*" if power > 0 else "/", product, other)
            yield from ((sign * sign_of(term) * own * s, x) for s, x in _flows(product, model))


def _terms(model: Model) -> Iterator[_Term]:
    for row, (state, equation) in enumerate(expressions(model).items()):
        for sign, tree in _flows(equation.tree, model) if state in model.infected else ():
            count = sum(x in map(Name, model.infected) for x in walk(tree) if isinstance(x, Name))
            is_linear = count == 0 or (count == 1 and _is_multiple(tree, model.infected))
            yield _Term(row, sign, Expression(equation.text, tree), is_linear)


class _Frozen:
    """A model whose time is a parameter, with a further one that scales each nonlinear term."""

    def __init__(self, model: Model, names: tuple[str, ...]) -> None:
        self._source, self._names, self._terms = model, names, list(_terms(model))
        self.rows = tuple(map(model.states.index, model.infected))
        self._scaled = [term for term in self._terms if not term.is_linear]
        count = len(names) + len(self._scaled)
        states = [f"y{i}" for i in range(len(model.states))]
        self.model = Model(self._rates, states, [f"p{i}" for i in range(count)])

    def _values(self, y: Any, inputs: Collection[Any]) -> dict[str, Any]:
        pairs = zip(self._names, inputs, strict=False)
        return dict(pairs) | named_states({s: i for i, s in enumerate(self._source.states)}, y)

    def _rates(self, _: Any, y: Any, params: Mapping[str, Any]) -> Any:
        inputs = [params[name] for name in self.model.parameters]
        values, scales = self._values(y, inputs), iter(inputs[len(self._names) :])
        if not self._terms:
            given = {name: values[name] for name in self._names if name != TIME}
            return self._source.function(values[TIME], y, given)
        equations = enumerate(expressions(self._source).values())
        rates = [Number(0.0) if row in self.rows else equation.tree for row, equation in equations]
        for i, (row, sign, expression, is_linear) in enumerate(self._terms):
            flow = expression.tree
            if not is_linear:
                values[f"#scale{i}"], flow = next(scales), call("*", Name(f"#scale{i}"), flow)
            rates[row] = call("+" if sign > 0 else "-", rates[row], flow)
        return stacked(rates, values, float)

    def without_infected(self, y: Any, inputs: Any) -> tuple[Any, dict[str, Any], Any]:
        """The point and the parameters to linearise at, and which terms that loses altogether."""
        free = jnp.where(np.isin(np.arange(len(y)), self.rows), 0, y)

        def flows(y: Any) -> Any:
            return stacked(
                [x.expression.tree for x in self._scaled], self._values(y, inputs), float
            )

        base, linear = jax.jvp(flows, (free,), (y - free,))
        # Beside a flow that needs no infected, a slight one is lost in rounding.
        is_seen = jnp.abs(linear) > 1e-9 * jnp.abs(base)
        scales = jnp.where(is_seen, (flows(y) - base) / linear, 1)
        params = dict(zip(self.model.parameters, [*inputs, *scales], strict=True))
        return free, params, (linear == 0) & (flows(y) != base)

    def doubts(self, is_lost: np.ndarray) -> list[str]:
        if not self._terms:
            return ["For a Python function, R(t) takes each infection to be alone among its hosts."]
        rows = sorted({term.row for term, lost in zip(self._scaled, is_lost, strict=True) if lost})
        states = ", ".join(self._source.states[row] for row in rows)
        text = (
            f"R(t) leaves out terms of second order in the infected, in the equation of {states}."
        )
        return [text] if rows else []


_frozen = functools.lru_cache(maxsize=8)(_Frozen)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _matrices(frozen: _Frozen, rule: Any, points: tuple[Any, Any]) -> Any:
    def one(y: Any, inputs: Any) -> Any:
        free, params, is_lost = frozen.without_infected(y, inputs)
        jacobian, *gains = split_gains(frozen.model, frozen.rows, rule, None, free, params)
        return sum(gains), sum(gains) - jacobian, is_lost

    return jax.vmap(one)(*points)


def _radii(new: np.ndarray, transitions: np.ndarray) -> np.ndarray:
    """NaN unless V is an M-matrix: one under which the infected would die out."""
    found, identity = np.full(len(new), np.nan), np.eye(new.shape[-1])
    sizes = np.abs(transitions).max(axis=(1, 2), keepdims=True)
    usable = np.isfinite(new + transitions).all(axis=(1, 2))
    usable &= np.all(transitions * (1 - identity) <= 1e-9 * sizes, axis=(1, 2))
    usable[usable] = np.linalg.slogdet(transitions[usable])[0] > 0
    times = np.linalg.inv(transitions[usable])
    dies_out = times.min(axis=(1, 2)) >= -1e-9 * np.abs(times).max(axis=(1, 2))
    radii = np.abs(np.linalg.eigvals(new[usable] @ times)).max(axis=1)
    found[usable] = np.where(dies_out, radii, np.nan)
    return found


@in_float64
def over_time(
    model: Model, ys: Float[np.ndarray, "*batch state"], values: Mapping[str, Any]
) -> tuple[Float[np.ndarray, "*batch"], Float[np.ndarray, "*batch group"], list[str]]:
    """R at each point, each group's share of it, and any doubts.

    `values` has t and all that the equations name.
    """
    if not model.infected:
        raise ValueError(
            'R(t) needs the states that carry the disease: infected = ["E", "I"] under [model].'
        )
    frozen, shape = _frozen(model, tuple(values)), ys.shape[:-1]
    inputs = np.stack([np.broadcast_to(x, shape).ravel() for x in values.values()], axis=-1)
    ys, found = ys.reshape(len(inputs), -1), np.full(len(inputs), np.nan)
    solved = np.flatnonzero(np.isfinite(ys).all(axis=1))
    rules, at = [], jax.jit(frozen.without_infected)
    for i in solved[np.linspace(0, len(solved) - 1, _PROBES).astype(int)] if len(solved) else ():
        free, params, _ = jax.device_get(at(ys[i], inputs[i]))
        jacobian = np.asarray(linearise(frozen.model, 0.0, free, params)[1])
        # The infection passes through no state that it depletes.
        hosts = np.sum(jacobian[:, frozen.rows] < 0, axis=1)
        hosts[list(frozen.rows)] = 0
        require_complete(model, hosts, jacobian, list(frozen.rows))
        rules.append(choose_rule(frozen.model, frozen.rows, free, params))
    doubts, shares = [], np.full((len(inputs), len(model.groups)), np.nan)
    if rules:
        matrices = functools.partial(_matrices, frozen, min(rules, key=lambda rule: rule.value))
        chunk = math.ceil(_ENTRIES_IN_A_CHUNK / len(model.states) ** 2)
        new, transitions, is_lost = in_chunks(matrices, (ys[solved], inputs[solved]), chunk)
        found[solved], doubts = _radii(new, transitions), frozen.doubts(is_lost.any(axis=0))
        if model.groups:
            known = np.isfinite(found[solved])
            generations = new[known] @ np.linalg.inv(transitions[known])
            shares[solved[known]] = group_shares(model, frozen.rows, generations)[0]
    if not np.nanmax(found, initial=0) > 0:
        raise ValueError(
            f"R(t) is not defined: either {', '.join(model.infected)} cause no new infections, or "
            "they would not die out without them. Check which states are named as infected."
        )
    return found.reshape(shape), shares.reshape(*shape, len(model.groups)), doubts
