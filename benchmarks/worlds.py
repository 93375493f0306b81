"""Seeded data from worlds with and without memory, each with the study that a user would fit.

No world is simulated by the filter: ordinary ones go to SciPy, and Caputo ones to `fj.solve`.
"""

import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import fode_inference as fi
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import fode_jax as fj

Course = Callable[[np.ndarray, np.random.Generator], np.ndarray]

MONTH, YEARS = np.arange(30.0), np.arange(31.0)
INDOMETHACIN = np.array([0.25, 0.5, 0.75, 1, 1.25, 2, 3, 4, 5, 6, 8])
DECADES = np.geomspace(0.05, 500, 20)
SIR_PRIORS = {"N": 10_000, "S_0": 9990, "R_0": 0}
EQUATIONS = {
    "rosenzweig_macarthur": {
        "prey": "r*prey*(1 - prey/K) - a*prey*predator/(h + prey)",
        "predator": "b*prey*predator/(h + prey) - m*predator",
    },
    "seasonal_predation": {
        "prey": "alpha*(1 + u*sin(2*pi*t/10) + v*cos(2*pi*t/10))*prey - beta*prey*predator",
        "predator": "delta*prey*predator - gamma*predator",
    },
}


class World(NamedTuple):
    truth: str
    has_memory: bool
    course: Course  # the columns' means at the times
    times: np.ndarray
    noise: float  # lognormal
    model: str  # from the catalogue, or `EQUATIONS`
    columns: Sequence[str]
    priors: dict[str, Any] = {}


