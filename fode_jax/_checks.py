"""Checks that raise at once on plain values and turn into a flag on traced ones."""

from typing import Any

import jax


def is_concrete(*trees: Any) -> bool:
    """Whether every value is known now, rather than traced by jit, vmap or grad."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))
