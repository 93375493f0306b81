"""Work out whether an expression is a number, a vector or a matrix, and write out its entries."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ._expression import DELAY, ENTRY, LAPLACIAN, PRODUCT, SUM, SWITCHES
from ._structure import Structure, entry_name
from ._syntax import Call, Name, Node, Number, call, names_in, rewritten

KINDS = ("a single number", "a vector", "a matrix")


def _total(parts: Sequence[Node]) -> Node:
    """As a balanced tree, which stays shallow."""
    if len(parts) <= 1:
        return parts[0] if parts else Number(0.0)
    return call("+", _total(parts[: len(parts) // 2]), _total(parts[len(parts) // 2 :]))


def without_structure(tree: Node) -> Node:
    """A tree of single numbers that has the same units."""

    def plain(node: Node) -> Node:
        if isinstance(node, Call) and node.function in (SUM, ENTRY, LAPLACIAN):
            return node.arguments[0]
        is_product = isinstance(node, Call) and node.function == PRODUCT
        return call("*", *node.arguments) if isinstance(node, Call) and is_product else node

    return rewritten(tree, plain)


class Entries:
    """The shapes of a model's names.

    Args:
        structure: What the entries stand for.
        ranks: 1 for each vector and 2 for each matrix.
        states: Those that have entries.
        known: The value of an entry by its name and index, or None if that stays a name.
    """

    def __init__(
        self,
        structure: Structure,
        ranks: Mapping[str, int],
        states: Sequence[str],
        known: Callable[[str, tuple[int, ...]], float | None] = lambda *_: None,
    ) -> None:
        self._structure, self._ranks, self._states, self._known = structure, ranks, states, known
        self._sums: dict[Node, Node] = {}
        self._laplacians: dict[str | None, tuple] = {}

    def _described(self, node: Node) -> str:
        rank = self.rank(node)
        names = [name for name in names_in(node) if self._ranks.get(name, 0) == rank]
        shape = f" of shape {self._structure.shape * rank}" if rank else ""
        return f"{KINDS[rank]}{shape}" + (f" ({names[0]})" if names else "")

    def state_in(self, node: Node) -> str | None:
        """The state, if that is all the node is."""
        return node.name if isinstance(node, Name) and node.name in self._states else None

    def rank(self, node: Node) -> int:
        """0, 1 or 2. Shapes that do not fit together are refused."""
        if not isinstance(node, Call):
            return self._ranks.get(node.name, 0) if isinstance(node, Name) else 0
        function, first = node.function, node.arguments[0]
        ranks, size = [self.rank(x) for x in node.arguments], self._structure.size
        if function == ENTRY:
            if ranks[0] not in (0, count := len(ranks) - 1):
                raise ValueError(f"{self._described(first)} takes {ranks[0]} labels, not {count}.")
            return 0
        if function == PRODUCT and ranks[0] != 2:
            raise ValueError(
                f"@ needs a matrix of shape {(size, size)} before it, not "
                f"{self._described(first)}. For a weighted total write sum(w*x)."
            )
        if function in (PRODUCT, SUM, LAPLACIAN):
            if ranks[-1] == 2:
                raise ValueError(
                    f"{function.lstrip('#')} takes a vector of shape {self._structure.shape}, not "
                    f"{self._described(node.arguments[-1])}."
                )
            return int(function != SUM)
        times = node.arguments[function == DELAY :] if function in (DELAY, *SWITCHES) else ()
        for time in filter(self.rank, times):
            raise ValueError(
                f"a delay or the time of a switch must be a single number, not "
                f"{self._described(time)}."
            )
        if {1, 2} <= set(ranks):
            one, other = map(self._described, node.arguments)
            raise ValueError(f"{one} and {other} do not fit together. For their product write @.")
        return max(ranks)

    def written_out(self, node: Node, at: tuple[int, ...] = ()) -> Node:
        """One entry, in terms of single numbers."""
        if isinstance(node, Name) and (at := at[: self.rank(node)]):
            value, labels = self._known(node.name, at), [self._structure.labels[i] for i in at]
            return Name(entry_name(node.name, *labels)) if value is None else Number(value)
        if not isinstance(node, Call):
            return node
        first, last, places = node.arguments[0], node.arguments[-1], range(self._structure.size)
        if node.function == ENTRY:
            indices = [x.value for x in node.arguments[1:] if isinstance(x, Number)]
            return self.written_out(first, tuple(map(int, indices)))
        if node.function == SUM:
            if node not in self._sums:
                self._sums[node] = _total([self.written_out(first, (j,)) for j in places])
            return self._sums[node]
        if node.function == PRODUCT:
            weights = [self.written_out(first, (at[0], j)) for j in places]
            return self._weighted(dict(enumerate(weights)), last)
        if node.function == LAPLACIAN:
            return self._laplacian(first, at[0])
        return call(node.function, *(self.written_out(x, at) for x in node.arguments))

    def _weighted(self, weights: Mapping[int, Node], vector: Node) -> Node:
        used = {j: weight for j, weight in weights.items() if weight != Number(0.0)}
        return _total([call("*", x, self.written_out(vector, (j,))) for j, x in used.items()])

    def _laplacian(self, vector: Node, i: int) -> Node:
        if (state := self.state_in(vector)) not in self._laplacians:
            self._laplacians[state] = self._structure.laplacian_matrix(state)
        matrix, inflow = self._laplacians[state]
        row = np.s_[matrix.indptr[i] : matrix.indptr[i + 1]]
        pairs = list(zip(matrix.indices[row].tolist(), matrix.data[row].tolist(), strict=True))
        gains, losses = (
            self._weighted({j: Number(sign * x) for j, x in pairs if sign * x > 0}, vector)
            for sign in (1, -1)
        )
        gains = call("+", gains, Number(float(inflow[i]))) if inflow[i] else gains
        return call("-", gains, losses)
