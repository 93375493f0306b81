"""The right-hand side of a model whose states have an entry for each group, patch or cell.

The text is evaluated on whole vectors. To every other part of the package the model is one of
single numbers, such as `S[child]`, whose equations are written out only when they are read.
"""

import copy
import functools
import hashlib
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._solvers.numerics.sums import fold
from .._support.errors import prefixed
from .._support.names import require_known
from ._alike import stacked
from ._entries import KINDS, Entries
from ._equations import Equations
from ._expression import (
    ENTRY,
    FUNCTIONS,
    LAPLACIAN,
    OF_VECTORS,
    PRODUCT,
    STATES,
    SUM,
    TIME,
    Expression,
)
from ._structure import Structure, times_vector
from ._syntax import (
    INDEXED,
    Call,
    Name,
    Node,
    Number,
    call,
    calls_in,
    names_in,
    parse,
    quoted,
    rewritten,
)

# `x[child]` or `(a*x)[child]`, but neither `exp[x]` nor `N[t - 1]`, as a paper may print them.
ENTRY_TEXT = re.compile(
    rf"(?<![\w.])(?!(?:{'|'.join([*FUNCTIONS, 'sum', 'laplacian'])})\[)"
    r"((?:[^\W\d_]\w*|(?<=\)))\[(?!\s*t\s*[-−–\]])[^\[\]]*\]\w*)"
)


class ArrayParameter(NamedTuple):
    """A vector or a matrix, of which some entries are parameters. The others keep their values."""

    rank: int
    free: tuple[int, ...]  # counted row by row
    held: bytes = b""  # all its values, unless all are free

    def values(self, size: int) -> np.ndarray:
        return np.frombuffer(self.held).reshape((size,) * self.rank)


class _WrittenOut(Mapping[str, Expression]):
    """An expression for each entry of some others."""

    def __init__(self, entries: Entries, sources: Mapping[str, tuple[Expression, tuple]]) -> None:
        self._entries, self._sources, self._found = entries, sources, dict[str, Expression]()

    def __getitem__(self, name: str) -> Expression:
        if name not in self._found:
            whole, at = self._sources[name]
            self._found[name] = Expression(whole.text, self._entries.written_out(whole.tree, at))
        return self._found[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._sources)

    def __len__(self) -> int:
        return len(self._sources)


