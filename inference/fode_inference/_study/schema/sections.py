"""The study: which data, which model, what was observed, the priors and the settings."""

import contextlib
import datetime as dt
import os
import typing
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import pydantic
from pydantic import Field

from fode_jax._support.errors import prefixed
from fode_jax._support.names import derivative_named, unknown_name

from ..._tables.arrays import is_array, read_array
from ..laws import LAWS
from .study_file import located, read_toml

# Stands for a function in a saved study, which cannot hold one.
PYTHON_MODEL = "python_function"

Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Moment = Number | str | dt.datetime | dt.date
Count = Annotated[int, Field(strict=True)]
# A section and one of its keys. Under [observe] that is a column, and stands for its noise.
Key = tuple[str, str]
if typing.TYPE_CHECKING:
    Noise = str
else:
    Noise = Literal[tuple(LAWS)]
DerivativeName = Literal[
    "caputo",
    "conformable",
    "caputo_fabrizio",
    "atangana_baleanu",
    "generalized_caputo",
    "ordinary",
    "flux",
]
MethodName = Literal[
    "collocation",
    "fractional_euler",
    "predictor_corrector",
    "grunwald_letnikov",
    "conformable_euler",
]


class _Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, populate_by_name=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _suggest(cls, given: Any) -> Any:
        """Answer a misspelt key or choice with the nearest one."""
        fields = {field.alias or name: field for name, field in cls.model_fields.items()}
        for key, value in given.items() if isinstance(given, Mapping) else ():
            if (field := fields.get(key) or cls.model_fields.get(key)) is None:
                known = [name for name, field in fields.items() if not field.exclude]
                raise ValueError(unknown_name("key", key, known))
            annotation = field.annotation
            for option in (annotation, *typing.get_args(annotation)):
                choices = typing.get_args(option) if typing.get_origin(option) is Literal else ()
                if key == "derivative" and isinstance(value, str):
                    value = derivative_named(value)
                    given = {**given, key: value}
                if choices and value is not None and value not in choices:
                    raise ValueError(unknown_name(key, value, choices))
        return given


class DataSection(_Section):
    file: Path | None = None
    frame: Any = Field(default=None, exclude=True, repr=False)
    time: str | None = None
    origin: Moment | None = None
    group: str | None = None
    series: str | None = None
    where: str | list[str] | dict[str, Any] | None = None
    from_: Moment | None = Field(default=None, alias="from")
    to: Moment | None = None
    origins: str | None = None
    start: str | dt.datetime | dt.date | None = None
    weeks: Literal["iso", "us"] | None = None
    period_day: Literal["first", "last"] | None = None
    time_unit: Literal["seconds", "minutes", "hours", "days"] | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing: list[str] = []

    @pydantic.model_validator(mode="after")
    def _has_one_source(self) -> "DataSection":
        if (self.file is None) == (self.frame is None):
            raise ValueError('Name the table: file = "counts.csv".')
        if self.frame is not None and not hasattr(self.frame, "reset_index"):
            raise ValueError("The data must be a file or a pandas DataFrame.")
        return self


class RivalSection(_Section):
    """An ordinary model that memory must beat. It may be just a name, or just the equations."""

    name: str | None = None
    equations: dict[str, str] | None = None
    definitions: dict[str, str] | None = None
    label: str | None = None
    observe: dict[str, str] = {}  # what each column measures, where that differs
    priors: dict[str, str | Number] = {}

    @pydantic.model_validator(mode="after")
    def _has_one_source(self) -> "RivalSection":
        if (self.name is None) == (self.equations is None):
            raise ValueError('Give a rival either name = "..." or equations = {...}.')
        return self


def _as_rival(given: Any) -> Any:
    if isinstance(given, str):
        return {"name": given}
    if hasattr(given, "simulate"):
        if given.equations is None:
            raise ValueError("A rival must be made from text, so that the result can hold it.")
        return {"equations": dict(given.equations), "definitions": dict(given.definitions) or None}
    is_bare = isinstance(given, Mapping) and not set(given) & set(RivalSection.model_fields)
    return {"equations": given} if is_bare else given


