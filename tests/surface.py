"""Everything that a user's program can name. `python tests/surface.py` prints it for a release."""

import dataclasses
import enum
import inspect
import json
import typing

import fode_inference as fi
import pydantic
import typer

import fode_jax as fj
from fode_cli._app import app


def _arguments(function):
    """Each argument's place if it can be given by position, and its default if it has one."""
    found = {}
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        if argument.name.startswith("_"):
            continue
        if argument.kind in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL):
            found[argument.kind.description] = "optional"
            continue
        default = "required" if argument.default is argument.empty else repr(argument.default)
        by_position = argument.kind is not argument.KEYWORD_ONLY
        found[argument.name] = f"{default} at {place}" if by_position else default
    return found


def _members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("fode_")]
    names = {name for base in ours for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    return sorted(name for name in names if not name.startswith(("_", "model_config")))


def _of_class(path, kind):
    found = {}
    if issubclass(kind, enum.Enum):
        found |= {f"{path}.{member.name}": {"value": str(member.value)} for member in kind}
    # Only `fit` and `load` make a Result.
    elif kind is not fi.Result:
        found[path] = _arguments(kind.__init__)
    for name in _members(kind):
        member = getattr(kind, name, None)
        is_method = inspect.isfunction(member) or inspect.ismethod(member)
        found.setdefault(f"{path}.{name}", _arguments(member) if is_method else {})
    return found


def names():
    found = {}
    for module in (fj, fj.models, fj.plots, fi):
        for name in module.__all__:
            path, value = f"{module.__name__}.{name}", getattr(module, name)
            if inspect.isclass(value):
                found |= {path: {}} | _of_class(path, value)
            else:
                found[path] = _arguments(value) if callable(value) else {}
    for model in map(fj.models.get, fj.models.names()):
        found[f"model {model.name}"] = {
            "states": ", ".join(model.states),
            **dict.fromkeys([*model.parameters, *model.scenarios, *model.thresholds], "optional"),
        }
    return found


def flags():
    found = {}
    for name, command in typer.main.get_command(app).commands.items():
        positional = [p for p in command.params if p.param_type_name == "argument"]
        found[f"fode {name}"] = {
            flag if p not in positional else f"argument {positional.index(p)}": (
                "required" if p.required else repr(p.default)
            )
            for p in command.params
            for flag in p.opts
        }
    return found


def _parts(annotation):
    return [annotation, *(part for x in typing.get_args(annotation) for part in _parts(x))]


def keys():
    found = {}
    for section, entry in fi.Study.model_fields.items():
        found[f"[{section}]"] = {}
        for kind in _parts(entry.annotation):
            if inspect.isclass(kind) and issubclass(kind, pydantic.BaseModel):
                for key, field in kind.model_fields.items():
                    choices = [x for x in _parts(field.annotation) if isinstance(x, str)]
                    found[f"[{section}]"][key] = repr(field.default)
                    found[f"[{section}]"] |= {f"{key} = {x}": "optional" for x in choices}
    return found


def surface():
    return names() | flags() | keys()


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(parts)}" for name, parts in surface().items()]
    print("{\n" + ",\n".join(lines) + "\n}")
