"""Model expansions: functions from an ordinary model to a more flexible one that contains it.

An expansion adds parameters, which are fixed where they change nothing. A rival of a model with
memory is an expansion with priors on some of those. So all the rivals from one expansion have the
same equations, and share their compiled programs.
"""

import dataclasses
import functools
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from fode_jax.models._expansion import Expansion, added_name, expand_model, substituted
from fode_jax.models._expression import Expression
from fode_jax.models._syntax import Name, Node, call, parse

from .model.past import level_names
from .model.process_noise import usual_spacing
from .setup import Setup

# In usual spacings. It keeps a power of time finite at the origin.
_CLOCK_HEAD_START = 0.1


def _formula(template: str, **parts: Node | str) -> Node:
    """The template, with a name or a tree in place of each of these names."""
    trees = {key: Name(x) if isinstance(x, str) else x for key, x in parts.items()}
    return substituted(parse(template), trees)


def _sum(terms: Iterable[Node]) -> Node:
    return functools.reduce(functools.partial(call, "+"), terms)


def flexible_rates(
    setup: Setup,
    sizes: Sequence[tuple[float, float]],
    crowding: Collection[tuple[int, int]],
    powers: Collection[tuple[int, int]],
) -> Expansion:
    """Rates that change with the sizes and with time.

    With u = log(hypot(y, floor)/typical) for each state, an individual's growth gains terms in u,
    u^2 and t, the log of a parameter gains terms in u and u^2, and a power of time multiplies the
    equations.

    Args:
        setup: The ordinary model's.
        sizes: The typical size of each state, and a floor that keeps its log finite.
        crowding: Pairs of a state, and one whose size enters its growth.
        powers: Pairs of a parameter, and a state whose size changes it.
    """
    parameters: dict[str, float] = {}

    def new(kind: str, *places: int, value: float = 0.0) -> str:
        parameters[name := added_name(kind, *places)] = float(value)
        return name

    def in_size(kind: str, place: int, state: int) -> Node:
        typical, floor = sizes[state]
        u = _formula(
            "log((y^2 + floor^2)/typical^2)/2",
            y=setup.model.states[state],
            floor=new("floor", state, value=floor),
            typical=new("typical", state, value=typical),
        )
        slope, curve = new(kind, place, state), new(f"{kind}_curve", place, state)
        return _formula("u*(slope + curve*u)", u=u, slope=slope, curve=curve)

    replaced = {}
    for k, name in enumerate(setup.parameters):
        if terms := [in_size("power", k, j) for place, j in powers if place == k]:
            replaced[name] = _formula("k*exp(change)", k=name, change=_sum(terms))
    times = {
        "origin": new("origin", value=setup.origin),
        "span": new("span", value=setup.span),
        "spacing": new("spacing", value=usual_spacing(setup.observations, setup.origin)),
    }
    clock = _formula(f"((t - origin)/spacing + {_CLOCK_HEAD_START})^c", c=new("clock"), **times)
    equations = {}
    for i, state in enumerate(setup.model.states):
        trend = _formula("trend*((t - origin)/span - 0.5)", trend=new("trend", i), **times)
        growth = _sum([trend, *(in_size("crowding", i, j) for own, j in crowding if own == i)])
        equations[state] = _formula(
            "f*clock + y*growth", f=added_name("f", i), clock=clock, y=state, growth=growth
        )
    return Expansion(equations, parameters, replaced)


def hidden_pools(setup: Setup, count: int) -> Expansion:
    """So many hidden stages or compartments for each state, which give it a fading memory.

    A change of the state is then remembered through the kernel w + Σ v·exp(-t/tau), whose weights
    add up to 1. Each pool has log(v/w) and log(tau), to which each state may add its own.
    """
    parameters: dict[str, float] = {}

    def exponential(kind: str, pool: int, state: int) -> Node:
        shared, own = added_name(kind, pool), added_name(kind, pool, state)
        parameters.update({shared: 0.0, own: 0.0})
        return _formula("exp(shared + own)", shared=shared, own=own)

    equations, hidden = {}, {}
    for i, state in enumerate(setup.model.states):
        f, shares = added_name("f", i), [exponential("share", k, i) for k in range(count)]
        returns = []
        for k, share in enumerate(shares):
            pool = added_name("pool", k, i)
            fading = _formula("pool/tau", pool=pool, tau=exponential("time", k, i))
            hidden[pool] = _formula("f - fading", f=f, fading=fading)
            returns.append(call("*", share, fading))
        equations[state] = _formula("f - a/(1 + b)", f=f, a=_sum(returns), b=_sum(shares))
    return Expansion(equations | hidden, parameters, {})


def varying_rates(setup: Setup, names: Sequence[str], steps: int) -> Expansion:
    """Rates whose logs take so many smooth steps, evenly spread over the record.

    With independent priors on its steps, a rate takes a random walk.
    """
    width = setup.span / steps
    middles = setup.origin + width * (np.arange(steps) + 0.5)
    parameters = {added_name("middle", j): float(x) for j, x in enumerate(middles)}
    parameters[added_name("width")] = width
    replaced = {}
    for k, name in enumerate(names):
        parameters |= {added_name("step", k, j): 0.0 for j in range(steps)}
        # At this steepness, equal steps add up to an almost straight line.
        change = _sum(
            _formula(
                "step*(1 + tanh(1.5*(t - middle)/width))/2",
                step=added_name("step", k, j),
                middle=added_name("middle", j),
                width=added_name("width"),
            )
            for j in range(steps)
        )
        replaced[name] = _formula("k*exp(change)", k=name, change=change)
    equations = {state: Name(added_name("f", i)) for i, state in enumerate(setup.model.states)}
    return Expansion(equations, parameters, replaced)


def expand(setup: Setup, expansion: Expansion) -> Setup:
    """An ordinary study with its model expanded. Its columns see the changed parameters too."""
    model = expand_model(setup.model, expansion)
    hidden = model.states[len(setup.model.states) :]
    starts = {f"{state}_0": 0.0 for state in hidden}
    starts |= {name: 0.0 for state in hidden for name in level_names(state) if setup.past_ages}
    observations = [
        dataclasses.replace(
            o,
            expression=Expression(
                o.expression.text, substituted(o.expression.tree, expansion.replaced)
            ),
        )
        for o in setup.observations
    ]
    return dataclasses.replace(
        # At q = 1 scaling does nothing, and the units of the new parameters need not be worked out.
        setup.with_settings(model={"scaling": "none"}),
        model=model,
        observations=observations,
        parameters=[*setup.parameters, *expansion.parameters],
        priors=setup.priors | dict(expansion.parameters) | starts,
    )
