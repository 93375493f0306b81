"""The only module that uses parts of XLA which are not documented.

Each of them is only a matter of speed, has a benchmark that shows its worth (`benchmarks/xla.py`),
and is left out where JAX does not take it.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.experimental.xla_metadata import set_xla_metadata

T = TypeVar("T")

# XLA aborts on a mark that it cannot honour, and that cannot be caught. So versions that have not
# been tested run the same loops unmarked.
CAN_MARK = jax.__version_info__[:2] in ((0, 10), (0, 12))

QUICK_COMPILATION: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
} | ({"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {})
_VECTORISING: dict[str, Any] = {"xla_backend_optimization_level": 2}
# XLA stops at 256 bits unless asked. A processor without wider registers ignores this.
WIDE_VECTORS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512} if CAN_MARK else {}


def marked_as_small_call(result: T) -> T:
    """The result of a jitted call, marked so that a CPU runs all of that call as one function."""
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


def compile_quickly(lowered: jax.stages.Lowered, vectorised: bool = False) -> jax.stages.Compiled:
    """Compile with less of LLVM's effort, or with XLA's defaults if it rejects those options.

    A `vectorised` program works on long rows, which repays more effort.
    """
    try:
        return lowered.compile(QUICK_COMPILATION | (_VECTORISING if vectorised else {}))
    except jax.errors.JaxRuntimeError:
        # A fault of the program itself is raised again here.
        return lowered.compile()


def jit_with_wide_vectors(function: Callable[..., T]) -> Callable[..., T]:
    """`eqx.filter_jit` for work on long rows. JAX does not allow it inside another `jit`."""

    @functools.partial(jax.jit, static_argnums=(1, 2), compiler_options=WIDE_VECTORS)
    def compiled(arrays: list[Any], others: tuple, structure: Any) -> T:
        return function(*jax.tree.unflatten(structure, eqx.combine(arrays, list(others))))

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        leaves, structure = jax.tree.flatten(arguments)
        arrays, others = eqx.partition(leaves, eqx.is_array)
        return compiled(arrays, tuple(others), structure)

    return call
