"""What the entries of a state stand for: groups, patches that exchange individuals, or cells."""

import itertools
import math
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from .._checks import is_concrete
from .._solvers.numerics.sums import fold
from .._support.names import require_known

LABEL = r"[\w .+<>≤≥–-]+"
# An end is "closed", "periodic", or the value at which it is held.
End = str | float
_AXES = ("x", "y")
_FEW = 8


def entry_name(name: str, *labels: str) -> str:
    return f"{name}[{','.join(labels)}]"


def stem_of(name: str) -> str:
    """`S[child]` without its label."""
    return name.partition("[")[0]


def times_vector(matrix: Any, vector: Any) -> Any:
    """A small product is written out, so that XLA can compile it into the solver's loop."""
    return (
        jnp.dot(matrix, vector) if len(vector) > _FEW else fold(jnp.add, matrix * vector[None], 1)
    )


class Structure:
    """Groups, such as ages. Patches and cells add movement."""

    noun, nouns = "group", "groups"

    def __init__(self, labels: Sequence[str], shape: tuple[int, ...] | None = None) -> None:
        self.labels, self.size = tuple(labels), len(labels)
        self.shape = shape or (self.size,)
        self.places = {label: i for i, label in enumerate(self.labels)}
        self.positions: dict[str, np.ndarray] = {}

    def __repr__(self) -> str:
        return f"Groups{self.labels}"

    def entries(self, name: str, rank: int = 1) -> list[str]:
        """The names of the entries of a vector, or of a matrix row by row."""
        if not rank:
            return [name]
        return [entry_name(name, *own) for own in itertools.product(self.labels, repeat=rank)]

    def index(self, labels: str) -> tuple[int, ...]:
        """Of what stands between an entry's brackets."""
        parts = [part.strip() for part in labels.split(",")]
        parts = [",".join(parts)] if len(self.shape) > 1 else parts
        require_known(self.noun, parts, self.labels)
        return tuple(self.places[part] for part in parts)

    def laplacian(self, values: Any, state: str | None) -> Any:
        """Of the values of a `state`, or of any other expression."""
        matrix = self.laplacian_matrix(state)[0].toarray()
        return times_vector(matrix, values)

    def laplacian_matrix(self, state: str | None) -> tuple[Any, np.ndarray]:
        """As a sparse matrix, and what fixed ends add."""
        raise ValueError(
            "laplacian() needs space: cells, as in space=(0, 10, 200), or a matrix of movement."
        )

    def vector_or_matrix(self, name: str, value: Any) -> Any:
        """A value as an array, in the order of the labels if it has any."""
        if hasattr(value, "to_dict") and hasattr(value, "index"):
            is_numbered = list(value.index) == list(range(len(value)))
            if not (is_numbered and set(map(str, value.index)) != set(self.labels)):
                self._require_labels(name, value.index)
                value = value.to_dict("index") if value.ndim == 2 else value.to_dict()
        if isinstance(value, Mapping):
            self._require_labels(name, value)
            by_label = {str(label).strip(): x for label, x in value.items()}
            value = [self.vector_or_matrix(name, by_label[label]) for label in self.labels]
        try:
            return np.asarray(value, float) if is_concrete(value) else jnp.asarray(value) * 1.0
        except (TypeError, ValueError):
            raise ValueError(f"{name} must hold numbers, in rows of equal length.") from None

    def _require_labels(self, name: str, given: Any) -> None:
        labels = [str(label).strip() for label in given]
        shapes = f"It has {len(labels)} labels, for {self.size} {self.nouns}."
        if missing := [label for label in self.labels if label not in labels]:
            raise ValueError(f"{name} has no value for the {self.noun} {missing[0]!r}. {shapes}")
        if len(labels) > self.size:
            stray = next(x for x in labels if x not in self.places or labels.count(x) > 1)
            raise ValueError(f"{name} has a value too many, for {stray!r}. {shapes}")


