"""Search each face of the non-negative orthant for zeros of a right-hand side.

On a face the absent states are exactly 0. Newton's method then works on the rates per head of
the others, in logarithms, which keeps it inside the face and makes it blind to units.
"""

import functools
import itertools
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...models._model import Model, at_rest
from ..gross import net_and_gross

_ALL_FACES_UP_TO = 9
_ITERATIONS = 120
_LOG_LIMIT = 60.0
_SAME = 1e-5


@functools.cache
def _starts(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Which states are present, and the logs of their sizes."""
    rng = np.random.default_rng(0)
    if size <= _ALL_FACES_UP_TO:
        faces = np.array(list(itertools.product([False, True], repeat=size)))
    else:
        single = np.eye(size, dtype=bool)
        faces = np.r_[
            single, ~single, single[:1] | True, single[:1] & False, rng.random((128, size)) < 0.5
        ]
    most = 256 if size <= 4 else 48 if size <= 6 else 12
    counts = np.minimum(np.array([1, 48, 128, 256])[np.minimum(faces.sum(axis=1), 3)], most)
    present = np.repeat(faces, counts, axis=0)
    # Half the starts are near 1. The rest share a scale of any size, as in other units.
    common = np.where(np.arange(len(present)) % 2, rng.uniform(-14, 24, len(present)), 0.5)
    return present, common[:, None] + rng.uniform(-5, 5, present.shape)


@functools.partial(jax.jit, static_argnums=0)
def _search(model: Model, params: Mapping[str, Any]) -> tuple[Array, Array, Array]:
    size = len(model.states)

    def from_start(present: Any, start: Any) -> tuple[Array, Array, Array]:
        def residual(logs: Array) -> Array:
            rates = at_rest(model)(0.0, jnp.where(present, jnp.exp(logs), 0), params)
            return jnp.where(present, rates * jnp.exp(-logs), 0)

        def linearised(logs: Array) -> tuple[Array, Array, Array]:
            jacobian = jnp.where(present[:, None] & present[None], jax.jacfwd(residual)(logs), 0)
            norms = jnp.linalg.norm(jacobian, axis=1)
            scale = jnp.where(norms > 0, norms, 1e-300)
            return residual(logs) / scale, jacobian / scale[:, None], norms

        def improve(carry: tuple) -> tuple:
            logs, _, count = carry
            value, jacobian, _ = linearised(logs)
            # The slight damping lets it settle on a curve of equilibria too.
            normal = jacobian.T @ jacobian + 1e-13 * jnp.eye(size)
            step = -jnp.linalg.solve(normal, jacobian.T @ jnp.clip(value, -1e6, 1e6))
            length = jnp.max(jnp.abs(step))
            return logs + step / jnp.maximum(length / 1.5, 1), length, count + 1

        def moving(carry: tuple) -> Array:
            logs, length, count = carry
            return (length > 1e-14) & (count < _ITERATIONS) & (jnp.max(jnp.abs(logs)) < _LOG_LIMIT)

        logs, _, _ = lax.while_loop(moving, improve, (start, 1.0, 0))
        y = jnp.where(present, jnp.exp(logs), 0)
        value, jacobian, norms = linearised(logs)
        rates, gross = net_and_gross(functools.partial(at_rest(model), 0.0), y, params)
        # A rate that only tends to zero, as a state runs off, is lost in the rounding of its terms.
        crosses = (jnp.abs(value) < 1e-10) & (norms * y >= 1e-12 * gross)
        still = jnp.where(present, crosses, jnp.abs(rates) <= 1e-10 * gross)
        found = jnp.all(still & jnp.isfinite(rates)) & (jnp.max(jnp.abs(logs)) < _LOG_LIMIT)
        normal = jacobian.T @ jacobian + jnp.diag(~present)
        return y, found, jnp.linalg.eigvalsh(jnp.nan_to_num(normal))[0] < 1e-11

    return jax.vmap(from_start)(*_starts(size))


def find_roots(model: Model, params: Mapping[str, float]) -> list[tuple[np.ndarray, bool]]:
    """Each root and whether it is isolated. One point stands for a face's curve of roots."""
    if len(model.states) > _ALL_FACES_UP_TO:
        warnings.warn(
            f"With over {_ALL_FACES_UP_TO} states only a sample of the boundary faces is searched.",
            stacklevel=4,
        )
    ys, found, degenerate = jax.device_get(_search(model, params))
    faces: dict[tuple, list[int]] = {}
    for index in np.flatnonzero(found).tolist():
        faces.setdefault(tuple(ys[index] > 0), []).append(index)
    roots: list[tuple[np.ndarray, bool]] = []
    for face in sorted(faces, key=lambda face: (sum(face), [not present for present in face])):
        rows = np.array(faces[face])
        regular, flat = ys[rows[~degenerate[rows]]], ys[rows[degenerate[rows]]]
        flat = flat[[not any(_slid_onto(y, root) for root, _ in roots) for y in flat]]
        flat = _distinct(flat, 1e-3)
        on_curve = len(flat) > 2
        if on_curve:
            flat = flat[[np.argmin(np.abs(np.log(flat[:, list(face)])).max(axis=1))]]
        regular = _distinct(np.r_[regular, flat[: 0 if on_curve else None]], _SAME)
        roots += [(y, True) for y in sorted(regular, key=tuple)] + [
            (y, False) for y in flat if on_curve
        ]
    return roots


def _slid_onto(y: np.ndarray, root: np.ndarray) -> bool:
    """Whether `y` is a root of a smaller face but for traces of the other states."""
    trace = 1e-4 * root.max() or 1e-9
    return bool(np.all(np.abs(y - root) <= np.where(root > 0, 1e-3 * root, trace)))


def _distinct(ys: np.ndarray, tolerance: float) -> np.ndarray:
    kept = []
    left = np.arange(len(ys))
    while len(left):
        kept.append(left[0])
        left = left[np.any(np.abs(ys[left] - ys[left[0]]) > tolerance * ys[left[0]], axis=1)]
    return ys[kept]
