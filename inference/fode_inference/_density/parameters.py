"""From the sampler's vector to named quantities, and to their values in each group."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from fode_jax._checks import is_concrete

from .._study.priors import Prior
from .._study.setup import Setup

_STANDARD = Prior("Normal", {"loc": 0.0, "scale": 1.0})


class Site(NamedTuple):
    """One random variable of the model: a quantity before its prior's factor, or its offsets."""

    name: str
    quantity: str
    prior: Prior
    shape: tuple[int, ...]
    positions: slice


class Parameters:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self.n_groups = max(len(setup.groups), 1)
        self._starts = [f"{state}_0" for state in setup.model.states]
        self._correlations = [o.parameters["rho"] for o in setup.observations if o.ar1]
        self.sites: list[Site] = []
        self.size = 0
        for name, prior in setup.free.items():
            shape = (self.n_groups,) if setup.groups and name in self._starts else ()
            self._add(self._site_name(name), name, prior, shape)
        for name in setup.vary:
            self._add(f"{name}_offset", name, _STANDARD, (self.n_groups,))

    def _add(self, name: str, quantity: str, prior: Prior, shape: tuple[int, ...]) -> None:
        positions = slice(self.size, self.size + math.prod(shape))
        self.sites.append(Site(name, quantity, prior, shape, positions))
        self.size = positions.stop

    def _site_name(self, name: str) -> str:
        return name if self._setup.free[name].is_plain else f"{name}_unscaled"

    def split(self, z: Any) -> dict[str, Any]:
        """The last axis of `z`, by site."""
        return {s.name: z[..., s.positions].reshape(z.shape[:-1] + s.shape) for s in self.sites}

    def constrain(self, z: Any) -> tuple[dict[str, Any], Any]:
        """Each site's draw, and the log prior density of `z`."""
        draws, log_prior = {}, jnp.zeros(())
        for site, part in zip(self.sites, self.split(z).values(), strict=True):
            draws[site.name], log_slope = site.prior.constrain(part)
            log_prior += jnp.sum(site.prior.distribution().log_prob(draws[site.name]) + log_slope)
        return draws, log_prior

    def sample(self, rng: np.random.Generator, count: int, tail: float = 1e-12) -> np.ndarray:
        """Vectors drawn from the prior, without its outer `tail` on each side."""
        shares = rng.uniform(tail, 1 - tail, (count, self.size))
        parts = [s.prior.unconstrain(s.prior.law.ppf(shares[:, s.positions])) for s in self.sites]
        return np.concatenate(parts, axis=1)

    def quantities(self, draws: Mapping[str, Any], ordinary: Any = False) -> dict[str, Any]:
        """The quantities that a fit reports. With `ordinary`, every order is 1."""
        setup = self._setup
        orders = dict.fromkeys(setup.operator.absent_orders, 1.0) | {
            n: v for n, v in setup.fixed.items() if n in setup.operator.order_names
        }
        group_orders = dict(orders)
        found: dict[str, Any] = {}
        for name, prior in setup.free.items():
            draw = draws[self._site_name(name)]
            versions = {name: (draw, group_orders if jnp.ndim(draw) else orders)}
            if name in setup.vary:
                spread = f"{name}_sd"
                width = (
                    setup.fixed[spread]
                    if spread in setup.fixed
                    else setup.free[spread].value(draws[self._site_name(spread)], orders)
                )
                moved = prior.unconstrain(draw, jnp) + width * draws[f"{name}_offset"]
                versions[f"{name}_by_group"] = (prior.constrain(moved)[0], group_orders)
            for label, (value, context) in versions.items():
                found[label] = prior.value(value, context)
                if name in self._correlations:
                    found[f"log_{label}"] = prior.log_value(value, context)
                if name in setup.operator.order_names and ordinary is not False:
                    found[label] = jnp.where(ordinary, 1.0, found[label])
            if name in setup.operator.order_names:
                orders[name] = found[name]
                group_orders[name] = found.get(f"{name}_by_group", found[name])
        return found

    def by_group(self, quantities: Mapping[str, Any]) -> dict[str, Any]:
        """Every free quantity and noise parameter, with a last axis of groups."""
        setup = self._setup
        xp: Any = np if is_concrete(quantities) else jnp
        values = {}
        for name in [*setup.free, *(f"log_{name}" for name in self._correlations)]:
            if name in quantities:
                value = quantities.get(f"{name}_by_group", quantities[name])
                if f"{name}_by_group" not in quantities and not (
                    setup.groups and name in self._starts
                ):
                    value = xp.repeat(xp.asarray(value)[..., None], self.n_groups, axis=-1)
                values[name] = value
        for observation in setup.observations:
            for prefix, name in observation.parameters.items():
                if name in setup.fixed:
                    values[name] = np.full(self.n_groups, setup.fixed[name])
                    values |= {f"log_{name}": np.log(values[name])} if prefix == "rho" else {}
        return values
