"""An unknown past: a few levels of each state before the origin, which memory and delays read."""

from collections.abc import Sequence

import numpy as np

from fode_jax import Model
from fode_jax.models._definition import delays

from ..observations.observation import Observation, direct_measure
from ..schema.sections import ModelSection
from .process_noise import usual_spacing

# How long before the origin each level ended, in usual spacings of the rows. Memory fades as a
# power, so that the further back a level lies, the longer a time it can stand for.
_AGES = (0.4, 1.5, 6.0)
_WITHOUT_MEMORY = ("ordinary", "conformable")


def level_names(state: str) -> list[str]:
    """From the newest level to the oldest."""
    return [f"{state}_past_{k + 1}" for k in range(len(_AGES))]


def levels_by_time(states: Sequence[str]) -> list[tuple[str, ...]]:
    """A row for each level, from the oldest, with a name for each state."""
    return list(zip(*map(level_names, states), strict=True))[::-1]


def usual_ages(observations: Sequence[Observation], origin: float) -> tuple[float, ...]:
    """From the oldest level."""
    spacing = usual_spacing(observations, origin)
    return tuple(age * spacing for age in reversed(_AGES))


def is_fitted(section: ModelSection, model: Model) -> bool:
    """Whether the past is unknown, and something reads it."""
    if section.past == "constant":
        return False
    if section.derivative not in ("caputo", *_WITHOUT_MEMORY):
        raise ValueError(
            f"An unknown past is for Caputo's memory and for delays, not for {section.derivative}. "
            'Use caputo, or past = "constant".'
        )
    return section.derivative == "caputo" or bool(delays(model))


def priors_from_record(state: str, observations: Sequence[Observation]) -> dict[str, str]:
    """The levels vary as the record does: the newest about its first value, others about its mean.

    There are none for a state that is not measured, or whose values are all the same.
    """
    seen = direct_measure(state, observations)
    if seen is None or not np.ptp(seen.values):
        return {}
    values, is_positive = seen.values, seen.values.min() >= 0
    if is_positive:
        values = np.log(np.maximum(values, values[values > 0].min() / 2))
    first, spread = values[seen.times == seen.times.min()].mean(), values.std()
    centres = [first, *[values.mean()] * (len(_AGES) - 1)]
    return {
        name: f"LogNormal(log({np.exp(centre):.6g}), {spread:.6g})"
        if is_positive
        else f"Normal({centre:.6g}, {spread:.6g})"
        for name, centre in zip(level_names(state), centres, strict=True)
    }