class Network(Structure):
    """Patches. `movement[i, j]` is the rate at which an individual goes from i to j."""

    noun, nouns = "patch", "patches"

    def __init__(self, labels: Sequence[str], movement: Any) -> None:
        super().__init__(labels)
        rates = np.array(self.vector_or_matrix("The matrix of movement", movement))
        if rates.shape != (self.size, self.size):
            raise ValueError(
                f"The matrix of movement has shape {rates.shape}, but {self.size} patches need "
                f"{(self.size, self.size)}."
            )
        np.fill_diagonal(rates, 0)
        if not np.all(np.isfinite(rates) & (rates >= 0)):
            raise ValueError("The rates of movement between patches must be numbers of 0 or more.")
        self.movement = rates

    def __repr__(self) -> str:
        return f"Network({self.labels}, {self.movement.tolist()})"

    def laplacian_matrix(self, state: str | None) -> tuple[Any, np.ndarray]:
        matrix = self.movement.T - np.diag(self.movement.sum(axis=1))
        return scipy.sparse.csr_array(matrix), np.zeros(self.size)


class Grid(Structure):
    """The centres of equal cells on a line or a rectangle, with central differences."""

    noun, nouns = "cell", "cells"

    def __init__(self, axes: Sequence[tuple[float, float, int]], boundary: Any) -> None:
        shape = tuple(count for _, _, count in axes)
        super().__init__([",".join(map(str, at)) for at in np.ndindex(shape)], shape)
        self.axes = tuple(axes)
        self.widths = [(high - low) / count for low, high, count in axes]
        self.centres = {
            name: low + width * (np.arange(count) + 0.5)
            for name, (low, _, count), width in zip(_AXES, axes, self.widths, strict=False)
        }
        grids = np.meshgrid(*self.centres.values(), indexing="ij")
        for name, grid in zip(self.centres, grids, strict=True):
            self.positions[name] = self.positions[f"position_{name}"] = grid.ravel()
        by_state = boundary if isinstance(boundary, Mapping) else {None: boundary}
        self.ends: dict[str | None, list[tuple[End, End]]] = {None: self._read_ends("closed")}
        self.ends |= {state: self._read_ends(own) for state, own in by_state.items()}

    def __repr__(self) -> str:
        return f"Grid({self.axes}, {self.ends})"

    def _read_ends(self, given: Any) -> list[tuple[End, End]]:
        count = 2 * len(self.shape)
        ends = list(given) if isinstance(given, list | tuple) else [given] * count
        ends = [0.0 if end == "fixed" else end for end in ends]
        known = [
            end in ("closed", "periodic") or (isinstance(end, numbers.Real) and math.isfinite(end))
            for end in ends
        ]
        if len(ends) != count or not all(known):
            raise ValueError(
                f'A boundary is "closed", "periodic", "fixed" (at 0) or the number at which it is '
                f"fixed; or a list of {count} of those, one for each end. {given!r} is not."
            )
        pairs = list(zip(ends[::2], ends[1::2], strict=True))
        if any((low == "periodic") != (high == "periodic") for low, high in pairs):
            raise ValueError("If one end is periodic, the opposite end must be periodic too.")
        return pairs

    def ends_of(self, state: str | None) -> list[tuple[End, End]]:
        """Those of a state, or of any other expression."""
        is_fixed = any(not isinstance(end, str) for pair in self.ends[None] for end in pair)
        if state is None and (is_fixed or len(self.ends) > 1):
            raise ValueError(
                "Where an end is fixed, or the ends differ between states, laplacian() takes a "
                "state alone. Write D*laplacian(u), for example."
            )
        return self.ends.get(state, self.ends[None])

    def laplacian(self, values: Any, state: str | None) -> Any:
        field, total = jnp.reshape(values, self.shape), jnp.zeros((), values.dtype)
        for axis, (ends, width) in enumerate(zip(self.ends_of(state), self.widths, strict=True)):
            first, _, last = jnp.split(field, [1, self.shape[axis] - 1], axis)
            before, after = _beyond(ends[0], first, last), _beyond(ends[1], last, first)
            total += jnp.diff(jnp.concatenate([before, field, after], axis), 2, axis) / width**2
        return jnp.ravel(total)

    def laplacian_matrix(self, state: str | None) -> tuple[Any, np.ndarray]:
        cells, rows = np.arange(self.size).reshape(self.shape), np.arange(self.size)
        matrix, inflow = scipy.sparse.csr_array((self.size, self.size)), np.zeros(self.size)
        for axis, (ends, width) in enumerate(zip(self.ends_of(state), self.widths, strict=True)):
            for end, shift, edge in zip(ends, (1, -1), (0, self.shape[axis] - 1), strict=True):
                is_end = (np.indices(self.shape)[axis] == edge).ravel() & (end != "periodic")
                neighbours = np.where(is_end, rows, np.roll(cells, shift, axis).ravel())
                weights = np.where(is_end & (end != "closed"), -1.0, 1.0)
                beyond = scipy.sparse.csr_array((weights, (rows, neighbours)), matrix.shape)
                matrix += (beyond - scipy.sparse.eye_array(self.size)) / width**2
                inflow += 0 if isinstance(end, str) else is_end * 2 * end / width**2
        return scipy.sparse.csr_array(matrix), inflow


