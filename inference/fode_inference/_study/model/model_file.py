"""A model named on the command line: from the catalogue, a TOML file or plain equations."""

import contextlib
import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import fode_jax as fj
from fode_jax._support.errors import prefixed
from fode_jax._support.names import require_known
from fode_jax.models._equations import Equations
from fode_jax.models._pasted import read_pasted, used_by
from fode_jax.models._syntax import DATE, names_in, parse

from ..._tables.files import decode, read_bytes
from ..._tables.table import Table, clock_of
from ..._tables.times import Clock
from ..schema.sections import (
    ModelSection,
    RivalSection,
    Study,
    from_sections,
)
from ..schema.study_file import MAX_STUDY_BYTES, read_toml
from .system import build_model, load_table

_SECTIONS = (*Study.model_fields, "format_version", "equations", "definitions", "params", "y0")


@dataclasses.dataclass(frozen=True)
class ModelFile:
    section: ModelSection
    table: Table | None = None
    params: dict[str, Any] = dataclasses.field(default_factory=dict)
    y0: dict[str, Any] = dataclasses.field(default_factory=dict)  # numbers, or text
    priors: dict[str, Any] = dataclasses.field(default_factory=dict)
    unused: tuple[str, ...] = ()  # the sections of a study that a model does not bring
    helpers: dict[str, Any] = dataclasses.field(default_factory=dict)  # what no equation uses
    orders: tuple[float | str, ...] = ()  # a name stands for a parameter's value, or for none
    study: Study | None = None  # if the file is one

    @property
    def clock(self) -> Clock:
        """That of a study's table. A simulation can do without one that cannot be read."""
        table, study = self.table, self.study
        if table is None and study is not None:
            with contextlib.suppress(ValueError):
                table = load_table(study.data)
        return Clock() if table is None else clock_of(table)

    def build(self) -> fj.Model:
        return build_model(self.section, self.table)

    def starts(self, params: Mapping[str, float]) -> dict[str, float]:
        """A start in the text may be written in terms of the values, or of the other starts."""
        lines = self.helpers | (self.section.definitions or {}) | self.params | self.y0
        lines |= {name: value for name, value in params.items() if name not in self.y0}
        wanted, texts = list(self.y0), {}
        while wanted:
            if (name := wanted.pop()) in lines and name not in texts:
                texts[name] = str(lines[name])
                wanted += names_in(parse(texts[name]))
        found = Equations({}, texts).definitions
        for state in self.y0:
            if missing := found[state].names:
                raise ValueError(f"The start of {state} needs a value for {missing[0]}.")
        return {state: float(found[state]({})) for state in self.y0}


def _read_text(path: Path) -> ModelFile:
    pasted = read_pasted(decode(read_bytes(path, MAX_STUDY_BYTES), None)[0])
    of_starts = used_by(pasted.starts.values(), pasted.definitions)
    rights = [x for name, x in pasted.definitions.items() if name not in of_starts]
    of_starts -= used_by([*pasted.equations.values(), *rights], pasted.definitions)
    definitions = {name: x for name, x in pasted.definitions.items() if name not in of_starts}
    used = used_by([*pasted.equations.values(), *definitions.values()], {})
    helpers = {n: x for n, x in (pasted.values | pasted.definitions).items() if n not in used}
    given: dict[str, Any] = {"equations": pasted.equations}
    if definitions:
        given["definitions"] = definitions
    if len(pasted.orders) > 1:
        given["orders"] = "per_state"
    return ModelFile(
        Study(data=path, model=given).model,
        params={name: x for name, x in pasted.values.items() if name in used},
        y0=pasted.starts,
        helpers={name: x for name, x in helpers.items() if name not in definitions},
        orders=pasted.orders,
    )


def read_model(source: str) -> ModelFile:
    path = Path(source)
    if source in fj.models.names() or not (path.suffix or path.is_file()):
        require_known("model", [source], fj.models.names())
        return ModelFile(ModelSection(name=source))
    with prefixed(path.name):
        if path.suffix.lower() != ".toml":
            return _read_text(path)
        sections: dict[str, Any] = read_toml(path)
        if all(isinstance(value, str) for value in sections.values()):
            sections = {"equations": sections}
        require_known("section", sections, _SECTIONS)
        values: dict[str, Any] = {key: sections.get(key, {}) for key in ("params", "y0")}
        for key, table in values.items():
            if not isinstance(table, dict) or not all(
                type(x) in (int, float) for x in table.values()
            ):
                raise ValueError(f"[{key}] must give a number for each name.")
        values["priors"] = sections.get("priors", {})
        values["unused"] = tuple(key for key in ("observe", "sampler", "solver") if key in sections)
        if "data" in sections:
            study = from_sections(
                {k: v for k, v in sections.items() if k not in ("params", "y0")}, path.parent
            )
            listed = [own for own in (study.model.doses or {}).values() if isinstance(own, list)]
            times = [*study.model.breaks, *(x for own in listed for dose in own for x in dose[:-1])]
            has_dates = not all(isinstance(time, float) for time in times)
            has_dates |= bool(DATE.search(study.model.model_dump_json()))
            table = load_table(study.data) if study.model.covariates or has_dates else None
            return ModelFile(study.model, table, study=study, **values)
        given = sections.get("model", {"equations": sections.get("equations")})
        if "definitions" in sections and isinstance(given, dict):
            given["definitions"] = sections["definitions"]
        return ModelFile(
            Study(data=path, model=given, priors=values["priors"]).model, None, **values
        )


def read_rival(source: str) -> RivalSection:
    file = read_model(source)
    label = None if file.section.name == source else Path(source).stem
    section = file.section
    return RivalSection(
        name=section.name,
        equations=section.equations,
        definitions=section.definitions,
        label=label,
        priors=file.priors,
    )
