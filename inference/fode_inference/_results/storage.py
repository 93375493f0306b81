"""A result folder: what it holds, and how it is written and read."""

import contextlib
import dataclasses
import datetime as dt
import hashlib
import json
import os
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from fode_jax import Model
from fode_jax._support.folders import Contents
from fode_jax._support.output import write_frame, write_text, writing

from .._checks.findings import Finding
from .._checks.reweighting import SolverCheck
from .._evidence.bayes_factor import BayesFactor
from .._evidence.memory.verdict import Memory, Score
from .._evidence.several_modes import ModeFacts
from .._sampling.bridge import Estimate
from .._study.model.system import load_table
from .._study.preparation.prepare import prepare
from .._study.schema.sections import Study, from_sections, with_defaults
from .._study.schema.written import editable_text, study_text
from .._study.setup import Setup
from .._tables.cells import as_text
from .._tables.headers import matches
from .._tables.table import Table, as_csv, clock_of, labels_of
from .likelihoods import joined, stored_names
from .migration import migrated
from .record import Facts, Record

FORMAT_VERSION = 4
POSTERIOR = "posterior.nc"
STUDY = "study.toml"
DATA = "data.csv"
SUMMARY = "summary.csv"
REPRODUCTION = "reproduction_number.csv"
REPORT = "report.html"
REFERENCES = "methods.bib"
FIGURES = "figures"
ORDINARY = "ordinary_model"  # a result folder of its own, without a report
_FIGURE_NAMES = ("fit", "order", "pairs", "priors", "residuals", "traces")


def _portable(study: Study, table: Table) -> Study:
    """The study, pointing at the clean copy of the table beside it."""
    kept = {key: getattr(study.data, key) for key in ("time", "origin", "group")}
    kept["group"] = table.group_name or (None if kept["group"] else kept["group"])
    if table.start is not None:
        kept |= {
            "start": as_text(table.start),
            "date_order": clock_of(table).calendar.order,
            "weeks": clock_of(table).calendar.weeks,
            "period_day": study.data.period_day,
        }
    data = type(study.data)(file=Path(DATA), decimal=".", **kept)
    return study.model_copy(update={"data": data})


def _treatment_columns(setup: Setup) -> list[str]:
    """Those of text that the study needs."""
    separate = setup.study.model.separate
    named = separate.values() if isinstance(separate, dict) else ()
    return list(dict.fromkeys(x for name in named for x in matches(name, labels_of(setup.table))))


def digest(table: Table) -> str:
    """Of the numbers alone, so that it outlives a change of line ends or of this reader."""
    columns = np.array(
        [table.times, *table.series.values(), *table.below.values(), *table.above.values()]
    )
    groups = "" if table.groups is None else "\n".join(table.groups)
    numbers = (np.nan_to_num(columns, nan=-np.inf, neginf=-np.inf) + 0.0).astype("<f8")
    return hashlib.sha256(numbers.tobytes() + groups.encode()).hexdigest()


def _read_tree(folder: str | os.PathLike) -> xr.DataTree:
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


def is_unfinished(folder: Path, name: str) -> bool:
    """Whether a folder holds the result so far of the fit whose checkpoint has this name."""
    try:
        return _facts(_read_tree(folder).attrs["fode"]).unfinished == name
    except ValueError:
        return False


def attributes(facts: Facts) -> dict[str, Any]:
    """Of the root of a record's tree."""
    return {"format_version": FORMAT_VERSION, "fode": json.dumps(dataclasses.asdict(facts))}


def _facts(text: str) -> Facts:
    fields = json.loads(text)
    for name, kind in (("findings", Finding), ("modes", ModeFacts)):
        fields[name] = [kind(**entry) for entry in fields.get(name, [])]
    single = {"solver_check": SolverCheck, "bayes_factor": BayesFactor, "bridge": BayesFactor}
    if evidence := fields.get("evidence"):
        fields["evidence"] = Estimate(**evidence | {"warnings": tuple(evidence["warnings"])})
    if memory := fields.get("memory"):
        scores = tuple(Score(**score) for score in memory["scores"])
        fields["memory"] = Memory(**memory | {"scores": scores})
    fields |= {name: kind(**fields[name]) for name, kind in single.items() if fields.get(name)}
    fields["defaults"] = [tuple(key) for key in fields.get("defaults", [])]
    if fields["method"] == "nuts":
        fields.setdefault("sampler", "population" if fields.get("moves") else "nuts")
    known = [field.name for field in dataclasses.fields(Facts)]
    return Facts(**{name: value for name, value in fields.items() if name in known})


