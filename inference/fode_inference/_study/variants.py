"""Relatives of a study: under another derivative, or without its last times."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from .preparation.prepare import prepare
from .priors.prior import Prior
from .schema.sections import Study
from .setup import Setup

_FEWEST_KEPT_TIMES = 3


def under_derivative(study: Study, derivative: str) -> Study:
    """The study under another derivative, without the keys that only its own can take."""
    if derivative == study.model.derivative:
        return study
    # Priors of the orders and of a kernel's parameters have no meaning without them.
    setup = prepare(study)
    orders = setup.operator.order_names if derivative == "ordinary" else []
    unused = {*orders, *(f"{name}_sd" for name in orders), *setup.operator.parameters}
    unused -= set(setup.model.parameters)
    vary = [name for name in study.model.vary if name not in unused]
    changed = study.updated(
        model={"derivative": derivative, "kernel": None, "normalization": None, "vary": vary},
        solver={"method": "collocation", "step": None},
    )
    priors = {name: prior for name, prior in study.priors.items() if name not in unused}
    return changed.model_copy(update={"priors": priors})


def nests_ordinary(setup: Setup) -> bool:
    """Whether setting the fitted orders to 1 gives the ordinary model."""
    section = setup.study.model
    plain = section.kernel is None and section.normalization is None
    return plain and setup.fits_every_order


def is_null_of(ordinary: Setup, fractional: Setup) -> bool:
    """Whether the first is the second at q = 1, priors included."""
    if ordinary.study.model.derivative != "ordinary" or not nests_ordinary(fractional):
        return False
    expected, found = under_derivative(fractional.study, "ordinary"), ordinary.study
    if (expected.model, expected.observe) != (found.model, found.observe):
        return False
    # A prior written with q is the ordinary model's prior at q = 1.
    at_one = dict.fromkeys(["q", *fractional.operator.order_names], 1.0)

    def essence(prior: Prior | float) -> object:
        if not isinstance(prior, Prior):
            return prior
        return prior.family, prior.arguments, f"{prior.value(0.5, at_one):.9g}"

    return ordinary.origin == fractional.origin and all(
        essence(prior) == essence(fractional.priors[name])
        for name, prior in ordinary.priors.items()
    )


def last_kept_time(setup: Setup, share: float) -> float:
    """The last time that is left when the last `share` of them is held out."""
    times = setup.observed_times
    kept = int(np.floor(len(times) * (1 - share))) if 0 < share < 1 else 0
    if kept < _FEWEST_KEPT_TIMES:
        raise ValueError(
            f"Holding out a share of {share} leaves {kept} of the {len(times)} times. "
            f"It must leave {_FEWEST_KEPT_TIMES}."
        )
    return float(times[kept - 1])


def with_data(setup: Setup, data: Mapping[str, np.ndarray]) -> Setup:
    """The same times and priors, with other values in each column."""
    observations = [dataclasses.replace(o, values=data[o.name]) for o in setup.observations]
    return dataclasses.replace(setup, observations=observations)


def unseen_after(setup: Setup, time: float) -> Setup:
    """The same study, in which no observation after `time` informs the density of another."""
    observations = [dataclasses.replace(o, seen_until=time) for o in setup.observations]
    return dataclasses.replace(setup, observations=observations)
