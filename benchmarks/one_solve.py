"""python one_solve.py ours|diffrax solve|gradient: the CPU seconds to trace, compile and run."""

import sys
import time
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from fode_jax import Caputo, solve

jax.config.update("jax_enable_x64", True)
YEARS = np.arange(21.0)


def rates(t: Any, y: Any, p: Any) -> Any:
    return jnp.stack([(p[0] - p[1] * y[1]) * y[0], (p[3] * y[0] - p[2]) * y[1]])


def ours(x: Any) -> Any:
    return solve(rates, Caputo(x[0]), x[5:], YEARS, x[1:5], throw=False).ys.sum()


def by_diffrax(x: Any) -> Any:
    return diffrax.diffeqsolve(
        diffrax.ODETerm(rates), diffrax.Tsit5(), 0.0, YEARS[-1], None, x[5:], x[1:5],
        saveat=diffrax.SaveAt(ts=YEARS), stepsize_controller=diffrax.PIDController(1e-8, 1e-8),
        max_steps=256, throw=False,
    ).ys.sum()  # fmt: skip


solver = {"ours": ours, "diffrax": by_diffrax}[sys.argv[1]]
function = {"solve": solver, "gradient": jax.grad(solver)}[sys.argv[2]]
inputs = jax.device_put(np.array([0.9, 0.55, 0.028, 0.8, 0.024, 33, 6]))
start = time.process_time()
jax.block_until_ready(jax.jit(function)(inputs))
print(time.process_time() - start)
