"""Worlds that were never used to tune a prior: late records, and epidemics of changing behaviour.

They were written after the rivals' priors were fixed. If those change, write new ones.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np

from .worlds import MONTH, Course, World, caputo, epidemic, ordinary, outbreak

RECORD = np.arange(41.0)
_PREDATION = ["prey", "predator"]
_SEASON = {"u": "Normal(0, 0.5)", "v": "Normal(0, 0.5)"}


def late(course: Course, earliest: float, latest: float) -> Course:
    """A record that begins at a random time between these."""

    def record(times: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        begun = rng.uniform(earliest, latest)
        # Any shocks go on before the record, about once in a unit of time.
        before = np.linspace(0, begun, round((earliest + latest) / 2), endpoint=False)[1:]
        return course(np.r_[before, begun + times], rng)[-len(times) :]

    return record


def saturating(half: float = 20, death: float = 0.6) -> Callable:
    """The cycles of Rosenzweig and MacArthur."""

    def rate(t: float, prey: float, predator: float) -> list[float]:
        eaten = prey * predator / (half + prey)
        return [1.2 * prey * (1 - prey / 160) - 2.4 * eaten, 1.2 * eaten - death * predator]

    return rate


def seasonal(t: float, prey: float, predator: float) -> list[float]:
    growth = 0.55 * (1 + 0.5 * jnp.sin(2 * np.pi * t / 10)) - 0.028 * predator
    return [growth * prey, (0.024 * prey - 0.8) * predator]


def with_young(t: float, prey: float, predator: float, young: float) -> list[float]:
    """Predators are born into a stage that lasts half a unit, and is not counted."""
    eaten = prey * predator / (20 + prey)
    growth = 1.2 * prey * (1 - prey / 80) - 2.4 * eaten
    return [growth, 2 * young - 0.6 * predator, 1.2 * eaten - 2 * young]


def with_seed_bank(t: float, plants: float, seeds: float) -> list[float]:
    """Half of the seed waits in the soil for five units."""
    room = 1 - plants / 600
    return [(0.3 * plants + 0.2 * seeds) * room, 0.3 * plants - 0.2 * seeds]


def with_caution(t: float, s: float, i: float, caution: float) -> list[float]:
    """People grow careful as the infected rise, and forget over ten days."""
    cases = 0.6 / (1 + caution / 600) * s * i / 10_000
    return [-cases, cases - 0.25 * i, (i - caution) / 10]


def _seen(columns: Sequence[int], course: Course) -> Course:
    return lambda times, rng: course(times, rng)[:, columns]


def _cycles(truth: str, has_memory: bool, course: Course, model: str) -> World:
    return World(truth, has_memory, course, RECORD, 0.08, model, _PREDATION)


UNSEEN = {
    "late_young": _cycles(
        "A late record of cycles whose predators have a young stage",
        False,
        late(_seen([0, 1], ordinary(with_young, [40, 10, 5])), 60, 70),
        "rosenzweig_macarthur",
    ),
    "late_shocks": _cycles(
        "A late record of cycles with shocks of 0.1",
        False,
        late(ordinary(saturating(half=45), [40, 10], 0.1), 60, 70),
        "rosenzweig_macarthur",
    ),
    "late_seed_bank": World(
        "A late record of growth with a seed bank",
        False,
        late(_seen([0], ordinary(with_seed_bank, [10, 0])), 3, 6),
        MONTH,
        0.05,
        "logistic",
        ["N"],
    ),
    "caution": outbreak(
        "An epidemic in which people grow careful",
        _seen([1], ordinary(with_caution, [9990, 10, 0])),
    ),
    "reopening": outbreak(
        "An epidemic whose transmission falls, and later recovers",
        epidemic(lambda t, i: 0.65 - 0.35 * np.exp(-(((t - 24) / 14) ** 2))),
    ),
}


def _late_cycles(truth: str, model: str, rate: Callable, q: float) -> World:
    world = _cycles(truth, True, late(caputo(rate, q, [40.0, 10.0]), 60, 70), model)
    return world._replace(priors=_SEASON if rate is seasonal else {})


# By name and true order. At q = 0.7 the first model needs other rates to go on cycling.
LATE_RECORDS = {
    (name, q): _late_cycles(truth, name, rate, q)
    for truth, name, rate, q in [
        ("Rosenzweig-MacArthur", "rosenzweig_macarthur", saturating(half=10, death=0.9), 0.7),
        ("Rosenzweig-MacArthur", "rosenzweig_macarthur", saturating(), 0.85),
        ("Seasonal Lotka-Volterra", "seasonal_predation", seasonal, 0.7),
        ("Seasonal Lotka-Volterra", "seasonal_predation", seasonal, 0.85),
    ]
}
