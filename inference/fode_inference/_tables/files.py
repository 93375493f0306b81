"""From a path to bytes, and from bytes to text."""

import codecs
import re
from pathlib import Path

from fode_jax._support.names import unknown_name

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    if not path.exists() or path.is_dir():
        nearby = sorted(p.name for p in path.parent.iterdir()) if path.parent.is_dir() else []
        options = [name for name in nearby if Path(name).suffix and name != path.name]
        raise ValueError(unknown_name(f"file in {str(path.parent)!r}:", path.name, options))
    with path.open("rb") as file:
        raw = file.read(limit + 1)
    if len(raw) > limit:
        raise ValueError(f"The file is over the limit of {limit // 10**6} MB. Thin it out.")
    return raw


def decode(raw: bytes, encoding: str | None) -> tuple[str, list[str]]:
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:400].count(0) > len(raw[:400]) / 4:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8"), []
    except (LookupError, UnicodeError):
        if encoding:
            raise ValueError(
                f"The file cannot be read as {encoding!r}. Name its encoding: --encoding, or "
                "`encoding` under [data]."
            ) from None
    guess = _guess_code_page(raw)
    note = f"Guessed the encoding {guess}. If names look wrong, set --encoding (`encoding`)."
    return raw.decode(guess, errors="replace"), [note]


def _guess_code_page(raw: bytes) -> str:
    import charset_normalizer

    # A few accents among plain letters are too little to detect anything from, and are most
    # often Western. The Mac's accents lie where Windows keeps its punctuation.
    if not re.search(rb"[\x80-\xff]{3}", raw):
        mac = re.search(rb"[a-z][\x80-\x91\x93-\x95\x98\x99\x9b\x9d\x9f][a-z]|[a-z]\x8e", raw)
        return "mac_roman" if mac else "cp1252"
    words = b" ".join(re.findall(rb"[^\r\n,;\t]*[\x80-\xff][^\r\n,;\t]*", raw[:20_000]))
    usual = ["cp1252", "cp1251", "cp1250", "cp1253", "cp932", "gb18030", "cp949", "big5"]
    best = charset_normalizer.from_bytes(words, cp_isolation=usual).best()
    return best.encoding if best else "cp1252"
