"""The effective reproduction number R(t) of a fit, over the times of its data."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from scipy import interpolate

from fode_jax._analysis.reproduction.over_time import over_time

from .._density.protocol import ModelPath
from .._density.splines import Spline
from .._density.system import Changes
from .._sampling.summary import BAND_LEVELS
from .._study.model.time_varying import coefficients_name
from .._study.setup import Setup
from .._tables.table import clock_of
from .derived import in_force

# R is surely above 1, or surely below, if it is so in this share of the draws.
_SURE = 0.95
_MOST_EARLY_TIMES = 200
# Of R, for a summary. Many series or times get fewer draws.
_MOST_VALUES, _FEWEST_DRAWS = 150_000, 100


def along(
    setup: Setup,
    values: Mapping[str, np.ndarray],
    path: ModelPath,
    changes: Changes,
    ts: np.ndarray,
) -> tuple[
    Float[np.ndarray, "draw group time"], Float[np.ndarray, "draw group time part"], list[str]
]:
    """R on a path, with the share of each of the model's groups, and with any doubts about it."""
    return over_time(setup.model, path.states, in_force(setup, values, path.curves, changes, ts)[1])


def summary_times(setup: Setup) -> Float[np.ndarray, " time"]:
    """The table's, and before those back to the origin."""
    first, gap = setup.times[0], setup.times[0] - setup.origin
    stride = setup.spacing * math.ceil(gap / setup.spacing / _MOST_EARLY_TIMES)
    early = np.arange(first, setup.origin, -stride) if gap else np.zeros(0)
    return np.unique(np.r_[setup.origin, early, setup.times])


@dataclasses.dataclass(frozen=True, eq=False)
class Reproduction:
    """A summary of R(t), as it is stored."""

    stored: xr.Dataset

    @classmethod
    def of(
        cls,
        draws: Float[np.ndarray, "draw group time"],
        shares: Float[np.ndarray, "draw group time part"],
        doubts: Sequence[str],
        times: np.ndarray,
    ) -> "Reproduction":
        is_whole = np.isfinite(draws).all(axis=(1, 2))
        if is_whole.mean() < _SURE:
            raise ValueError(
                f"R(t) is not defined at some times in {np.mean(~is_whole):.0%} of the draws: "
                "there the infection would not die out, even with no new cases."
            )
        draws = draws[is_whole]
        crossings = [
            (group, *row)
            for group in range(draws.shape[1])
            for row in _crossings(draws[:, group], times)
        ]
        variables = {
            "R": (("level", "series", "time"), np.quantile(draws, BAND_LEVELS, axis=0)),
            "p_below_1": (("series", "time"), np.mean(draws < 1, axis=0)),
            # The series, 1 for a rise and -1 for a fall, and the time at each level.
            "crossings": (("crossing", "fact"), np.reshape(crossings, (-1, 2 + len(BAND_LEVELS)))),
        }
        if shares.size:
            variables["share"] = (("series", "time", "part"), shares[is_whole].mean(axis=0))
        coords = {"level": list(BAND_LEVELS), "time": times}
        return cls(xr.Dataset(variables, coords, {"doubts": " ".join(doubts)}))

    @classmethod
    def from_figure(
        cls, setup: Setup, values: Mapping[str, np.ndarray], path: ModelPath, times: np.ndarray
    ) -> "Reproduction":
        """From the path that a fit solved for its figure, whose `times` are dense."""
        wanted, (count, groups, _, _) = summary_times(setup), path.states.shape
        cost = groups * len(wanted) * max(len(setup.model.groups), 1) ** 2
        most = max(_MOST_VALUES // cost, _FEWEST_DRAWS)
        kept = np.flatnonzero(path.ok)[:: math.ceil(count / most)]
        values = {name: x[kept] if x.ndim > 1 else x for name, x in values.items()}
        states = path.states[kept]
        if times[0] > setup.origin:
            starts = [
                np.broadcast_to(values[f"{s}_0"], states.shape[:2]) for s in setup.model.states
            ]
            states = np.concatenate([np.stack(starts, axis=-1)[:, :, None], states], axis=2)
            times = np.r_[setup.origin, times]
        states = interpolate.make_interp_spline(times, states, k=1, axis=2)(wanted)
        curves = {
            name: Spline(own).curves(values[coefficients_name(name)], wanted)
            for name, own in setup.time_varying.items()
        }
        return cls.of(*along(setup, values, ModelPath({}, states, curves), (), wanted), wanted)

    @property
    def times(self) -> Float[np.ndarray, " time"]:
        return self.stored["time"].values

    @property
    def band(self) -> Float[np.ndarray, "level group time"]:
        return self.stored["R"].values

    @property
    def below_one(self) -> Float[np.ndarray, "group time"]:
        return self.stored["p_below_1"].values

    def crossings(self, group: int) -> list[tuple[bool, np.ndarray]]:
        """Whether each is a rise through 1, and its time at each level."""
        rows = self.stored["crossings"].values
        return [(row[1] > 0, row[2:]) for row in rows if row[0] == group]

    def table(self, setup: Setup) -> pd.DataFrame:
        times, columns = np.tile(self.times, len(self.below_one)), {}
        if setup.groups:
            columns["group"] = np.repeat(setup.groups, len(self.times))
        columns["time"] = times
        if setup.table.start is not None:
            columns["date"] = np.array(list(map(clock_of(setup.table).text, times)))
        columns |= zip(("q05", "q50", "q95"), self.band.reshape(3, -1), strict=True)
        columns["p_below_1"] = self.below_one.ravel()
        for i, group in enumerate(setup.model.groups):
            columns[f"share[{group}]"] = self.stored["share"].values[..., i].ravel()
        return pd.DataFrame(columns)


def _crossings(draws: Float[np.ndarray, "draw time"], times: np.ndarray) -> list[list[float]]:
    """Between a time when R is surely on one side of 1 and the next when it is on the other."""
    below = np.mean(draws < 1, axis=0)
    sides = 1 * (below <= 1 - _SURE) - 1 * (below >= _SURE)
    found = []
    for first, last in itertools.pairwise(np.flatnonzero(sides)):
        if sides[first] == sides[last]:
            continue
        # Each draw's first crossing since R was furthest on the old side.
        begin = max(np.flatnonzero(sides[:first] == sides[last]), default=-1) + 1
        begin += int(np.argmax(np.mean(sides[first] * (draws[:, begin : first + 1] - 1), axis=0)))
        excess = sides[last] * (draws[:, begin:] - 1)
        crosses = (excess[:, :-1] <= 0) & (excess[:, 1:] > 0)
        rows = np.flatnonzero(crosses.any(axis=1))
        places = crosses[rows].argmax(axis=1)
        before, after = excess[rows, places], excess[rows, places + 1]
        moments = np.interp(begin + places + before / (before - after), range(len(times)), times)
        found.append([sides[last], *np.quantile(moments, BAND_LEVELS)])
    return found
