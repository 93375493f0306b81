"""Fit a flow to draws and their gradients, by the Fisher divergence from a standard normal.

That is how nutpie adapts its flows. A gradient says how wide the posterior is even in a direction
that the chains have hardly travelled, and a chain that is stuck misleads it little.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy import optimize

from fode_jax._programs.programs import Argument, Program

from ..._density.protocol import Points
from .flow import HIDDEN, LAYERS, Columns, Flow, Layer, from_normal, to_normal

# Draws that are learnt from at once. A third as many others judge the outcome.
_BATCH = 512
MOST_POINTS = 4 * _BATCH // 3
# Of L-BFGS. It stops when a round gains nothing on the draws that judge.
_ITERATIONS, _MOST_ROUNDS = 60, 6
# A new flow must lower their loss by this much, which is a tenth off the misfit's root.
_LEAST_GAIN = 0.2
_PENALTY = 1e-3
# Neighbouring draws are alike, so they are set aside in runs of so many.
_RUN = 16
_NETWORK_SCALE = 0.15


class _Weights(NamedTuple):
    """The changes that are learnt. Each is on a scale that suits L-BFGS."""

    bends: Array
    mixing: Array  # a factor
    offsets: Array
    inputs: Array
    biases: Array
    outputs: Array


def _changed(layers: Layer, vector: Any, xp: ModuleType) -> Layer:
    parts = [getattr(layers, name) for name in _Weights._fields]
    ends = np.cumsum([part.size for part in parts])[:-1]
    change = _Weights._make(
        x.reshape(y.shape) for x, y in zip(xp.split(vector, ends), parts, strict=True)
    )
    mixing = layers.mixing + change.mixing @ layers.mixing
    return Layer(
        layers.bends + change.bends,
        mixing,
        xp.linalg.inv(mixing),
        layers.offsets + change.offsets,
        layers.steers,
        layers.inputs + change.inputs,
        layers.biases + change.biases,
        layers.outputs + _NETWORK_SCALE * change.outputs,
    )


def _loss(layers: Layer, vector: Array, x: Columns, scores: Columns) -> Float[Array, " 1+weight"]:
    """With its gradient. The log keeps a few far draws from having all the say.

    The draws go through the layers in float32, which halves the time. A flow need not be exact.
    """
    x, scores = x.astype(jnp.float32), scores.astype(jnp.float32)

    def loss(vector: Array) -> Array:
        own = Layer._make(part.astype(x.dtype) for part in _changed(layers, vector, jnp))
        y = to_normal(own, x, jnp)
        _, pull = jax.vjp(lambda y: from_normal(own, y, jnp), y)
        misfits = jnp.sum((y + pull((scores, jnp.ones_like(x[0])))[0]) ** 2, axis=0).astype(float)
        size = jnp.sum((own.outputs / (2 * _NETWORK_SCALE)) ** 2) + jnp.sum(own.bends[:, 0] ** 2)
        return jnp.mean(jnp.log(len(x) + misfits)) + _PENALTY / 2 * size

    return jnp.hstack(jax.value_and_grad(loss)(vector))


def _linear(us: Points, scores: Points, axes: np.ndarray, rng: np.random.Generator) -> Flow:
    """The flow that only whitens, with the loosest components first."""
    size, axes = len(axes), axes / (us @ axes.T).std(axis=0)[:, None]
    axes = axes[np.argsort(np.median(np.abs(scores @ np.linalg.inv(axes)), axis=0))]
    x, layers = us @ axes.T, Flow.none(size).layers
    layers.unmixing[0] = np.linalg.cholesky(np.cov(x.T).reshape(size, size) + 1e-12 * np.eye(size))
    layers.mixing[0] = np.linalg.inv(layers.unmixing[0])
    # The stiffest follow all the others, and then the halves take turns.
    places, few = np.arange(size), max(size // 4, 1)
    steers = [places < size - few, places >= size - size // 2, places < size // 2, places >= few]
    layers = layers._replace(
        steers=np.array(steers, float)[..., None],
        inputs=0.5 * rng.standard_normal((LAYERS, HIDDEN, size)),
        biases=0.7 * rng.standard_normal((LAYERS, HIDDEN, 1)),
    )
    return Flow(True, layers, axes, np.linalg.inv(axes), x.mean(axis=0)[:, None])


def improve_flow(
    flow: Flow, us: Points, scores: Points, axes: np.ndarray, rng: np.random.Generator
) -> Flow | None:
    """One that is clearly better than this flow, or than a linear map if it is not in use.

    Args:
        flow: The one so far.
        us: Points, in the order of the chains.
        scores: The gradient of the log density at each.
        axes: From those coordinates to the posterior's own components.
        rng: For the first weights.
    """
    is_judge = np.arange(len(us)) // _RUN % 4 == 0
    if is_judge.all() or not (us.std(axis=0) > 0).all():
        return None
    learnt, judging = (np.resize(np.flatnonzero(own), _BATCH) for own in (~is_judge, is_judge))
    nothing = np.zeros(sum(getattr(flow.layers, name).size for name in _Weights._fields))
    batch = np.zeros((len(axes), _BATCH))
    program = Program(
        _loss, Argument(flow.layers), nothing, batch, batch, portable=True, vectorised=True
    )

    def loss_on(start: Flow, rows: np.ndarray) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        layers = Argument(start.layers)
        data = start.axes @ us[rows].T - start.centre, (scores[rows] @ start.unaxes).T

        def loss(vector: np.ndarray) -> tuple[float, np.ndarray]:
            found = np.asarray(program(layers, vector, *data))
            return (found[0], found[1:]) if np.isfinite(found).all() else (1e6, nothing)

        return loss

    options = [_linear(us, scores, axes, rng), *[flow] * bool(flow.is_used)]
    losses = [loss_on(option, judging)(nothing)[0] for option in options]
    start = options[np.argmin(losses)]
    learning, judge = loss_on(start, learnt), loss_on(start, judging)
    best, least, settings = nothing, min(losses), {"maxiter": _ITERATIONS, "maxcor": 20}
    for _ in range(_MOST_ROUNDS):
        found = optimize.minimize(learning, best, jac=True, method="L-BFGS-B", options=settings).x
        if not (value := judge(found)[0]) < least - _LEAST_GAIN / 10:
            break
        best, least = found, value
    if not least < losses[-1] - _LEAST_GAIN:
        return None
    return start._replace(layers=_changed(start.layers, best, np))
