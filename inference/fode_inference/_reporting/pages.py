"""Self-contained HTML pages. The templates escape everything that they are given."""

import base64
import collections
import contextlib
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from fode_jax._support.folders import staged
from fode_jax._support.names import cell_text
from fode_jax._support.output import write_text, writing

from .._checks.ranks import Judgement
from .._results import storage
from .._results.comparison import Ranking
from .._results.outlook import Dynamics
from .._results.record import Record
from . import charts, methods, references, reproduction_wording, wording
from .painter import Painter
from .painting import Chart, paint


def _table(frame: pd.DataFrame) -> dict[str, Any]:
    flat = frame.reset_index()
    header = [str(name) for name in flat.columns]
    return {
        "header": header,
        "rows": [list(map(cell_text, row, header)) for row in flat.itertuples(index=False)],
    }


def _render(template: str, path: Path, **context: Any) -> None:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["table"] = _table
    write_text(path, environment.get_template(template).render(**context))


def _embed(png: bytes, pdf: bytes, stem: Path) -> str:
    """Save a figure, and return its PNG as an address."""
    stem.parent.mkdir(exist_ok=True)
    for path, content in ((stem.with_suffix(".png"), png), (stem.with_suffix(".pdf"), pdf)):
        with writing(path):
            path.write_bytes(content)
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _paint_all(
    wanted: Mapping[str, Chart], painter: Painter | None, meanwhile: Callable[[], None]
) -> dict[str, tuple[bytes, bytes]]:
    """The painter begins at once. This process joins in when `meanwhile` is done."""
    waiting, painted = collections.deque(wanted), {}

    def work_through(brush: Callable[[Chart], tuple[bytes, bytes] | None]) -> None:
        with contextlib.suppress(IndexError):
            while True:
                name = waiting.popleft()
                painted[name] = brush(wanted[name])

    with ThreadPoolExecutor(1) as pool:
        if painter is not None:
            pool.submit(work_through, painter.paint)
        meanwhile()
        work_through(paint)
    return {name: painted.get(name) or paint(chart) for name, chart in wanted.items()}


def write_result(
    folder: Path,
    record: Record,
    force: bool,
    dynamics: Dynamics | None,
    painter: Painter | None = None,
) -> None:
    """A whole result folder: the record, its figures and its report."""
    with staged(folder, storage.CONTENTS, force) as stage:
        painted = _paint_all(
            charts.of_report(record), painter, lambda: storage.write_record(record, stage)
        )
        images = {
            name: _embed(*files, stage / storage.FIGURES / name) for name, files in painted.items()
        }
        paragraphs = methods.paragraphs(record)
        cited = references.cited_in(" ".join(paragraphs))
        bibtex = references.as_bibtex(cited, record.facts.versions["fode-jax"])
        write_text(stage / storage.REFERENCES, bibtex)
        _render(
            "report.html",
            stage / storage.REPORT,
            record=record,
            setup=record.setup,
            dynamics=dynamics,
            words=wording,
            methods=paragraphs,
            references=cited,
            reproduction=reproduction_wording.sentences(record.reproductions),
            figures=images,
        )


def write_comparison(path: Path, ranking: Ranking) -> None:
    _render("comparison.html", path, comparison=ranking)


def write_calibration(folder: Path, judgement: Judgement) -> None:
    judgement = judgement._replace(
        ranks=judgement.ranks.rename(columns=judgement.label),
        table=judgement.table.rename(index=judgement.label),
    )
    figure = _embed(*paint(charts.ranks(judgement.ranks)), folder / "ranks")
    _render("calibration.html", folder / "calibration.html", calibration=judgement, figure=figure)


def write_backtest(folder: Path, chart: Chart, backtest: Any) -> None:
    figure = _embed(*paint(chart), folder / "backtest")
    _render("backtest.html", folder / "backtest.html", backtest=backtest, figure=figure)
