"""Run compiled code on all cores, in float64, without touching JAX's global settings."""

from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from fode_jax._batches.devices import CORES
from fode_jax._support.precision import in_float64, setting

P = ParamSpec("P")
T = TypeVar("T")


# Measured to save a third of the compilation, and to cost little when running.
_QUICK_COMPILATION: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
} | ({"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {})


def compiled(function: Callable[..., Any], *examples: Any) -> Any:
    """`function` compiled for these shapes. A fit spends longer compiling than running."""
    return jax.jit(function).lower(*examples).compile(_QUICK_COMPILATION)


def for_thread(function: Callable[P, T]) -> Callable[P, T]:
    """Carry over the settings that JAX keeps for each thread."""
    device = setting("jax_default_device")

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
        self._of_chunk = lambda chunk: jax.lax.map(lambda one: function(*one), chunk)
        self._compiled: Any = None

    @in_float64
    def compile(self, *examples: Any) -> "Mapped":
        if self._compiled is None:
            chunk = jax.tree.map(lambda x: np.stack([x] * self.CHUNK), examples)
            self._compiled = compiled(self._of_chunk, chunk)
        return self

    def __call__(self, *batches: Any) -> Any:
        self.compile(*jax.tree.map(lambda x: x[0], batches))
        count = len(jax.tree.leaves(batches)[0])

        def run(start: int) -> Any:
            rows = np.minimum(np.arange(start, start + self.CHUNK), count - 1)
            return self._compiled(jax.tree.map(lambda x: x[rows], batches))

        chunks = each(run, range(0, count, self.CHUNK))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *chunks)