def write_record(record: Record, folder: Path) -> None:
    """All of a result folder but its report and figures."""
    table, study = record.setup.table, _portable(record.setup.study, record.setup.table)
    write_text(folder / DATA, as_csv(table, _treatment_columns(record.setup)))
    write_text(folder / STUDY, editable_text(study))
    write_frame(folder / SUMMARY, record.whole_summary)
    if record.reproduction is not None:
        write_frame(folder / REPRODUCTION, record.reproduction.table(record.setup))
    record.tree.attrs.update(study=study_text(study), data_sha256=digest(table))
    tree = record.tree.copy()
    if "log_likelihood" in tree.children:
        names = stored_names([o.name for o in record.setup.observations])
        tree["log_likelihood"] = tree["log_likelihood"].to_dataset().rename(names)
    with writing(folder / POSTERIOR):
        tree.to_netcdf(folder / POSTERIOR, engine="h5netcdf")
    if record.ordinary is not None:
        (folder / ORDINARY).mkdir()
        write_record(record.ordinary, folder / ORDINARY)


def read_record(folder: str | os.PathLike, model: Model | None) -> Record:
    tree = _read_tree(folder)
    version = int(tree.attrs["format_version"])
    # The study file beside it is the user's to edit, so the fit keeps its own copy.
    study = from_sections(migrated(tomllib.loads(tree.attrs["study"]), version), Path(folder))
    if model is not None:
        study = study.updated(model={"name": None, "equations": None, "python": model})
    table = load_table(study.data, is_stored=True)
    if digest(table) != tree.attrs["data_sha256"]:
        raise ValueError(
            f"The {DATA} in {folder} was changed after the fit. "
            "Restore it, or fit again into another folder."
        )
    facts = _facts(tree.attrs["fode"])
    if facts.start_date:
        table.start = dt.datetime.fromisoformat(facts.start_date)
    table = dataclasses.replace(table, time_unit=facts.time_unit, _has_dose_rules=version >= 4)
    setup = prepare(study, table, stored=version)
    setup = dataclasses.replace(
        setup,
        study=with_defaults(setup.study, facts.defaults),
        defaulted=facts.default_priors,
        scales_incidence=version > 1,
    )
    if "log_likelihood" in tree.children:
        group, columns = tree["log_likelihood"].to_dataset(), [o.name for o in setup.observations]
        names = {
            stored: name for name, stored in stored_names(columns).items() if name not in group
        }
        tree["log_likelihood"] = joined(group.rename(names), columns)
    has_ordinary = version >= 4 and (Path(folder) / ORDINARY / POSTERIOR).is_file()
    ordinary = read_record(Path(folder) / ORDINARY, model) if has_ordinary else None
    return Record(setup, facts, tree, ordinary=ordinary)


def _recognise(folder: Path) -> list[str]:
    """The files of a result of format version 1, but for those that are not as it left them."""
    try:
        attrs = _read_tree(folder).attrs
    except ValueError:
        return []
    figures = [f"{FIGURES}/{name}.{kind}" for name in _FIGURE_NAMES for kind in ("png", "pdf")]
    found = [POSTERIOR, SUMMARY, REPORT, *figures]
    with contextlib.suppress(ValueError, OSError):
        if (folder / STUDY).read_text(encoding="utf-8") == attrs["study"]:
            found.append(STUDY)
    with contextlib.suppress(ValueError, OSError):
        table = load_table(from_sections(tomllib.loads(attrs["study"]), folder).data, True)
        if digest(table) == attrs["data_sha256"]:
            found.append(DATA)
    return found


CONTENTS = Contents(
    (DATA, STUDY, SUMMARY, REPRODUCTION, REPORT, REFERENCES, FIGURES, ORDINARY, POSTERIOR),
    _recognise,
    [STUDY],
)
