"""Define what a solve returns: the solution, its status, and the mesh of steps that it took."""

import dataclasses
import enum
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._checks import is_concrete


class Status(enum.IntEnum):
    """How a solve ended."""

    OK = 0
    BLOW_UP = 1
    ITERATION_FAILED = 2
    MAX_STEPS = 3
    STEP_TOO_SMALL = 4
    MESH_TOO_COARSE = 5
    INVALID_INPUT = 6
    STATE_LOST = 7
    SWITCH_MOVES = 8
    SLIDING = 9

    @property
    def message(self) -> str:
        """The cause, and what to do about it."""
        return f"{self.name}: {_ADVICE[self]}"

    def __str__(self) -> str:
        return self.name


_ADVICE = {
    Status.OK: "the solve succeeded.",
    Status.BLOW_UP: (
        "the solution grows without bound. Check the signs and parameters of the model, "
        "or end ts earlier."
    ),
    Status.ITERATION_FAILED: (
        "the equation of a step has no solution nearby, or f returned NaN or infinity. Check f "
        "for a division by zero or a root of a negative state; on a frozen mesh, solve again "
        "without mesh=."
    ),
    Status.MAX_STEPS: "the step limit was reached. Pass a larger max_steps=, or a looser rtol=.",
    Status.STEP_TOO_SMALL: (
        "no step was small enough to meet the tolerance. If f jumps at a known time, pass "
        "breaks=[time]; for outputs or dynamics extremely close to t0, pass "
        "method=fj.Collocation(smallest_step=1e-60)."
    ),
    Status.MESH_TOO_COARSE: (
        "the frozen mesh cannot follow this solution, which may blow up, or its gradient. "
        "Solve again without mesh=."
    ),
    Status.INVALID_INPUT: (
        "a traced input is not allowed: an order out of range, times out of order, a slope with "
        "q <= 1, a value that is not finite, breaks that miss the mesh, or a kernel that is not "
        "positive and integrable. Call solve with the same values outside jit to see which."
    ),
    Status.STATE_LOST: (
        "a state fell so near zero that no tolerance can follow it, and then went on to matter. "
        "Write the model for its logarithm, or give it a small inflow."
    ),
    Status.SWITCH_MOVES: (
        "f jumps at a time or a state that moves with the inputs of this gradient, which would "
        "omit that movement. Name a switch's time in breaks=, computed from the same inputs, and a "
        "switch on the state in thresholds=. If it is named, it falls exactly on a dose or on "
        "another switch, or it is a dose exactly at t0: move it a little."
    ),
    Status.SLIDING: (
        "the solution would slide along a threshold, since f pushes it back from both sides. With "
        "memory, that is so for almost any switch that opposes its own crossing. Smooth the "
        "switch: for above(N, c) write (1 + tanh((N - c)/w))/2, with a small width w."
    ),
}


class SolveError(RuntimeError):
    """A solve failed; `status` says how."""

    def __init__(self, message: str, status: Status = Status.INVALID_INPUT) -> None:
        super().__init__(message)
        self.status = status


class Mesh(eqx.Module):
    """The steps that a solve chose. Pass it as `mesh=` to take the same steps again.

    `edges` are fractions of the solve's interval. Inside jit they are padded to `max_steps`,
    and only the first `n_steps` steps are real.
    """

    edges: Any
    n_steps: Any
    breaks: jax.Array | np.ndarray
    atol: jax.Array | np.ndarray
    rtol: float = eqx.field(static=True)
    stages: int = eqx.field(static=True)
    smallest_step: float = eqx.field(static=True)
    # Where the breaks, doses and delays fall among the edges, so that steps can move with them.
    knots: Any = eqx.field(default=None, kw_only=True)

    def trimmed(self) -> "Mesh":
        """The same mesh without the padding that it has after `jax.jit`.

        Returns:
            The mesh.
        """
        if not is_concrete(self.edges, self.n_steps) or np.ndim(self.edges) != 1:
            return self
        edges = np.asarray(self.edges)[: max(int(self.n_steps), 1) + 1]
        # Half a decade is the least change worth compiling for again.
        shortest = float(10 ** (np.floor(2 * np.log10(np.diff(edges).min()) + 1e-9) / 2))
        count = np.asarray(len(edges) - 1, np.int32)
        smallest = max(shortest, self.smallest_step)
        return dataclasses.replace(self, edges=edges, n_steps=count, smallest_step=smallest)


class Solution(eqx.Module):
    """States `ys` at times `ts`, and how the solve went.

    `error_estimate` is the largest estimated error of one step as a multiple of the tolerance:
    at most 1 when the steps were chosen for this problem, and NaN for a fixed-step scheme.
    """

    ts: jax.Array
    ys: Any
    mesh: Mesh | None
    error_estimate: jax.Array
    _code: jax.Array

    @property
    def ok(self) -> jax.Array:
        """Whether the solve succeeded."""
        return self._code == int(Status.OK)

    @property
    def status(self) -> Any:
        """A `Status`; when traced or batched, an array of their integer values."""
        if is_concrete(self._code) and np.ndim(self._code) == 0:
            return Status(int(self._code))
        return self._code
