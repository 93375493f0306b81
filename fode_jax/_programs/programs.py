"""Compile a function once for all values of its arguments, and keep it: here, and on disk.

A program is known by its function and by the layout of its arguments: their static fields, shapes
and types. So the function must read nothing else, and every static field must print in full.

JAX's own persistent cache cannot take the place of this one. Its key is the lowered program, so
each process would still pay for tracing, and it is a global setting, which a library leaves alone.
`jax.export` spares the tracing, but keeps no compiled code and has no key or store of its own, so
it would need both this cache and JAX's.
"""

import collections
import contextlib
import functools
import hashlib
import importlib.metadata
import importlib.util
import math
import os
import pickle
import platform
import secrets
import threading
from collections.abc import Callable, Sequence
from concurrent import futures
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable

from .._batches.devices import find_devices
from .._support.cache import Entry, cache_folder
from .._support.precision import in_float64
from .._support.xla import compile_quickly
from . import deadline
from .threads import in_background

# Each holds hundreds of memory maps, of which a process has a limited number.
_MOST_IN_MEMORY = 24
_PACKAGES = ("fode_jax", "fode_inference")
_LIBRARIES = ("jax", "jaxlib", "numpyro", "equinox", "numpy", "scipy")

_lock = threading.Lock()
_in_memory: collections.OrderedDict[str, Future] = collections.OrderedDict()


class Argument:
    """A pytree laid out on the device, to be passed many times at little cost."""

    @in_float64
    def __init__(self, tree: Any) -> None:
        found, self._structure = jax.tree.flatten(tree)
        leaves = [np.asarray(leaf) for leaf in found]
        self._kinds = [(leaf.shape, leaf.dtype.name) for leaf in leaves]
        # Each array costs a call some microseconds, so single numbers travel together.
        numbers = np.array([leaf for leaf in leaves if not leaf.ndim], float)
        self.arrays = jax.device_put([numbers, *(leaf for leaf in leaves if leaf.ndim)])

    @property
    def layout(self) -> str:
        return f"{self._structure} {self._kinds}"

    def restore(self, arrays: Sequence[jax.Array]) -> Any:
        numbers, others = iter(arrays[0]), iter(arrays[1:])
        leaves = [
            next(others) if shape else next(numbers).astype(kind) for shape, kind in self._kinds
        ]
        return jax.tree.unflatten(self._structure, leaves)


class Batch(Argument):
    """A pytree that is passed once. Its arrays share their last axis, and travel as one."""

    def __init__(self, tree: Any) -> None:
        leaves, self._structure = jax.tree.flatten(tree)
        self._kinds = [(leaf.shape, "float64") for leaf in leaves]
        self.arrays = [np.concatenate([leaf.reshape(-1, leaf.shape[-1]) for leaf in leaves])]

    def restore(self, arrays: Sequence[jax.Array]) -> Any:
        shapes = [shape for shape, _ in self._kinds]
        parts = jnp.split(arrays[0], np.cumsum([math.prod(shape[:-1]) for shape in shapes])[:-1])
        return jax.tree.unflatten(self._structure, map(jnp.reshape, parts, shapes))


class Program:
    """`function` of `Argument`s and arrays like the `examples`. It compiles in the background.

    Only a `portable` program goes to disk: one whose layouts mean the same in another process.
    A `vectorised` one works on long rows, which repays the compiler's full effort.
    """

    @in_float64
    def __init__(
        self,
        function: Callable,
        *examples: Argument | np.ndarray,
        portable: bool,
        vectorised: bool = False,
    ) -> None:
        layouts = [
            x.layout if isinstance(x, Argument) else f"{x.shape} {x.dtype}" for x in examples
        ]
        key = "\n".join([f"{function.__module__}.{function.__name__}", *layouts, _surroundings()])
        with _lock:
            known = _in_memory.pop(key, None)
            if known is None or (known.done() and known.exception()):
                folder = cache_folder() if portable else None
                known = _obtain(
                    function, examples, Entry(folder, key) if folder else None, vectorised
                )
            self._compiled = _in_memory[key] = known
            if len(_in_memory) > _MOST_IN_MEMORY:
                _in_memory.popitem(last=False)

    def wait(self) -> Callable:
        """The compiled function. Like any call, this keeps to the deadline."""
        while (left := deadline.seconds_left()) and not self._compiled.done():
            futures.wait([self._compiled], min(left, 1))
        return self._compiled.result()

    @in_float64
    def __call__(self, *arguments: Argument | np.ndarray) -> Any:
        return self.wait()(*_arrays(arguments))


