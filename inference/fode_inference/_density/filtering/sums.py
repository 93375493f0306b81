"""Sums over a short first axis. Unrolled, each becomes one loop along the members."""

import functools
import operator

from jax import Array


def total(terms: Array) -> Array:
    return functools.reduce(operator.add, terms)


def dot(first: Array, second: Array) -> Array:
    return functools.reduce(operator.add, (a * b for a, b in zip(first, second, strict=True)))
