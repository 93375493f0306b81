"""Matching the names of columns."""

import re
import unicodedata
from collections.abc import Iterable

from fode_jax._support.names import unknown_name

_TIME_WORDS = re.compile(
    r"(time|timestamp|date|datetime|year|yr|month|week|day|doy|hour|hr|minute|second|generation"
    r"|tiempo|tempo|temps|zeit|tijd|tid|fecha|datum|dato|ano|anno|annee|jahr|jaar|mes|mois|monat"
    r"|semana|semaine|woche|dia|jour|tag|dag|hora|heure|stunde|год|время|дата|年|時間|时间)s?"
)


def names_time(name: str) -> bool:
    """Whether a header such as "Year", "time (h)" or "sampling date" names a time."""
    words = re.findall(r"[^\W\d_]+", plain(re.sub(r"[(\[].*|/.*", "", name), " "))
    if not words or {"per", "by", "por", "par", "pro"} & set(words):
        return False
    return any(_TIME_WORDS.fullmatch(word) for word in (words[0], words[-1]))


def plain(name: str, gap: str = "") -> str:
    """A name without case, accents or punctuation."""
    letters = (
        c for c in unicodedata.normalize("NFKD", name.casefold()) if not unicodedata.combining(c)
    )
    return "".join(c if c.isalnum() else gap for c in letters)


def matches(name: str, headers: Iterable[str]) -> list[str]:
    """The header that equals `name`, or else all that differ only in case, accents or spacing."""
    options = list(headers)
    return [name] if name in options else [h for h in options if plain(h) == plain(name) != ""]


def find(name: str, headers: Iterable[str], hint: str = "") -> str:
    options = list(headers)
    found = matches(name, options)
    if len(found) > 1:
        raise ValueError(f"{name!r} could mean {found[0]!r} or {found[1]!r}. Spell it exactly.")
    if not found:
        raise ValueError(unknown_name("column", name, options) + hint)
    return found[0]
