"""Which part of the sampler's vector belongs to which random variable."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._study.model.time_varying import curve_name, steps_name
from .._study.observations.reporting import WEEK, weekday_name
from .._study.priors.prior import Prior
from .._study.setup import Setup

_STANDARD = Prior("Normal", {"loc": 0.0, "scale": 1.0})
# Of the log of each day's effect, before the effects are made to average 1.
_WEEKDAY = Prior("Normal", {"loc": 0.0, "scale": 0.5})


class Site(NamedTuple):
    """One random variable of the model: a quantity before its prior's factor, or its offsets."""

    name: str
    quantity: str
    prior: Prior
    shape: tuple[int, ...]
    positions: slice


class Sites(list[Site]):
    """One for each free quantity in order, then any offsets, steps of walks and weekdays."""

    def __init__(self, setup: Setup) -> None:
        self.size = 0
        starts = [f"{state}_0" for state in setup.model.states] + setup.past_levels
        for name, prior in setup.free.items():
            shape = (len(setup.groups),) if setup.groups and name in starts else ()
            if name in setup.separate:
                shape = (len(setup.separate[name].labels),)
            self._add(name if prior.is_plain else f"{name}_unscaled", name, prior, shape)
        for name in setup.vary:
            self._add(f"{name}_offset", name, _STANDARD, (len(setup.groups),))
        by_name, count = {site.name: site for site in self}, len(setup.groups)
        # [group, quantity]: the positions of what only one of several series depends on.
        self.own: Int[np.ndarray, "group own"] = np.zeros((max(count, 1), 0), int)
        for site in self:
            if count > 1 and site.shape == (count,):
                is_separate = site.quantity in setup.separate and site.prior is not _STANDARD
                places = setup.separate[site.quantity].of_group if is_separate else np.arange(count)
                self.own = np.c_[self.own, site.positions.start + places]
        # The position of each fitted spread on a log scale, with that of its first offset.
        self.spreads: dict[int, int] = {
            spread.positions.start: by_name[f"{name}_offset"].positions.start
            for name in setup.vary
            if (spread := by_name.get(f"{name}_sd")) and count > 1
            if spread.prior.support == (0, math.inf)
        }
        for name, own in setup.time_varying.items():
            self._add(steps_name(name), curve_name(name), _STANDARD, (own.n_curves * own.steps,))
        for name in [weekday_name(o.name) for o in setup.observations if o.weekdays]:
            self._add(f"{name}_unscaled", name, _WEEKDAY, (WEEK,))

    def named(self, name: str) -> Site:
        return next(site for site in self if site.name == name)

    def _add(self, name: str, quantity: str, prior: Prior, shape: tuple[int, ...]) -> None:
        positions = slice(self.size, self.size + math.prod(shape))
        self.append(Site(name, quantity, prior, shape, positions))
        self.size = positions.stop

    def split(self, z: Float[np.ndarray, "*batch size"]) -> dict[str, np.ndarray]:
        """The last axis of `z`, by site."""
        return {s.name: z[..., s.positions].reshape(z.shape[:-1] + s.shape) for s in self}

    def sample(
        self, rng: np.random.Generator, count: int, tail: float = 1e-12
    ) -> Float[np.ndarray, "count size"]:
        """Vectors drawn from the prior, without its outer `tail` on each side."""
        shares = rng.uniform(tail, 1 - tail, (count, self.size))
        parts = [s.prior.unconstrain(s.prior.law.ppf(shares[:, s.positions])) for s in self]
        return np.concatenate(parts, axis=1)
