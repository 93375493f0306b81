"""A model named on the command line: from the catalogue, a TOML file or plain equations."""

import contextlib
import dataclasses
import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import fode_jax as fj
from fode_jax._support.errors import prefixed
from fode_jax._support.names import require_known
from fode_jax.models._definition import structured
from fode_jax.models._equations import Equations
from fode_jax.models._expression import Expression
from fode_jax.models._pasted import read_pasted, used_by
from fode_jax.models._pasted_structure import take_structure
from fode_jax.models._shapes import read_arrays
from fode_jax.models._structure import stem_of
from fode_jax.models._structured import StructuredEquations
from fode_jax.models._syntax import DATE, names_in, parse

from ..._tables.arrays import is_array, read_array
from ..._tables.files import decode, read_bytes
from ..._tables.table import Table, clock_of
from ..._tables.times import Clock
from ..schema.sections import (
    ModelSection,
    RivalSection,
    Study,
)
from ..schema.study_file import MAX_STUDY_BYTES, located, read_toml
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

    @property
    def has_vectors(self) -> bool:
        return bool(self.section.groups or self.section.space)

    @functools.cached_property
    def _equations(self) -> StructuredEquations:
        function = structured(self.build())
        assert function is not None
        return function

    def _starts_of_entries(self, params: Mapping[str, Any]) -> dict[str, float]:
        """Of the states that have a start. In its own start, a state called x is the position."""
        function, found = self._equations, dict[str, Any]()
        lines = (
            self.helpers | (self.section.definitions or {}) | self.params | dict(params) | self.y0
        )

        def value(name: str, within: tuple[str, ...]) -> Any:
            own = {n: x for n, x in lines.items() if stem_of(n) == name}
            if name in function.structure.positions and (not own or name == within[-1]):
                return function.structure.positions[name]
            if name in within or not own:
                raise ValueError(f"{within[0]} needs a value for {name}.")
            if name not in found:
                numbers = {n: worked_out(x, (*within, name)) for n, x in own.items()}
                found[name] = read_arrays(function, numbers)[name][0]
            return found[name]

        def worked_out(given: Any, within: tuple[str, ...]) -> Any:
            if not isinstance(given, str):
                return given
            expression = Expression(given)
            return expression({name: value(name, within) for name in expression.names})

        require_known("state", states := dict.fromkeys(map(stem_of, self.y0)), function.written)
        starts: dict[str, float] = {}
        for state in states:
            names = function.structure.entries(state, state in function.vectors)
            if np.size(array := value(state, (f"{state}(0)",))) not in (1, len(names)):
                raise ValueError(
                    f"The start of {state} has shape {np.shape(array)}, "
                    f"but needs {len(names)} value(s)."
                )
            starts |= zip(names, np.broadcast_to(array, len(names)).tolist(), strict=True)
        return starts

    def starts(self, params: Mapping[str, Any]) -> dict[str, float]:
        """A start in the text may be written in terms of the values, or of the other starts."""
        if self.has_vectors:
            return self._starts_of_entries(params)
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
    declared = take_structure(decode(read_bytes(path, MAX_STUDY_BYTES), None)[0])
    pasted = read_pasted(declared.rest, bool(declared.keywords))
    values, starts = (
        {name: read_array(name, x, path.parent) if is_array(x) else x for name, x in own.items()}
        for own in (declared.values, declared.starts)
    )
    for name, text in values.items():
        if isinstance(text, str) and (entry := Expression(text)).names:
            raise ValueError(f"The value of {name} must be a number.")
        values[name] = float(entry({})) if isinstance(text, str) else text
    if twice := [
        *values.keys() & {*pasted.values, *pasted.definitions, *pasted.equations},
        *starts.keys() & pasted.starts,
    ]:
        raise ValueError(f"{twice[0]} is given twice. Keep one.")
    numbers: dict[str, Any] = pasted.values | values
    of_starts = used_by(pasted.starts.values(), pasted.definitions)
    rights = [x for name, x in pasted.definitions.items() if name not in of_starts]
    of_starts -= used_by([*pasted.equations.values(), *rights], pasted.definitions)
    definitions = {name: x for name, x in pasted.definitions.items() if name not in of_starts}
    used = used_by([*pasted.equations.values(), *definitions.values()], {})
    helpers = {n: x for n, x in (numbers | pasted.definitions).items() if stem_of(n) not in used}
    given: dict[str, Any] = {"equations": pasted.equations} | declared.keywords
    if isinstance(space := given.get("space"), str):
        given["space"] = read_array("space", space, path.parent)
    if definitions:
        given["definitions"] = definitions
    if len(pasted.orders) > 1:
        given["orders"] = "per_state"
    return ModelFile(
        Study(data=path, model=given).model,
        params={name: x for name, x in numbers.items() if stem_of(name) in used},
        y0=pasted.starts | starts,
        helpers={name: x for name, x in helpers.items() if name not in definitions},
        orders=pasted.orders,
    )


def _values(sections: dict[str, Any]) -> dict[str, Any]:
    """The `params` and `y0` of a TOML file. Its known vectors and matrices are among them."""
    model, priors = (
        x if isinstance(x := sections.get(key), dict) else {} for key in ("model", "priors")
    )
    has_vectors = "groups" in model or "space" in model
    values: dict[str, Any] = {key: sections.get(key, {}) for key in ("params", "y0")}
    for key, table in values.items():
        if not isinstance(table, dict) or not all(
            type(x) in (int, float) or (has_vectors and (is_array(x) or key == "y0"))
            for x in table.values()
        ):
            raise ValueError(f"[{key}] must give a number for each name.")
    states = model.get("equations") or ()
    for name, x in {**(model.get("values") or {}), **priors}.items() if has_vectors else ():
        if is_array(x) and name.endswith("_0") and name[:-2] in states:
            values["y0"].setdefault(name[:-2], x)
        elif is_array(x):
            values["params"].setdefault(name, x)
    return values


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
        values = _values(sections := located(sections, path.parent))
        values["priors"] = sections.get("priors", {})
        values["unused"] = tuple(key for key in ("observe", "sampler", "solver") if key in sections)
        if "data" in sections:
            study = Study(**{k: v for k, v in sections.items() if k not in ("params", "y0")})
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
    if file.has_vectors:
        raise ValueError(
            "A rival of your own cannot have groups. Fit it too, and use `fode compare`."
        )
    return RivalSection(
        name=section.name,
        equations=section.equations,
        definitions=section.definitions,
        label=label,
        priors=file.priors,
    )
