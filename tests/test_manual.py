"""The manual's code runs as written, and the package installs outside the checkout."""

import doctest
import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import fode_inference
import nbclient
import nbformat
import pandas as pd
import pytest
import typer
from support import ROOT

import fode_jax
from fode_cli._app import app

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
BIN = Path(sys.executable).parent


def shell(script, folder, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    environment |= {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", **variables}
    done = subprocess.run(
        ["bash", "-ec", script], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, f"{script}\n{done.stdout}\n{done.stderr}"
    return done.stdout


@pytest.mark.docs
@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.stem
)
def test_every_code_block_runs(page, tmp_path):
    for name in ("data", "inference", "Makefile", "pyproject.toml", "constraints.txt"):
        (tmp_path / name).symlink_to(ROOT / name)
    program = printed = ""
    for language, code in BLOCK.findall(page.read_text()):
        if language == "sh":
            # make uses the environment that runs this test, and `make test` is only spelt out.
            make = f"make VENV={BIN.parent} -o {BIN.parent}/.core"
            printed = shell(
                code.replace("make test", "make -n test").replace("make ", f"{make} "), tmp_path
            )
        elif language == "output":
            # Numbers from a fit move with the hardware, and are left out with "...".
            for part in re.split(r"\n|\.\.\.", code):
                assert " ".join(part.split()) in " ".join(printed.split())
        elif language == "python":
            program += code
        else:
            (tmp_path / code.splitlines()[0].removeprefix("# ")).write_text(code)
    (tmp_path / "page.py").write_text(program)
    shell("python page.py", tmp_path)


@pytest.mark.docs
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_the_notebooks_run(path):
    nbclient.execute(nbformat.read(path, as_version=4), cwd=path.parent, timeout=900)


def test_the_notebooks_are_saved_with_figures_and_without_errors_or_paths():
    for path in (ROOT / "notebooks").glob("*.ipynb"):
        outputs = [
            out
            for cell in nbformat.read(path, as_version=4).cells
            for out in cell.get("outputs", [])
        ]
        assert any("image/png" in out.get("data", {}) for out in outputs)
        assert not any(out.output_type == "error" or out.get("name") == "stderr" for out in outputs)
        assert str(ROOT) not in path.read_text()


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(
            r"\]\(([^)#]*)#?([^)]*)\)", BLOCK.sub("", page.read_text())
        ):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
                assert anchor in [
                    re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings
                ]


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text()
    for module in (fode_jax, fode_inference, fode_jax.plots, fode_jax.models):
        for name in module.__all__:
            assert f"`{name}`" in text
            assert getattr(module, name).__doc__


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """A new environment with the wheel alone, whose source is gone."""
    folder = tmp_path_factory.mktemp("wheel")
    skipped = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "results")
    shutil.copytree(ROOT, folder / "source", ignore=skipped)
    shell(
        """python -m build --wheel --outdir dist source >/dev/null && rm -r source
        python -m venv fresh && fresh/bin/pip install -q --no-compile dist/*.whl""",
        folder,
    )
    return folder / "fresh"


@pytest.mark.wheel
def test_a_wheel_in_a_new_environment_fits_a_users_table(installed, tmp_path):
    (tmp_path / "fresh").symlink_to(installed)
    (tmp_path / "mine.csv").write_text("Day;N\n0;2,1\n2;5\n4;13\n6;30\n8;51\n10;77\n12;88\n14;97\n")
    out = shell(
        """fresh/bin/fode --version
        fresh/bin/fode example eyam
        ls fresh/lib/*/site-packages/fode_*/py.typed
        fresh/bin/fode fit mine.csv --model logistic --out fit""",
        tmp_path,
    )
    assert out.count("py.typed") == 3
    assert "The order q is" in out
    assert (tmp_path / "fit" / "report.html").exists()
    assert (tmp_path / "eyam.csv").read_text() == (ROOT / "data" / "eyam.csv").read_text()


@pytest.mark.long
@pytest.mark.parametrize("name", typer.main.get_command(app).commands)
def test_the_examples_of_a_help_page_run_as_printed(installed, tmp_path, name):
    path = f"{installed / 'bin'}{os.pathsep}{os.environ['PATH']}"
    page = shell(f"fode {name} --help", tmp_path, PATH=path)
    examples = re.findall(r"^  (fode .*)", page, re.MULTILINE)
    assert examples
    shell("\n".join(examples), tmp_path, PATH=path)


def public_functions():
    for module in (fode_jax, fode_inference, fode_jax.plots, fode_jax.models):
        for name in module.__all__:
            found = getattr(module, name)
            members = inspect.getmembers(found) if inspect.isclass(found) else [(name, found)]
            for key, member in members:
                is_ours = (getattr(member, "__module__", None) or "").startswith("fode_")
                if is_ours and inspect.isroutine(member) and not key.startswith("_"):
                    yield member


def test_every_public_function_documents_its_arguments_and_its_result():
    for function in public_functions():
        text, signature = inspect.getdoc(function), inspect.signature(function)
        for name in set(signature.parameters) - {"self"}:
            assert f"\n    {name}: " in text, (function.__qualname__, name)
        assert ("Returns:" in text) == (signature.return_annotation is not None), function


@pytest.mark.docs
def test_the_examples_in_docstrings_run():
    runner, names = doctest.DocTestRunner(), {"fj": fode_jax, "fi": fode_inference, "pd": pd}
    for function in dict.fromkeys(public_functions()):
        text, name = inspect.getdoc(function), function.__qualname__
        runner.run(doctest.DocTestParser().get_doctest(text, dict(names), name, None, 0))
    assert runner.tries > 20 and not runner.failures