class VaryingSection(_Section):
    """How a parameter varies in time."""

    spacing: Number | None = Field(default=None, gt=0)  # of the knots
    roughness: Number | None = Field(default=None, gt=0)  # the usual step from one to the next
    power: Number | None = Field(default=None, ge=0, le=1)  # in which it is smooth; 0 is the log


class ModelSection(_Section):
    name: str | None = None
    equations: dict[str, str] | None = None
    definitions: dict[str, str] | None = None
    groups: list[str] | None = None
    space: list[Any] | dict[str, Any] | None = None
    boundary: str | Number | list[str | Number] | dict[str, Any] | None = None
    scalars: list[str] | None = None
    # Known vectors and matrices. Those that are given among the priors come here.
    values: dict[str, Any] | None = None
    by_group: dict[str, Literal["shared", "separate", "pooled"]] | None = None
    python: Any = Field(default=None, exclude=True, repr=False)
    derivative: DerivativeName = "caputo"
    orders: Literal["shared", "per_state"] = "shared"
    kernel: str | None = None
    normalization: str | None = None
    past: Literal["constant", "unknown"] = "constant"
    scaling: Literal["none", "rates", "all"] = "none"
    rates: list[str] | None = None
    infected: list[str] | None = None
    thresholds: dict[str, str] | None = None
    breaks: list[Moment] = []
    covariates: list[str] = []
    # For a state: a column, or [time, amount] and [start, end, amount] in a list.
    doses: dict[str, str | list[list[Moment]]] | None = None
    vary: list[str] = []
    separate: list[str] | dict[str, str] | None = None
    ordering: list[str] | None = None
    process_noise: bool | list[str] | None = None
    rivals: bool | list[RivalSection] | None = None
    time_varying: dict[str, VaryingSection] | None = None

    @pydantic.field_validator("groups", mode="before")
    @classmethod
    def _are_labels(cls, given: Any) -> Any:
        return [str(x) for x in given] if isinstance(given, list | tuple | range) else given

    @pydantic.field_validator("space", mode="before")
    @classmethod
    def _is_axes_or_matrix(cls, given: Any) -> Any:
        return read_array("space", given) if is_array(given) else given

    @pydantic.field_validator("values", mode="before")
    @classmethod
    def _are_arrays(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        if others := [name for name, x in given.items() if not is_array(x)]:
            raise ValueError(
                f"{others[0]} must be a list or a CSV file. A number goes under [priors]."
            )
        return {name: read_array(name, x) for name, x in given.items()}

    @pydantic.field_validator("by_group", mode="before")
    @classmethod
    def _says_how(cls, given: Any) -> Any:
        hows = given.values() if isinstance(given, Mapping) else [given] * (given is not None)
        if not all(
            isinstance(given, Mapping) and how in ("shared", "separate", "pooled") for how in hows
        ):
            raise ValueError('Say how each differs: {beta = "separate", gamma = "pooled"}.')
        return {name: how for name, how in (given or {}).items() if how != "shared"} or None

    @pydantic.field_validator("time_varying", mode="before")
    @classmethod
    def _is_names_or_table(cls, given: Any) -> Any:
        names = [given] if isinstance(given, str) else given
        if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
            return {name: {} for name in names} or None
        entries = given.values() if isinstance(given, Mapping) else [given]
        if given is not None and not all(isinstance(x, Mapping | VaryingSection) for x in entries):
            raise ValueError('Write ["beta"], or {beta = {spacing = 7, roughness = 0.15}}.')
        return given or None

    @pydantic.field_validator("process_noise", mode="plain")
    @classmethod
    def _is_switch_or_states(cls, given: Any) -> Any:
        is_list = isinstance(given, list | tuple) and all(isinstance(x, str) for x in given)
        if not (is_list or isinstance(given, bool | None)):
            raise ValueError('Write true, false, or a list of states such as ["prey"].')
        return list(given) if is_list else given

    @pydantic.field_validator("rivals", mode="before")
    @classmethod
    def _is_switch_or_models(cls, given: Any) -> Any:
        if isinstance(given, bool | None):
            return given
        if not isinstance(given, list | tuple):
            raise ValueError('Write false, or a list of ordinary models such as ["logistic"].')
        return [RivalSection.model_validate(_as_rival(rival)) for rival in given]

    @pydantic.model_validator(mode="after")
    def _has_one_source(self) -> "ModelSection":
        if sum(x is not None for x in (self.name, self.equations, self.python)) != 1:
            raise ValueError('Give either name = "..." or a [model.equations] table.')
        if self.definitions and self.equations is None:
            raise ValueError("Definitions go with a [model.equations] table.")
        if (self.groups or self.space or self.boundary or self.scalars) and not self.equations:
            raise ValueError("Groups and space go with a [model.equations] table.")
        return self


class LagSection(_Section):
    """A gamma delay from an event to its report. Each part is a number, or a parameter's name."""

    mean: Annotated[Number, Field(gt=0)] | str
    sd: Annotated[Number, Field(gt=0)] | str

    def moments(self, values: Mapping[str, Any]) -> list[Any]:
        return [values[x] if isinstance(x, str) else x for x in (self.mean, self.sd)]


class ObserveSection(_Section):
    of: str | None = None
    incidence: str | None = None
    cumulative: str | None = None
    noise: Noise | None = None
    residuals: Literal["independent", "ar1"] = "independent"
    columns: list[str] | None = None
    # Each is a column, or one number for all the rows.
    limit: Number | str | None = None
    se: Number | str | None = None
    trials: Number | str | None = None
    lag: LagSection | list[Number] | None = (
        None  # a list has the shares that are 0, 1, ... rows late
    )
    weekdays: bool | None = None
    clean: bool | None = None  # whether the faults of surveillance are mended
    incomplete: Count | None = Field(default=None, ge=0)  # the last rows that are

    @pydantic.field_validator("lag", mode="wrap")
    @classmethod
    def _is_gamma_or_shares(cls, given: Any, validate: Callable[[Any], Any]) -> Any:
        with contextlib.suppress(pydantic.ValidationError):
            lag = validate(given)
            if not isinstance(lag, list) or (sum(lag) > 0 and min(lag) >= 0):
                return lag
        raise ValueError(
            "Write {mean = 7, sd = 3.5}, each a positive number or a parameter's name, "
            "or the shares that are 0, 1, 2, ... rows late, such as [0.2, 0.5, 0.3]."
        )

    @property
    def key(self) -> str:
        """The one that says what is measured."""
        return next((key for key in ("cumulative", "incidence") if getattr(self, key)), "of")


class SamplerSection(_Section):
    method: Literal["nuts", "map", "prior"] = "nuts"
    chains: Count = Field(default=4, ge=1, le=64)
    # Unless they are set, warm-up may end sooner and more may be drawn.
    warmup: Count = Field(default=1000, ge=20, le=1_000_000)
    draws: Count = Field(default=1000, ge=10, le=1_000_000)
    seed: Count = Field(default=0, ge=0, lt=2**63)
    target_accept: Number | None = Field(default=None, gt=0, lt=1)
    starts: Count = Field(default=32, ge=2, le=10_000)


class SolverSection(_Section):
    method: MethodName = "collocation"
    rtol: Number = Field(default=1e-4, ge=1e-10, le=0.5)
    step: Number | None = Field(default=None, gt=0)
    max_steps: Count | None = Field(default=None, ge=8, le=1_000_000)


class Study(_Section):
    """The sections of a study file, as dicts. Only `data` and `model` are required.

    `data` may also be just a file or a DataFrame, `model` a catalogue name or an `fj.Model`,
    and an entry of `observe` just the expression that the column measures.
    """

    data: DataSection
    model: ModelSection
    observe: dict[str, ObserveSection] = {}
    priors: dict[str, str | Number] = {}
    sampler: SamplerSection = SamplerSection()
    solver: SolverSection = SolverSection()
    _defaults: frozenset[Key] = frozenset()

    def __init__(self, /, **sections: Any) -> None:
        try:
            super().__init__(**_expanded(sections))
        except pydantic.ValidationError as error:
            raise ValueError(_first_problem(error)) from None

    @classmethod
    def from_file(cls, path: str | os.PathLike) -> "Study":
        """Read a study file.

        Args:
            path: A TOML file. The files that it names are relative to it.

        Returns:
            The study.

        Raises:
            ValueError: If a section or a key is wrong.
        """
        path = Path(path)
        with prefixed(path.name):
            return cls(**located(read_toml(path), path.parent))

    def updated(self, **sections: Mapping[str, Any]) -> "Study":
        """A copy with some keys changed.

        Args:
            sections: The new keys of each section, as in `sampler={"seed": 1}`.

        Returns:
            The new study.

        Raises:
            ValueError: If a section or a key is wrong.
        """
        merged = {name: dict(getattr(self, name)) for name in type(self).model_fields}
        merged["sampler"] = self.sampler.model_dump(exclude_unset=True)
        for name, changes in sections.items():
            merged[name] = merged.get(name, {}) | {
                "from_" if (name, key) == ("data", "from") else key: x
                for key, x in dict(changes).items()
            }
        untouched = [key for key in self._defaults if key[1] not in sections.get(key[0], {})]
        return with_defaults(Study(**merged), untouched)


StudyLike = Study | str | os.PathLike


def defaults_of(study: Study) -> frozenset[Key]:
    """The keys whose values were filled in, and not given."""
    return study._defaults


def with_defaults(study: Study, keys: Iterable[Key]) -> Study:
    marked = study.model_copy()
    marked._defaults = frozenset(keys)
    return marked


def from_sections(sections: dict[str, Any], folder: Path) -> Study:
    return Study(**located(sections, folder))


def as_study(study: StudyLike) -> Study:
    if isinstance(study, str | os.PathLike):
        return Study.from_file(study)
    if not isinstance(study, Study):
        raise TypeError("Give a study file, or fi.Study(data=..., model=...).")
    return study


def _dates_as_text(priors: Mapping[str, Any]) -> dict[str, Any]:
    return {name: x.isoformat() if isinstance(x, dt.date) else x for name, x in priors.items()}


def _expanded(sections: dict[str, Any]) -> dict[str, Any]:
    data, model, observe = (sections.get(key) for key in ("data", "model", "observe"))
    full = dict(sections)
    if data is not None and not isinstance(data, Mapping | DataSection):
        full["data"] = {"file" if isinstance(data, str | os.PathLike) else "frame": data}
    if model is not None and not isinstance(model, Mapping | ModelSection):
        full["model"] = {"name" if isinstance(model, str) else "python": model}
    if isinstance(priors := sections.get("priors"), Mapping):
        arrays = {name: x for name, x in priors.items() if is_array(x)}
        full["priors"] = _dates_as_text({n: x for n, x in priors.items() if n not in arrays})
        if arrays and model is not None:
            section = dict(full["model"])
            full["model"] = section | {"values": {**(section.get("values") or {}), **arrays}}
    if isinstance(observe, Mapping):
        full["observe"] = {k: {"of": v} if isinstance(v, str) else v for k, v in observe.items()}
    return full


def with_keys(entry: ObserveSection, keys: Mapping[str, Any]) -> ObserveSection:
    try:
        return ObserveSection(**dict(entry) | dict(keys))
    except pydantic.ValidationError as error:
        raise ValueError(_first_problem(error)) from None


def _first_problem(error: pydantic.ValidationError) -> str:
    problem = error.errors()[0]
    in_text = {"equations", "definitions"}.intersection(problem["loc"])
    depth = 3 if problem["loc"][:1] == ("observe",) or in_text else 2
    depth = 4 if "time_varying" in problem["loc"] else depth
    place = ".".join(map(str, problem["loc"][:depth]))
    if problem["type"] == "value_error":
        return (f"In [{place}]: " if place else "") + str(problem["ctx"]["error"])
    if place == "model.doses":
        return (
            'In [model] doses: give each state a column, or a list such as [[0, 100], [12, "D"]].'
        )
    if problem["type"] == "missing":
        return f"The study needs a [{place}] section."
    if place.startswith("priors."):
        return f'{place} must be a number, or a distribution in quotes such as "Normal(0, 1)".'
    return f"{place} = {repr(problem['input'])[:60]}: {problem['msg']}."