def _beyond(end: End, nearest: Any, opposite: Any) -> Any:
    """The values in the cells just outside an end."""
    if isinstance(end, str):
        return opposite if end == "periodic" else nearest
    return 2 * end - nearest


def _labels(groups: Any) -> list[str]:
    if isinstance(groups, str | numbers.Number):
        raise TypeError('groups must be a list of labels, such as ["child", "adult", "old"].')
    labels = [str(label).strip() for label in groups]
    for label in labels or [""]:
        if not re.fullmatch(LABEL, label) or labels.count(label) > 1 or label == "t":
            raise ValueError(
                f"{label[:80]!r} cannot label a group. Use each label once, made of letters, "
                "digits, spaces and _ . + - < >; t is taken."
            )
    return labels


def _axis(given: Any) -> tuple[float, float, int]:
    low, high, count = map(float, given)
    if not (-math.inf < low < high < math.inf and count >= 3 and count.is_integer()):
        raise ValueError(
            f"An axis of space is (start, end, cells), with the start before the end and a whole "
            f"number of 3 or more cells. {tuple(given)} is not."
        )
    return low, high, int(count)


def structure_of(groups: Any, space: Any, boundary: Any, most: int) -> Structure:
    """From the arguments of `Model.from_equations`, with at `most` so many entries."""
    is_labelled = isinstance(space, Mapping) or hasattr(space, "columns")
    shape = () if space is None or is_labelled else np.shape(np.asarray(space, object))
    if shape in ((3,), (1, 3), (2, 3)):
        if groups is not None:
            raise ValueError(
                "A model has groups or cells, but not both. Write a state for each group."
            )
        axes = [_axis(axis) for axis in np.reshape(space, (-1, 3)).tolist()]
        if (cells := math.prod(count for _, _, count in axes)) > most:
            raise ValueError(
                f"{cells:,} cells are too many: these equations may have {most:,}. Use fewer."
            )
        return Grid(axes, "closed" if boundary is None else boundary)
    if boundary is not None:
        raise ValueError("Only a line or a rectangle has a boundary, as in space=(0, 10, 200).")
    if space is None:
        return Structure(_labels(groups))
    if not is_labelled and (len(shape) != 2 or shape[0] != shape[1]):
        raise ValueError(
            f"space has shape {shape}. Give (start, end, cells) for a line, two of those for a "
            "rectangle, or a square matrix of movement between patches."
        )
    if groups is None:
        groups = getattr(space, "index", space) if is_labelled else range(shape[0])
    return Network(_labels(groups), space)
