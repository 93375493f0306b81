"""`fode example` lists the bundled studies, or copies one with its data into a folder."""

import importlib.metadata
import itertools
import re
import tomllib
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .._shared import options as opt
from .._shared.console import say, show, show_json


def example(
    name: Annotated[str | None, Argument(metavar="[NAME]", help="Copy this one.")] = None,
    out: Annotated[Path | None, Option(help="Where to put it. Default: this folder.")] = None,
    force: Annotated[
        bool, Option("--force", help="Replace files of the same names that differ.")
    ] = False,
    as_json: opt.Json = False,
) -> None:
    """List the bundled examples, or copy one with its data.

    fode example
    fode example lynx_hare --out first_try
    """
    bundled = _bundled()
    if name is None:
        import pandas as pd

        rows = [(key, _description(path)) for key, path in bundled.items()]
        table = pd.DataFrame(rows, columns=["example", "description"])
        if as_json:
            show_json({"examples": table})
        else:
            show(table)
        return
    if name not in bundled:
        raise ValueError(f"There is no example {name!r}. Choose from {', '.join(bundled)}.")
    folder = out or Path()
    files = {folder / file: text for file, text in _files(bundled[name]).items()}
    for path, text in files.items():
        if path.exists() and not force and path.read_bytes() != text.encode():
            raise ValueError(
                f"{path} exists, and differs from the example. Choose another folder with --out, "
                "or replace the file with --force."
            )
    folder.mkdir(parents=True, exist_ok=True)
    for path, text in files.items():
        path.write_bytes(text.encode())
    if as_json:
        show_json({"files": [str(path) for path in files]})
    else:
        say(f"Wrote {' and '.join(map(str, files))}.")


def _bundled() -> dict[str, Path]:
    """The studies and models that came with the package, by name."""
    installed = importlib.metadata.files("fode-jax") or []
    paths = [Path(str(file.locate())) for file in installed if file.parent.name == "studies"]
    # An editable install lists no data files, but stands in the repository.
    paths = paths or list((Path(__file__).parents[2] / "inference" / "studies").iterdir())
    return {path.stem: path.resolve() for path in sorted(paths)}


def _description(path: Path) -> str:
    """The first sentence of the comment with which the file opens."""
    lines = itertools.takewhile(lambda x: x.startswith("#"), path.read_text("utf-8").splitlines())
    text = " ".join(line.lstrip("# ") for line in lines)
    return re.split(r"(?<=[.?])\s", text)[0]


def _files(path: Path) -> dict[str, str]:
    """The text of an example and of its table, by file name, to stand side by side."""
    text = path.read_text("utf-8")
    if path.suffix != ".toml":
        return {path.name: text}
    written = tomllib.loads(text)["data"]["file"]
    table = (path.parent / written).resolve()
    return {path.name: text.replace(written, table.name), table.name: table.read_text("utf-8")}
