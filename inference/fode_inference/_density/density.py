"""The log density of one unconstrained vector, as a pytree.

Its static fields are the form of a study, and its arrays are the numbers: the data, the times,
the priors' arguments and the fixed values. Studies of one form share their compiled code.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .likelihood import Column
from .parameters import Parameters
from .simulation import Options, Simulated, Simulator


class Terms(NamedTuple):
    log_density: Float[Array, ""]  # minus infinity where the solve fails
    # These two run through the padded rows of one column after another.
    fitted: Float[Array, " row"]  # the mean of each observation
    pointwise: Float[Array, " row"]  # and its log likelihood
    simulated: Simulated


class Density(eqx.Module):
    parameters: Parameters
    simulator: Simulator
    columns: list[Column]
    ordinary: bool  # whether every order is set to 1
    log_room: float  # the prior probability of the study's ordering

    def __call__(self, z: Float[Array, " size"], options: Options) -> Terms:
        values = self.parameters.in_each_group(self.parameters.values(z, jnp, self.ordinary), jnp)
        simulated = self.simulator(values, options)
        means = [simulated.means[c.name][c.groups, c.at_time] for c in self.columns]
        pairs = zip(self.columns, means, strict=True)
        pointwise = jnp.concatenate([column.log_likelihood(mean, values) for column, mean in pairs])
        total = self.parameters.log_prior(z, self.ordinary) - self.log_room + jnp.sum(pointwise)
        log_density = jnp.where(jnp.isfinite(total), total, -jnp.inf)
        return Terms(log_density, jnp.concatenate(means), pointwise, simulated)
