"""Wrap JAX's loops and branches so that they also work on several devices.

In `jax.shard_map` JAX tracks which values differ between devices, and wants that to be the same
before and after each round. These mark the whole carry as differing if any part may.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")

_takes_both = contextvars.ContextVar("takes_both", default=False)


def in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def explicit_mesh(*trees: Any) -> Any:
    """The mesh of devices in these arrays' types, if it has axes that are sharded explicitly."""
    arrays = (x for x in jax.tree.leaves(trees) if isinstance(x, jax.Array))
    meshes = (jax.typeof(x).sharding.mesh for x in arrays)
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def on_mesh_of(*trees: Any) -> contextlib.AbstractContextManager:
    """New arrays belong to the same mesh of devices as these, which a loop's carry needs."""
    mesh = explicit_mesh(*trees)
    return contextlib.nullcontext() if mesh is None else jax.sharding.use_abstract_mesh(mesh)


@contextlib.contextmanager
def off_the_mesh(examples: T) -> Iterator[T]:
    """To trace what may later run on one device alone: it must not name an explicit mesh."""
    if explicit_mesh(examples) is None and not jax.sharding.get_abstract_mesh().explicit_axes:
        yield examples
        return
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        yield jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=jax.typeof(x).weak_type),
            examples,
        )


def varying_axes(*trees: Any) -> frozenset[str]:
    """The axes of `jax.shard_map` along which any of these arrays, or types, may differ."""
    if not in_shard_map():
        return frozenset()
    leaves = jax.tree.leaves(trees)
    types = [jax.typeof(x) if isinstance(x, jax.core.Tracer) else x for x in leaves]
    marks = [getattr(kind, "manual_axis_type", None) for kind in types]
    return frozenset().union(*(mark.varying for mark in marks if mark is not None))


def varying(tree: T, axes: frozenset[str]) -> T:
    """The same values, marked as differing along `axes`."""

    def mark(leaf: Any) -> Any:
        missing = tuple(sorted(axes - varying_axes(leaf)))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, tree) if axes else tree


def result_axes(function: Callable[..., Any], *arguments: Any) -> frozenset[str]:
    """Those of the arguments and the result, and so of whatever the function closes over."""
    if not in_shard_map():
        return frozenset()
    return varying_axes(arguments, jax.make_jaxpr(function)(*arguments).out_avals)


def while_loop(going: Callable[[T], Any], body: Callable[[T], T], start: T) -> T:
    axes = result_axes(lambda carry: (going(carry), body(carry)), start)
    return lax.while_loop(going, lambda carry: varying(body(carry), axes), varying(start, axes))


def repeat(count: Any, body: Callable[[Array, T], T], start: T) -> T:
    """`body(i, carry)` for each i below `count`. It cannot be transposed."""
    first = jnp.zeros((), jnp.int32)
    return while_loop(lambda c: c[0] < count, lambda c: (c[0] + 1, body(*c)), (first, start))[1]


def scan(
    body: Callable[[T, Any], tuple[T, Any]], start: T, inputs: Any, reverse: bool = False
) -> tuple[T, Any]:
    axes = result_axes(lambda c, xs: body(c, jax.tree.map(lambda x: x[0], xs)), start, inputs)
    return lax.scan(
        lambda *x: varying(body(*x), axes), varying(start, axes), inputs, reverse=reverse
    )


@contextlib.contextmanager
def without_branches() -> Iterator[None]:
    """For code under vmap, which takes both branches anyway, and fails on them across devices."""
    token = _takes_both.set(True)
    try:
        yield
    finally:
        _takes_both.reset(token)


def cond(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if _takes_both.get():
        return jax.tree.map(lambda x, y: jnp.where(condition, x, y), if_true(), if_false())
    axes = result_axes(lambda _: (if_true(), if_false()), condition)
    return lax.cond(condition, lambda: varying(if_true(), axes), lambda: varying(if_false(), axes))


def once(compute: Callable[[], T], positive: Array) -> T:
    """`compute()`, in a branch that is always taken, given any number that is `positive`.

    XLA would otherwise work a costly array out again for each use, and it drops barriers.
    """
    found = jax.jit(compute)
    return cond(
        positive > 0,
        found,
        lambda: jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(found)),
    )