def ordinary(rate: Callable, start: Sequence[float], shocks: float = 0.0) -> Course:
    def course(times: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        ys, edges = [np.array(start, float)], np.union1d(0, times)
        for span in zip(edges, edges[1:], strict=False):
            push = shocks * rng.standard_normal(len(start))

            def shaken(t: float, y: np.ndarray, push: np.ndarray = push) -> np.ndarray:
                return np.array(rate(t, *y)) + push * y

            ys.append(solve_ivp(shaken, span, ys[-1], "DOP853", rtol=1e-9, atol=1e-14).y[:, -1])
        return np.array(ys[-len(times) :])

    return course


def caputo(rate: Callable, q: float, start: Sequence[float], shocks: float = 0.0) -> Course:
    def shaken(t: jax.Array, y: jax.Array, args: tuple[jax.Array, jax.Array]) -> jax.Array:
        edges, pushes = args
        return jnp.array(rate(t, *y)) + pushes[jnp.sum(edges < t)] * y

    def course(times: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        edges = times[times > 0]
        pushes = shocks * rng.standard_normal((len(edges) + 1, len(start)))
        options: dict[str, Any] = {"t0": 0.0, "breaks": edges[:-1], "rtol": 1e-7}
        with jax.enable_x64(True):
            return np.asarray(
                fj.solve(shaken, fj.Caputo(q), start, times, (edges, pushes), **options).ys
            )

    return course


def logistic(r: float, rise: float = 0.0) -> Callable:
    return lambda t, n: [r * n * (1 - n / (600 * (1 + rise * t)))]


def predation(capacity: float = np.inf, arrivals: float = 0.0) -> Callable:
    def rate(t: float, prey: float, predator: float) -> list[float]:
        growth = 0.55 * (1 - prey / capacity) - 0.028 * predator
        return [growth * prey, (0.024 * prey - 0.8) * predator + arrivals]

    return rate


def decay(t: float, y: float) -> list[float]:
    return [-1.2 * y]


def two_compartments(times: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return (2.8 * np.exp(-2.3 * times) + 0.6 * np.exp(-0.3 * times))[:, None]


def carriers(times: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One case in five stays infected four times as long."""

    def rate(t: float, s: float, brief: float, lasting: float) -> list[float]:
        cases = 0.9 * s * (brief + lasting) / 10_000
        return [-cases, 0.8 * cases - 0.4 * brief, 0.2 * cases - 0.1 * lasting]

    return ordinary(rate, [9990, 8, 2])(times, rng)[:, 1:].sum(axis=1, keepdims=True)


def epidemic(transmission: Callable[[float, float], float]) -> Course:
    """The infected of an SIR model, whose transmission depends on the time and on their number."""

    def rate(t: float, s: float, i: float) -> list[float]:
        cases = transmission(t, i) * s * i / 10_000
        return [-cases, cases - 0.25 * i]

    return lambda times, rng: ordinary(rate, [9990, 10])(times, rng)[:, 1:]


def outbreak(truth: str, course: Course) -> World:
    return World(truth, False, course, 2 * MONTH, 0.1, "sir", ["I"], SIR_PRIORS)


def _growth(truth: str, has_memory: bool, course: Course, noise: float) -> World:
    return World(truth, has_memory, course, MONTH, noise, "logistic", ["N"])


def _cycles(truth: str, has_memory: bool, course: Course, noise: float) -> World:
    return World(truth, has_memory, course, YEARS, noise, "lotka_volterra", ["prey", "predator"])


def _loss(truth: str, has_memory: bool, course: Course, times: np.ndarray, noise: float) -> World:
    return World(truth, has_memory, course, times, noise, "decay", ["y"])


WORLDS = {
    "logistic": _growth("Logistic growth", False, ordinary(logistic(0.5), [10]), 0.1),
    "logistic_shocks": _growth(
        "The same with shocks of 0.15", False, ordinary(logistic(0.5), [10], 0.15), 0.05
    ),
    "gompertz": _growth(
        "Gompertz growth", False, ordinary(lambda t, n: [0.22 * n * np.log(600 / n)], [10]), 0.1
    ),
    "rising_capacity": _growth(
        "Logistic growth whose capacity rises by 2% a day",
        False,
        ordinary(logistic(0.6, 0.02), [10]),
        0.05,
    ),
    "two_compartments": _loss("Two compartments", False, two_compartments, INDOMETHACIN, 0.1),
    "second_order": _loss(
        "Second-order loss, to 10,000 times the first time",
        False,
        ordinary(lambda t, y: [-1.2 * y**2], [1]),
        DECADES,
        0.08,
    ),
    "cycles_shocks": _cycles(
        "Lotka-Volterra with shocks of 0.1", False, ordinary(predation(), [33, 6], 0.1), 0.1
    ),
    "cycles_crowded": _cycles(
        "Lotka-Volterra with a prey capacity", False, ordinary(predation(200), [33, 6]), 0.15
    ),
    "cycles_arrivals": _cycles(
        "Lotka-Volterra with arriving predators",
        False,
        ordinary(predation(arrivals=1.5), [33, 6]),
        0.1,
    ),
    "carriers": outbreak("An epidemic with lasting carriers", carriers),
    "distancing": outbreak(
        "An epidemic whose transmission halves on day 10",
        epidemic(lambda t, i: 0.7 if t < 10 else 0.35),
    ),
    "caputo_logistic": _growth(
        "Caputo logistic, q = 0.7", True, caputo(logistic(0.7), 0.7, [10.0]), 0.05
    ),
    "caputo_decay": _loss(
        "Caputo decay, q = 0.7, over eight hours",
        True,
        caputo(decay, 0.7, [1.0]),
        INDOMETHACIN,
        0.08,
    ),
    "caputo_decay_long": _loss(
        "The same, to 10,000 times the first time", True, caputo(decay, 0.7, [1.0]), DECADES, 0.08
    ),
    "caputo_predation": _cycles(
        "Caputo Lotka-Volterra, q = 0.85", True, caputo(predation(), 0.85, [60.0, 6.0]), 0.05
    ),
    "caputo_cycles_shocks": _cycles(
        "The same with shocks of 0.15", True, caputo(predation(), 0.85, [60.0, 6.0], 0.15), 0.05
    ),
}


def study(name: str, seed: int, **sections: Any) -> fi.Study:
    return study_of(WORLDS[name], name, seed, **sections)


def study_of(world: World, name: str, seed: int, **sections: Any) -> fi.Study:
    rng = np.random.default_rng([zlib.crc32(name.encode()), seed])
    means = world.course(world.times, rng)
    values = means * np.exp(world.noise * rng.standard_normal(means.shape))
    frame = pd.DataFrame({"time": world.times, **dict(zip(world.columns, values.T, strict=True))})
    data = {"frame": frame, "origin": 0.0}
    model = {"equations": EQUATIONS[world.model]} if world.model in EQUATIONS else world.model
    return fi.Study(**{"data": data, "model": model, "priors": world.priors} | sections)
