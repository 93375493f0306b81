"""Chains on disk, so that a fit that was stopped goes on where it was."""

import contextlib
import hashlib
import time
import zipfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from fode_jax._support.output import atomically

from .chains import Run

FORMAT_VERSION = 2
_SECONDS_BETWEEN_SAVES = 2.0


@contextlib.contextmanager
def opened(path: Path) -> Iterator[np.lib.npyio.NpzFile]:
    try:
        with np.load(path, allow_pickle=False) as saved:
            if saved["format_version"] > FORMAT_VERSION:
                raise ValueError("it was written by a newer fode-jax")
            yield saved
    except (KeyError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"The checkpoint {path} cannot be read ({error}). Delete it to start afresh."
        ) from None


class Checkpoint:
    """One file in `folder`, named for everything that decides the draws."""

    def __init__(self, folder: Path | None, identity: object) -> None:
        digest = hashlib.sha256()
        for leaf in jax.tree.leaves(identity):
            digest.update(leaf.encode() if isinstance(leaf, str) else np.asarray(leaf).tobytes())
        self._path = folder and folder / f"chains-{digest.hexdigest()[:20]}.npz"
        self._saved_at = time.monotonic()

    def restore(self, like: Run) -> Run | None:
        if self._path is None or not self._path.exists():
            return None
        leaves, structure = jax.tree.flatten(vars(like))
        with opened(self._path) as saved:
            found = [saved[f"leaf_{i}"] for i in range(len(leaves))]
        return Run(**jax.tree.unflatten(structure, [x if x.ndim else x.item() for x in found]))

    def save(self, run: Run, now: bool = False) -> None:
        is_due = now or time.monotonic() - self._saved_at > _SECONDS_BETWEEN_SAVES
        if self._path is None or not is_due:
            return
        arrays = {f"leaf_{i}": leaf for i, leaf in enumerate(jax.tree.leaves(vars(run)))}
        with atomically(self._path) as file:
            np.savez(file, format_version=FORMAT_VERSION, **arrays)
        self._saved_at = time.monotonic()
