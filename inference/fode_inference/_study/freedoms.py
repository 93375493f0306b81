"""The ways in which a rival may depart from the equations of a study."""

import enum
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

EVERY = slice(None)


class Kind(enum.Enum):
    """u is the log of a size over its typical one, and s the time from the middle, in spans."""

    CROWDING = enum.auto()  # [state, other]: u of the other, in the growth of each individual
    CROWDING_CURVE = enum.auto()  # [state, other]: likewise u^2
    POWER = enum.auto()  # [parameter, state]: u, in the log of a parameter
    POWER_CURVE = enum.auto()  # [parameter, state]: likewise u^2
    TREND = enum.auto()  # [state]: s, in the growth of each individual
    CLOCK = enum.auto()  # [state]: a power of time that multiplies the equation
    POOL_SHARE = enum.auto()  # [pool, state]: log(v/w) in the kernel w + Σ v exp(-t/tau)
    POOL_TIME = enum.auto()  # [pool, state]: the log of tau


class Freedom(NamedTuple):
    """A fitted quantity, which times `scale` is added to these coefficients of one kind."""

    kind: Kind
    places: tuple[int | slice, ...]
    scale: float = 1.0


class Sizes(NamedTuple):
    """u = log(hypot(y, floor) / typical)."""

    typical: Float[np.ndarray, " state"]
    floor: Float[np.ndarray, " state"]


class Departure(NamedTuple):
    freedoms: Mapping[str, Freedom]  # by the name of the quantity
    sizes: Sizes
