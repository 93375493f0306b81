"""Choose the inputs of a sweep: a grid, a Sobol' sequence, a Latin hypercube or given draws."""

import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

MAX_MEMBERS = 100_000_000


def checked_ranges(ranges: Mapping[str, Any]) -> np.ndarray:
    """[input, (low, high)]."""
    for name, bounds in ranges.items():
        if np.shape(bounds) != (2,) or not -np.inf < bounds[0] < bounds[1] < np.inf:
            raise ValueError(
                f"The range of {name} must be (low, high) with low < high, not {bounds}."
            )
    if not ranges:
        raise ValueError("Give the range of at least one input.")
    return np.array(list(ranges.values()), float)


def _require_size(count: int) -> None:
    if not 0 < count <= MAX_MEMBERS:
        raise ValueError(f"A design has from 1 to {MAX_MEMBERS} members, not {count}.")


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """A value of each named input for each member: a parameter, `<state>_0`, `q` or `q_<state>`.

    `Design({"r": rs, "q": qs})` takes the columns as they are, such as draws of a posterior.
    """

    columns: Mapping[str, Any]
    kind: str = "table"

    def __post_init__(self) -> None:
        columns = {str(name): np.ravel(np.asarray(x, float)) for name, x in self.columns.items()}
        if len({len(x) for x in columns.values()}) != 1:
            raise ValueError("A design needs at least one input, and equally many values of each.")
        object.__setattr__(self, "columns", columns)
        _require_size(len(self))

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    @classmethod
    def grid(cls, values: Mapping[str, Any]) -> "Design":
        """Every combination of some values.

        Args:
            values: The values of each input, by its name.

        Returns:
            The design.
        """
        axes = [np.unique(np.asarray(x, float)) for x in values.values()]
        _require_size(math.prod(map(len, axes)))
        return cls(dict(zip(values, np.meshgrid(*axes, indexing="ij"), strict=True)), "grid")

    @classmethod
    def sobol(cls, ranges: Mapping[str, Any], size: int, *, seed: int = 0) -> "Design":
        """A scrambled Sobol sequence.

        Args:
            ranges: (low, high) for each input, by its name.
            size: The number of members. A power of two gives the most even spread.
            seed: Of the random numbers.

        Returns:
            The design.

        Raises:
            ValueError: If a range is not a low and a high number.
        """
        return cls._sampled("Sobol", "sobol", ranges, size, seed)

    @classmethod
    def latin_hypercube(cls, ranges: Mapping[str, Any], size: int, *, seed: int = 0) -> "Design":
        """A Latin hypercube.

        Args:
            ranges: (low, high) for each input, by its name.
            size: The number of members.
            seed: Of the random numbers.

        Returns:
            The design.

        Raises:
            ValueError: If a range is not a low and a high number.
        """
        return cls._sampled("LatinHypercube", "latin_hypercube", ranges, size, seed)

    @classmethod
    def _sampled(
        cls, engine: str, kind: str, ranges: Mapping[str, Any], size: int, seed: int
    ) -> "Design":
        from scipy.stats import qmc

        bounds = checked_ranges(ranges)
        _require_size(size)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")
            points = getattr(qmc, engine)(len(bounds), rng=seed).random(size)
        return cls(dict(zip(ranges, qmc.scale(points, *bounds.T).T, strict=True)), kind)
