"""Run a loop of tiny operations as one compiled function.

On a CPU, XLA launches each operation of a loop separately, and for a few states that costs more
than the arithmetic. It compiles very small loops whole, and marks them with the attributes used
here. Other back ends ignore the mark.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

T = TypeVar("T")

# The mark is not a documented part of XLA. Other versions run the same loops unmarked.
_TESTED_JAX = jax.__version_info__[:2] in ((0, 10), (0, 12))

# Operations that compile inline. Anything else (LAPACK, sorts, callbacks) needs XLA's runtime.
_INLINE = frozenset(
    """abs add add_any and atan atan2 broadcast_in_dim ceil clamp closed_call concatenate cond
    convert_element_type copy copy_p cos cosh custom_jvp_call digamma div dynamic_slice
    dynamic_update_slice eq erf exp expm1 floor gather ge gt integer_pow iota is_finite jit le
    le_to lgamma log log1p logistic lt lt_to max min mul ne neg not or pad pjit pow reduce_and
    reduce_max reduce_min reduce_or reduce_sum rem reshape rev rsqrt scan select_n sign sin sinh
    slice split sqrt square squeeze stack stop_gradient sub tan tanh transpose unstack
    while""".split()  # noqa: SIM905
)
# XLA hands larger reductions to a library, and they no longer suffer from launches.
_LARGEST_REDUCTION = 4000


def _compiles_inline(jaxpr: Any) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name not in _INLINE:
            return False
        if name.startswith("reduce_") and equation.invars[0].aval.size > _LARGEST_REDUCTION:
            return False
        for inner in jax.tree.leaves(equation.params):
            nested = isinstance(inner, core.Jaxpr | core.ClosedJaxpr)
            if nested and not _compiles_inline(getattr(inner, "jaxpr", inner)):
                return False
    return True


def _packable(leaves: list[Any], dtype: Any) -> bool:
    """Whether the arrays survive a round trip through one vector of `dtype`."""
    return all(
        jnp.issubdtype(leaf.dtype, jnp.floating)
        or (leaf.dtype in (bool, np.int32, np.int64) and (dtype == np.float64 or leaf.ndim == 0))
        for leaf in leaves
    )


def fused(function: Callable[..., T], *arguments: Any) -> T:
    """Call `function`, which must close over no traced value and is never differentiated.

    Under vmap a CPU takes the members one by one: their loops have different lengths, and
    masking the finished ones costs more than it saves.
    """
    arrays, static = eqx.partition(arguments, eqx.is_array)
    paths, structure = jax.tree.flatten_with_path(arrays)
    leaves = [leaf for _, leaf in paths]
    # XLA aborts on a marked call with an unused argument, so the arguments go in as one vector.
    # Tables are too large to copy, and always used.
    is_table = [".tables." in jax.tree_util.keystr(path) for path, _ in paths]
    small = jax.tree.leaves(eqx.filter(leaves, is_table, inverse=True))
    kinds = [(leaf.shape, leaf.dtype) for leaf in small]
    dtype = jnp.result_type(*(kind for _, kind in kinds if jnp.issubdtype(kind, jnp.floating)))
    packable = _packable(small, dtype)

    @jax.jit
    def loop(leaves: list[Array]) -> T:
        return function(*eqx.combine(jax.tree.unflatten(structure, leaves), static))

    @jax.jit
    def packed_loop(packed: Array, tables: list[Array | None]) -> T:
        parts = jnp.split(packed, np.cumsum([math.prod(shape) for shape, _ in kinds])[:-1])
        rest = (
            x.reshape(shape).astype(kind) for x, (shape, kind) in zip(parts, kinds, strict=True)
        )
        return loop([next(rest) if table is None else table for table in tables])

    @jax.custom_batching.custom_vmap
    def marked(leaves: list[Array]) -> T:
        if _TESTED_JAX and packable:
            tables, rest = eqx.partition(leaves, is_table)
            packed = jnp.concatenate([leaf.ravel().astype(dtype) for leaf in jax.tree.leaves(rest)])
            if _compiles_inline(packed_loop.trace(packed, tables).jaxpr.jaxpr):
                # The barrier keeps XLA from moving a constant inside, which leaves it unused too.
                result = packed_loop(*jax.lax.optimization_barrier((packed, tables)))
                return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")
        return loop(leaves)

    @marked.def_vmap
    def _batched(size: int, is_batched: list[Any], leaves: list[Array]) -> tuple[T, Any]:
        members, shared = eqx.partition(leaves, is_batched[0])
        result = jax.lax.platform_dependent(
            members,
            cpu=lambda batch: jax.lax.map(lambda one: marked(eqx.combine(one, shared)), batch),
            default=jax.vmap(lambda one: loop(eqx.combine(one, shared)), axis_size=size),
        )
        return result, jax.tree.map(lambda _: True, result)

    return marked(leaves)
