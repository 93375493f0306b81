"""Read a study file as plain sections, before any of their keys is checked."""

import os
import tomllib
import warnings
from pathlib import Path
from typing import Any

from ..._tables.arrays import is_array, read_array
from ..._tables.files import decode, read_bytes

STUDY_FORMAT_VERSION = 1
MAX_STUDY_BYTES = 1_000_000


def read_toml(path: Path) -> dict[str, Any]:
    text, guessed = decode(read_bytes(path, MAX_STUDY_BYTES), None)
    if guessed:
        warnings.warn(f"{path.name} is not UTF-8, so its accents may be misread.", stacklevel=2)
    text = text.replace("\u00a0", " ")
    try:
        return tomllib.loads(text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n"))
    except RecursionError:
        raise ValueError("It is nested too deeply to be a study.") from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f"Not valid TOML: {error}. Text needs straight quotes, numbers a decimal point, "
            "and paths forward slashes."
        ) from None


def located(sections: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The sections of a file in `folder`, with the path of its table made whole.

    The files of vectors and matrices are read, so that a study holds their numbers.
    """
    version = sections.pop("format_version", 1)
    if version not in range(1, STUDY_FORMAT_VERSION + 1):
        raise ValueError(f"format_version {version!r} needs a newer fode-jax.")
    data = sections.get("data")
    if isinstance(data, str):
        data = sections["data"] = {"file": data}
    if isinstance(data, dict) and isinstance(data.get("file"), str):
        data["file"] = folder / os.path.expanduser(data["file"].replace("\\", "/"))
    model = sections["model"] if isinstance(sections.get("model"), dict) else {}
    own = [sections.get(key) for key in ("priors", "params", "y0")] + [model.get("values")]
    places = [(table, name) for table in own if isinstance(table, dict) for name in table]
    for table, name in [*places, (model, "space")]:
        if isinstance(table.get(name), str) and is_array(table[name]):
            table[name] = read_array(name, table[name], folder)
    return sections
