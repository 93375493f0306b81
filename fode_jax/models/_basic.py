"""The four textbook models."""

import math
from typing import Any

from ._definition import Scenario
from ._model import Model


def catalogued(
    name: str,
    description: str,
    *,
    states: dict[str, tuple[str, str]],
    rates: dict[str, str],
    others: dict[str, str] | None = None,
    **details: Any,
) -> Model:
    """A model from {state: (meaning, equation)}, and the meanings of its parameters."""
    parameters = rates | (others or {})
    model = Model.from_equations({state: equation for state, (_, equation) in states.items()})
    return Model(
        model.function,
        model.states,
        tuple(parameters),
        name=name,
        description=description,
        meanings={state: meaning for state, (meaning, _) in states.items()} | parameters,
        rates=tuple(rates),
        ranges=dict.fromkeys(parameters, (0.0, math.inf)),
        equations=model.equations,
        **details,
    )


BASIC = [
    catalogued(
        "lotka_volterra",
        "Predator and prey",
        states={
            "prey": ("prey", "(alpha - beta*predator)*prey"),
            "predator": ("predator", "(delta*prey - gamma)*predator"),
        },
        rates={
            "alpha": "growth of prey",
            "beta": "loss of prey per predator",
            "gamma": "death of predators",
            "delta": "growth of predators per prey",
        },
        scenarios={
            "lynx_hare": Scenario(
                {"alpha": 0.55, "beta": 0.028, "gamma": 0.8, "delta": 0.024},
                (33, 6),
                "ours: near the fit to the lynx-hare record",
            )
        },
    ),
    catalogued(
        "logistic",
        "Growth to a capacity",
        states={"N": ("population", "r*N*(1 - N/K)")},
        rates={"r": "growth"},
        others={"K": "capacity"},
        scenarios={"example": Scenario({"r": 0.5, "K": 100}, (2,), "ours")},
    ),
    catalogued(
        "sir",
        "An epidemic with lasting immunity",
        states={
            "S": ("susceptible", "-beta*S*I/N"),
            "I": ("infected", "beta*S*I/N - gamma*I"),
            "R": ("removed", "gamma*I"),
        },
        rates={"beta": "transmission", "gamma": "removal"},
        others={"N": "population size"},
        infected=["I"],
        thresholds={"R0": "beta/gamma"},
        scenarios={"example": Scenario({"beta": 1.7, "gamma": 0.5, "N": 763}, (762, 1, 0), "ours")},
    ),
    catalogued(
        "decay",
        "First-order loss",
        states={"y": ("amount", "-k*y")},
        rates={"k": "loss"},
        scenarios={"example": Scenario({"k": 1}, (1,), "ours")},
    ),
]
