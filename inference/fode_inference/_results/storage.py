"""A result folder: what it holds, and how it is read."""

import hashlib
import os
from pathlib import Path

import numpy as np
import xarray as xr

from .._study.sections import Study, study_text
from .._tables.table import Table

FORMAT_VERSION = 1
POSTERIOR = "posterior.nc"
STUDY = "study.toml"
DATA = "data.csv"
SUMMARY = "summary.csv"
REPORT = "report.html"
FIGURES = "figures"
# The posterior comes last: a folder that has it is complete.
CONTENTS = (DATA, STUDY, SUMMARY, REPORT, FIGURES, POSTERIOR)


def portable_study(study: Study) -> str:
    """The study's text, pointing at the clean copy of the table beside it."""
    kept = {key: getattr(study.data, key) for key in ("time", "origin", "group")}
    data = type(study.data)(file=Path(DATA), decimal=".", **kept)
    return study_text(study.model_copy(update={"data": data}))


def digest(table: Table) -> str:
    """Of the numbers alone, so that it outlives a change of line ends or of this reader."""
    columns = np.array([table.times, *table.series.values()])
    groups = "" if table.groups is None else "\n".join(table.groups)
    numbers = (np.nan_to_num(columns, nan=-np.inf, neginf=-np.inf) + 0.0).astype("<f8")
    return hashlib.sha256(numbers.tobytes() + groups.encode()).hexdigest()


def read_tree(folder: str | os.PathLike) -> xr.DataTree:
    path = Path(folder) / POSTERIOR
    if not path.is_file():
        raise ValueError(f"{str(folder)!r} is not a result folder: it has no {POSTERIOR}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as opened:
            tree = opened.load()
    except (OSError, ValueError) as error:
        raise ValueError(
            f"{path} is damaged ({error}). `fode fit {STUDY}` repeats the fit."
        ) from None
    version = tree.attrs.get("format_version")
    if version is None or "fode" not in tree.attrs:
        raise ValueError(f"{path} was not written by fode-jax.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this fode-jax reads up to {FORMAT_VERSION}. "
            "Upgrade fode-jax."
        )
    return tree