class StructuredEquations(Equations):
    """Each state is a vector, except the `scalars`."""

    def __init__(
        self,
        equations: Mapping[str, str],
        definitions: Mapping[str, str] | None,
        covariates: Collection[str],
        structure: Structure,
        scalars: Collection[str],
    ) -> None:
        require_known("state", scalars, equations)
        self.structure, self.vectors = structure, [x for x in equations if x not in scalars]
        self._replaced: Mapping[str, Node] = {}
        super().__init__(equations, definitions, covariates)
        self.positions = {n: x for n, x in structure.positions.items() if n not in self._moving}
        sizes = [structure.size if state in self.vectors else 1 for state in equations]
        ends = np.cumsum(sizes).tolist()
        self.parts_of_y = {
            s: slice(e - n, e) for s, n, e in zip(equations, sizes, ends, strict=True)
        }
        # None until the model is bound to the shapes of its parameters.
        self.arrays: Mapping[str, ArrayParameter] | None = None
        # States whose equations are in terms of single numbers already.
        self._flat: tuple[str, ...] = ()
        require_known("state", filter(None, getattr(structure, "ends", ())), self.vectors)
        for expression in self.written.values():
            with prefixed(f"In {quoted(expression.text)}"):
                for node in calls_in(expression.tree, LAPLACIAN):
                    structure.laplacian_matrix(self._entries.state_in(node.arguments[0]))

    def __repr__(self) -> str:
        arrays = hashlib.sha256(repr(self.arrays).encode()).hexdigest()
        return f"Equations({self.written!r}, {self.structure!r}, {self.vectors}, {arrays})"

    def parse(self, text: str) -> Node:
        return parse(text, ENTRY_TEXT)

    def _prepared(self, text: str, tree: Node) -> Node:
        def changed(node: Node) -> Node:
            if isinstance(node, Name) and node.name.endswith("]"):
                stem, _, labels = node.name[:-1].partition("[")
                with prefixed(f"In {quoted(text)}"):
                    return call(ENTRY, Name(stem), *map(Number, self.structure.index(labels)))
            if isinstance(node, Call) and node.function == INDEXED:
                inner, entry = node.arguments
                assert isinstance(entry, Call)
                return call(ENTRY, inner, *entry.arguments[1:])
            if isinstance(node, Call) and node.function in ("sum", "laplacian"):
                return call(f"#{node.function}", *node.arguments, keywords=node.keywords)
            return node

        return self._with_replacements(rewritten(tree, changed))

    def _with_replacements(self, tree: Node) -> Node:
        return rewritten(
            tree, lambda x: self._replaced.get(x.name, x) if isinstance(x, Name) else x
        )

    def with_replaced(self, name: str, definition: str, text: str) -> "StructuredEquations":
        """With this text, which is also a new definition, wherever a parameter stands."""
        new = self.read_whole(text)
        changed = self._changed(_replaced={name: new.tree})

        def each(texts: Mapping[str, Expression]) -> dict[str, Expression]:
            replace = changed._with_replacements  # noqa: SLF001 - another of this class
            return {key: Expression(x.text, replace(x.tree)) for key, x in texts.items()}

        return self._changed(
            written=each(self.written),
            written_definitions=each(self.written_definitions) | {definition: new},
            _replaced={**self._replaced, name: new.tree},
        )

    @functools.cached_property
    def matrices(self) -> set[str]:
        """The names that stand before an @, and so may be matrices."""
        products = [x for e in self.written.values() for x in calls_in(e.tree, PRODUCT)]
        return {name for x in products for name in names_in(x.arguments[0])}

    def _entries_for(self, ranks: Mapping[str, int]) -> Entries:
        arrays, size = self.arrays or {}, self.structure.size
        held = {name: (x.values(size), set(x.free)) for name, x in arrays.items() if x.held}
        held |= {name: (values, set()) for name, values in self.positions.items()}

        def known(name: str, at: tuple[int, ...]) -> float | None:
            if name not in held or np.ravel_multi_index(at, held[name][0].shape) in held[name][1]:
                return None
            return float(held[name][0][at])

        ranks = {**ranks, **dict.fromkeys([*self.vectors, *self.positions], 1)}
        return Entries(self.structure, ranks, self.vectors, known)

    @functools.cached_property
    def _entries(self) -> Entries:
        return self._entries_for({name: x.rank for name, x in (self.arrays or {}).items()})

    def require_shapes(self, ranks: Mapping[str, int]) -> None:
        """Refuse parameters of these ranks if an equation cannot take them."""
        entries = self._entries_for(ranks)
        for state, equation in self.written.items():
            with prefixed(f"In {quoted(equation.text)}"):
                if (rank := entries.rank(equation.tree)) > (state in self.vectors):
                    fix = "Multiply a matrix by @." if rank == 2 else "Add it up with sum()."
                    raise ValueError(
                        f"{state} has shape {self.structure.shape * (state in self.vectors)}, but "
                        f"this has shape {self.structure.shape * rank}. {fix}"
                    )

    def _changed(self, **attributes: Any) -> "StructuredEquations":
        changed = copy.copy(self)
        changed.forget()
        vars(changed).update(attributes)
        return changed

    def with_arrays(self, arrays: Mapping[str, ArrayParameter]) -> "StructuredEquations":
        self.require_shapes({name: array.rank for name, array in arrays.items()})
        return self._changed(arrays=arrays)

    def updated(self, expressions: Mapping[str, Expression]) -> "StructuredEquations":
        if not any(state in self.places for state in expressions):
            written = {**self.written, **expressions}
            return self._changed(written=written, _flat=(*self._flat, *expressions))
        written = {**self.expressions, **expressions}
        return self._changed(written=written, _flat=tuple(written))

    def _written_out(self, wholes: Mapping[str, Expression], ranks: Sequence[int]) -> _WrittenOut:
        sources: dict[str, tuple[Expression, tuple]] = {}
        for (name, whole), rank in zip(wholes.items(), ranks, strict=True):
            places = np.ndindex((self.structure.size,) * rank)
            entries = zip(self.structure.entries(name, rank), places, strict=True)
            sources |= {entry: (whole, at) for entry, at in entries}
        return _WrittenOut(self._entries, sources)

    @functools.cached_property
    def expressions(self) -> Mapping[str, Expression]:  # type: ignore[override]
        return self._written_out(self.written, [state in self.vectors for state in self.written])

    @functools.cached_property
    def definitions(self) -> Mapping[str, Expression]:  # type: ignore[override]
        ranks = {name: self._entries.rank(x.tree) for name, x in self.written_definitions.items()}
        wholes = {name: x for name, x in self.written_definitions.items() if ranks[name] < 2}
        return self._written_out(wholes, [ranks[name] for name in wholes])

    def read_each(self, name: str, text: str, tree: Node | None = None) -> Mapping[str, Expression]:
        """An expression for each entry of the text's value, or just one if that is a number."""
        whole = self.read_whole(text, tree)
        with prefixed(f"In {quoted(text)}"):
            return self._written_out({name: whole}, [self._entries.rank(whole.tree)])

    def read_entry(self, text: str, label: str) -> Expression:
        """The text's value in one group."""
        each = list(self.read_each("", text).values())
        if len(each) not in (1, self.structure.size):
            raise ValueError(f"{quoted(text)} is a matrix. Multiply it by a vector, with @.")
        return each[self.structure.index(label)[0] if len(each) > 1 else 0]

    def read(self, text: str, tree: Node | None = None) -> Expression:
        if len(each := self.read_each("", text, tree)) > 1 or "" not in each:
            kind = KINDS[1 + (len(each) > self.structure.size)]
            raise ValueError(
                f"{quoted(text)} is {kind}, where a single number is needed. Add it up with sum(), "
                f"or name a {self.structure.noun}, as in {self.states[0]}."
            )
        return each[""]

    @property
    def states(self) -> list[str]:
        return list(self.places)

    def _array(self, name: str, array: ArrayParameter, params: Mapping[str, Any]) -> Any:
        size = self.structure.size
        names = self.structure.entries(name, array.rank) if array.free else []
        if not array.held:
            return jnp.stack([params[entry] for entry in names]).reshape((size,) * array.rank)
        values: Any = array.values(size)
        for i in array.free:
            is_own = np.arange(values.size).reshape(values.shape) == i
            values = jnp.where(is_own, params[names[i]], values)
        return values

    def _of_vectors(self, node: Call, arguments: Sequence[Any]) -> Any:
        if node.function == ENTRY:
            return arguments[0][tuple(arguments[1:])] if np.ndim(arguments[0]) else arguments[0]
        vector = jnp.broadcast_to(arguments[-1], self.structure.size)
        if node.function == LAPLACIAN:
            return self.structure.laplacian(vector, self._entries.state_in(node.arguments[0]))
        return (
            fold(jnp.add, vector, 0) if node.function == SUM else times_vector(arguments[0], vector)
        )

    def values_at(self, t: Any, y: Any, params: Mapping[str, Any]) -> dict[str, Any]:
        arrays = {name: self._array(name, x, params) for name, x in (self.arrays or {}).items()}
        states = {
            state: y[part] if state in self.vectors else y[part.start]
            for state, part in self.parts_of_y.items()
        }
        others = {TIME: t, STATES: (self.places, y), OF_VECTORS: self._of_vectors}
        return {**params, **arrays, **self.positions, **states, **others}

    def __call__(self, t: Any, y: Any, params: Mapping[str, Any], lagged: Any = None) -> jax.Array:
        if self.arrays is None:
            self.require_shapes(
                {name: np.ndim(x) for name, x in params.items() if name in self.names}
            )
        values = self._values(t, y, params, lagged)
        rates = [
            jnp.broadcast_to(
                jnp.asarray(equation(values), y.dtype),
                self.structure.size if state in self.vectors else 1,
            )
            for state, equation in self.written.items()
            if state not in self._flat
        ]
        if self._flat:
            rates.append(stacked([self.written[x].tree for x in self._flat], values, y.dtype))
        return jnp.concatenate(rates)
