"""Chains on disk, so that a fit that was stopped goes on where it was."""

import hashlib
import time
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from fode_jax._support.output import atomically

from .nuts import Chain

FORMAT_VERSION = 1
_SECONDS_BETWEEN_SAVES = 2.0


class Checkpoint:
    """One file in `folder`, named for everything that decides the draws."""

    def __init__(self, folder: Path | None, identity: Any) -> None:
        digest = hashlib.sha256()
        for leaf in jax.tree.leaves(identity):
            digest.update(leaf.encode() if isinstance(leaf, str) else np.asarray(leaf).tobytes())
        self._path = folder and folder / f"chains-{digest.hexdigest()[:20]}.npz"
        self._saved_at = time.monotonic()

    def restore(self, fresh: Sequence[Chain]) -> list[Chain]:
        """The saved chains, or else the `fresh` ones."""
        leaves, structure = jax.tree.flatten(list(fresh))
        if self._path is None or not self._path.exists():
            return list(fresh)
        try:
            with np.load(self._path, allow_pickle=False) as saved:
                if saved["format_version"] > FORMAT_VERSION:
                    raise ValueError("it was written by a newer fode-jax")
                return jax.tree.unflatten(
                    structure, [saved[f"leaf_{i}"] for i in range(len(leaves))]
                )
        except (KeyError, ValueError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(
                f"The checkpoint {self._path} cannot be read ({error}). Delete it to start afresh."
            ) from None

    def save(self, chains: Sequence[Chain], now: bool = False) -> None:
        if self._path is None or not (
            now or time.monotonic() - self._saved_at > _SECONDS_BETWEEN_SAVES
        ):
            return
        arrays = {f"leaf_{i}": leaf for i, leaf in enumerate(jax.tree.leaves(list(chains)))}
        with atomically(self._path) as file:
            np.savez(file, format_version=FORMAT_VERSION, **arrays)
        self._saved_at = time.monotonic()
