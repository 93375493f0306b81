"""All that a user can say about how to read a table."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from fode_jax._support.names import require_known

from .dates import Calendar

SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400}
Where = str | Sequence[str] | Mapping[str, Any]


@dataclasses.dataclass(frozen=True)
class Options:
    time: str | None = None
    group: str | None = None
    series: str | None = None
    where: Where = ()
    from_: Any = None
    to: Any = None
    origins: str | None = None
    start: Any = None
    decimal: str | None = None
    date_order: str | None = None
    weeks: str | None = None
    period_day: str | None = None
    time_unit: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing: Sequence[str] = ()
    # A result's own copy is never reshaped, so that it outlives a change of this reader.
    is_stored: bool = False

    def __post_init__(self) -> None:
        for kind, value, known in (
            ("decimal mark", self.decimal, ".,"),
            ("date order", self.date_order, ["dmy", "mdy"]),
            ("kind of week", self.weeks, ["iso", "us"]),
            ("day of a period", self.period_day, ["first", "last"]),
            ("unit of time", self.time_unit, SECONDS),
        ):
            require_known(kind, [value] if value else [], known)

    @property
    def calendar(self) -> Calendar:
        return Calendar(self.date_order, self.weeks, self.period_day)

    @property
    def has_period(self) -> bool:
        return self.from_ is not None or self.to is not None
