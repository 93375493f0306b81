"""Run compiled code on all cores, in float64, without touching JAX's global settings."""

import functools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

P = ParamSpec("P")
T = TypeVar("T")

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


def for_thread(function: Callable[P, T]) -> Callable[P, T]:
    """Carry over the settings that JAX keeps for each thread."""
    device = jax.config.jax_default_device

    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_device(device):
            return in_float64(function)(*args, **kwargs)

    return wrapped


def in_background(function: Callable[..., T], *arguments: Any) -> Future[T]:
    pool = ThreadPoolExecutor(1)
    future = pool.submit(for_thread(function), *arguments)
    pool.shutdown(wait=False)
    return future


def each(function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """`function` of each item, as NumPy. Compiled code releases the interpreter's lock."""
    pool = ThreadPoolExecutor(CORES)
    try:
        return list(pool.map(for_thread(lambda item: jax.device_get(function(item))), items))
    finally:
        pool.shutdown(cancel_futures=True)


class Mapped:
    """A function of one draw, compiled once and applied to any number of them."""

    CHUNK = 25

    def __init__(self, function: Callable[..., Any]) -> None:
        self._jitted = jax.jit(lambda chunk: jax.lax.map(lambda one: function(*one), chunk))
        self._compiled: Any = None

    @in_float64
    def compile(self, *examples: Any) -> "Mapped":
        if self._compiled is None:
            chunk = jax.tree.map(lambda x: np.stack([x] * self.CHUNK), examples)
            self._compiled = self._jitted.lower(chunk).compile()
        return self

    def __call__(self, *batches: Any) -> Any:
        self.compile(*jax.tree.map(lambda x: x[0], batches))
        count = len(jax.tree.leaves(batches)[0])

        def run(start: int) -> Any:
            rows = np.minimum(np.arange(start, start + self.CHUNK), count - 1)
            return self._compiled(jax.tree.map(lambda x: x[rows], batches))

        chunks = each(run, range(0, count, self.CHUNK))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *chunks)
