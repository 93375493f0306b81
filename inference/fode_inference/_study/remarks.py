"""What preparing a study has to say about it. A fit gives these among its findings."""

from typing import NamedTuple


class Remark(NamedTuple):
    level: str
    code: str
    text: str
