"""How many states a model may have, and the sparse Jacobian that lets a grid have more."""

import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .._solvers.numerics.sparse import Sparsity
from .._solvers.solve import MOST_DENSE_STATES
from .._solvers.stepping.method import Collocation, SparseCollocation
from ._definition import Definition, structured
from ._expression import ENTRY, LAPLACIAN, SUM
from ._structure import Grid, structure_of
from ._structured import StructuredEquations
from ._syntax import Call, Name, Node

MAX_STATES = MOST_DENSE_STATES
MAX_STATES_ON_A_GRID = 20_000
# With fewer states, a dense Jacobian is as quick.
_SPARSE_FROM = 64


def structured_equations(
    equations: Mapping[str, str],
    definitions: Mapping[str, str] | None,
    covariates: Collection[str],
    groups: Any,
    space: Any,
    boundary: Any,
    scalars: Sequence[str],
) -> StructuredEquations:
    """From the arguments of `Model.from_equations`, unless they would have too many entries."""
    scalars = [scalars] if isinstance(scalars, str) else list(scalars)
    if not (vectors := len(set(equations) - set(scalars))):
        raise ValueError("With groups or space, at least one state must not be among the scalars.")
    structure = structure_of(groups, space, boundary, MAX_STATES_ON_A_GRID // vectors)
    function = StructuredEquations(equations, definitions, covariates, structure, scalars)
    is_sparse = isinstance(structure, Grid) and not function.matrices
    if (count := len(function.places)) > MAX_STATES and not is_sparse:
        raise ValueError(
            f"{structure.size} {structure.nouns} give {count:,} states. The limit is "
            f"{MAX_STATES}, or {MAX_STATES_ON_A_GRID:,} on a grid with no @. Use fewer."
        )
    return function


def method_for(model: Definition, method: Any) -> Any:
    """The method, with the sparsity of a grid."""
    if len(model.states) < _SPARSE_FROM or (function := structured(model)) is None:
        return method
    if isinstance(method, Collocation | None) and (sparsity := sparsity_of(function)):
        method = method or Collocation()
        return SparseCollocation(method.stages, method.smallest_step, sparsity)
    if len(model.states) > MAX_STATES:
        raise ValueError(
            f"A fixed-step scheme takes at most {MAX_STATES} states. Leave method= out."
        )
    return method


def sparsity_of(function: StructuredEquations) -> Sparsity | None:
    """Of the Jacobian on a grid. What acts through a sum over all cells is left out."""
    fields, written = function.vectors, function.written
    if not isinstance(function.structure, Grid) or function.matrices:
        return None
    reaches = tuple(tuple(_reach(written[rate].tree, state) for state in fields) for rate in fields)
    return _sparsity(function.structure, tuple(state in fields for state in written), reaches)


def _reach(node: Node, state: str) -> int:
    """Across how many cells a state acts on this node; -1 if it does not."""
    if not isinstance(node, Call) or node.function in (SUM, ENTRY):
        return 0 if node == Name(state) else -1
    inner = max(_reach(argument, state) for argument in node.arguments)
    return inner + (node.function == LAPLACIAN and inner >= 0)


@functools.lru_cache(maxsize=8)
def _sparsity(grid: Grid, is_field: tuple[bool, ...], reaches: tuple) -> Sparsity:
    states = {state or "" for state in grid.ends}
    near = sum(abs(grid.laplacian_matrix(state)[0]) for state in states)
    powers = [scipy.sparse.eye_array(grid.size)]
    for _ in range(np.max(reaches)):
        powers.append(powers[-1] @ near)
    blocks: list[list[Any]] = [[None] * len(is_field) for _ in is_field]
    for i, own in enumerate(is_field):
        blocks[i][i] = scipy.sparse.eye_array(grid.size if own else 1)
    fields = np.flatnonzero(is_field)
    for i, j in np.argwhere(np.array(reaches) >= 0):
        blocks[fields[i]][fields[j]] = powers[reaches[i][j]]
    kinds = np.repeat(np.arange(len(is_field)), np.where(is_field, grid.size, 1))
    return Sparsity(scipy.sparse.block_array(blocks), kinds)
