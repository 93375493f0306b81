"""The peer of `fode fit`: the ordinary lynx-hare model, as a NumPyro user would write it."""

import csv
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.experimental.ode import odeint
from numpyro.infer import MCMC, NUTS

numpyro.set_host_device_count(4)
numpyro.enable_x64()

lines = (Path(__file__).parent.parent / "data" / "lynx_hare.csv").read_text().splitlines()
table = np.array(list(csv.reader(line for line in lines if line[0].isdigit())), float)


def rates(y: jax.Array, t: jax.Array, theta: jax.Array) -> jax.Array:
    alpha, beta, gamma, delta = theta
    return jnp.stack([(alpha - beta * y[1]) * y[0], (delta * y[0] - gamma) * y[1]])


def model() -> None:
    y0 = numpyro.sample("y0", dist.LogNormal(np.log(10), 1).expand([2]))
    centre, width = np.array([1, 0.05, 1, 0.05]), np.array([0.5, 0.05, 0.5, 0.05])
    theta = numpyro.sample("theta", dist.TruncatedNormal(centre, width, low=0))
    sigma = numpyro.sample("sigma", dist.LogNormal(-1, 1).expand([2]))
    ys = odeint(rates, y0, table[:, 0] - 1900, theta, rtol=1e-6, atol=1e-5, mxstep=1000)
    numpyro.sample("y", dist.LogNormal(jnp.log(ys), sigma), obs=table[:, 1:])


# It is told where the main mode is, so that it does not lose time in a false one.
start = {"y0": np.array([33.0, 6.0]), "theta": np.array([0.55, 0.028, 0.8, 0.024])}
kernel = NUTS(model, dense_mass=True, init_strategy=numpyro.infer.init_to_value(values=start))
mcmc = MCMC(kernel, num_warmup=1000, num_samples=1000, num_chains=4, progress_bar=False)
mcmc.run(jax.random.key(0))
summary = numpyro.diagnostics.summary(mcmc.get_samples(group_by_chain=True))
print(min(np.min(entry["n_eff"]) for entry in summary.values()))
