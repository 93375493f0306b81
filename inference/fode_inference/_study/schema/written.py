"""A study written out. What was a default stays one, so an edit brings fresh defaults."""

from typing import Any

import tomli_w

from .sections import PYTHON_MODEL, Study, defaults_of
from .study_file import STUDY_FORMAT_VERSION

_PREAMBLE = """\
# Lines that begin with # are defaults, as this run had them. They are chosen afresh when the
# study is fitted again. To hold one as it is, remove its #.
"""


def as_given(study: Study) -> Study:
    """Without the values that were filled in."""
    if not defaults_of(study):
        return study
    sections = {name: dict(getattr(study, name)) for name in Study.model_fields}
    sections["sampler"] = study.sampler.model_dump(exclude_unset=True)
    for section, key in defaults_of(study):
        if section == "observe":
            sections[section][key] = dict(sections[section][key]) | {"noise": None}
        else:
            sections[section].pop(key, None)
    return Study(**sections)


def _sections(study: Study) -> dict[str, Any]:
    sections = study.model_dump(mode="json", exclude_none=True, by_alias=True)
    if study.model.python is not None:
        sections["model"]["name"] = PYTHON_MODEL
    return sections


def study_text(study: Study) -> str:
    """As TOML, with every value."""
    return tomli_w.dumps({"format_version": STUDY_FORMAT_VERSION, **_sections(study)})


def editable_text(study: Study) -> str:
    """As TOML, with the defaults in comments."""
    defaults = defaults_of(study)
    parts = [_PREAMBLE] if defaults else []
    parts.append(tomli_w.dumps({"format_version": STUDY_FORMAT_VERSION}))
    for section, table in _sections(study).items():
        hidden = [key for key in table if (section, key) in defaults]
        if section != "observe":
            comments = _commented({key: table.pop(key) for key in hidden})
            parts.append(tomli_w.dumps({section: table}) + comments)
            continue
        for column, entry in table.items():
            comments = _commented({"noise": entry.pop("noise")} if column in hidden else {})
            parts.append(tomli_w.dumps({section: {column: entry}}) + comments)
    return "\n".join(parts)


def _commented(values: dict[str, Any]) -> str:
    return "".join(f"# {tomli_w.dumps({key: value})}" for key, value in values.items())
