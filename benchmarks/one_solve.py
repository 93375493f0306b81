"""python one_solve.py solve|gradient|diffusion: time one piece of work, on any release."""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fode_jax import Caputo, mittag_leffler, solve

jax.config.update("jax_enable_x64", True)


def predator_and_prey(x: Any) -> Any:
    def rates(t: Any, y: Any, p: Any) -> Any:
        return jnp.stack([(p[0] - p[1] * y[1]) * y[0], (p[3] * y[0] - p[2]) * y[1]])

    return solve(rates, Caputo(x[0]), x[5:], np.arange(21.0), x[1:5], throw=False).ys.sum()


def first_call(function: Callable[[Any], Any]) -> dict[str, float]:
    """CPU seconds to trace, compile and run."""
    x = jax.device_put(np.array([0.9, 0.55, 0.028, 0.8, 0.024, 33, 6]))
    start = time.process_time()
    jax.block_until_ready(jax.jit(function)(x))
    return {"seconds": time.process_time() - start}


def diffusion(count: int = 200, q: float = 0.8) -> dict[str, float]:
    """A patch spreads between absorbing ends. Its sine series is the exact answer."""
    ts, places = np.linspace(0, 1, 11), np.arange(1, count + 1) / (count + 1)
    start, rate = np.exp(-(((places - 0.4) / 0.1) ** 2)), 0.1 * (count + 1) ** 2

    def rates(t: Any, y: Any, _: Any) -> Any:
        return rate * jnp.diff(jnp.pad(y, 1), 2)

    run = jax.jit(lambda y0: solve(rates, Caputo(q), y0, ts, atol=1e-9).ys)
    jax.block_until_ready(run(start))
    began = time.perf_counter()
    ys = np.asarray(run(start))
    seconds = time.perf_counter() - began

    sines = np.sqrt(2 / (count + 1)) * np.sin(np.pi * np.outer(np.arange(1, count + 1), places))
    decays = 4 * rate * np.sin(np.pi * places / 2) ** 2
    exact = (mittag_leffler(-np.outer(ts**q, decays), q) * (sines @ start)) @ sines
    return {"seconds": seconds, "error": float(np.abs(ys - exact).max())}


WORKS = {
    "solve": lambda: first_call(predator_and_prey),
    "gradient": lambda: first_call(jax.grad(predator_and_prey)),
    "diffusion": diffusion,
}
print(json.dumps(WORKS[sys.argv[1]]()))
