"""MkDocs hooks: add the pages that live outside docs/, and a reference for each public module."""

import importlib
import inspect
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
MODULES = ("fode_jax", "fode_jax.plots", "fode_jax.models", "fode_inference")


def _reference(name: str) -> str:
    module = importlib.import_module(name)
    public = [x for x in module.__all__ if not inspect.ismodule(getattr(module, x))]
    entries = "".join(f"::: {name}.{x}\n\n" for x in sorted(public, key=str.lower))
    return f"# {name}\n\n{inspect.getdoc(module)}\n\n{entries}"


def on_files(files: Files, config: Any) -> Files:
    pages = {f"reference/{name}.md": _reference(name) for name in MODULES}
    pages["index.md"] = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    pages["data.md"] = (ROOT / "data" / "README.md").read_text("utf-8")
    for path, text in pages.items():
        files.append(File.generated(config, path, content=text))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Links that leave docs/ work in the repository. The notebooks are not part of the site."""
    markdown = markdown.replace("](../../README.md", "](../index.md")
    markdown = re.sub(r"\]\((\.\./)?data/README\.md\)", "](data.md)", markdown)
    return re.sub(r"\[([^\]]*)\]\((?:\.\./)?(notebooks[^)]*)\)", r"\1 (`\2`)", markdown)
