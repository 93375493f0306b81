"""A model named on the command line: from the catalogue, a TOML file or plain equations."""

import dataclasses
import re
from pathlib import Path
from typing import Any

import fode_jax as fj
from fode_jax._support.errors import prefixed
from fode_jax._support.names import require_known

from .._tables.files import decode, read_bytes
from .._tables.table import Table
from .sections import MAX_STUDY_BYTES, ModelSection, RivalSection, Study, from_sections, read_toml
from .system import build_model, load_table

_EQUATION = re.compile(r"(?:d(\w+)\s*/\s*dt|D(?:\^q)?\s+(\w+)|(\w+)'?)\s*=(.*)")


@dataclasses.dataclass(frozen=True)
class ModelFile:
    section: ModelSection
    table: Table | None = None
    params: dict[str, Any] = dataclasses.field(default_factory=dict)
    y0: dict[str, Any] = dataclasses.field(default_factory=dict)
    priors: dict[str, Any] = dataclasses.field(default_factory=dict)
    unused: tuple[str, ...] = ()  # the sections of a study that a model does not bring

    def build(self) -> fj.Model:
        return build_model(self.section, self.table)


def _plain_equations(path: Path) -> dict[str, str]:
    equations = {}
    for number, line in enumerate(
        decode(read_bytes(path, MAX_STUDY_BYTES), None)[0].splitlines(), 1
    ):
        if text := line.partition("#")[0].strip():
            match = _EQUATION.fullmatch(text)
            state = match and (match[1] or match[2] or match[3])
            if not match or not state or state in equations:
                raise ValueError(
                    f"Line {number} must be the one equation of a state, as in dN/dt = r*N."
                )
            equations[state] = match[4].strip().strip('"')
    return equations


def read_model(source: str) -> ModelFile:
    path = Path(source)
    if source in fj.models.names() or not (path.suffix or path.is_file()):
        require_known("model", [source], fj.models.names())
        return ModelFile(ModelSection(name=source))
    with prefixed(path.name):
        sections: dict[str, Any] = (
            read_toml(path) if path.suffix.lower() == ".toml" else _plain_equations(path)
        )
        if all(isinstance(value, str) for value in sections.values()):
            sections = {"equations": sections}
        require_known(
            "section",
            sections,
            [*Study.model_fields, "format_version", "equations", "params", "y0"],
        )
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
            has_dates = not all(isinstance(time, float) for time in study.model.breaks)
            return ModelFile(
                study.model,
                load_table(study.data) if study.model.covariates or has_dates else None,
                **values,
            )
        given = sections.get("model", {"equations": sections.get("equations")})
        return ModelFile(
            Study(data=path, model=given, priors=values["priors"]).model, None, **values
        )


def read_rival(source: str) -> RivalSection:
    file = read_model(source)
    label = None if file.section.name == source else Path(source).stem
    section = file.section
    return RivalSection(
        name=section.name, equations=section.equations, label=label, priors=file.priors
    )
