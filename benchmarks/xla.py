"""What each undocumented part of XLA in `fode_jax._support.xla` is worth."""

import functools
import time
from typing import Any
from unittest import mock

import equinox as eqx
import jax
import numpy as np

import fode_jax as fj
from fode_jax._batches import batch
from fode_jax._support import xla

from .common import INPUTS, YEARS, ours, race
from .ordinary import BATCH, frozen, our_tolerance


def unfused() -> dict[str, Any]:
    """What a solve costs where its loop cannot be compiled whole, as on an untested JAX."""
    x, rtol, on_mesh = jax.device_put(INPUTS), our_tolerance()[0], frozen()
    works = {
        "solve": lambda x: ours(x, rtol=rtol).ys,
        "gradient": jax.value_and_grad(lambda x: on_mesh(x).sum()),
    }

    def compiled(work: Any, fuse: bool) -> Any:
        jax.clear_caches()
        with mock.patch.object(xla, "CAN_MARK", fuse):
            return functools.partial(jax.jit(work).lower(x).compile(), x)

    return {
        name: race({"fused": compiled(work, True), "unfused": compiled(work, False)})
        for name, work in works.items()
    }


def compile_options() -> dict[str, Any]:
    """The CPU time to compile a gradient, and the time to run it, with our options and without."""
    x, on_mesh = jax.device_put(INPUTS), frozen()
    ways = {"quick": xla.compile_quickly, "default": lambda lowered: lowered.compile()}
    seconds, programs = {name: [] for name in ways}, {}
    for name in [*ways] * 3:
        jax.clear_caches()
        lowered = jax.jit(jax.value_and_grad(lambda x: on_mesh(x).sum())).lower(x)
        start = time.process_time()
        programs[name] = functools.partial(ways[name](lowered), x)
        seconds[name].append(time.process_time() - start)
    return {"compile": {name: min(x) for name, x in seconds.items()}, "run": race(programs)}


def vector_width() -> dict[str, Any]:
    """The time of a batch with the widest vectors of the processor, and with XLA's default."""
    model, orders = fj.models.get("lotka_volterra"), fj.Caputo(np.linspace(0.6, 1, BATCH))
    params = dict(zip(model.parameters, INPUTS[1:5], strict=True))

    def run(kernel: Any) -> Any:
        with mock.patch.object(batch, "solve_together", kernel):
            return fj.simulate_batch(model, orders, YEARS, params, INPUTS[5:]).ys

    wide = batch.solve_together
    kernels = {"wide": wide, "default": eqx.filter_jit(wide.__wrapped__)}
    return race({name: functools.partial(run, kernel) for name, kernel in kernels.items()}, 6)