def _arrays(arguments: Sequence[Argument | np.ndarray]) -> list[Any]:
    return [x.arrays if isinstance(x, Argument) else x for x in arguments]


def _obtain(
    function: Callable,
    examples: Sequence[Argument | np.ndarray],
    entry: Entry | None,
    vectorised: bool,
) -> Future:
    def lower() -> jax.stages.Lowered:
        def program(*arrays: Any) -> Any:
            pairs = zip(examples, arrays, strict=True)
            return function(
                *(x.restore(own) if isinstance(x, Argument) else own for x, own in pairs)
            )

        program.__name__ = function.__name__
        if entry is not None:
            # Code that came from JAX's own cache loses its kernels if it is stored again. That
            # cache cannot know a new name.
            program.__name__ += f"_{secrets.token_hex(8)}"
        return jax.jit(program).lower(*_arrays(examples))

    def load(stored: bytes) -> jax.stages.Compiled:
        try:
            return _load(stored)
        except Exception:  # Whatever is wrong with it, compiling again is the cure.
            return _compile(lower(), entry, vectorised)

    if entry is not None and (stored := entry.read()) is not None:
        future = in_background(load, stored)
    else:
        # Tracing holds the interpreter's lock, so a thread would gain nothing.
        future = in_background(_compile, lower(), entry, vectorised)
    # A Python model is known by its address, which must not pass to another object meanwhile.
    future.examples = examples  # type: ignore[attr-defined]
    return future


def _compile(
    lowered: jax.stages.Lowered, entry: Entry | None, vectorised: bool
) -> jax.stages.Compiled:
    compiled = compile_quickly(lowered, vectorised)
    if entry is not None:
        # Not every back end can store its code.
        with contextlib.suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
            entry.write(pickle.dumps(serialize_executable.serialize(compiled)))
    return compiled


def _load(stored: bytes) -> jax.stages.Compiled:
    if b"lapack_" in stored:
        # JAX links LAPACK only when it lowers a call to it, and without that the code would crash.
        jax.jit(jnp.linalg.cholesky).lower(np.eye(1))
    device = find_devices(None)[0]
    code, inputs, outputs = pickle.loads(stored)  # noqa: S301 - `Entry` has checked that we wrote it.
    return serialize_executable.deserialize_and_load(
        code, inputs, outputs, backend=device.client, execution_devices=[device]
    )


def _surroundings() -> str:
    """All else that compiled code depends on."""
    device = find_devices(None)[0]
    settings = {name: value for name, value in jax.config.values.items() if "cache" not in name}
    parts = device.id, device.device_kind, device.client.platform_version, sorted(settings.items())
    return f"{parts} {os.environ.get('XLA_FLAGS')} {_processor()} {_software()}"


@functools.cache
def _processor() -> str:
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        stable = ("model", "flags", "Features", "CPU ", "isa", "cpu\t")
        return f"{platform.machine()} {[line for line in first if line.startswith(stable)]}"
    # Without a list of its instructions, trust no other machine's code.
    return f"{platform.machine()} {platform.processor()} {platform.node()}"


@functools.cache
def _software() -> str:
    """Our own source stands for our version, which does not change with every commit."""
    source = hashlib.sha256()
    for package in map(importlib.util.find_spec, _PACKAGES):
        assert package is not None and package.origin is not None
        for path in sorted(Path(package.origin).parent.rglob("*.py")):
            source.update(path.read_bytes())
    versions = [importlib.metadata.version(name) for name in _LIBRARIES]
    return f"{platform.python_version()} {versions} {source.hexdigest()}"
