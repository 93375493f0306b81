"""Find the faces: the sets of states that can be present together at an equilibrium.

Such a face must be invariant: nothing flows into its absent states. And none of its own states
may only gain, or only lose. Few faces of a compartment model pass, however many states it has.
"""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ....models._model import Model
from ....models._structure import stem_of
from .probes import ROUNDING, rates_at, scattered

# So few faces cost less to search than to judge.
ALL_FACES_UP_TO = 4
# Faces that hold no equilibrium are still extended, since two mutualists can live only together.
_MOST_INFEASIBLE = 64
_TRACE = 1e-100


class Faces(NamedTuple):
    present: np.ndarray  # [face, state]
    complete: bool


class _FaceTests:
    def __init__(self, model: Model, params: Mapping[str, Any]) -> None:
        self._model, self._params, self._size = model, params, len(model.states)
        self._moderate = np.exp(np.random.default_rng(0).uniform(-2, 2, (2, self._size)))
        self._wide = scattered(12, self._size)

    def closed(self, faces: np.ndarray) -> np.ndarray:
        """Each with every state that it flows into."""
        faces, growing = faces.copy(), np.arange(len(faces))
        while len(growing):
            net, gross = rates_at(self._model, self._params, faces[growing, None] * self._moderate)
            fed = np.all(np.abs(net) > ROUNDING * gross, axis=1) & ~faces[growing]
            faces[growing] |= fed
            growing = growing[fed.any(axis=1)]
        return np.unique(faces, axis=0)

    def one_way(self, faces: np.ndarray) -> np.ndarray:
        """[face, state]: whether a present state only gains there, or only loses."""
        net, gross = rates_at(self._model, self._params, faces[:, None] * self._wide)
        sure = (1 - ROUNDING) * gross
        return faces & (np.all(net > sure, axis=1) | np.all(-net > sure, axis=1))

    def infeasible(self, faces: np.ndarray) -> np.ndarray:
        net, _ = rates_at(self._model, self._params, faces[:, None] * self._moderate)
        return self.one_way(faces).any(axis=1) | np.isnan(net).any(axis=2).all(axis=1)

    def pruned(self, face: np.ndarray) -> np.ndarray:
        while (lost := self.one_way(face[None])[0]).any():
            face = face & ~lost
        return face

    def seed_states(self) -> tuple[np.ndarray, np.ndarray]:
        """The states with an inflow from outside, and those that last when rare and alone."""
        # Traces stand in for zeros, at which a share such as I/N has no value.
        points = np.where(np.eye(self._size), _TRACE, _TRACE**1.4)
        own = np.diag(rates_at(self._model, self._params, points)[0])
        return own > _TRACE**0.2, own > -(_TRACE**1.2)


def find_faces(model: Model, params: Mapping[str, Any]) -> Faces:
    size = len(model.states)
    if size <= ALL_FACES_UP_TO:
        return Faces(np.array(list(itertools.product([False, True], repeat=size))), True)
    tests, most = _FaceTests(model, params), 4096 if size <= 12 else 512
    sources, lasting = tests.seed_states()
    healthy = tests.pruned(~np.isin(model.states, model.infected))
    frontier = np.array([sources, lasting, healthy, tests.pruned(np.ones(size, bool))])
    stems = np.array([stem_of(state) for state in model.states])
    wholes = np.array([stems == stem for stem in dict.fromkeys(stems)])
    seen: set[bytes] = set()
    kept: list[np.ndarray] = []
    infeasible_left = _MOST_INFEASIBLE
    while len(frontier) and len(kept) <= most:
        fresh = np.array([face for face in tests.closed(frontier) if face.tobytes() not in seen])
        if not len(fresh):
            break
        seen.update(face.tobytes() for face in fresh)
        fresh = fresh[np.argsort(fresh.sum(axis=1), kind="stable")]
        is_infeasible = tests.infeasible(fresh)
        kept += list(fresh[~is_infeasible])
        infeasible = fresh[is_infeasible][:infeasible_left]
        infeasible_left -= len(infeasible)
        parents = np.r_[fresh[~is_infeasible], infeasible]
        larger = np.unique((parents[:, None] | wholes).reshape(-1, size), axis=0)
        frontier = np.array([face for face in larger if face.tobytes() not in seen])
    return Faces(np.array(kept[:most], bool).reshape(-1, size), len(kept) <= most)


def one_way_states(model: Model, params: Mapping[str, Any]) -> list[str]:
    """Those that only gain, or only lose, while all states are present."""
    (found,) = _FaceTests(model, params).one_way(np.ones((1, len(model.states)), bool))
    return [state for state, is_one_way in zip(model.states, found, strict=True) if is_one_way]
