"""Build a study from the options of `fode fit`."""

import math
import re
from pathlib import Path
from typing import Any

from . import options as opt
from .console import complain
from .reading import say_how_it_is_fitted


def shocks_and_rivals(
    study: Any, process_noise: bool | None, added: list[str] | None, no_rivals: bool
) -> dict[str, Any]:
    keys: dict[str, Any] = {}
    # The flag leaves a study's own list of states as it is.
    if process_noise is not None and process_noise != bool(study.model.process_noise):
        keys["process_noise"] = process_noise
    if no_rivals:
        keys["rivals"] = False
    if added:
        from fode_inference._study.model.model_file import read_rival

        listed = study.model.rivals if isinstance(study.model.rivals, list) else []
        each = [x for item in added for x in ([item] if Path(item).exists() else item.split(","))]
        keys["rivals"] = [*listed, *map(read_rival, each)]
    return keys


def measured_of(
    observe: list[str] | None, incidence: list[str] | None, cumulative: list[str] | None
) -> dict[str, dict[str, Any]]:
    """For each column, the keys that say what it measures."""
    given = [(column, "of", text) for text, column in opt.pairs("--observe", observe)]
    for key, items in (("incidence", incidence), ("cumulative", cumulative)):
        given += [(column, key, flux) for column, flux in opt.pairs(f"--{key}", items)]
    if len({column for column, _, _ in given}) < len(given):
        raise ValueError(
            "Each column can measure only one thing. For a sum, write --observe S+I=COLUMN."
        )
    none = dict.fromkeys(("of", "incidence", "cumulative"))
    return {column: none | {key: text} for column, key, text in given}


def varying_of(study: Any, names: list[str] | None) -> dict[str, Any] | None:
    """A parameter keeps any settings that the study has for it."""
    known = study.model.time_varying or {}
    return {name: known.get(name, {}) for name in names} if names else None


def _lag(text: str) -> Any:
    parts = [part.strip() for part in text.split(",")]
    if len(parts) < 2 or not all(parts):
        raise ValueError(f"--lag takes a mean and an sd, as in --lag 7,3.5, not {text[:40]!r}.")
    if len(parts) > 2:
        return [opt.number("--lag", part) for part in parts]
    mean, sd = (part if part.isidentifier() else opt.number("--lag", part) for part in parts)
    return {"mean": mean, "sd": sd}


def overrides_of(
    for_all: dict[str, Any], lags: list[str] | None, **options: list[str] | None
) -> dict[str, dict[str, Any]]:
    found: dict[str, dict[str, Any]] = {"": for_all}
    for column, _, text in (item.rpartition("=") for item in lags or ()):
        found.setdefault(column.strip(), {})["lag"] = _lag(text)
    for key, items in options.items():
        for column, text in opt.by_name(f"--{key}", items).items():
            is_number = re.fullmatch(r"[-+.\d][-+.\deE]*", text)
            found.setdefault(column, {})[key] = opt.number(f"--{key}", text) if is_number else text
    return found


def separate_of(items: list[str] | None) -> dict[str, str] | None:
    pairs = [item.partition("=") for item in items or ()]
    return {name.strip(): column.strip() for name, _, column in pairs} or None


def prepared(study: Any, overrides: dict[str, dict[str, Any]], has_observe_option: bool) -> Any:
    from fode_inference._study.preparation.prepare import prepare

    try:
        return prepare(study, overrides=overrides)
    except ValueError as error:
        if has_observe_option and "Unknown column" in str(error):
            raise ValueError(f"{error} The form is --observe STATE=COLUMN.") from None
        raise


def study_of(
    source: Path, model: str | None, measured: dict[str, dict[str, Any]], derivative: str | None
) -> Any:
    from fode_inference import Study

    sections: dict[str, Any] = {}
    if model is not None:
        from fode_inference._study.model.model_file import read_model

        file = read_model(model)
        named = file.section.model_dump(exclude_unset=True)
        of_text = "name", "equations", "definitions", "groups", "space", "boundary", "scalars"
        sections["model"] = dict.fromkeys(of_text) | named
    if source.suffix.lower() == ".toml":
        study = Study.from_file(source)
    elif model is None:
        raise ValueError(
            f"To fit the table {source.name}, name a model: --model NAME. `fode models` lists them."
        )
    else:
        study = Study(data=source, **sections)
    if model is not None:
        sections["priors"] = _constants(file) | file.priors
        say_how_it_is_fitted(model, file)
        _mention_what_is_not_used(model, file)
    sections["model"] = sections.get("model", {}) | opt.given(derivative=derivative)
    entries = {
        column: dict(study.observe.get(column, {})) | keys for column, keys in measured.items()
    }
    return study.updated(**sections, observe=entries)


def _constants(file: Any) -> dict[str, Any]:
    """The values that a fit keeps: one for pi, Euler's number, and any vectors and matrices."""
    from fode_jax.models._expression import CONSTANTS

    arrays = {name: x for name, x in file.params.items() if isinstance(x, list | dict)}
    kept = {n: x for n, x in file.params.items() if n in CONSTANTS or (n, x) == ("e", math.e)}
    return {name: float(x) for name, x in kept.items() if name not in arrays} | arrays


def _mention_what_is_not_used(name: str, file: Any) -> None:
    values = {name: x for name, x in file.params.items() if name not in _constants(file)}
    values |= {f"{state}_0": value for state, value in file.y0.items()}
    orders = [f"q_{state}" for state in file.section.equations] if len(file.orders) > 1 else ["q"]
    values |= {n: x for n, x in zip(orders, file.orders, strict=False) if not isinstance(x, str)}
    if values:
        first = next(iter(values))
        complain(
            f"Warning: {name} has values for {', '.join(values)}, which only simulations use. "
            f"To hold one fixed in the fit, give it as a prior: --prior {first}={values[first]}."
        )
    if file.unused:
        listed = ", ".join(f"[{section}]" for section in file.unused)
        complain(f"Warning: --model takes the model and the priors of {name}, but not {listed}.")
